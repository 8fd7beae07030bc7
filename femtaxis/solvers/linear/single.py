"""Factors of J − shift·M in single precision and by blocks, which is five to ten times as fast in a plane.

A solve is right to about five digits. `RefinedFactors` makes up the rest where it is needed.
"""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from femtaxis.runtime.interrupts import Interruptible
from femtaxis.runtime.native import IS_COMPILED

from .block_lu import BlockLU, Elimination
from .blocks import BlockMatrix, Mass, Sparsity, add_mass
from .direct import minimum_degree_entries

_LEAST_SIZE = 4000  # unknowns. With fewer, compiling the loops for a new number of fields would not pay.
_MOST_BLOCKS = 200  # for each node. Fuller factors, as those of a solid, are faster with supernodes.
_MOST_ENTRIES = 2e8  # 0.8 GB. Larger factors go to the solvers that check the memory.
_LONG_SETUP = 3e9  # multiplications, which take about a second
_ELIMINATIONS: WeakKeyDictionary[Sparsity, Elimination | None] = WeakKeyDictionary()


class SingleFactors:
    """A complex matrix A + iB is factorised as the real one with the blocks [[A, −B], [B, A]]."""

    def __init__(self, jacobian: BlockMatrix, mass: Mass, shift: complex, elimination: Elimination) -> None:
        pattern, width, self._is_complex = jacobian.pattern, jacobian.width, bool(shift.imag)
        matrix = BlockMatrix(pattern, jacobian.blocks.copy())
        add_mass(matrix, -shift.real, mass)
        if self._is_complex:
            imaginary = BlockMatrix.zeros(pattern, width)
            add_mass(imaginary, -shift.imag, mass)
            blocks = np.empty((len(matrix.blocks), width, 2, width, 2))
            blocks[:, :, 0, :, 0] = blocks[:, :, 1, :, 1] = matrix.blocks
            blocks[:, :, 0, :, 1], blocks[:, :, 1, :, 0] = -imaginary.blocks, imaginary.blocks
            matrix = BlockMatrix(pattern, blocks.reshape(-1, 2 * width, 2 * width))
        self._lu = lu = BlockLU(elimination, matrix.width)
        Interruptible(lambda: lu.factor(matrix), lu.setup_cost > _LONG_SETUP)

    def solve(self, right: NDArray) -> NDArray:
        """Solve for a vector, or for each column of an array."""
        if np.iscomplexobj(right) and not self._is_complex:
            return self.solve(right.real) + 1j * self.solve(right.imag)
        rows = np.array(right.T, complex if self._is_complex else float, order="C")
        for row in np.atleast_2d(rows).view(float):
            self._lu.solve(row, row)
        return rows.T


def single_factors(jacobian: object, mass: object, shift: complex) -> SingleFactors | None:
    """Return the factors, or None if the matrices are not in blocks or another solver suits them better."""
    if not (IS_COMPILED and isinstance(jacobian, BlockMatrix) and isinstance(mass, Mass)):
        return None
    pattern, width = jacobian.pattern, jacobian.width
    if pattern.nodes * width < _LEAST_SIZE:
        return None
    if pattern not in _ELIMINATIONS:
        most = min(_MOST_BLOCKS * pattern.nodes, _MOST_ENTRIES / width**2)
        suits = minimum_degree_entries(pattern.graph()) <= most
        _ELIMINATIONS[pattern] = Elimination(pattern, complete=True) if suits else None
    elimination = _ELIMINATIONS[pattern]
    if elimination is None or elimination.blocks * (2 * width if shift.imag else width) ** 2 > _MOST_ENTRIES:
        return None
    return SingleFactors(jacobian, mass, shift, elimination)
