"""A system with a period: its steps in time, its periodic states and their Floquet exponents."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import as_number
from femtaxis.discretize.system import Discretization
from femtaxis.equations.arguments import checked_value
from femtaxis.equations.model import limits_of
from femtaxis.simulation.breakpoints import breakpoints
from femtaxis.solvers.nonlinear.shooting import (
    MOST_STEPS,
    ROUGHNESS,
    SHORTEST_STEP,
    LongStepError,
    Path,
    periodic_path,
)
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled
from femtaxis.solvers.time.radau import STAGES, Collocation, Solve, Step, roughness
from femtaxis.support.errors import FemtaxisError

_FEWEST_STEPS = 4  # in a period
_ON_FLANK = (
    3.2  # the longest step on a flank, over the time of a quarter of its rise; a sine's quarter passes
)
_SLIVER = 1e-12  # of the period: what a switch at its very end leaves
_PHASES = np.arange(1, 14) * (math.sqrt(5) - 1) / 2 % 1  # uneven, so never in step with the forcing
_SAME_RATE = 1e-5  # of the range of the forcing: a period typed with seven digits passes
_LONGEST_STEP = 1.5  # times the time scale of a growing or turning mode, which a longer step would damp
ROUGH_RESIDUAL = 1e-3  #: of a multiplier, while the leading mode and its steps are being found
_FAINT = 1e-2  # of a mode's largest field: a smaller one may be the eigenvector's error
_OVERSHOOT = 0.01  # of a field: further beyond a bound is another solution, and no error of the mesh

Tolerance = Callable[[float], float]


@dataclass(frozen=True)
class Floquet:
    """A disturbance of the periodic state grows like exp(λ t) times a function with the period."""

    path: Path
    exponents: NDArray  #: λ by falling real part, with |Im λ| ≤ π/period
    error: float  #: of the first, as the eigenvalue search leaves it
    mode: NDArray | None = None  #: the first disturbance at the start, if the modes do not decouple
    mu: float | None = None  #: its eigenvalue of the Laplacian, if they do,
    is_discrete: bool = False  #: and whether that is one of the mesh's own


class SeasonalProblem(ABC):
    """The equations over one ``period`` from the time ``start``, as `shooting.Forced` describes them."""

    width: int
    mass: Any
    collocation: Collocation
    most_periods: int  #: for which a run may go on before Newton's method takes over

    def __init__(self, system: Discretization, period: Any, start: float) -> None:
        self.system, self.start = system, start
        length = as_number(checked_value(period, "The period"), "the period", system.model, system.form)
        if length is None or not length > 0 or period is True:
            raise FemtaxisError(
                f'period must be a positive number, or a formula of parameters such as "2*pi/omega", not '
                f"{period!r:.60}."
            )
        self.period = length
        self.is_elliptic = np.array([c.elliptic for c in system.form.components])

    @abstractmethod
    def rates(self, times: NDArray, stages: NDArray) -> NDArray: ...

    @abstractmethod
    def jacobians(self, times: NDArray, stages: NDArray) -> Sequence[Any]: ...

    @abstractmethod
    def factor(self, t: float, y: NDArray, shifts: NDArray) -> list[Solve]: ...

    @abstractmethod
    def preconditioner(self, path: Path) -> Solve: ...

    def slides(self, y: NDArray, steps: Sequence[Step]) -> NDArray:
        return np.empty((len(y), 0))

    @abstractmethod
    def values(self, y: NDArray) -> NDArray:
        """Return the (nodes, components) values on the system's space."""

    @abstractmethod
    def _local_rates(self, path: Path) -> NDArray:
        """Return for each step some eigenvalues of the frozen equations, among them the fastest to grow."""

    @abstractmethod
    def _leading(self, path: Path, residual: float) -> tuple[Floquet, NDArray | None]:
        """Return the exponents, and the first mode's (steps, 3, unknowns) highest terms and values.

        Those are None if a rougher search has shown them already.
        """

    def first_steps(self, y: NDArray, near: Path | None = None) -> list[Step]:
        """Return steps that end at each switch and on the flank of each pulse, after checking the period.

        They are about as short as those of a path that is ``near``.
        """
        stop = self.start + self.period
        stops = breakpoints(self.system, self.values(y), self.start, stop)
        ends = [(self.start, self.start), *((each.time, each.resume) for each in stops), (stop, stop)]
        pieces = [Step(before[1], after[0]) for before, after in pairwise(ends)]
        pieces = [piece for piece in pieces if piece.length > _SLIVER * self.period]
        self._check_period(y, pieces)
        counts = (math.ceil(_FEWEST_STEPS * piece.length / self.period - _SLIVER) for piece in pieces)
        steps = [step for piece, count in zip(pieces, counts, strict=True) for step in piece.split(count)]
        flanks, slacks = np.reshape([(each.time, each.slack) for each in stops if each.slack > 0], (-1, 2)).T

        def towards_flanks(step: Step) -> float:
            """The tail of a pulse could lie between the stages of a long step."""
            gaps = np.maximum(np.maximum(flanks - step.stop, step.start - flanks), 0)
            return max((_ON_FLANK * slacks + gaps).min(initial=math.inf), SHORTEST_STEP**2 * self.period)

        steps = _halved(steps, towards_flanks)
        if near is None:
            return steps
        times = self.start + (np.array(near.steps) - self.start) * self.period / near.period

        def as_before(step: Step) -> float:
            begin, end = times[np.searchsorted(times[1:, 0], step.start + step.length / 2)]
            return math.sqrt(2) * (end - begin)

        return _halved(steps, as_before)

    def is_within_bounds(self, path: Path) -> bool:
        lower, upper = np.array(limits_of(self.system.model, self.system.form.dim)).T
        values = np.array([self.values(stages[-1]) for stages in path.stages])
        excess = np.abs(values - np.clip(values, lower, upper)).max(axis=(0, 1))
        return bool((excess <= _OVERSHOOT * np.abs(values).max(axis=(0, 1))).all())

    def floquet(self, path: Path, tolerance: Tolerance, is_known: bool = False) -> Floquet:
        """Return the leading exponents, on steps that resolve their mode as well as the state.

        ``tolerance`` gives the residual that a multiplier with a given logarithm may have. If the leading
        mode and its steps are known from a problem that is nearly the same, the search is not repeated.
        """
        residual = ROUGH_RESIDUAL / 2 if is_known else ROUGH_RESIDUAL
        while True:
            lengths = np.array([step.length for step in path.steps])
            rates = self._local_rates(path)
            fastest = (np.abs(rates) * (rates.real > -np.abs(rates.imag))).max(axis=1)
            halvings = np.log2(np.maximum(lengths * fastest / _LONGEST_STEP, 1))
            if not halvings.any():
                try:
                    found, rough = self._leading(path, residual)
                except LongStepError as error:
                    halvings[error.args[0]] = 2
                else:
                    if rough is not None:
                        excess = self._relative(rough) / ROUGHNESS * (lengths > SHORTEST_STEP * self.period)
                        halvings = np.log2(np.maximum(excess, 1)) / STAGES
                    needed = tolerance(found.exponents[0].real * self.period)
                    if not halvings.any() and min(residual, found.error * self.period) <= needed:
                        return replace(found, exponents=self._without_round_off(found.exponents))
                    if not halvings.any():
                        residual = needed / 2
                        continue
            counts = 2 ** np.ceil(halvings)
            if counts.sum() > MOST_STEPS:
                raise FemtaxisError(
                    f"The period {self.period:g} is too long against the model's own rates: it would need "
                    f"more than {MOST_STEPS:,} steps. Such slow seasons can be analysed one by one, with "
                    "constant coefficients."
                )
            steps = [part for step, n in zip(path.steps, counts, strict=True) for part in step.split(int(n))]
            if (finer := periodic_path(self, steps, path.start, path)) is None:
                raise FemtaxisError("The periodic state was lost when the steps in time were refined.")
            path = finer

    def _relative(self, rough: NDArray) -> NDArray:
        """Return each step's roughness against the size of its own field."""
        squares = np.abs(rough * (self.mass.diagonal() > 0)).reshape(len(rough), 3, -1, self.width) ** 2
        third, fourth, sizes = np.sqrt(squares.mean(axis=2)).swapaxes(0, 1)
        sizes = np.maximum(sizes + fourth, _FAINT * sizes.max(axis=1, keepdims=True)) + 1e-300
        return roughness(third / sizes, fourth / sizes).max(axis=1)

    def _without_round_off(self, exponents: NDArray) -> NDArray:
        """A real multiplier has the angle 0 or π. Round-off can split a double one into a pair."""
        turns = np.abs(exponents.imag) * self.period / math.pi
        turns = np.where(np.abs(turns - np.round(turns)) < math.sqrt(_SLIVER), np.round(turns), turns)
        return exponents.real + 1j * np.copysign(turns, exponents.imag) * math.pi / self.period

    def _check_period(self, y: NDArray, pieces: list[Step]) -> None:
        sizes = np.tile(filled(field_maxima(y, self.width)), len(y) // self.width)
        generic = np.abs(y) + sizes * np.random.default_rng(0).uniform(0.01, 0.1, len(y))
        some = pieces[:: 1 + len(pieces) // len(_PHASES)]
        times = np.append(self.start + self.period * _PHASES, [p.start + _PHASES[0] * p.length for p in some])
        now, later = (
            np.nan_to_num(self.rates(at, np.tile(generic, (len(at), 1))))
            for at in (times, times + self.period)
        )
        allowed = _SAME_RATE * np.ptp(now, axis=0).max() + _SLIVER * np.abs(now).max()
        if (misfits := np.abs(later - now).max(axis=1)).max() > allowed:
            time = times[misfits.argmax()]
            raise FemtaxisError(
                f"The model does not have the period {self.period:.10g}: its equations differ between "
                f"t = {time:.6g} and t = {time + self.period:.6g}. If the period depends on a parameter, "
                'give it as a formula, such as period="2*pi/omega".'
            )


def _halved(steps: list[Step], longest: Callable[[Step], float]) -> list[Step]:
    done, waiting = [], steps[::-1]
    while waiting:
        if (step := waiting.pop()).length > longest(step):
            waiting += step.split(2)[::-1]
        else:
            done.append(step)
    return done
