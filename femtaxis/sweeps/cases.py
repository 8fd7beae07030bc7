"""The cases of a sweep: every combination of its values, each with a key and a readable label."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from itertools import product
from numbers import Number
from pathlib import PurePath
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory

from .fingerprint import fingerprint
from .shipping import packed

FAILURE, WARNINGS = "failure", "warnings"
_BYTES_PER_CASE = 2000
_LONGEST_LABEL = 60  # characters that still fit in a table's cell


@dataclass(frozen=True)
class Case:
    key: str
    labels: dict[str, Any]
    arguments: dict[str, bytes]  # pickles, which the cases share

    def __str__(self) -> str:
        return ", ".join(f"{name} = {label}" for name, label in self.labels.items())


def cases_of(grid: Any) -> list[Case]:
    """Return the cases in the order of nested loops, with the last name innermost."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(name, str) for name in grid):
        raise FemtaxisError(
            f'The grid must be a dict of lists by name, such as {{"alpha": [40, 50]}}, not {grid!r:.60}.'
        )
    for name in grid.keys() & {FAILURE, WARNINGS}:
        raise FemtaxisError(f"The table has a column {name!r} of its own. Give the argument another name.")
    axes = [_axis(name, values) for name, values in grid.items()]
    count = math.prod(map(len, axes))
    check_memory(_BYTES_PER_CASE * count, f"A sweep of {count:,} cases", "Use fewer values.")
    cases = []
    for choice in product(*axes):
        digests, labels, pickles = (dict(zip(grid, part, strict=True)) for part in zip(*choice, strict=True))
        cases.append(Case(fingerprint(sorted(digests.items())), labels, pickles))
    return cases


def _axis(name: str, values: Any) -> list[tuple[str, Any, bytes]]:
    """Return the digest, the label and the pickle of each value."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise FemtaxisError(f"The values of {name} must be a list, not {values!r:.60}. Put one value in [ ].")
    if isinstance(values, Set):
        values = sorted(
            values, key=lambda value: (0, value) if isinstance(value, int | float) else (1, str(value))
        )
    axis = []
    for place, entry in enumerate(values):
        value = values[entry] if isinstance(values, Mapping) else entry
        pickle = packed(value, f"Value {place + 1} of {name}")
        digest = fingerprint(value)
        axis.append((digest, _label(entry, digest), pickle))
    if not axis:
        raise FemtaxisError(f"{name} has no values, so there is no case to run. Give it at least one.")
    return axis


def _label(value: Any, digest: str) -> Any:
    """Return a number or a text as it is, and anything else in a few words that tell it from the others."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, Number | str):
        return value
    if isinstance(value, PurePath):
        return str(value)
    text = repr(value.tolist() if isinstance(value, np.ndarray) else value) if _is_plain(value) else ""
    if 0 < len(text) <= _LONGEST_LABEL:
        return text
    if isinstance(value, np.ndarray):
        words = f"array {'×'.join(map(str, value.shape))}"
    elif hasattr(value, "cells") and hasattr(value, "measure"):
        words = f"{value.dim}D domain of measure {value.measure:.4g}, {len(value.cells)} cells"
    else:
        names = (getattr(value, attribute, None) for attribute in ("name", "__name__", "path"))
        name = next((name for name in names if isinstance(name, str | PurePath)), type(value).__name__)
        words = name.name if isinstance(name, PurePath) else name
    return f"{words} #{digest[:6]}"


def _is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size < _LONGEST_LABEL / len("1, ") and not value.dtype.hasobject
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, Number | str)
