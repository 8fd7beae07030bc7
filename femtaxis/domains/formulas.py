"""The texts that deform a domain, in the coordinates and the domain's own parameters.

The language is imported late, since it loads SymPy.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from femtaxis.equations.names import resolved
from femtaxis.support.errors import FemtaxisError


def spelling(name: object, known: Collection[str]) -> str | None:
    """Return the known name that ``name`` stands for, if any."""
    return resolved(name, known) if isinstance(name, str) else None


def checked_numbers(parameters: Any) -> dict[str, float]:
    from femtaxis.equations.arguments import is_finite, mapping, named

    values = named(mapping(parameters, "parameters"), "parameter")
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not is_finite(value):
            raise FemtaxisError(f"The domain's parameter {name} must be a finite number, not {value!r:.60}.")
    return {name: float(value) for name, value in values.items()}


def mapped(text: str, points: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
    """Return where a map takes the points. On an interval it may be a scalar."""
    kinds = ("vector", "scalar") if points.shape[1] == 1 else ("vector",)
    return _evaluated(text, "the map of the domain", kinds, points, values)


def shifts(text: str, points: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
    return _evaluated(text, "the shift of the shore", ("scalar",), points, values)[:, 0]


def _evaluated(
    text: str, label: str, kinds: tuple[str, ...], points: np.ndarray, values: Mapping[str, float]
) -> np.ndarray:
    import sympy

    from femtaxis.equations.numeric import compute
    from femtaxis.equations.translate import coordinate_values

    parts = _translated(text, label, kinds, points.shape[1], tuple(values))
    known = coordinate_values(points, set().union(*(part.free_symbols for part in parts)))
    known |= {sympy.Symbol(name): np.float64(value) for name, value in values.items()}
    return np.column_stack([np.broadcast_to(compute(part, known), len(points)) for part in parts]).astype(
        float
    )


@lru_cache(maxsize=64)  # a search evaluates the same few texts at every value
def _translated(text: str, label: str, kinds: tuple[str, ...], dim: int, names: tuple[str, ...]) -> list[Any]:
    import sympy

    from femtaxis.equations.calculus import Calculus
    from femtaxis.equations.symbols import T
    from femtaxis.equations.syntax import parse
    from femtaxis.equations.translate import Translator

    calculus = Calculus(dim)
    value = Translator({name: sympy.Symbol(name) for name in names}, calculus).expect(
        parse(text, label), *kinds
    )
    parts = [calculus.worked_out(part) for part in (value if isinstance(value, tuple) else [value])]
    if any(T in part.free_symbols for part in parts):
        raise FemtaxisError(f"In {label}: {text!r} cannot depend on t. A domain does not move during a run.")
    return parts
