"""Liouville's substitution for a system on the lattice of nodes, edge by edge.

An edge with the conductance g carries the current q = g z, with z = c · t/D. Whatever diffusion the scheme
has added to it, its entries in the Jacobian are replaced by those that the substitution gives linear
elements. With s the rise of φ from the first end to the second, they are

    off the diagonal   g ± (q/2 + g s),
    on it              −g ± q/2 + (g s² + q s)/2.

An edge that does not fit this picture, as across a step in the habitat, has its entries scaled by exp(±s),
which changes no eigenvalue.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .liouville import Substitution

_WEAK = 0.02  # a smaller z gives q too little weight to tell g by
_MISFIT = 0.1
_STEEPEST = 30  # of s in an exponential, where the smaller entry is round-off already


class LatticeSubstitution(Substitution):
    def applied(self, jacobian: sparse.csr_array, share: float) -> sparse.csr_array:
        width, entries = len(self._fields), jacobian.tocoo()
        logarithms = share * self.potential.repeat(width)

        def scaled(values: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
            return values * np.exp(np.clip(logarithms[columns] - logarithms[rows], -_STEEPEST, _STEEPEST))

        pairs = sparse.coo_array(sparse.triu(abs(jacobian) + abs(jacobian.T), 1))
        is_edge = pairs.row % width == pairs.col % width
        first, second = pairs.row[is_edge], pairs.col[is_edge]
        forth, back, z = jacobian[first, second], jacobian[second, first], self._drifts(first, second)
        q, mean = forth - back, (forth + back) / 2
        g = np.where(np.abs(z) < _WEAK, mean, q / np.where(z == 0, 1, z))
        fits = (np.abs(q - g * z) <= _MISFIT * np.abs(g)) | (np.abs(z) >= _WEAK)
        fits &= (mean / g > 1 - _MISFIT) & (mean / g < (1 + _MISFIT) * (1 + np.abs(z) / 2))  # up to upwinding
        first, second, forth, back, g, q = (part[fits] for part in (first, second, forth, back, g, q))

        s = logarithms[second] - logarithms[first]
        spread, loss = g * self.slack, (g * s**2 + q * s) / 2
        size = jacobian.shape[0]
        is_replaced = np.isin(
            entries.row.astype(np.int64) * size + entries.col,
            np.concatenate([first.astype(np.int64) * size + second, second.astype(np.int64) * size + first]),
        )
        rows, columns = entries.row[~is_replaced], entries.col[~is_replaced]
        parts = [
            (scaled(entries.data[~is_replaced], rows, columns), rows, columns),
            (spread + q / 2 + g * s, first, second),
            (spread - q / 2 - g * s, second, first),
            (mean[fits] - spread + loss, first, first),
            (mean[fits] - spread + loss, second, second),
        ]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=jacobian.shape)

    def _drifts(self, first: NDArray, second: NDArray) -> NDArray:
        """Return z towards the first of two unknowns of one field.

        It is twice the fall of φ, and what the cells have besides. So the two agree where D jumps in a cell.
        """
        system, width = self._system, len(self._fields)
        places = system.space.nodes[system.space.cell_nodes]
        rest = sparse.csr_array((system.space.size * width,) * 2)
        counts = rest.copy()
        for i, field in enumerate(self._fields):
            transport = self._sample(field, field)
            diffusion = np.trace(transport.diffusion, axis1=2, axis2=3) / places.shape[2]
            left = (transport.velocity - 2 * diffusion[..., None] * self._slopes).mean(axis=1)
            heights = np.einsum("max,mx->ma", places, left / (diffusion.mean(axis=1)[:, None] + 1e-100))
            local = heights[:, :, None] - heights[:, None]
            rest += self._assembled(local, width, i, i)
            counts += self._assembled(np.ones_like(local), width, i, i)
        fall = self.potential[first // width] - self.potential[second // width]
        return 2 * fall + rest[first, second] / counts[first, second]
