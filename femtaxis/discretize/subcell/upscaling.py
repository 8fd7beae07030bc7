"""Numerical upscaling: make a mesh conduct like the mosaic that it covers.

No formula in the volume fractions can tell a net of hedges from a net of corridors. So the cell problems

    −div(D ∇F) + σ (F − x) = 0, and the same for y,

are solved once on a grid that resolves D, and then on the mesh. Around each cell, the mean flux over the mean
gradient is an apparent conductivity, and the mesh's tensors are scaled until both agree. The term in σ keeps
the solutions within a few cells of x and y, without a wall at which they would have to be prescribed
(Gloria 2011).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.solvers.linear.direct import SymmetricFactors

from ..spaces.geometry import corner_gradients, pairs
from ..spaces.simplices import LowOrderMesh, Simplices
from .functions import SpatialFunctions
from .pixels import barycentric, squares_in, to_barycentric

_MOST_POINTS, _SOME_POINTS = 900_000, 160_000  # of the grid: a limit on the cost, and the size without a map
_REACH = 4  # cells, over which the solutions may depart from x and y
_ROUNDS = 6  # of scaling; each costs a solve on the mesh
_RESOLVED = 0.2  # a grid that misses the means of D or 1/D by more has not resolved the mosaic
_LEAST_D, _LEAST_SCREENING = 1e-9, 1e-3  # of the largest and of the mean D, so that no problem is singular
_BREADTH = 0.05  # of the wanted tensor, is added to each, since no scaling can mend one that is flat
_LEEWAY = 10  # the factor by which the mesh's apparent conductivity may leave the bounds of the true one
_RIDGE = 1e-3  # beside a wall nothing flows toward it, and there the mean over both directions has to do


def upscaled(
    functions: SpatialFunctions, mesh: LowOrderMesh, weights: NDArray, means: NDArray, zone: NDArray
) -> NDArray | None:
    """Return the edge weights with those in ``zone`` adjusted, or None if no grid can resolve the mosaic.

    ``means`` is (2, triangles): the plain and the harmonic mean of D.
    """
    coarse, box = _Mesh(mesh), np.ptp(mesh.simplices.points, axis=(0, 1)).prod()
    spacing = np.sqrt(box / _SOME_POINTS)
    if functions.maps:
        spacing = functions.pixel / max(1, min(2, int(functions.pixel / spacing)))
    if max(box / 3, mesh.sizes.sum()) > _MOST_POINTS * spacing**2:
        return None
    grid = _Grid(functions, mesh.simplices, spacing)
    counted = zone[grid.owners]
    seen = [grid.values[counted].mean(), np.mean(1 / grid.values[counted])]
    known = [np.average(mean[zone], weights=mesh.sizes[zone]) for mean in (means[0], 1 / means[1])]
    if not np.allclose(seen, known, rtol=_RESOLVED, atol=0):
        return None
    plain, harmonic = coarse.around(means[0]), 1 / coarse.around(1 / means[1])
    typical = np.maximum(np.sqrt(plain * harmonic), _LEAST_SCREENING * plain)
    screening = np.minimum(grid.values, typical[grid.owners]) / (2 * _REACH**2 * mesh.sizes[grid.owners])

    # Corners at which pixels touch conduct too little on one grid, and as much too well on its dual.
    low, high = (coarse.apparent(*grid.response(screening, dual), harmonic, plain) for dual in (False, True))
    wanted = _mapped(np.exp, (_mapped(np.log, low) + _mapped(np.log, high)) / 2)
    counts = np.bincount(grid.owners, minlength=len(zone)).clip(1)
    screening = np.bincount(grid.owners, screening, len(zone)) / counts
    screening = np.where(screening > 0, screening, typical / (2 * _REACH**2 * mesh.sizes))
    tensors = coarse.tensors(weights) + _BREADTH * wanted
    for _ in range(_ROUNDS):
        weights = np.where(zone[:, None], coarse.weights(tensors), weights)
        found = coarse.apparent(*coarse.response(weights, screening), harmonic / _LEEWAY, plain * _LEEWAY)
        change = _mapped(np.sqrt, wanted) @ _mapped(lambda values: values**-0.5, found)
        tensors = _clipped(change @ tensors @ change.swapaxes(1, 2), harmonic / 3, plain * 2)
    return np.where(zone[:, None], coarse.weights(tensors), weights)


def _mapped(function: Callable[[NDArray], NDArray], tensors: NDArray) -> NDArray:
    """Return a function of symmetric matrices."""
    values, vectors = np.linalg.eigh(tensors)
    return vectors * function(values)[:, None] @ vectors.swapaxes(1, 2)


def _clipped(tensors: NDArray, least: NDArray, most: NDArray) -> NDArray:
    return _mapped(lambda values: values.clip(least[:, None], most[:, None]), tensors)


def _screened(ends: NDArray, conductances: NDArray, screening: NDArray, places: NDArray) -> NDArray:
    """Return F and its partner at the nodes of a network."""
    links = sparse.coo_matrix((conductances, ends), shape=(len(places),) * 2)
    links = (links + links.T).tocsr()
    matrix = sparse.diags(np.ravel(links.sum(axis=1)) + screening) - links
    return SymmetricFactors(matrix).solve(screening[:, None] * (places - places.mean(axis=0)))


class _Mesh:
    def __init__(self, mesh: LowOrderMesh) -> None:
        self.corners, self.sizes, cells = mesh.simplices.points, mesh.sizes, mesh.cells
        self._cells, self._points, self._slopes = cells, mesh.points, corner_gradients(self.corners)
        self._first, self._second = np.transpose(pairs(3))
        starts = np.arange(0, cells.size + 1, 3)
        self._incidence = sparse.csr_matrix((np.ones(cells.size), cells.ravel(), starts))

    def around(self, values: NDArray) -> NDArray:
        """Return the mean over the triangles that touch each one."""
        sizes = np.column_stack([self.sizes[:, None] * values.reshape(len(values), -1), self.sizes])
        sums = self._incidence @ (self._incidence.T @ sizes)
        return (sums[:, :-1] / sums[:, -1:]).reshape(values.shape)

    def weights(self, tensors: NDArray) -> NDArray:
        turned = self._slopes[:, self._first] @ tensors
        return -self.sizes[:, None] * (turned * self._slopes[:, self._second]).sum(axis=2)

    def tensors(self, weights: NDArray) -> NDArray:
        sides = self.corners[:, self._second] - self.corners[:, self._first]
        return np.einsum("me,mex,mey->mxy", weights / self.sizes[:, None], sides, sides)

    def response(self, weights: NDArray, screening: NDArray) -> tuple[NDArray, NDArray]:
        """Return the flux and the gradient in each triangle, as (triangles, axis, problem)."""
        ends = np.array([self._cells[:, self._first].ravel(), self._cells[:, self._second].ravel()])
        lumped = self._incidence.T @ (screening * self.sizes / 3)
        found = _screened(ends, weights.ravel(), lumped, self._points)
        gradients = self._slopes.swapaxes(1, 2) @ found[self._cells]
        return self.tensors(weights) @ gradients, gradients

    def apparent(self, fluxes: NDArray, gradients: NDArray, least: NDArray, most: NDArray) -> NDArray:
        """Return the symmetric K that best gives flux = K gradient around each triangle."""
        fluxes, gradients = self.around(fluxes), self.around(gradients)
        squares, products = gradients @ gradients.swapaxes(1, 2), fluxes @ gradients.swapaxes(1, 2)
        strengths, axes = np.linalg.eigh(squares)
        ridge = _RIDGE * strengths[:, -1, None, None] + 1e-300
        mean = np.einsum("mxx->m", products) / (strengths.sum(axis=1) + 1e-300)
        turned = axes.swapaxes(1, 2) @ (products + products.swapaxes(1, 2)) @ axes
        turned += ridge * mean[:, None, None] * np.eye(2)
        turned /= strengths[:, None] + strengths[:, :, None] + ridge
        return _clipped(axes @ turned @ axes.swapaxes(1, 2), least, most)


class _Grid:
    """The squares whose centres lie in the triangles, with D at those."""

    def __init__(self, functions: SpatialFunctions, triangles: Simplices, spacing: float) -> None:
        self._count, self._spacing = len(triangles), spacing
        corners = (triangles.points - triangles.points.min(axis=(0, 1))) / spacing - 0.5
        low = np.ceil(corners.min(axis=1)).astype(int)
        spans = np.floor(corners.max(axis=1)).astype(int) + 1 - low
        owners, squares = squares_in(spans)
        squares += low[owners]
        places = barycentric(to_barycentric(corners)[owners], squares)
        inside = np.flatnonzero(places.min(axis=1) > -1e-9)
        self._numbers = np.full(squares.max(axis=0) + 3, -1)
        self._numbers[*(squares[inside] + 1).T] = inside
        kept = self._numbers[self._numbers >= 0]
        self._numbers[self._numbers >= 0] = np.arange(len(kept))
        self.owners = owners[kept]
        values = functions.at(triangles.sites_in(self.owners, places[kept]))[0]
        self.values = np.maximum(values, _LEAST_D * values.max())

    def response(self, screening: NDArray, is_dual: bool) -> tuple[NDArray, NDArray]:
        """Return the mean flux and gradient in each triangle. The dual unknowns are at the corners."""
        squares, inside = np.argwhere(self._numbers >= 0), self._numbers >= 0
        if is_dual:
            shifts = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
            keys, nodes = np.unique((squares[:, None] + shifts) @ [inside.shape[1], 1], return_inverse=True)
            nodes, places = nodes.reshape(-1, 4), np.column_stack(np.divmod(keys, inside.shape[1]))
            screening = np.bincount(nodes.ravel(), screening.repeat(4) / 4)
            # Each square gives half of its conductance to each of its four sides.
            links = [nodes[:, sides].reshape(-1, 2).T for sides in ([0, 1, 2, 3], [0, 2, 1, 3])]
            conductances, owners = [self.values.repeat(2) / 2] * 2, [self.owners.repeat(2)] * 2
        else:
            places, links = squares, []
            for step in np.eye(2, dtype=int):
                beyond = self._numbers[*(squares + step).T]
                links.append(np.array([np.flatnonzero(beyond >= 0), beyond[beyond >= 0]]))
            conductances = [2 / (1 / self.values[ends]).sum(axis=0) for ends in links]
            owners = [self.owners[ends[0]] for ends in links]
        found = _screened(np.hstack(links), np.hstack(conductances), screening * self._spacing**2, places)
        fluxes, gradients = np.zeros((2, self._count, 2, 2))
        for axis, problem in np.ndindex(2, 2):
            rises = found[links[axis][1], problem] - found[links[axis][0], problem]
            counts = np.bincount(owners[axis], minlength=self._count).clip(1)
            gradients[:, axis, problem] = np.bincount(owners[axis], rises, self._count) / counts
            flows = (1 + is_dual) * conductances[axis] * rises
            fluxes[:, axis, problem] = np.bincount(owners[axis], flows, self._count) / counts
        return fluxes, gradients
