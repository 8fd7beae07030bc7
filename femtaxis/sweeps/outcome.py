"""What a case leaves behind, as plain JSON. docs/sweeps.md describes the format."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np


@dataclass
class Outcome:
    results: dict[str, Any] = field(default_factory=dict)  # each value as `encoded` gives it
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)
    traceback: str | None = None
    inputs: dict[str, str | None] | None = None  # see `inputs`
    retry_alone: bool = False  # whether another case may have caused the failure


def outcome_of(results: Any) -> Outcome:
    """Keep all that can be stored of what a study returned, and fail if that is not everything."""
    if not isinstance(results, Mapping):
        shown = repr(results).partition("\n")[0][:60]
        return Outcome(
            failure=f'The function returned {shown}. It must return a dict, such as {{"mass": 1.5}}.'
        )
    outcome = Outcome()
    for name, value in results.items():
        try:
            outcome.results[str(name)] = encoded(value)
        except TypeError as error:
            outcome.failure = (
                f"The result {name!r} holds a {error}, which cannot be stored. Return numbers, texts, "
                "lists and arrays; write anything else to a file and return its name."
            )
    return outcome


def encoded(value: Any) -> Any:
    """Return a value as strict JSON, in which an object names a type that JSON lacks."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, Complex):
        return {"complex": [encoded(value.real), encoded(value.imag)]}
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, list | tuple | range):
        return [encoded(part) for part in value]
    if isinstance(value, Mapping):
        return {"dict": {str(name): encoded(part) for name, part in value.items()}}
    if isinstance(value, np.ma.MaskedArray):
        return encoded(np.where(np.ma.getmaskarray(value), np.nan, value.data))
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "biufcU":
        flat = encoded(array.ravel().tolist())
        return {"array": flat, "shape": list(array.shape)} if array.ndim else flat[0]
    raise TypeError(type(value).__name__)


def decoded(value: Any) -> Any:
    match value:
        case list():
            return [decoded(part) for part in value]
        case {"float": text}:
            return float(text)
        case {"complex": parts}:
            return complex(*decoded(parts))
        case {"dict": entries}:
            return {name: decoded(part) for name, part in entries.items()}
        case {"array": flat, "shape": shape}:
            return np.array(decoded(flat)).reshape(shape)
        case dict():
            raise ValueError(f"unknown value {value!r:.60}")
    return value
