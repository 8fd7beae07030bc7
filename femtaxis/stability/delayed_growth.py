"""The growth rate of a steady state along a parameter, where the equations have delays."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.eigenproblem import Eigenproblem
from femtaxis.equations.delays import delays_of
from femtaxis.equations.form import Form
from femtaxis.equations.numeric import compute
from femtaxis.solvers.eigen.abscissa import Leading
from femtaxis.solvers.eigen.delayed import CharacteristicRoots, KeptSolves
from femtaxis.solvers.eigen.rightmost import Rightmost

from .growth import _AT_ZERO, WATCHED, GrowthRates, _as_leading, _nearest
from .scan import first_zero

_SAMPLES_PER_PERIOD, _MOST_SAMPLES = 6, 400  # of a range of delays
_SHORTEST_LAG = 1e-9  # of a range of delays: as good as none, but for short waves
_RINGING = 0.3  # a root with a smaller |Re λ / Im λ| is an oscillation that a delay can drive


class DelayedGrowthRates(GrowthRates):
    """A rough search gives the sign at each sample, and only the values near a zero are converged."""

    def __init__(self, problem: Callable[[float], Eigenproblem]) -> None:
        super().__init__(problem)
        self._seeds = np.empty((0, 0))  # the modes of the last search
        self._exact: dict[float, Leading] = {}  # a converged root, and estimates of the next

    def at(self, value: float, is_sample: bool = True) -> Leading:
        if value not in self._known:
            if delays := self.problem(value).delays:
                found = delays.roots(is_rough=True, seeds=self._seeds)
                self._known[value], self._seeds = _leading(found), found.vectors[:, :WATCHED]
            else:
                self._known[value] = _as_leading(self.converged(value))
        return self._known[value]

    def converged(self, value: float) -> Rightmost:
        if value not in self._converged:
            if not (delays := self.problem(value).delays):
                return super().converged(value)
            known = self._path.get(value)
            found = delays.roots(
                seeds=np.column_stack([known.vector, *self._seeds.T]) if known else self._seeds
            )
            self._exact[value] = replace(_leading(found), errors=np.append(found.noise, found.errors[1:]))
            self._seeds, scale = found.vectors[:, :WATCHED], math.e * abs(found.values[0]) or 1.0
            self._converged[value] = Rightmost(found.values[:1], found.vectors[:, :1], found.noise, scale)
        return self._converged[value]

    def zero(self, before: float, after: float, tolerance: float) -> float:
        """Follow the unstable mode to its zero. If another grows there, search in full at each value."""
        sign = 1 if self.rates(after)[0] > 0 else -1
        stable, unstable = (before, after)[::sign]
        self._path, self._solves = {unstable: self._known[unstable]}, KeptSolves()

        def rate(exact: Callable[[float], float], value: float) -> float:
            return sign * (self.rates(value)[0] if value in (before, after) else exact(value))

        root = first_zero(partial(rate, self._followed_rate), before, after, tolerance)
        del self._solves  # they hold much memory
        slope = abs(self.rates(unstable)[0] - self.rates(stable)[0]) / abs(after - before)
        if abs(self._exact_rate(root)) > _AT_ZERO * slope * tolerance * (abs(root) + abs(after - before)):
            self._path = {}
            root = first_zero(partial(rate, self._exact_rate), before, after, tolerance)
        self._known[root] = self._exact.get(root) or _as_leading(self.converged(root))
        return root

    def _followed_rate(self, value: float) -> float:
        if not (delays := self.problem(value).delays):
            return self._exact_rate(value)
        found = delays.roots(seeds=_nearest(self._path, value).vector[:, None], local=self._solves)
        self._path[value] = _leading(found)
        return float(found.values[0].real - found.noise)


def _leading(found: CharacteristicRoots) -> Leading:
    errors = np.maximum(found.errors, found.noise)
    return Leading(found.values, errors, found.vectors[:, 0], abs(found.values[0]))


def beside_zero(form: Form, parameter: str, start: float, stop: float) -> tuple[float, float]:
    """Return a range of delays without an end at 0, where the growth rate of short waves has a pole."""
    if not any(field.option.has(sympy.Symbol(parameter)) for field in delays_of(form)):
        return start, stop
    return start or _SHORTEST_LAG * stop, stop or _SHORTEST_LAG * start


def samples_for_switches(form: Form, ends: list[dict], roots: NDArray) -> int:
    """Return how many samples a range needs, from the numbers at its ``ends`` and its first ``roots``.

    An oscillation is driven and damped in turn as a delay grows by its period (Cooke and Grossman 1982).
    """
    change = max(abs(float(compute(f.option, ends[0]) - compute(f.option, ends[1]))) for f in delays_of(form))
    frequency = np.abs(roots.imag[np.abs(roots.real) < _RINGING * np.abs(roots.imag)]).max(initial=0)
    return int(min(_SAMPLES_PER_PERIOD * np.nan_to_num(change) * frequency / (2 * math.pi), _MOST_SAMPLES))
