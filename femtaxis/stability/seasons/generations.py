"""R0 in a seasonal environment (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

At the periodic disease-free state the infected obey M v' = (F(t) − V(t)) v. R0 is the number by which F must
be divided to make the largest Floquet multiplier 1.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackError

from femtaxis.discretize.arguments import refuse_delays
from femtaxis.discretize.eigenproblem import is_harmless
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.results.state import State
from femtaxis.solvers.time.radau import WEIGHTS
from femtaxis.support.errors import FemtaxisError

from ..base_state import Guess
from ..disease_free import disease_free_state, infected_fields
from ..next_generation import NEVER_RECOVER, Moment, NextGeneration, neutral_divisor
from .problem import Floquet
from .search import SAME_MODE, has_seasons, reached_from, sample_residual, seasonal_guess
from .uneven import UnevenProblem

_FIRST_RATIO = 1.05  # of a bracket about the mean season's R0, which is seldom far off
_SUSPECT, _LEAST_LOSS = 1e4, 1e-6  # an R0 so large needs more loss in a period than the steps' error
_GENERIC = 0.1  # a value of every field, at which the switches are looked for


class SeasonalGeneration(NextGeneration):
    def __init__(
        self, model: Model, domain: Domain, infections: Any, state: Guess, assembly: str | None, order: int,
        period: Any,
    ) -> None:  # fmt: skip
        refuse_delays(model, "R0 with period=")
        self._period, self._start = period, float(state.time) if isinstance(state, State) else 0.0
        self._found: Floquet | None = None
        self._searched: list[float] = []
        super().__init__(model, domain, infections, state, assembly, order)

    def _disease_free(self, state: Guess) -> list[Moment]:
        problem = UnevenProblem(self._plain, self._period, self._start)
        times = [step.times[1] for step in problem.first_steps(np.full(self._plain.size, _GENERIC))]
        absent, reached = infected_fields(self._plain, list(self._terms), times)
        guess = disease_free_state(self._plain, absent, reached, state, self._host_values)
        self._path = path = reached_from(problem, self._plain.pack(guess))
        return [
            Moment(float(time), weight * step.length / path.period, y)
            for step, stages in zip(path.steps, path.stages, strict=True)
            for time, weight, y in zip(step.times, WEIGHTS, stages, strict=True)
        ]

    def _host_values(self, hosts: Discretization, guess: Guess) -> NDArray:
        if has_seasons(hosts.model, hosts.domain, self._period):
            return seasonal_guess(hosts, guess)
        return super()._host_values(hosts, guess)

    def _radius(self) -> tuple[float, float]:
        start = math.inf
        with suppress(ArpackError, ArithmeticError):  # the mean season only gives a start
            start = self._by_iteration()[0]
        value = neutral_divisor(self._growth, start if 0 < start < _SUSPECT else 1.0, _FIRST_RATIO)
        if value > _SUSPECT and not self._growth(0.0) * self._path.period < -_LEAST_LOSS:
            raise FemtaxisError(NEVER_RECOVER)
        assert self._found
        assert self._found.mode is not None
        roughness = self._roughness(np.abs(self._found.mode[self._own]))
        return value, roughness if is_harmless(self.system) else math.inf

    def _growth(self, factor: float) -> float:
        infected = np.isin(np.arange(self.system.size), self._own)
        problem = UnevenProblem(self._at(factor), self._period, self._start, infected)
        problem.hint = self._found.mode if self._found else None
        is_known = any(math.isclose(factor, other, rel_tol=SAME_MODE) for other in self._searched)
        self._found = problem.floquet(self._path, sample_residual, is_known)
        self._searched += [] if is_known else [factor]
        self._path = self._found.path
        return self._found.exponents[0].real
