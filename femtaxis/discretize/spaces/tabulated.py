"""A function of position as a table for each cell, which keeps its jumps and never blends across them.

In a cell where it is smooth, the table is its Lagrange interpolant. In a rough cell, the table holds its
values on a fine principal lattice, and a point takes that of the nearest node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain

from .elements import lagrange

#: Gives the (cells, points) values at the same (points, dim + 1) barycentric coordinates in some cells.
CellValues = Callable[[NDArray, NDArray], NDArray]

# The steps of the fine lattice along an edge, by dimension: some 250 to 1000 nodes in a cell.
_STEPS = {1: 256, 2: 32, 3: 16}
# Neither table holds more values than this, if a lower order or a coarser lattice can avoid it.
_MOST_VALUES = 4_000_000
# So many values take a moment, so on a small mesh every cell is searched for thin features.
_FEW_VALUES = 500_000
# Across a jump an interpolant errs by a third of the cell's range or more. Over these shares of the range,
# one of half the order makes a cell suspect, and one of the full order makes it rough.
_SUSPECT, _ROUGH = 0.05, 0.01
# Of the values themselves: errors below this are rounding.
_ROUNDING = 1e-12
_AT_ONCE = 20_000  # points, to limit the memory


@dataclass(frozen=True, eq=False)
class CellTable:
    """``smooth`` is (cells, nodes of `lagrange`), and ``fine`` is (``rough`` cells, nodes of the lattice)."""

    order: int
    smooth: NDArray
    steps: int
    rough: NDArray
    fine: NDArray

    def at(self, cells: NDArray, barycentric: NDArray) -> NDArray:
        """Return the values at points given by their cells and (points, dim + 1) coordinates there."""
        dim, values = barycentric.shape[1] - 1, np.empty(len(cells))
        for part in np.array_split(np.arange(len(cells)), len(cells) // _AT_ONCE + 1):
            nodes = self.smooth[cells[part]]
            # Relative to one node, so that a constant, such as a class, stays exactly what it is.
            rises = np.einsum("pn,pn->p", nodes - nodes[:, :1], _basis(self.order, barycentric[part]))
            values[part] = nodes[:, 0] + rises
        row = np.full(len(self.smooth), -1)
        row[self.rough] = np.arange(len(self.rough))
        if (chosen := np.flatnonzero(row[cells] >= 0)).size:
            nearest, is_node = _nearest_node(barycentric[chosen], self.steps), _on_lattice(dim, self.steps)
            numbers = is_node.cumsum().reshape(is_node.shape) - 1
            values[chosen] = self.fine[row[cells[chosen]], numbers[*nearest.T[1:]]]
        return values


def tabulate(function: CellValues, domain: Domain, cells: NDArray) -> CellTable:
    """Return the table of a function in some cells. It is zero in the others."""
    dim, steps = domain.dim, _STEPS[domain.dim]
    order = 4 if len(cells) * comb(dim + 4, dim) <= _MOST_VALUES else 2
    nodes = lagrange(dim, order).barycentric
    smooth = np.zeros((len(domain.cells), len(nodes)))
    smooth[cells] = function(cells, nodes)
    half = _basis(order, lagrange(dim, order // 2).barycentric) @ smooth.T
    suspects = np.flatnonzero(_misses((_basis(order // 2, nodes) @ half).T, smooth, _SUSPECT))
    while steps > 4 and len(suspects) * comb(dim + steps, dim) > _MOST_VALUES:
        steps //= 2
    rest = np.argwhere(_on_lattice(dim, steps))
    points = np.column_stack([steps - rest.sum(axis=1), rest]) / steps
    waiting = np.zeros(len(domain.cells), dtype=bool)
    waiting[cells] = True
    batch = cells if len(cells) * len(points) <= _FEW_VALUES else suspects
    rough, fine, basis = [cells[:0]], [np.empty((0, len(points)))], _basis(order, points)
    while len(batch):
        waiting[batch] = False
        values = function(batch, points)
        missed = _misses(smooth[batch] @ basis.T, values, _ROUGH)
        rough.append(batch[missed])
        fine.append(values[missed])
        # A thin line can slip between the nodes of a cell, but it goes on from one where it was seen.
        touched = np.zeros(len(domain.points), dtype=bool)
        touched[domain.cells[rough[-1]]] = True
        batch = np.flatnonzero(waiting & touched[domain.cells].any(axis=1))
    return CellTable(order, smooth, steps, np.concatenate(rough), np.concatenate(fine))


def _on_lattice(dim: int, steps: int) -> NDArray:
    """Mark the nodes in a cube of λ_1 ... λ_dim, counted in steps. They are numbered in the cube's order."""
    return np.indices((steps + 1,) * dim).sum(axis=0) <= steps


def _nearest_node(barycentric: NDArray, steps: int) -> NDArray:
    """Round down, and give the steps that are left to the largest remainders."""
    scaled = steps * barycentric.clip(0)
    node = np.floor(scaled).astype(int)
    rank = np.argsort(np.argsort(node - scaled, axis=1), axis=1)
    return node + (rank < steps - node.sum(axis=1, keepdims=True))


def _basis(order: int, barycentric: NDArray) -> NDArray:
    return lagrange(barycentric.shape[1] - 1, order).tabulate(barycentric)[0]


def _misses(interpolated: NDArray, values: NDArray, share: float) -> NDArray:
    allowed = share * np.ptp(values, axis=1) + _ROUNDING * np.abs(values).max(axis=1)
    return np.abs(interpolated - values).max(axis=1) > allowed
