"""Several steady states at the same parameters, whether or not a branch joins them."""

import math
from collections import Counter
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.drift import warn_of_false_persistence
from femtaxis.discretize.rotations import Rotations
from femtaxis.discretize.system import Discretization
from femtaxis.discretize.translations import Slides
from femtaxis.domains.domain import Domain
from femtaxis.equations.equilibria import constant_states
from femtaxis.equations.model import Model, limits_of
from femtaxis.results.state import State
from femtaxis.simulation.initial import kinetics_of, mean_habitat
from femtaxis.solvers.nonlinear.deflation import Deflation
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled
from femtaxis.stability.steady import computing, guess_values, steady_from, steady_system
from femtaxis.support.arguments import check_flags, whole
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.limits import TooLargeError
from femtaxis.support.progress import deferred_interrupt, progress_bar

from .family import BranchFamily
from .resolution import Resolution
from .starts import SteadyState
from .state_search import StateSearch, is_uniform

_MOST_STATES = 30  # without a count. Three bistable islands have 27, and a Turing system may have thousands.
_FIRST_MODES, _MODES = 8, 3  # of a uniform state, from which the patterns leave, and of any other
_NOISE, _OVERSHOOT = 1e-8, 2e-3  # of a field's size beyond a bound: round-off, and an error of the mesh
_NEUTRAL = 1e-11  # of the fastest rate: a few hundred times the round-off of an eigenvalue
# Of a field's size, by which a state moves on a finer mesh. Beyond the first, as a root mean square, it is
# gone. Beyond the others anywhere it is in doubt, and the sooner if it varies within one cell.
_TYPICAL_MOVE, _LARGEST_MOVE, _STEEP_MOVE = 0.05, 0.1, 0.02
_SAME_MOMENTS = 2e-3  # two turned copies of a pattern differ so much, by the error of the mesh
_DOUBTS = {
    "singular": "{} is not isolated, or sits on a bifurcation: a disturbance of it neither grows nor decays. "
    "If it belongs to a continuous family, it stands for all of that. Change a parameter a little to tell.",
    "unconfirmed": "The mesh is too coarse for {}: on a finer one it changes much or vanishes, so it "
    "may be an artefact. Refine the mesh.",
    "overshoot": "The mesh is too coarse for {}: it passes a bound of the model a little. Refine the mesh.",
}


def steady_states(
    model: Model,
    domain: Domain,
    *,
    guess: Any = None,
    count: int | None = None,
    order: int = 2,
    assembly: str | None = None,
    progress: bool | None = None,
) -> list[State]:
    """Return distinct steady states, stable or not, by deflation (Farrell, Birkisson and Funke 2015).

    Parameters
    ----------
    guess
        Where to begin, as in `steady_state`, or a list of such guesses. The first one fixes the conserved
        totals. The model's constant equilibria are always tried as well.
    count
        The most to return; without it, 30. The list is shorter if the search finds no more, which does not
        prove that there are none.

    Notes
    -----
    The states come in the order found, which is the same in every run. After Ctrl-C, the
    ``KeyboardInterrupt`` has those found so far as its ``states``.

    Examples
    --------
    >>> from femtaxis import Dirichlet, domains
    >>> bratu = Model({"u": "lap(u) + 3*exp(u)"}, boundary=[Dirichlet("u", 0)])
    >>> [round(float(state["u"].max()), 3) for state in steady_states(bratu, domains.interval(1, size=0.1))]
    [0.64, 1.975]
    """
    most = _MOST_STATES if count is None else whole(count, "count", 1)
    check_flags(progress=progress)
    steady_system(model, domain, order, assembly)
    family = BranchFamily(model, domain, None, (0, 1), order, assembly)
    seeds = _seeds(family.base, guess)
    census = _Census(family, seeds)
    shown = progress_bar(progress, desc="steady states", unit=" starts", leave=False)
    try:
        with computing(), shown as bar, deferred_interrupt() as interrupt:
            for attempt in census.search.attempts(seeds):
                for y in attempt():
                    census.consider(y)
                    if len(census.states) == most or interrupt.is_set():
                        break
                bar.set_postfix_str(f"{len(census.states)} found", refresh=False)
                bar.update()
                if len(census.states) == most or interrupt.is_set():
                    break
    except KeyboardInterrupt as stop:
        vars(stop)["states"] = census.states
        raise
    census.report()
    if count is None and len(census.states) == most:
        warn(f"The search stopped at {most} steady states, and there may be more. Give count= to go further.")
    return census.states


def _seeds(system: Discretization, guess: Any) -> list[NDArray]:
    """Return the first starts: the guesses, the constant equilibria, and their mirror images if allowed."""
    model, space = system.model, system.space
    lower, upper = np.array(limits_of(model, system.form.dim)).T
    guesses = list(guess) if isinstance(guess, list | tuple) else [] if guess is None else [guess]
    seeds, constants = [system.pack(guess_values(model, space, each)) for each in guesses], []
    is_listed = False  # whether the constants are all that there are
    with suppress(FemtaxisError):
        mean, centre = mean_habitat(model, space)
        states = constant_states(*kinetics_of(mean, space), 1.0, centre)
        constants = [np.array([state[c.field] for c in system.form.components]) for state in states]
        is_listed = not model.forms
    constants.sort(key=lambda values: -np.count_nonzero(values))
    if not seeds and (system.totals.shape[0] and (model.forms or not np.any(constants))):
        seeds = [steady_from(system, None)]  # which has the default totals, or asks for a guess
    constants += [-values for values in constants if (lower < 0).all() and values.any()]
    if not system.totals.shape[0]:
        constants += [np.zeros(system.width)] + [np.ones(system.width)] * (
            not (is_listed or guesses or np.any(constants))
        )
    for values in np.clip(np.reshape(constants, (-1, system.width)), lower, upper):
        start = np.tile(values, system.pattern.nodes)
        if seeds and (totals := system.totals @ start).any():
            start = start * (totals @ (system.totals @ seeds[0])) / (totals @ totals)
        if not any(np.array_equal(start, other) for other in seeds):
            seeds.append(start)
    for start in seeds:
        system.hold(0.0, start)
    return seeds


class _Census:
    """Decides which zeros of the discrete equations are steady states of the model, and keeps those."""

    def __init__(self, family: BranchFamily, seeds: list[NDArray]) -> None:
        self._family, self._system = family, family.base
        sizes = field_maxima(np.concatenate(seeds), family.width)
        self._deflation = Deflation(family.base, family.totals, seeds[0], sizes)
        self.search = StateSearch(family.base, self._deflation)
        self.states: list[State] = []
        self._doubts: dict[str, list[int]] = {}
        self._left_out: Counter[str] = Counter()
        self._moments: list[NDArray] = []
        self._is_round = bool(Rotations(family).count)

    def consider(self, y: NDArray) -> None:
        deflation, width = self._deflation, self._family.width
        deflation.deflate(y := deflation.cleaned(y))
        sizes = self._family.own_sizes(y, 0.0)
        values = y.reshape(-1, width)
        inside = np.clip(values, *np.array(limits_of(self._system.model, self._system.form.dim)).T)
        excess = np.abs(values - inside).max(axis=0)
        is_within = (excess <= _NOISE * filled(np.maximum(sizes, deflation.sizes))).all()
        if not is_within and (excess > _OVERSHOOT * field_maxima(y, width)).any():
            self._left_out["outside"] += 1
            return
        y, is_even = inside.ravel() if is_within else y, is_uniform(y, width)
        moments = self._moments_of(y, self._system)
        is_free = not is_even and (self._is_round or bool(Slides(self._system, y)))  # to turn or slide
        if is_free and any(_agree(moments, m, _SAME_MOMENTS) for m in self._moments):
            return
        rates, modes = deflation.slow_modes(y, _FIRST_MODES if is_even or not self.states else _MODES)
        is_singular = bool((np.abs(rates) < _NEUTRAL).any()) and not is_free
        if is_singular and "singular" in self._doubts:
            return
        is_steep = Resolution(self._family).is_too_steep(y, sizes, 0.0)
        typical, largest = (0.0, 0.0) if is_even else self._moves_on_finer_mesh(y, is_free, is_steep)
        is_sure = largest < (_STEEP_MOVE if is_steep else _LARGEST_MOVE)
        if is_steep and typical > _TYPICAL_MOVE:
            self._left_out["artefact"] += 1
            return
        for doubt, holds in zip(_DOUBTS, (is_singular, not is_sure, not is_within), strict=True):
            if holds:
                self._doubts.setdefault(doubt, []).append(len(self.states))
        warn_of_false_persistence(self._system, y)
        self.states.append(SteadyState(self._system.model, self._system.space, self._system.unpack(y)))
        self._moments.append(moments)
        deflation.sizes = np.maximum(deflation.sizes, sizes)
        self.search.build_on(y, rates, modes)

    def report(self) -> None:
        for doubt, numbers in self._doubts.items():
            text = _DOUBTS[doubt].format(f"state {', '.join(map(str, numbers))} of the list")
            warn(text[0].upper() + text[1:])
        if self._left_out["artefact"]:
            warn(
                f"{self._left_out['artefact']} solution(s) were left out, since they vary within a single "
                "cell and vanish on a finer mesh. If you expect states so steep, refine the mesh."
            )
        if not self.states:
            warn(
                f"No steady state was found{' within the bounds' * bool(self._left_out['outside'])}. There "
                "may be none at these parameters. Try a guess, such as the last state of ft.simulate."
            )

    def _moves_on_finer_mesh(self, y: NDArray, is_free: bool, is_steep: bool) -> tuple[float, float]:
        """Return the typical and the largest change with finer elements. What the mesh holds is then gone."""
        unknown = (math.inf, math.inf) if is_steep else (0.0, 0.0)
        if (finer := self._finer) is None:
            return 0.0, unknown[1]
        values = self._family.state(y, 0.0).at(finer.space.nodes)
        start = finer.pack(np.column_stack([values[field] for field in finer.model.fields]))
        newton = Deflation(finer, finer.totals.toarray(), start, self._deflation.sizes)
        found = newton.solve(start, deflated=False)
        if is_free:  # Newton's method then moves the pattern, or fails for that reason alone
            moments = self._moments_of(y, self._system)
            is_same = found is not None and _agree(moments, self._moments_of(found, finer), _STEEP_MOVE)
            return (0.0, 0.0) if is_same else unknown
        if found is None:
            return math.inf, math.inf
        return newton.distance(start, found), newton.largest_change(start, found)

    @cached_property
    def _finer(self) -> Discretization | None:
        family, assembly = self._family, self._system.assembly
        try:
            if family.order < 4:
                return steady_system(family.model, family.domain, family.order + 1, assembly)
            return steady_system(family.model, family.domain.refined(), family.order, assembly)
        except TooLargeError:
            return None

    def _moments_of(self, y: NDArray, system: Discretization) -> NDArray:
        """Return the means, spreads and skews of the scalar fields, which no turn or shift changes."""
        scalars = [c.field not in system.model.vectors for c in system.form.components]
        values, mass = y.reshape(-1, system.width)[:, scalars], system.mass.scalar
        mean = (mass @ values).sum(axis=0) / mass.sum()
        spread = np.sqrt(((values - mean) * (mass @ (values - mean))).sum(axis=0) / mass.sum())
        skew = ((values - mean) ** 2 * (mass @ (values - mean))).sum(axis=0) / mass.sum()
        return np.array([spread, mean, skew / filled(spread) ** 2])


def _agree(first: NDArray, second: NDArray, share: float) -> bool:
    return bool(
        (np.abs(first - second) <= share * (first[0] + _NOISE * np.abs(first[1])) * [[1], [5], [10]]).all()
    )
