"""The eigenvalues of J v = λ M v nearest to a point, with their right and left vectors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..linear.bordered import Bordered
from ..linear.linearization import Linearization, fastest_rate

# Of the fastest rate. So far from an eigenvalue, its vector does not drown those of its neighbours.
_OFFSET = 1e-10
_MOST_STEPS = 25  # the nearest converges in two or three, unless it is defective
_CONVERGED = 1e-9  # the angle by which a step still turns a vector


class Eigentriples(NamedTuple):
    """J right = M right diag(values), and leftᵀ M right = I, without conjugation. The nearest comes first."""

    values: NDArray
    right: NDArray
    left: NDArray
    errors: NDArray  #: the angle by which one more step would turn each right vector
    shift: complex  #: just beside the point
    solver: Bordered  #: of J − shift·M, with the totals as its border


def eigentriples(
    linear: Linearization,
    totals: NDArray,
    point: complex,
    count: int,
    units: NDArray | None = None,
    wanted: int = 1,
) -> Eigentriples:
    """Iterate inversely on ``count`` vectors from each side, until the ``wanted`` nearest have converged.

    The disturbances keep the ``totals``.
    """
    mass, size = linear.mass, linear.mass.shape[0]
    shift = (point if point.imag else point.real) + _OFFSET * fastest_rate(linear)
    solver = linear.bordered(totals.T, totals, shift=shift, units=units)
    count = max(1, min(count, int(np.count_nonzero(mass.diagonal())) - len(totals)))
    zeros, scales = np.zeros((len(totals), count)), np.ones((size, 1)) if units is None else units[:, None]
    start = np.random.default_rng(0).standard_normal((size, count))
    images, left = solver.solve(mass @ (start * scales), zeros)[0], start / scales
    for _ in range(_MOST_STEPS):
        right = np.linalg.qr(images / scales)[0] * scales
        left = np.linalg.qr(solver.solve_transposed(mass.T @ left, zeros)[0] * scales)[0] / scales
        images, overlaps = solver.solve(mass @ right, zeros)[0], left.T @ (mass @ right)
        # The Ritz values of the inverse are free of the large entries of J.
        inverses, rotation = linalg.eig(left.T @ (mass @ images), overlaps)
        order = np.argsort(-np.abs(np.nan_to_num(inverses, posinf=0)))
        inverses, rotation = inverses[order], rotation[:, order]
        turned = images @ rotation / scales
        errors = np.linalg.norm(turned - right @ rotation / scales * inverses, axis=0)
        errors /= np.linalg.norm(turned, axis=0)
        if (errors[:wanted] < _CONVERGED).all():
            break
    right, left = right @ rotation, left @ np.linalg.pinv(overlaps @ rotation).T
    return Eigentriples(shift + 1 / inverses, right, left, errors, shift, solver)
