"""The periodic state that a guess leads to, and its changes of stability along a parameter."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.differentiability import check_slopes
from femtaxis.diagnostics.resolution import warn_if_unresolved
from femtaxis.discretize.arguments import checked_form, refuse_delays, symbols_in
from femtaxis.discretize.family import SCALE, Family, setting
from femtaxis.discretize.forms.probes import Probe
from femtaxis.discretize.spaces.sampling import node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.domains.shapes import interval
from femtaxis.equations.coefficients import coefficients_of
from femtaxis.equations.dispersion import NO_SHORTEST_WAVE
from femtaxis.equations.model import Model, limits_of
from femtaxis.equations.symbols import T
from femtaxis.results.state import State
from femtaxis.simulation.initial import initial_values
from femtaxis.solvers.nonlinear.shooting import Path, attracting_path, periodic_path
from femtaxis.support.errors import FemtaxisError, warn

from ..accuracy import improved_eigenvalue, wall_factor
from ..base_state import Guess, has_no_flux_walls, needs_decoupling
from ..laplacian import laplacian_of
from ..natural_continuation import NaturalContinuation
from ..operator import check_well_posed, next_order
from ..scan import first_costly_crossing, first_crossing, first_zero, samples
from ..search import StabilityChange, ThresholdSearch
from ..steady import computing, guess_values
from .problem import Floquet, SeasonalProblem
from .uneven import UnevenProblem
from .uniform import UniformProblem, has_uniform_modes

_SEED = 0.01  # of the largest field, for one that the default start would leave at zero
_FLAT = 1e-7  # of a field: a smaller variation of a guess is none
_TOLERANCE = 1e-8  # of a threshold, relative
_RESIDUAL = 1e-8  # of a multiplier near 1
_ROUGH_SHARE = 0.01  # of its logarithm: the residual of a sample's multiplier
_OF_DIFFERENCE = 0.1  # of that between two orders: the residual of the second
SAME_MODE = 0.01  #: relative: so near to a full search, the leading mode is taken to be the same
_TIME_ERROR = 1e-7  # of a threshold, relative, as the steps in time leave it
_SHORTEST_STEP = 1e-5  # of the range, in following the state
_DIFFERENCE = 1e-4  # the relative step for the slope of an exponent
_KINK_TIMES = 8  # at most, in a period
_SAMPLES, _MODAL_SAMPLES = (10, 2, 2), (24, 4, 3)  # evenly spaced, and to each of so many decades towards 0
_GEOMETRIC_SAMPLES = 64, 8, 3  # as the domain changes, one mode after another passes through a narrow band


def has_seasons(model: Model, domain: Domain | None, period: Any) -> bool:
    """Tell whether a ``period`` is given, and the model has a use for it."""
    if period is None:
        return False
    form = checked_form(model, domain)
    return T in symbols_in(form) or bool(model.forms and domain and Probe(model, domain).reads_time)


class Seasons:
    """A model's seasonal problem at each value of a ``parameter``, which may be None."""

    def __init__(
        self, model: Model, domain: Domain | None, state: Guess, order: int, assembly: str | None,
        period: Any, parameter: str | None = None, between: tuple[float, float] = (0, 1),
    ) -> None:  # fmt: skip
        if not (state is None or isinstance(state, State | Mapping)):
            raise FemtaxisError(f"state must be a State or a dict by field, not {state!r:.60}.")
        form = checked_form(model, domain)
        refuse_delays(model, "Stability with period=")
        if all(component.elliptic for component in form.components):
            raise FemtaxisError(
                "Every field is elliptic, so nothing grows or decays. Let a field evolve in time."
            )
        self._domain, self._period, self._order = domain, period, order
        self._start = float(state.time) if isinstance(state, State) else 0.0
        is_even = not (model.forms or form.derived) and has_no_flux_walls(model, domain, form)
        self.is_uniform = is_even and coefficients_of(form).is_uniform(may_vary_in_time=True)
        if domain is None and not self.is_uniform:
            raise needs_decoupling("Without a domain, this analysis")
        numeric = setting(model, domain, parameter, between[0])[0]
        system = Discretization(numeric, domain or interval(1, size=1), order, "galerkin", assembly=assembly)
        self.family = Family(system, parameter, between)
        self._guess = seasonal_guess(self.family.system(between[0]), state)
        is_flat = (np.ptp(self._guess, axis=0) <= _FLAT * np.abs(self._guess).max(axis=0)).all()
        is_at_rest = not self._guess[:, [c.symbol in form.velocities for c in form.components]].any()
        self.is_uniform = self.is_uniform and is_flat and is_at_rest and has_uniform_modes(system)
        if domain is None and not self.is_uniform:
            raise needs_decoupling("Without a domain, this analysis")

    def problem(self, value: float) -> SeasonalProblem:
        family, domain = self.family, self._domain
        if not self.is_uniform:
            return UnevenProblem(family.system(value), self._period, self._start)
        system = family.base if family.is_geometric else family.system(value)
        if family.is_deforming:
            domain = setting(family.model, domain, family.parameter, value)[1]
        laplacian = None if domain is None else laplacian_of(domain, self._order)
        scale = value if family.parameter == SCALE else 1.0
        return UniformProblem(system, self._period, self._start, laplacian, scale)

    def reached(self, problem: SeasonalProblem) -> Path:
        """Return the periodic state that the guess leads to."""
        y = self._guess.mean(axis=0) if self.is_uniform else problem.system.pack(self._guess)
        return reached_from(problem, y)

    def on_other_mesh(self, problem: SeasonalProblem, found: Floquet) -> float:
        """Return the growth rate at another order, and on the true measure of a disk or ball."""
        if isinstance(problem, UniformProblem):
            if not (problem.laplacian and found.mu and found.is_discrete):
                return found.exponents[0].real
            better = improved_eigenvalue(problem.laplacian.space, found.mu, problem.laplacian.mode(found.mu))
            return float(problem.relation(found.path).eigenvalues(better)[0].real)
        system = problem.system
        model, domain = setting(system.model, system.domain, SCALE, wall_factor(system.domain))
        other = Discretization(model, domain, next_order(system), "galerkin", assembly=system.assembly)
        sites, finer = node_sites(other.space), UnevenProblem(other, self._period, self._start)
        assert found.mode is not None
        y, real, imaginary = (
            other.pack(system.space.interpolate(system.unpack(v), sites.cells, sites.barycentric))
            for v in (found.path.start, found.mode.real.copy(), found.mode.imag.copy())
        )
        finer.hint = real + 1j * imaginary
        with computing():
            if (path := periodic_path(finer, found.path.steps, y)) is None:
                raise FemtaxisError("The periodic state was not found at another order.")
            own = found.exponents[0].real * problem.period
            other_order = finer.floquet(
                path, lambda log: max(_OF_DIFFERENCE * abs(log - own), _RESIDUAL), True
            )
        return other_order.exponents[0].real


def reached_from(problem: SeasonalProblem, y: NDArray) -> Path:
    with computing():
        path = attracting_path(problem, problem.first_steps(y), y, problem.most_periods)
    if path is None or not problem.is_within_bounds(path):
        raise FemtaxisError(
            f"No state with the period {problem.period:g} was found within the bounds. The run from the "
            "guess may grow without limit, or repeat only after several periods, or never, as when a "
            "pattern travels. Give state= a closer guess, such as the last state of ft.simulate, or try a "
            "multiple of the period."
        )
    return path


def exact_residual(logarithm: float) -> float:
    return _RESIDUAL * max(1, 10 * abs(logarithm))


def check_periodic_state(problem: SeasonalProblem, path: Path, where: str = "") -> None:
    """Refuse backward diffusion at the start. A `UniformProblem` looks at all times by itself."""
    if isinstance(problem, UnevenProblem):
        system = problem.system
        check_well_posed(
            system, State(system.model, system.space, problem.values(path.end), problem.start), where
        )


def check_absent_fields(problem: SeasonalProblem, path: Path) -> None:
    """A periodic state passes through a kink, but a field that is absent may sit on one."""
    system = problem.system
    if problem.values(path.start).any(axis=0).all():
        return
    for k in range(0, len(path.steps), 1 + len(path.steps) // _KINK_TIMES):
        state = State(system.model, system.space, problem.values(path.stages[k][1]), path.steps[k].times[1])
        if check_slopes(state, system.form):
            return


def warn_of_short_waves(problem: SeasonalProblem, found: Floquet) -> bool:
    """Warn if the mesh is too coarse for a mode that grows, and tell whether it is."""
    if not isinstance(problem, UniformProblem) or not found.mu:
        return False
    if found.mu == math.inf:
        warn(NO_SHORTEST_WAVE)
        return True
    space = problem.laplacian and problem.laplacian.space
    return bool(space and warn_if_unresolved(space.domain, space.order, found.mu, "the fastest waves"))


class FloquetSearch(ThresholdSearch):
    """Follows the periodic state from the start of the range."""

    def __init__(self, seasons: Seasons) -> None:
        family = seasons.family
        assert family.parameter
        super().__init__(family.parameter, family.span)
        self._seasons, self._origin = seasons, family.between[0]
        self._found: dict[float, Floquet] = {}
        self._searched: list[float] = []
        self._value, self._last = self._origin, seasons.problem(self._origin)
        self._paths = {self._origin: seasons.reached(self._last)}
        values = self._paths[self._origin].start.reshape(-1, self._last.width)
        self._states = NaturalContinuation(
            self._solve, self.parameter, self._origin, values, np.abs(values).max() or 1.0,
            _SHORTEST_STEP * self.span,
        )  # fmt: skip
        self._is_fixed = seasons.is_uniform and family.is_geometric  # the state is the same at every value

    def is_stable(self, value: float) -> bool:
        found = self._floquet(value)
        check_periodic_state(self._problem(value), found.path, f"at {self.parameter} = {value:.6g}, ")
        return bool(found.exponents[0].real <= 0)

    def error(self, change: StabilityChange) -> float:
        value, size = change.value, min(self.span, abs(change.value)) or self.span
        if change.is_end:
            return _SHORTEST_STEP * self.span
        step, found = math.copysign(_DIFFERENCE * size, self._origin - value), self._floquet(value)
        with suppress(FemtaxisError):
            other = self._seasons.on_other_mesh(self._problem(value), found)
            if slope := (self._floquet(value + step).exponents[0] - found.exponents[0]).real / step:
                return float(abs((other - found.exponents[0].real) / slope)) + _TIME_ERROR * size
        return math.inf

    def check_resolution(self, value: float) -> bool:
        return value != self._origin and warn_of_short_waves(self._problem(value), self._floquet(value))

    def check_slopes(self, value: float) -> None:
        check_absent_fields(self._problem(value), self._floquet(value).path)

    def marginal(self, change: StabilityChange) -> str:
        return (
            "This is the threshold of a periodic state, and sensitivities and curves need a steady one. Use "
            "ft.stability_boundary with period= to see how it moves with another parameter."
        )

    def kind(self, change: StabilityChange) -> str:
        turn = change.frequency * self._floquet(change.value).path.period / math.pi
        return "period-doubling" if math.isclose(turn, 1) else change.kind

    def mode_index(self, change: StabilityChange) -> int | None:
        laplacian = getattr(self._problem(change.value), "laplacian", None)
        return laplacian.index(change.mu or 0.0) if laplacian and change.is_discrete else None

    def _first_change(self, start: float, stop: float) -> StabilityChange | None:
        sign = 1 if self._floquet(start).exponents[0].real <= 0 else -1

        def rate(value: float) -> float:
            growth = float(self._floquet(value).exponents[0].real)
            return growth if sign > 0 else -growth or 1e-300

        def rates(value: float) -> NDArray:
            return np.array([rate(value)])

        def errors(value: float) -> NDArray:
            return np.array([self._floquet(value).error])

        if self._seasons.is_uniform:
            counts = _GEOMETRIC_SAMPLES if self._seasons.family.is_geometric else _MODAL_SAMPLES
            value = first_crossing(rates, samples(start, stop, *counts), _TOLERANCE)
        else:
            points = samples(start, stop, *_SAMPLES)
            value = first_costly_crossing(rates, errors, partial(first_zero, rate), points, _TOLERANCE)
        if value is None:
            return None
        self.is_stable(value)
        return self._slowest(value)

    def _slowest(self, value: float) -> StabilityChange:
        found = self._floquet(value)
        return StabilityChange(value, complex(found.exponents[0]), found.mu, found.is_discrete)

    def _floquet(self, value: float) -> Floquet:
        if value not in self._found:
            self.on_value(value)
            if not self._is_fixed:
                self._states.at(value)
            path = self._paths.get(value) or self._paths[self._nearest(value)]
            problem, is_known = self._problem(value), False
            if isinstance(problem, UnevenProblem) and self._searched:
                searched = min(self._searched, key=lambda other: abs(other - value))
                is_near = abs(searched - value) < SAME_MODE * min(self.span, abs(value))
                is_known = is_near and len(path.steps) >= len(self._found[searched].path.steps)
                problem.hint = self._found[min(self._found, key=lambda other: abs(other - value))].mode
            with computing():
                self._found[value] = problem.floquet(path, sample_residual, is_known)
            self._searched += [] if is_known else [value]
            self._paths[value] = self._found[value].path
        return self._found[value]

    def _problem(self, value: float) -> SeasonalProblem:
        """Only the latest is kept, since it holds the factors of its steps."""
        if value != self._value:
            self._value, self._last = value, self._seasons.problem(value)
        return self._last

    def _nearest(self, value: float) -> float:
        return min(self._paths, key=lambda known: abs(known - value))

    def _solve(self, value: float, guess: NDArray) -> NDArray | None:
        problem, near = self._problem(value), self._paths[self._nearest(value)]
        if (family := self._seasons.family).is_deforming and not self._seasons.is_uniform:
            levels = family.totals_at(self._origin) @ self._paths[self._origin].start
            guess = family.with_totals(guess.ravel(), value, levels).reshape(guess.shape)
        with computing():
            path = periodic_path(problem, problem.first_steps(guess.ravel(), near), guess.ravel(), near)
        if path is None or not problem.is_within_bounds(path):
            return None
        self._paths[value] = path
        return path.start.reshape(guess.shape)


def sample_residual(logarithm: float) -> float:
    return max(_ROUGH_SHARE * abs(logarithm), _RESIDUAL)


def seasonal_guess(system: Discretization, state: Guess) -> NDArray:
    """Without a state, every density starts above zero, whatever the season at the start would allow."""
    model, space = system.model, system.space
    if state is not None:
        return initial_values(model, space, state, noise=0)
    try:
        values = guess_values(model, space, None)
    except FemtaxisError:  # frozen at one time, the kinetics may have no isolated equilibrium
        values = np.zeros((space.size, system.width))
    if system.totals.shape[0] and not values.any():
        raise FemtaxisError("The model conserves a total. Give state= a value for each field.")
    is_absent = ~(values.any(axis=0) | np.array([c.field in model.vectors for c in system.form.components]))
    values[:, is_absent] = _SEED * (np.abs(values).max() or 1.0)
    return np.clip(values, *np.array(limits_of(model, system.form.dim)).T)
