"""An eigenvalue at the next order, without the factors of that larger system."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize.system import Discretization
from femtaxis.solvers.eigen.abscissa import Follower
from femtaxis.solvers.linear.block_lu import BlockLU, Elimination
from femtaxis.solvers.linear.blocks import add_mass

from .chord import ChordMethod

_CYCLES = 3  # for the steady state; each leaves about a tenth of its error
_SWEEPS = 5  # of the smoother; the estimate of an error needs only one digit
_SMOOTHED = 0.3  # the share of its first correction that the last may have, or the smoother has failed


def two_grid_eigenvalue(
    low: Discretization, high: Discretization, y: NDArray, chord: ChordMethod, follower: Follower
) -> complex | None:
    """Return the follower's eigenvalue at the higher order, to first order in the difference, or None.

    What the lower order lacks of the state and of the mode v is all ripple, which a smoother finds. The
    residual (J − λ M) v that is left then moves λ as a perturbation of the lower order would. This is a
    two-grid method, as in Xu and Zhou (2001).
    """
    width, interpolation = low.width, _interpolation(low, high)

    def up(x: NDArray) -> NDArray:
        return (interpolation @ x.reshape(-1, width)).ravel()

    def down(residual: NDArray) -> NDArray:
        return (interpolation.T @ (residual * ~high.held).reshape(-1, width)).ravel() * ~low.held

    high.hold(0.0, state := up(y))
    matrix = high.jacobian(0.0, state)
    add_mass(matrix, -follower.last.scale, high.mass)
    smoother = BlockLU(Elimination(high.pattern, complete=False), width)
    smoother.factor(matrix)

    def smoothed(residual: NDArray) -> NDArray:
        smoother.solve(residual, out := np.empty(high.size))
        return out

    for _ in range(_CYCLES):
        state -= smoothed(high.rate(0.0, state))
        state -= smoothed(high.rate(0.0, state))
        state -= up(chord.solve(down(high.rate(0.0, state))))
    state -= smoothed(high.rate(0.0, state))
    high.jacobian(0.0, state, matrix)
    eigenvalue, mode = complex(follower.last.values[0]), up(follower.last.vector.astype(complex))

    def residual() -> NDArray:
        load = eigenvalue * (high.mass.evolving * (high.mass.scalar @ mode.reshape(-1, width))).ravel()
        parts = np.empty((2, high.size))
        for out, part in zip(parts, (np.real, np.imag), strict=True):
            matrix.subtract_product(part(load).copy(), part(mode).copy(), out)
        return -parts

    sizes = []
    for _ in range(_SWEEPS):
        real, imaginary = map(smoothed, residual())
        mode -= real + 1j * imaginary
        sizes.append(np.hypot(np.linalg.norm(real), np.linalg.norm(imaginary)))
    if not sizes[-1] <= _SMOOTHED * sizes[0]:
        return None
    real, imaginary = map(down, residual())
    change = follower.perturbation(real + 1j * imaginary)
    return None if change is None else eigenvalue + change


def _interpolation(low: Discretization, high: Discretization) -> sparse.csr_array:
    """Return the matrix from the nodes of one order to those of a higher one, both in the solver's order."""
    table = low.space.element.tabulate(high.space.element.barycentric)[0]
    places = np.empty(high.space.size, int)
    places[high.space.cell_nodes.ravel()] = np.arange(high.space.cell_nodes.size)
    cells, own = np.divmod(places[high.layout.order], len(table))
    columns = low.layout.position[low.space.cell_nodes[cells]]
    pointers = np.arange(len(cells) + 1) * table.shape[1]
    return sparse.csr_array((table[own].ravel(), columns.ravel(), pointers), (len(cells), low.pattern.nodes))
