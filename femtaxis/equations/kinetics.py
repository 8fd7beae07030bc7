"""The rates of constant states, evaluated for many states at once in the two forms that the search needs."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from .functions import elementary
from .numeric import compute, operation
from .symbols import Comparison, Maximum, Minimum, Where, derivative

_ARGUMENT = sympy.Dummy()
_NEGLIGIBLE = 1e-12  # of a sum or a limit: such a term has only about four digits left
_AT_POLE = 64 * np.finfo(float).eps  # of an argument's size: within round-off of the pole, with a margin
_NEARLY_LINEAR = 1e-5  # in so small an argument the cubic Taylor term is near round-off
_UNDERFLOW = 1e-200  # a product of two such values is 0
_MOST_MULTIPLIED = 8  # higher powers are not multiplied out: their gains and losses would hide the difference


class Linearised(NamedTuple):
    """Rates f at m states, each divided by its own round-off error in units of the machine epsilon."""

    residual: NDArray  # (m, rates): about 1e-16 at a root, whatever the units
    jacobian: NDArray  # (m, rates, fields): with respect to the logarithms of the fields
    swamped: NDArray  # (m,): whether some term is too small to count in its sum


class Kinetics:
    """``rates`` as functions of ``fields``, with ``numbers`` for other symbols. States are (m, fields)."""

    def __init__(
        self,
        rates: Sequence[sympy.Expr],
        fields: Sequence[sympy.Symbol],
        numbers: Mapping[sympy.Symbol, float],
    ) -> None:
        constant_parts: list[sympy.Expr] = []
        varying_parts: dict[sympy.Expr, None] = {}

        def visit(part: sympy.Expr) -> None:
            if part in fields or part in varying_parts or part in constant_parts:
                return
            if part.free_symbols.isdisjoint(fields):
                constant_parts.append(part)
                return
            for argument in part.args:
                visit(argument)
            varying_parts[part] = None

        for rate in rates:
            visit(rate)
        self._constants = [np.float64(compute(part, numbers)) for part in constant_parts]
        # A list of steps, each using earlier results, is walked much faster than SymPy's trees.
        place = {part: k for k, part in enumerate([*fields, *constant_parts, *varying_parts])}
        self._steps = [(part.func, [place[argument] for argument in part.args]) for part in varying_parts]
        self._outputs = [place[rate] for rate in rates]
        self.magnitudes = sorted({abs(float(c)) for c in self._constants if 0 < abs(c) < math.inf})
        self.undefined = [
            p for p, c in zip(constant_parts, self._constants, strict=True) if not np.isfinite(c)
        ]
        self.is_rational = all(
            part.is_Add
            or part.is_Mul
            or isinstance(part, Where | Comparison)
            or (part.is_Pow and (part.exp.is_Integer or part.base in fields))
            for part in varying_parts
        )

    def balance(self, states: NDArray) -> NDArray:
        """Return log(gains/losses) for each rate, as if it were multiplied out: (m, rates).

        Against the logarithms of the fields this is close to piecewise linear, so Newton's method converges
        on it from many decades away. A factor common to all the terms, as in u (1 − u), drops out.
        """
        parts: list[tuple[Any, Any]] = [(column, None) for column in np.ascontiguousarray(states.T)]
        parts += [(None, -c) if c < 0 else (c, None) for c in self._constants]
        for function, places in self._steps:
            parts.append(_gain_and_loss(function, [parts[k] for k in places]))
        result = np.empty((len(states), len(self._outputs)))
        for row, place in enumerate(self._outputs):
            gain, loss = map(_filled, parts[place])
            result[:, row] = np.where(gain == loss, 0.0, np.log(gain / loss))
        return result

    def linearised(self, states: NDArray) -> Linearised:
        """Return the rates as they are written, with their derivatives and a running bound on their error."""
        count, size = states.shape
        values: list[Any] = [*states.T, *self._constants]
        errors = [abs(value) for value in values]
        slopes: list[Any] = [np.eye(size)[:, [k]] * values[k] for k in range(size)]
        slopes += [None] * len(self._constants)
        swamped = np.zeros(count, dtype=bool)
        for function, places in self._steps:
            arguments = [values[k] for k in places]
            value = operation(function)(*arguments)
            if function in (Where, Maximum, Minimum):
                first = _takes_first(function, arguments)
                a, b = places[-2:]
                error = np.where(first, errors[a], errors[b])
                slope = np.where(first, _filled(slopes[a]), _filled(slopes[b]))
            else:
                error, slope = abs(value), 0.0
                for partial, k in zip(_partials(function, arguments, value), places, strict=True):
                    error = error + abs(partial) * errors[k]
                    slope = slope if slopes[k] is None else slope + partial * slopes[k]
                if (distance := _distance_to_pole(function, arguments)) is not None:
                    # There the error outgrows even a huge value, which would then pass for zero.
                    error = np.where(distance < _AT_POLE * errors[places[0]], np.inf, error)
            if function is sympy.Add:
                for k in places:
                    swamped |= (errors[k] > 0) & (errors[k] < _NEGLIGIBLE * error)
            elif (function is sympy.Pow or len(places) == 1) and slopes[places[0]] is not None:
                swamped |= _loses_terms(function, arguments[0], slopes[places[0]], value)
            values.append(value)
            errors.append(error)
            slopes.append(slope)
        residual = np.empty((count, len(self._outputs)))
        jacobian = np.empty((*residual.shape, size))
        for row, k in enumerate(self._outputs):
            scale = np.where(errors[k] == 0, np.inf, np.where(errors[k] == np.inf, np.nan, errors[k]))
            residual[:, row] = values[k] / scale
            jacobian[:, row] = np.broadcast_to(_filled(slopes[k]) / scale, (size, count)).T
        return Linearised(residual, _finite(jacobian), swamped)


def _partials(function: type, arguments: list[Any], value: Any) -> list[Any]:
    if function is sympy.Add:
        return [1.0] * len(arguments)
    if function is sympy.Mul:
        return [math.prod(arguments[:k] + arguments[k + 1 :]) for k in range(len(arguments))]
    if function is sympy.Pow:
        base, exponent = arguments
        exact = np.ndim(exponent) == 0 and exponent.is_integer()
        return [_finite(exponent * base ** (exponent - 1)), 0.0 if exact else _finite(value * np.log(base))]
    if issubclass(function, Comparison):
        return [0.0, 0.0]
    if (entry := elementary(function)) is None:
        return [_finite(np.sign(*arguments))]  # of the absolute value
    if entry.slope:
        return [_finite(entry.slope(*arguments))]
    return [_finite(compute(derivative(entry.applied(_ARGUMENT), _ARGUMENT), {_ARGUMENT: arguments[0]}))]


def _distance_to_pole(function: type, arguments: list[Any]) -> Any:
    """Return how far the first argument is from making the function infinite, or None if it cannot."""
    if function is sympy.Pow:
        return np.where(arguments[1] < 0, np.abs(arguments[0]), np.inf)
    entry = elementary(function)
    return abs(compute(entry.pole(_ARGUMENT), {_ARGUMENT: arguments[0]})) if entry and entry.pole else None


def _loses_terms(function: type, argument: NDArray, slope: NDArray, value: NDArray) -> NDArray:
    """Whether a function has saturated, or is so near a fixed point that its Taylor terms are lost."""
    change = np.abs(slope).max(axis=0)
    unit = np.abs(argument) if function in (sympy.Pow, sympy.log) else 1
    lost = (change > 0) & (change < _NEARLY_LINEAR * unit)
    if (entry := elementary(function)) is None or entry.sign is None:
        return lost
    if entry.sign == "positive":
        return lost | (value < _UNDERFLOW)
    return lost | (np.abs(value) > (1 - _NEGLIGIBLE) * entry.value(np.inf))


def _takes_first(function: type, arguments: list[Any]) -> Any:
    if function is Where:
        return arguments[0] != 0
    return arguments[0] >= arguments[1] if function is Maximum else arguments[0] <= arguments[1]


def _gain_and_loss(function: type, parts: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Return a value as the difference of two that are not negative. None stands for one that is 0."""
    if function is sympy.Add:
        return _total(*(gain for gain, _ in parts)), _total(*(loss for _, loss in parts))
    if function is sympy.Mul:
        return reduce(_product, parts)
    values = [gain if loss is None else _filled(gain) - loss for gain, loss in parts]
    if function in (Where, Maximum, Minimum):
        first = _takes_first(function, values)
        gain, loss = (np.where(first, _filled(a), _filled(b)) for a, b in zip(*parts[-2:], strict=True))
        return gain, loss
    if function is sympy.log:
        return np.log1p(values[0]), np.log1p(1 / values[0])
    if function is sympy.Pow and np.ndim(values[1]) == 0 and values[1] in range(2, _MOST_MULTIPLIED + 1):
        return reduce(_product, [parts[0]] * int(values[1]))
    value, sign = operation(function)(*values), entry.sign if (entry := elementary(function)) else None
    if sign == "same":
        ratio = np.where(values[0] == 0, 1.0, value / values[0])
        return _product(parts[0], (ratio, None))
    if sign == "positive" or (function is sympy.Pow and parts[0][1] is None):
        return value, None
    return np.maximum(value, 0), np.maximum(-value, 0)


def _product(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    def times(p: Any, q: Any) -> Any:
        return None if p is None or q is None else p * q

    return _total(times(a[0], b[0]), times(a[1], b[1])), _total(times(a[0], b[1]), times(a[1], b[0]))


def _total(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _filled(value: Any) -> Any:
    return np.float64(0) if value is None else value


def _finite(values: Any) -> Any:
    return np.where(np.isfinite(values), values, 0.0)
