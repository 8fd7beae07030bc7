"""Checks on the names, sizes and points that users pass to domains."""

import re
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from femtaxis.support.arrays import as_floats
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory

# Peak use while a mesh is built and its boundary found, by dimension.
_BYTES_PER_CELL = {1: 150, 2: 300, 3: 500}


def part_name(name: object) -> str:
    """Return the name of a boundary or region; the tag 7 is named "7"."""
    if not isinstance(name, str | Integral) or not str(name).strip() or re.search(r"[\x00-\x1f]", str(name)):
        raise FemtaxisError(f"The name of a boundary or region must be one line of text, not {name!r}.")
    return str(name)


def check_cell_count(count: float, dim: int, remedy: str) -> None:
    """Refuse a mesh that would not fit in memory."""
    check_memory(count * _BYTES_PER_CELL[dim], f"A mesh of {count:.3g} cells", remedy)


def as_points(points: ArrayLike, ambient: int) -> np.ndarray:
    """Return points as an (n, ambient) array. One point, plain numbers in 1D, and a zero z are understood."""
    try:
        targets = as_floats(points)
    except TypeError as error:
        raise FemtaxisError(f"The points must be an (n, {ambient}) array of numbers.") from error
    if targets.ndim < 2 and (ambient == 1 or targets.size in (0, ambient)):
        targets = targets.reshape(-1, ambient)
    if targets.ndim != 2 or not ambient <= targets.shape[1] <= 3 or targets[:, ambient:].any():
        raise FemtaxisError(f"The points must have shape (n, {ambient}), not {targets.shape}.")
    return targets[:, :ambient]
