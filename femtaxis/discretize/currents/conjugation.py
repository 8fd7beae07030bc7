"""The applied part A of J after the substitution v = exp(φ) w, which is exp(−φ) A exp(φ).

φ may span hundreds, and the round-off of a Fourier transform would then swamp the small end. So A is applied
to one band of φ at a time, and each result is kept only as far from its band as the kernels reach.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

_BAND = 10.0  # of φ, which costs four digits


def conjugated(operator: LinearOperator, logarithms: NDArray, spread: float) -> LinearOperator:
    """``spread`` is the most by which the ``logarithms`` differ between two unknowns that A couples."""
    labels, bands = np.floor((logarithms - logarithms.min()) / _BAND), []
    for label in np.unique(labels):
        heights = logarithms - logarithms.min() - _BAND * (label + 0.5)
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
