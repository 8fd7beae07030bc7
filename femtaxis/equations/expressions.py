"""Evaluate a text in x, y and z at given points."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError, warn

from .calculus import Calculus
from .numeric import compute
from .symbols import COORDINATES, T
from .syntax import parse
from .translate import Translator


def coordinate_values(points: NDArray, used: set[sympy.Symbol]) -> dict[sympy.Symbol, NDArray | float]:
    """Return x, y and z at (n, dim) points. One that the domain lacks is 0, with a warning if it is used."""
    dim = points.shape[1]
    for missing in used.intersection(COORDINATES[dim:]):
        warn(f"An expression uses {missing}, which a {dim}D domain does not have. It is taken as 0.")
    return {symbol: points[:, axis] if axis < dim else 0.0 for axis, symbol in enumerate(COORDINATES)}


def evaluate(text: str, points: NDArray, kind: str = "scalar") -> NDArray:
    """Return the values of an expression such as "1 + x**2" at (n, dim) points."""
    tree, calculus = parse(text, f"the {kind.replace('scalar', 'expression')}"), Calculus(points.shape[1])
    value = Translator({}, calculus).expect(tree, kind)
    expression = calculus.worked_out(value.truth if kind == "condition" else value)
    if T in expression.free_symbols:
        raise FemtaxisError(f"{text!r} describes a place and cannot depend on t.")
    values = compute(expression, coordinate_values(points, expression.free_symbols))
    return np.broadcast_to(values, len(points)).astype(float)


def evaluate_condition(text: str, points: NDArray) -> NDArray:
    """Return where a condition such as "x < 0.1 and y > 0" holds among (n, dim) points."""
    return evaluate(text, points, "condition") != 0
