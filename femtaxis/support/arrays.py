"""Users' arrays of numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def as_floats(values: Any) -> Floats:
    """Return a new array of floats with NaN for masked entries, whose hidden values NumPy would expose.

    Raises TypeError if the values are not real numbers in a regular shape.
    """
    try:
        if values is None or isinstance(values, bytes) or np.iscomplexobj(values):
            raise TypeError("these are not real numbers")
        floats = np.array(values, dtype=float)
    except (ValueError, OverflowError) as error:
        raise TypeError(str(error)) from error
    if hasattr(values, "mask") and np.ma.isMaskedArray(values):
        floats[np.ma.getmaskarray(values)] = np.nan
    return floats


def without_elliptic(matrices: NDArray, elliptic: NDArray) -> NDArray:
    """Return the Schur complements that act on the components that evolve."""
    if not elliptic.any():
        return matrices
    upper, lower = matrices[..., ~elliptic, :], matrices[..., elliptic, :]
    try:
        response = np.linalg.solve(lower[..., elliptic], lower[..., ~elliptic])
    except np.linalg.LinAlgError:  # exactly on a pole
        response = np.linalg.pinv(lower[..., elliptic]) @ lower[..., ~elliptic]
    return upper[..., ~elliptic] - upper[..., elliptic] @ response
