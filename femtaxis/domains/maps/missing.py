"""Which numbers in a map stand for no data."""

import numpy as np
from numpy.typing import NDArray

# Files often use these marks without declaring them, like the largest number that a float can hold.
_USUAL_MARKS = (-9999, -99999, -32768)
_HUGE = 1e30


def is_missing(values: np.ndarray, *marks: float | None) -> NDArray[np.bool_]:
    """Tell which stored values are not finite, are a usual mark of no data, or are one of ``marks``."""
    missing = ~np.isfinite(values)
    with np.errstate(over="ignore"):
        if values.dtype.kind == "f":
            missing |= np.abs(values) >= _HUGE
        for mark in (*_USUAL_MARKS, *marks):
            if mark is not None:
                # A Python float is compared in the array's own precision, as the file's writer rounded it.
                missing |= values == float(mark)
    return missing
