"""``convolve(K, u)`` at the nodes: integrate u against a grid's splines, convolve there, and read off."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.equations.radial import RadialKernel
from femtaxis.support.errors import FemtaxisError, warn

from ..spaces.layout import Layout
from ..spaces.sampling import describe_point
from ..spaces.space import Space
from .grid import grid_of
from .stencils import GridConvolution

_ROUND_OFF = 1e-14  # of the largest result: what the transforms leave where there is nothing
_EMPTY = 1e-9  # of ∫|K|: a normalized kernel that sees less has nothing to divide by
# In distances between nodes. A kernel narrower than the first acts as a point, and so sees no wall; from the
# second on the grid alone takes it.
_POINTLIKE, _RESOLVED = 0.1, 0.35
_BEYOND = {1: 4, 3: 16}  # steps past the domain's diameter, where cutting a kernel off is not felt
_BLURRED = 2  # a kernel of fewer steps, on cells of less than a step over this, is limited by the grid
_FEW_CELLS = 0.1  # the share of the cells that may be so small


class Transfer:
    """Between the nodes, in the solver's order, and the `BackgroundGrid`."""

    def __init__(self, space: Space, layout: Layout, is_bounded: bool, is_lumped: bool) -> None:
        domain = space.domain
        if domain.is_surface:
            raise FemtaxisError(
                "convolve() needs a flat domain, and this one is curved. Project it onto a plane, or let an "
                "elliptic field do the smoothing, as in 0 = R^2*lap(v) + u - v."
            )
        self.grid, moments = grid_of(space, 1 if is_bounded else 3, is_lumped)
        self.nodes, self.dim = space.nodes[layout.order], domain.dim
        self.has_walls = len(domain.boundary_facets) > 0
        self.diameter = (
            math.inf if self.grid.wraps.any() else float(np.linalg.norm(np.ptp(domain.points, axis=0)))
        )
        self.small_cells = np.quantile(domain.cell_measures, _FEW_CELLS) * math.factorial(domain.dim)
        joining = sparse.csr_array((np.ones(space.size), (layout.position, np.arange(space.size))))
        self.spread = _compact((joining @ moments).T)  #: (grid, nodes) ∫ B φ
        self.values = self.grid.splines(self.nodes)  #: (nodes, grid) B at the nodes


class Convolution:
    """A `NodalOperator`. Its result is the value at each node, or with ``density``, which is M⁻¹, the
    projection onto the space. The latter is symmetric, so that what one node gains another loses.
    """

    def __init__(
        self, transfer: Transfer, kernel: RadialKernel, density: Callable[[NDArray], NDArray] | None = None
    ) -> None:
        grid, self._density = transfer.grid, density
        longest = transfer.diameter + _BEYOND[grid.degree] * grid.spacing
        radius = min(kernel.reach, longest) if longest < math.inf else kernel.finite_reach("to wrap around")
        self.reach = radius + 2 * grid.resolution * grid.degree + _BEYOND[grid.degree] * grid.spacing
        self._on_grid = GridConvolution(grid, kernel, radius)
        self._spread, self._read = transfer.spread, transfer.spread.T if density else transfer.values
        self._transposes = self._spread.T, self._read.T
        weights, width = kernel.shells(transfer.dim, radius)[1], kernel.width(transfer.dim, radius)
        total, self._size = weights.sum(), np.abs(weights).sum()
        share = 1.0
        if transfer.has_walls or grid.degree == 1:
            s = (width / max(grid.resolution, grid.spacing) - _POINTLIKE) / (_RESOLVED - _POINTLIKE)
            share = float(np.polyval([-2, 3, 0, 0], np.clip(s, 0, 1))) if radius < longest else 1.0
        # The result is scale · (that of the grid) + own · u.
        self._scale: NDArray | float = share
        self._own: NDArray | float = (1 - share) * total
        self._sums = self.apply(np.ones(len(transfer.nodes)))
        if not transfer.has_walls:  # then every node sees the same, and a constant state stays exactly so
            self._own, self._sums = self._own + total - self._sums, np.full(len(self._sums), total)
        if kernel.normalized:
            _check_divisor(self._sums / (self._size or 1), kernel, transfer)
            self._scale, self._own = self._scale / self._sums, self._own / self._sums
            self._size, self._sums = self._size / np.abs(self._sums).max(), np.ones(len(self._sums))
        self._keeps_signs = (weights >= 0).all() and (grid.degree == 1 or not density)
        cell = transfer.small_cells ** (1 / transfer.dim)
        if cell < grid.spacing / _BLURRED and _POINTLIKE * cell < width < _BLURRED * grid.spacing:
            warn(
                f"The kernel {kernel.name} is convolved on a grid of step {grid.spacing:.3g}, which is "
                "too coarse for its width, though the finest cells are not. Use a mesh whose cells differ "
                "less in size."
            )

    def __call__(self, t: float, argument: NDArray) -> NDArray:
        result = self.apply(argument)
        if not self._on_grid.is_direct:  # or a population would grow from it, far ahead of its front
            result[np.abs(result) < _ROUND_OFF * np.abs(result).max()] = 0
        if self._keeps_signs:  # which cubic splines may miss beside a jump
            np.maximum(result, min(argument.min(), 0) * self._sums, out=result)
        return result

    def apply(self, change: NDArray) -> NDArray:
        if np.iscomplexobj(change):
            return self.apply(change.real) + 1j * self.apply(change.imag)
        result = self._read @ self._on_grid(self._spread @ change)
        return self._scale * (self._density(result) if self._density else result) + self._own * change

    def transposed(self, weights: NDArray) -> NDArray:
        if np.iscomplexobj(weights):
            return self.transposed(weights.real) + 1j * self.transposed(weights.imag)
        scaled = self._density(self._scale * weights) if self._density else self._scale * weights
        read, spread = self._transposes
        return read @ self._on_grid(spread @ scaled) + self._own * weights


def _compact(matrix: sparse.sparray) -> sparse.csr_array:
    rows = sparse.csr_array(matrix)
    return sparse.csr_array(
        (rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape
    )


def _check_divisor(shares: NDArray, kernel: RadialKernel, transfer: Transfer) -> None:
    signed = shares * np.sign(shares.sum())
    if not signed.min() > _EMPTY * max(signed.max(), _EMPTY**0.5):
        raise FemtaxisError(
            f"The kernel {kernel.name} cannot be normalized: its integral over the domain is zero as seen "
            f"from near {describe_point(transfer.nodes[signed.argmin()])}. Use normalized=False."
        )
