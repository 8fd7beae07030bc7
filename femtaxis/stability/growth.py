"""The growth rate of a steady state along a parameter, worked out only as far as each question needs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.eigenproblem import Eigenproblem
from femtaxis.solvers.eigen.abscissa import Follower, Leading, estimate_abscissa
from femtaxis.solvers.eigen.rightmost import Rightmost
from femtaxis.solvers.eigen.shift_invert import ReducedPencil

from .operator import leading_eigenpairs, leading_eigenvalue
from .scan import first_zero

WATCHED = 4  #: eigenvalues whose rise and fall between two samples is noticed
_SMALL_SIZE = 250  # unknowns, up to which LAPACK gives all eigenvalues sooner
_CLEARLY = 1e3  # times its error: a followed eigenvalue so far right is unstable, even if ill-conditioned
_MOST_ROUNDS = 6  # of following a mode to its zero and finding another that still grows there
_AT_ZERO = 100  # times what the tolerance leaves of a rate; more at a zero means that the rate has jumped
_REAL = 1e-6  # of the scale of λ: round-off splits a double real eigenvalue by less


class _NotFollowedError(Exception):
    """An eigenvalue did not converge from that at a nearby value."""


class GrowthRates:
    """``problem(value)`` is the eigenvalue problem at a value of the parameter."""

    def __init__(self, problem: Callable[[float], Eigenproblem]) -> None:
        self.problem = lru_cache(maxsize=1)(problem)
        self._pencil = lru_cache(maxsize=1)(
            lambda value: ReducedPencil(self.problem(value).linear, self.problem(value).totals)
        )
        self._known: dict[float, Leading] = {}  # the first has the sign of the spectral abscissa
        self._converged: dict[float, Rightmost] = {}
        self._path: dict[float, Leading] = {}  # one mode, on its way to the last zero
        self.follower = Follower()

    def at(self, value: float, is_sample: bool = True) -> Leading:
        """Return the leading eigenvalues. The sign of the first is certain, and the rest are estimates."""
        if value not in self._known:
            found = self._estimated(value, is_sample) if self._is_large(value) else None
            self._known[value] = found or _as_leading(self.converged(value))
        return self._known[value]

    def rates(self, value: float) -> NDArray:
        """Return `WATCHED` real parts. One that is zero within round-off counts as negative."""
        found = self.at(value)
        return _filled(found.values.real - found.errors * (np.abs(found.values.real) <= found.errors))

    def errors(self, value: float) -> NDArray:
        return _filled(self.at(value).errors)

    def converged(self, value: float) -> Rightmost:
        if value not in self._converged:
            self._converged[value] = leading_eigenpairs(
                self.problem(value), WATCHED, _nearest(self._converged, value)
            )
        return self._converged[value]

    def eigenvalue(self, value: float) -> complex:
        """Return the rightmost eigenvalue, without its round-off."""
        if value in self._converged or value not in self._path:
            return leading_eigenvalue(self.converged(value))
        found = self._path[value]
        first = complex(found.values[0])
        return (
            first
            if first.imag > max(_CLEARLY * found.errors[0], _REAL * found.scale)
            else complex(first.real)
        )

    def zero(self, before: float, after: float, tolerance: float) -> float:
        """Return a value just past a zero of the spectral abscissa, whose signs at these two differ.

        The unstable mode is followed to its own zero. There the whole plane is searched, and if another mode
        still grows, that one is followed next.
        """
        sign = 1 if self.rates(after)[0] > 0 else -1
        stable, unstable = (before, after)[::sign]
        slope = abs((self.rates(after)[0] - self.rates(before)[0]) / (after - before))
        for _ in range(_MOST_ROUNDS if self.problem(unstable).mass.shape[0] > _SMALL_SIZE else 0):
            self._path = {unstable: self._known[unstable]}

            def rate(value: float) -> float:
                return sign * (
                    self.rates(value)[0] if value == stable else self.followed(value).values[0].real
                )

            ends = (stable, unstable)[::sign]
            try:
                root = first_zero(rate, ends[0], ends[1], tolerance)
                found = self.followed(root)
            except _NotFollowedError:
                break
            if abs(found.values[0].real) > slope * _AT_ZERO * tolerance * (abs(root) + abs(after - before)):
                break
            others = self._others(root, found)
            if others.values[0].real <= abs(found.values[0].real) + _CLEARLY * found.errors[0]:
                self._known[root] = _with_first(found, others)
                return root
            self._known[unstable := root] = others
        self._path = {}
        root = first_zero(lambda value: sign * self._exact_rate(value), before, after, tolerance)
        self._known[root] = _as_leading(self.converged(root))
        return root

    def followed(self, value: float) -> Leading:
        """Return the mode of the last zero at another value."""
        if value not in self._path:
            nearest, *others = sorted(self._path, key=lambda known: abs(known - value))
            previous = self._path[nearest]
            # With one point known, the value is itself a guess at the zero.
            guess = 1j * previous.values[0].imag
            if others:
                slope = (self._path[others[0]].values[0] - previous.values[0]) / (others[0] - nearest)
                guess = previous.values[0] + slope * (value - nearest)
            if (found := self.follower.follow(self._pencil(value), previous, guess)) is None:
                raise _NotFollowedError
            self._path[value] = found
        return self._path[value]

    def slope(self, value: float, step: float) -> float:
        """Return that of the growth rate at the last zero, from a neighbour at about this distance."""
        known = self._path if len(self._path) > 1 else self._converged
        if value not in known or len(known) < 2:  # the zero was hit at once
            known = {each: self.converged(each) for each in (value, value - step)}
        other = min(known.keys() - {value}, key=lambda other: abs(np.log(abs((other - value) / step))))
        return float((known[other].values[0] - known[value].values[0]).real / (other - value))

    def refollow(self, value: float) -> bool:
        """Leave the follower at the last zero, and tell whether that could be done."""
        if not self.was_followed(value):
            return False
        found = self._path[value]
        is_there = abs(self.follower.last.values[0] - found.values[0]) < _CLEARLY * found.errors[0]
        return bool(is_there or self.follower.follow(self._pencil(value), found, found.values[0]))

    def nearest_converged(self, value: float) -> Rightmost | None:
        return _nearest(self._converged, value)

    def was_followed(self, value: float) -> bool:
        return value in self._path and self.follower.inverse is not None

    def _exact_rate(self, value: float) -> float:
        found = self.converged(value)
        return float(found.values[0].real - found.noise)

    def _is_large(self, value: float) -> bool:
        """A current's substitution leaves too few digits for single precision."""
        problem = self.problem(value)
        return problem.logarithms is None and int(np.count_nonzero(problem.mass.diagonal())) > _SMALL_SIZE

    def _estimated(self, value: float, is_sample: bool) -> Leading | None:
        pencil, nearest = self._pencil(value), _nearest(self._known, value)
        # A sample beside a zero lies on its stable side, so it is no use to follow that mode.
        is_likely = nearest and nearest.values[0].real > _CLEARLY * nearest.errors[0] * is_sample
        if is_likely and (found := self._growing(pencil, nearest)):
            return found
        if nearest:
            scale = nearest.scale
        else:
            reactions = pencil.reaction_rates(self.problem(value).width)
            scale = max(float(np.median(reactions)) / 4, 1e3 * pencil.least_shift)
        result = estimate_abscissa(pencil, WATCHED, scale, pencil.radius)
        if result is None or not len(result[0].values):
            return None
        estimate, is_clear = result
        return estimate if is_clear else self._growing(pencil, estimate)

    def _growing(self, pencil: ReducedPencil, estimate: Leading) -> Leading | None:
        """Converge the first of some estimates, and return them if it is unstable."""
        found = self.follower.follow(pencil, estimate, estimate.values[0], may_switch=True)
        if found is None or found.values[0].real <= _CLEARLY * found.errors[0]:
            return None
        return _with_first(found, _without_first(estimate))

    def _others(self, value: float, found: Leading) -> Leading:
        """Search the whole plane. Return the modes other than the one ``found``, or any that leads it."""
        if self._is_large(value):
            pencil = self._pencil(value)
            result = estimate_abscissa(pencil, WATCHED, found.scale, pencil.radius, found.vector)
            if result and len(result[0].values):
                estimate, is_clear = result
                if others := estimate if is_clear else self._growing(pencil, estimate):
                    return others
        whole = _as_leading(self.converged(value))
        is_same = abs(whole.values[0] - found.values[0]) < _CLEARLY * found.errors[0]
        return _without_first(whole) if is_same and len(whole.values) > 1 else whole


def _with_first(first: Leading, rest: Leading) -> Leading:
    return replace(
        first, values=np.append(first.values[0], rest.values), errors=np.append(first.errors[0], rest.errors)
    )


def _without_first(found: Leading) -> Leading:
    return replace(found, values=found.values[1:], errors=found.errors[1:])


def _as_leading(found: Rightmost) -> Leading:
    values = found.values[found.values.imag >= 0]
    vector = found.vectors[:, (found.values.imag >= 0).argmax()]
    return Leading(values, np.full(len(values), found.noise), vector, found.shift / math.e)


def _filled(entries: NDArray) -> NDArray:
    return entries[np.minimum(np.arange(WATCHED), len(entries) - 1)]


def _nearest(known: dict, value: float) -> Any:
    return known[min(known, key=lambda other: abs(other - value))] if known else None
