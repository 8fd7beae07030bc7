"""The largest eigenvalues of a monodromy operator, by Davidson's method.

On a large domain the multipliers crowd together, and Arnoldi's method would need hundreds of periods. So the
subspace grows by preconditioned residuals, and by the powers of a random vector, which favour no mode.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from femtaxis.support.errors import FemtaxisError

_POWERS = 5  # of the random vector, before any result is accepted
_RIVALS = 3  # Ritz pairs that must be known well enough not to overtake the first
_RIVAL_MARGIN = 0.5  # of a rival's distance from the first, which its residual may reach
_MOST_VECTORS = 400
_DEPENDENT = 1e-9  # of a unit vector: a smaller part outside the subspace is the operator's own error


class LeadingMultipliers(NamedTuple):
    logarithms: NDArray  #: complex, by falling real part; only the first has surely converged
    vectors: NDArray  #: (unknowns, k)
    residuals: NDArray  #: relative to each multiplier


def largest_multipliers(
    monodromy: Callable[[NDArray], tuple[NDArray, float]], starts: NDArray, constraints: NDArray,
    precondition: Callable[[NDArray], NDArray], tolerance: float, is_known: bool,
) -> LeadingMultipliers:  # fmt: skip
    """Return the leading multipliers in the subspace where the rows of ``constraints`` vanish.

    ``monodromy(columns)`` gives their images, and the logarithm of a factor on them. The last of the real
    ``starts`` is the random vector, unless the leading mode ``is_known`` and only needs more digits.
    """
    fixed = _extension(np.empty((len(starts), 0)), constraints.T)
    basis, images = np.empty((2, len(starts), 0))
    new, power, scale = _extension(fixed, starts), starts[:, -1], None
    for number in range(_MOST_VECTORS):
        added, logarithm = monodromy(new)
        scale = logarithm if scale is None else scale
        added = (added - fixed @ (fixed.T @ added)) * math.exp(logarithm - scale)
        basis, images = np.hstack([basis, new]), np.hstack([images, added])
        values, small = linalg.eig(basis.T @ images)
        chosen = [k for k in np.argsort(-np.abs(values), kind="stable") if values[k].imag >= 0][
            : 1 if is_known else _RIVALS
        ]
        values, vectors = values[chosen], basis @ small[:, chosen]
        residuals = images @ small[:, chosen] - vectors * values
        sizes = np.maximum(np.abs(values), 1e-300)
        errors = np.linalg.norm(residuals, axis=0)
        least = sizes[0] * tolerance
        is_open = errors > np.maximum(least, _RIVAL_MARGIN * (sizes[0] - sizes))
        wanted = np.hstack([residuals[:, is_open].real, residuals[:, is_open & (values.imag > 0)].imag])
        candidates = precondition(wanted) if wanted.size else wanted
        if number < _POWERS and not is_known:
            power = images @ (basis.T @ power)
            power /= np.linalg.norm(power) or 1.0
            candidates = np.column_stack([candidates, power])
        new = _extension(np.hstack([fixed, basis]), candidates)
        if not new.shape[1]:  # a good preconditioner can give back what is known
            new = _extension(np.hstack([fixed, basis]), wanted)
        if not new.shape[1]:
            return LeadingMultipliers(np.log(sizes) + scale + 1j * np.angle(values), vectors, errors / sizes)
        if basis.shape[1] > _MOST_VECTORS:
            break
    raise FemtaxisError(
        "The Floquet multipliers did not converge: too many are of nearly the same size. That happens when a "
        "field hardly diffuses within a period. Give every field some diffusion, or use a smaller domain."
    )


def _extension(basis: NDArray, candidates: NDArray) -> NDArray:
    """Return orthonormal columns for what the candidates add to an orthonormal basis."""
    known = basis.shape[1]
    for vector in candidates.T:
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > _DEPENDENT * size:
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
    return basis[:, known:]
