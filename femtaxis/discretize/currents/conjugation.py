"""The applied part A of J after the substitution v = exp(φ) w, which is exp(−φ) A exp(φ).

φ may span hundreds, and the round-off of a Fourier transform would then swamp the small end. So A is applied
to one band of φ at a time, and each result is kept only as far from its band as the kernels reach. Bands
that are further apart than that share one product.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

_BAND = 7.0  # of φ, which costs three digits
WIDEST_SPREAD = 18.0  #: of φ within a kernel's reach, which costs eight more in the worst entries


def conjugated(operator: LinearOperator, logarithms: NDArray, spread: float) -> LinearOperator:
    """``spread`` is the most by which the ``logarithms`` differ between two unknowns that A couples."""
    levels, bands = logarithms - logarithms.min(), []
    count = math.ceil(1 + 2 * spread / _BAND)
    labels, period = levels // _BAND % count, count * _BAND
    for label in np.unique(labels):
        heights = (levels - _BAND * (label + 0.5) + period / 2) % period - period / 2
        is_reached = np.abs(heights) <= _BAND / 2 + spread
        factors = np.exp(heights * is_reached)
        bands.append(((labels == label) * factors, is_reached / factors))
    return LinearOperator(
        operator.shape,
        lambda v: sum(after * operator.matvec(before * v.ravel()) for before, after in bands),
        lambda v: sum(before * operator.rmatvec(after * v.ravel()) for before, after in bands),
        dtype=float,
    )


def acting_fields(operator: LinearOperator, width: int) -> NDArray:
    """Return (fields, fields): whether the second acts on the first through the operator."""
    noise, fields = (
        np.random.default_rng(0).uniform(1, 2, operator.shape[0]),
        np.arange(operator.shape[0]) % width,
    )
    return np.array(
        [operator.matvec(noise * (fields == j)).reshape(-1, width).any(axis=0) for j in range(width)]
    ).T
