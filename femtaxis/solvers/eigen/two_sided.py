"""The eigenvalues of J v = λ M v nearest to a point, with their right and left vectors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..linear.bordered import Bordered
from ..linear.linearization import Linearization, fastest_rate

# Of the fastest rate. So far from an eigenvalue, its vector does not drown those of its neighbours.
_OFFSET = 1e-9
_MOST_STEPS = 25  # the nearest converges in two or three, unless it is defective
_CONVERGED = 1e-10  # the angle by which a step still turns the nearest vector


class Eigentriples(NamedTuple):
    """J right = M right diag(values), and leftᵀ M right = I, without conjugation. The nearest comes first.

    Only the first is converged, and with it those that are about as near.
    """

    values: NDArray
    right: NDArray
    left: NDArray
    solver: Bordered  #: of J − shift·M with the totals as its border, for a shift just beside the point


def eigentriples(
    linear: Linearization, totals: NDArray, point: complex, count: int, units: NDArray | None = None
) -> Eigentriples:
    """Iterate inversely on ``count`` vectors from each side, among the disturbances that keep the totals."""
    mass, size = linear.mass, linear.mass.shape[0]
    shift = (point if point.imag else point.real) + _OFFSET * fastest_rate(linear)
    solver = linear.bordered(totals.T, totals, shift=shift, units=units)
    count = max(1, min(count, np.count_nonzero(mass.diagonal()) - len(totals)))
    units = np.ones(size) if units is None else units
    zeros, scales = np.zeros((len(totals), count)), units[:, None]
    start = np.random.default_rng(0).standard_normal((size, count))
    right, left = start * scales, start / scales
    for _ in range(_MOST_STEPS):
        images = solver.solve(mass @ right, zeros)[0]
        # The Ritz values of the inverse are free of the large entries of J.
        overlaps = left.T @ (mass @ right)
        inverses, rotation = linalg.eig(left.T @ (mass @ images), overlaps)
        order = np.argsort(-np.abs(np.nan_to_num(inverses, posinf=0)))
        inverses, rotation = inverses[order], rotation[:, order]
        first, image = right @ rotation[:, 0] / units, images @ rotation[:, 0] / units
        if np.linalg.norm(image - inverses[0] * first) < _CONVERGED * np.linalg.norm(image):
            break
        kept = right, left
        right = np.linalg.qr(images / scales)[0] * scales
        left = np.linalg.qr(solver.solve_transposed(mass.T @ left, zeros)[0] * scales)[0] / scales
    else:
        right, left = kept
    right, left = right @ rotation, left @ np.linalg.pinv(overlaps @ rotation).T
    return Eigentriples(shift + 1 / inverses, right, left, solver)
