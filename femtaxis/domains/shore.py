"""Move a mesh's shore along its normals, and let the inside follow.

The displacement is linear in the shifts of the facets, and is built in three stages.

1. A vertex of the shore goes where its facets' planes go, so a corner stays sharp.
2. Along a straight wall or crease that leaves it free, it slides, so that the wall stretches evenly.
3. The inside takes the affine map that fits each piece's shore best, and the rest by Laplace's equation with
   small cells stiffened (Tezduyar and others 1992).
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from femtaxis.solvers.linear.direct import SymmetricFactors

from . import topology

# The normals at a vertex are judged by the eigenvalues of their mean square, which for two facets that turn
# by θ are cos²(θ/2) and sin²(θ/2).
_CORNER = math.sin(math.radians(25) / 2) ** 2  # a gentler turn is a curve, on which no vertex may wander
_STRAIGHT = 1e-8  # a turn of a hundredth of a degree: the rounding of coordinates in a file
_SLIT = 1e-4  # a spike sharper than a degree, whose tip would shoot off
_STIFFENING = 1.0  # a cell's stiffness is its size to minus this power


def vertex_ranks(points: np.ndarray, cells: np.ndarray, facets: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Return for each vertex of the shore in how many directions it follows its facets, and may not slide.

    ``facets`` are those of the shore, and ``joined`` gives the twins on a periodic wall one number.
    """
    squares, directions, mean = _spread(joined[facets], _normals(points, cells, facets))
    # At a spike all normals lean the same way, if only a little.
    is_spike = (np.einsum("vx,vxk->vk", mean, directions) ** 2 > squares / 2) & (squares > _SLIT)
    ranks = np.arange(1, points.shape[1] + 1)
    following = (((squares > _CORNER) | is_spike) * ranks).max(axis=1)
    # Nothing else would keep the tip of a slit in its place, or a periodic wall from sliding as a whole.
    is_anchor = ((mean**2).sum(axis=1) <= _SLIT) | (np.bincount(joined)[np.unique(joined[facets])] > 1)
    return np.column_stack([following, np.where(is_anchor, ranks[-1], (squares > _STRAIGHT).sum(axis=1))])


def shore_operator(
    points: np.ndarray,
    cells: np.ndarray,
    facets: np.ndarray,
    joined: np.ndarray,
    ranks: np.ndarray | None = None,
) -> LinearOperator:
    """Return the map from the outward shift of each facet to the flattened displacements of the points.

    It can be transposed. ``ranks`` are the `vertex_ranks`, which a caller may hold fixed as the points move.
    """
    following, held = (vertex_ranks(points, cells, facets, joined) if ranks is None else ranks).T
    shore, local = np.unique(joined[facets], return_inverse=True)
    local, normals, dim = local.reshape(facets.shape), _normals(points, cells, facets), points.shape[1]
    directions, size = _spread(local, normals)[1], len(shore) * dim
    stiffness, measures = _stiffness(points[facets], local, 0.0)

    # Least squares weighted by the facets' measures, so that the area that is gained is right.
    basis = (directions * (np.arange(dim) < following[:, None])[:, None])[local]
    leaning = np.einsum("fx,fvxk->fvk", normals, basis)
    gram = np.eye(dim) * (np.arange(dim) >= following[:, None])[:, None]
    np.add.at(gram, local, np.einsum("f,fvk,fvl->fvkl", measures, leaning, leaning))
    moves = np.einsum("f,fvxk,fvkl,fvl->fvx", measures, basis, np.linalg.inv(gram)[local], leaning)
    rows, columns = local[..., None] * dim + np.arange(dim), np.arange(len(facets))[:, None, None]
    outwards = aslinearoperator(_matrix(moves, rows, columns, (size, len(facets))))

    vertex, axis = np.nonzero(np.arange(dim) >= held[:, None])
    rows, columns = vertex[:, None] * dim + np.arange(dim), np.arange(len(vertex))[:, None]
    slides = _matrix(directions[vertex, :, axis], rows, columns, (size, len(vertex)))
    sliding = _relaxed(sparse.kron(stiffness, sparse.eye_array(dim), format="csr"), slides)
    return _each_axis(_extension(points, cells, joined, shore), dim) @ sliding @ outwards


def _extension(
    points: np.ndarray, cells: np.ndarray, joined: np.ndarray, shore: np.ndarray
) -> LinearOperator:
    """Return the map from values on the shore to values at all vertices, which keeps affine functions."""
    count, dim = joined.max() + 1, points.shape[1]
    labels, identity = topology.component_labels(joined[cells], count), sparse.eye_array(count, format="csc")
    inside = identity[:, np.setdiff1d(np.flatnonzero(np.isin(labels, labels[shore])), shore)]
    stiffness = _stiffness(points[cells], joined[cells], _STIFFENING)[0]
    harmonic = _relaxed(stiffness, inside) @ aslinearoperator(identity[:, shore])
    if count < len(points):  # an affine function is not periodic
        return aslinearoperator(identity[joined]) @ harmonic
    centres = np.column_stack([np.bincount(labels, x) / np.bincount(labels) for x in points.T])
    columns = labels[:, None] * (dim + 1) + np.arange(dim + 1)
    terms = np.column_stack([np.ones(count), points - centres[labels]])
    affine = _matrix(terms, np.arange(count)[:, None], columns, (count, len(centres) * (dim + 1)))
    fit = _inverse(affine[shore].T @ affine[shore]) @ aslinearoperator(affine[shore].T)
    # Inside, put back the part of the fit that the stiffened equation would bend.
    bent = aslinearoperator(affine) - harmonic @ aslinearoperator(affine[shore])
    return harmonic + aslinearoperator(inside @ inside.T) @ bent @ fit


def _relaxed(stiffness: sparse.csr_array, free: sparse.csr_array) -> LinearOperator:
    """Return the map that adds the mixture of the ``free`` columns that makes a vector's energy least."""
    identity = aslinearoperator(sparse.eye_array(stiffness.shape[0]))
    if not free.shape[1]:
        return identity
    forces = free.T @ stiffness
    return identity - aslinearoperator(free) @ _inverse(forces @ free) @ aslinearoperator(forces)


def _inverse(matrix: sparse.csr_array) -> LinearOperator:
    """Return the inverse of a symmetric positive definite matrix."""
    solve = SymmetricFactors(matrix).solve
    return LinearOperator(matrix.shape, solve, solve, solve, float, solve)


def _each_axis(scalar: LinearOperator, dim: int) -> LinearOperator:
    return LinearOperator(
        (scalar.shape[0] * dim, scalar.shape[1] * dim),
        lambda vectors: (scalar @ vectors.reshape(-1, dim)).ravel(),
        lambda vectors: (scalar.T @ vectors.reshape(-1, dim)).ravel(),
        dtype=float,
    )


def _stiffness(
    corners: np.ndarray, simplices: np.ndarray, power: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return Σ |K|^−power ∫ ∇λ_a · ∇λ_b over the simplices K, and their measures."""
    edges, dim = corners[:, 1:] - corners[:, :1], simplices.shape[1] - 1
    metric = edges @ edges.transpose(0, 2, 1)
    measures = np.sqrt(np.linalg.det(metric)) / math.factorial(dim)
    slopes = np.vstack([-np.ones(dim), np.eye(dim)])
    local = measures[:, None, None] ** (1 - power) * (slopes @ np.linalg.inv(metric) @ slopes.T)
    return _matrix(local, simplices[:, :, None], simplices[:, None], (simplices.max() + 1,) * 2), measures


def _normals(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the outward unit normals of exterior facets."""
    outward = points[facets[:, 0]] - points[cells[topology.facet_cells(cells, facets)]].mean(axis=1)
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ outward[..., None])
    outward -= (along * edges).sum(axis=1)
    return outward / np.linalg.norm(outward, axis=1, keepdims=True)


def _spread(facets: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return at each vertex the falling eigenvalues and the eigenvectors of mean(n nᵀ), and mean(n)."""
    _, local, counts = np.unique(facets, return_inverse=True, return_counts=True)
    local, dim = local.reshape(facets.shape), normals.shape[1]
    mean, square = np.zeros((len(counts), dim)), np.zeros((len(counts), dim, dim))
    np.add.at(mean, local, normals[:, None])
    np.add.at(square, local, (normals[:, :, None] * normals[:, None])[:, None])
    values, vectors = np.linalg.eigh(square / counts[:, None, None])
    return values[:, ::-1], vectors[:, :, ::-1], mean / counts[:, None]


def _matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    values, rows, columns = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
