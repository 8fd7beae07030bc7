"""Changes of stability of a constant state whose modes decouple."""

import math
from functools import partial

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.diagnostics.differentiability import check_constant_slopes
from femtaxis.diagnostics.resolution import warn_if_unresolved
from femtaxis.discretize.family import SCALE
from femtaxis.domains.domain import Domain
from femtaxis.equations.delays import delays_of
from femtaxis.equations.dispersion import DispersionRelation, ill_posed, net_growths
from femtaxis.equations.model import Model, numbers_of
from femtaxis.support.errors import warn

from .accuracy import improved_eigenvalue
from .base_state import BaseState, evolving_form
from .delayed_growth import beside_zero, samples_for_switches
from .delayed_modes import modal_coefficients
from .laplacian import laplacian_of
from .marginal import MarginalState
from .modes import Mode, fastest_known, fastest_mode, is_beyond, mode_at, open_peaks, uniform_mode
from .natural_continuation import NaturalContinuation
from .scan import Rates, first_crossing, samples
from .search import StabilityChange, ThresholdSearch

_TOLERANCE = 1e-13  # relative; the small matrices cost so little that it can be near round-off
_SAMPLES = 64, 8, 6  # evenly spaced, and to each of so many decades towards zero
_DELAYED_SAMPLES = 32  # the least number of the first kind with delays, where each costs far more
_PEAKS = 4  # the highest of the dispersion relation, which are followed; few models have even two
_SHORTEST_STEP = 1e-11  # of the range, in following the state, and so the error of the place where it ends
_DIFFERENCE = 1e-6  # the relative step for the slope of a growth rate
_NEIGHBOURS = 0.02  # of μ: modes so near to the critical one are kept with it, as they may be its copies


class ModalSearch(ThresholdSearch):
    """With ``domain=None`` every μ ≥ 0 is a mode. ``base`` is the state where the parameter is ``origin``."""

    def __init__(
        self,
        model: Model,
        domain: Domain | None,
        order: int,
        parameter: str,
        span: float,
        origin: float,
        base: BaseState,
        is_default: bool,
    ) -> None:
        super().__init__(parameter, span)
        self.laplacian = None if domain is None else laplacian_of(domain, order)
        self._form = evolving_form(model, domain)
        self._coefficients, self._given = modal_coefficients(self._form), numbers_of(model)
        self._base, self._is_default = base.values, is_default
        self._moves = sympy.Symbol(parameter) in self._coefficients.kinetic
        self._totals: dict[float, NDArray] = {}
        self._has_unit_mass = is_default and len(self._totals_at(origin)) > 0
        self._states = NaturalContinuation(
            self._solve, parameter, origin, base.values, base.magnitude, _SHORTEST_STEP * span
        )
        self._relations: dict[float, DispersionRelation] = {}
        self._largest_mu = 0.0  # of those that have decided an answer, which the mesh must resolve

    def relation(self, value: float) -> DispersionRelation:
        """Return the dispersion relation in terms of the μ of the unscaled domain."""
        if value not in self._relations:
            self.on_value(value)
            relation = self._coefficients.relation(
                self._numbers(value), self._state(value), self._totals_at(value)
            )
            if self.parameter == SCALE:
                relation = relation.dilated(value)
            self._relations[value] = relation
        return self._relations[value]

    def is_stable(self, value: float) -> bool:
        self._refuse_ill_posed(value, "at")
        return self._growing(value) is None

    def mode_change(
        self, mu: float, start: float, stop: float, is_discrete: bool = True
    ) -> StabilityChange | None:
        """Return where one mode first changes from decay to growth, or from growth to decay."""

        def rate(value: float) -> float:
            return mode_at(self.relation(value), mu, is_discrete).net_growth

        growing = rate(start) > 0
        value = self._scan(
            lambda value: _flipped(rate(value)) if growing else np.array([rate(value)]), start, stop
        )
        return None if value is None else _change(value, mode_at(self.relation(value), mu, is_discrete))

    def mode_changes(self, mu: NDArray, start: float, stop: float) -> list[StabilityChange | None]:
        """Return the first change of each of the lowest modes, whose eigenvalues are ``mu``."""
        return [self.mode_change(each, start, stop) for each in mu]

    def mode_index(self, change: StabilityChange) -> int | None:
        return self.laplacian.index(change.mu or 0.0) if self.laplacian and change.is_discrete else None

    def error(self, change: StabilityChange) -> float:
        size = max(abs(change.value), _DIFFERENCE * self.span)
        floor = 10 * _TOLERANCE * size if change.mu else _SHORTEST_STEP * self.span
        if self.laplacian is None or not change.mu or not change.is_discrete:
            return floor
        better = improved_eigenvalue(self.laplacian.space, change.mu, self.laplacian.mode(change.mu))
        # The state is known to exist on the side that the search came from.
        other = change.value + math.copysign(_DIFFERENCE * size, next(iter(self._relations)) - change.value)
        here, shifted = self.relation(change.value).net_growth([change.mu, better])
        slope = (self.relation(other).net_growth(change.mu) - here) / (other - change.value)
        return floor + abs(float((shifted - here) / slope)) if slope else math.inf

    def check_slopes(self, value: float) -> None:
        known = self._coefficients.known(self._numbers(value), self._state(value))
        check_constant_slopes(self._coefficients.form, known)

    def check_resolution(self, value: float) -> bool:
        if self._largest_mu == math.inf:
            warn(next(reversed(self._relations.values())).short_wave_warning)
            return True
        if self.laplacian is None:
            return False
        space = self.laplacian.space
        return warn_if_unresolved(space.domain, space.order, self._largest_mu, "the modes that turn unstable")

    def marginal(self, change: StabilityChange) -> MarginalState:
        mu, laplacian = change.mu, self.laplacian
        modes = laplacian.near(mu, _NEIGHBOURS) if laplacian and mu and change.is_discrete else None
        is_uniform = change.is_discrete and not mu
        found = change.value, self._state(change.value), 1j * change.frequency, mu, change.is_end
        return MarginalState(*self.problem, *found, self._base, self._has_unit_mass, False, is_uniform, modes)

    def _first_change(self, start: float, stop: float) -> StabilityChange | None:
        growing = self._growing(start)
        return self._first_growth(start, stop) if growing is None else self._last_growth(growing, start, stop)

    def _first_growth(self, start: float, stop: float) -> StabilityChange | None:
        """Go on until a known mode grows. Where the curve turns positive among unknown ones, learn them."""
        while True:
            known = np.empty(0) if self.laplacian is None else self.laplacian.values
            value = self._scan(partial(self._upper_bounds, known), start, stop)
            if value is None:
                return None
            self._refuse_ill_posed(value, "beyond")
            if fastest_known(self.relation(value), self.laplacian).net_growth > 0:
                return self._recorded(value, fastest_known(self.relation(value), self.laplacian))
            peak = open_peaks(self.relation(value), self.laplacian)[0]
            self._largest_mu = max(self._largest_mu, peak.mu)
            if self.laplacian is None or is_beyond(peak.mu, self.laplacian):
                return self._recorded(value, mode_at(self.relation(value), peak.mu, False))
            # Had a new mode grown any earlier, its peak would have been met earlier.
            self.laplacian.explore(peak.mu)
            if (growing := self._growing(value)) is not None:
                return (growing.is_discrete and self.mode_change(growing.mu, start, value)) or self._recorded(
                    value, growing
                )
            if value == stop:
                return None
            start = value

    def _last_growth(self, growing: Mode, start: float, stop: float) -> StabilityChange | None:
        """Follow a growing mode until it decays, then any that grows there: no stable gap is skipped."""

        def all_decay(value: float) -> NDArray:
            return _flipped(fastest_mode(self.relation(value), self.laplacian).net_growth)

        while start != stop:
            if growing.is_discrete:
                change = self.mode_change(growing.mu, start, stop)
            elif (value := self._scan(all_decay, start, stop)) is None:
                change = None
            else:
                change = _change(value, fastest_mode(self.relation(value), self.laplacian))
            if change is None:
                return None
            start, following = change.value, self._growing(change.value)
            if following is None:
                self._largest_mu = max(self._largest_mu, change.mu or 0)
                return change
            growing = following
        return None

    def _slowest(self, value: float) -> StabilityChange:
        return _change(value, uniform_mode(self.relation(value)))

    def _growing(self, value: float) -> Mode | None:
        """Return some mode that grows, computing no more of the spectrum than it takes to be sure."""
        relation = self.relation(value)
        best = fastest_known(relation, self.laplacian)
        peaks = [peak for peak in open_peaks(relation, self.laplacian) if peak.height > 0]
        if best.net_growth <= 0 and peaks:
            best = fastest_mode(relation, self.laplacian)
            self._largest_mu = max(self._largest_mu, peaks[0].mu if best.net_growth <= 0 else 0)
        return best if best.net_growth > 0 else None

    def _upper_bounds(self, known: NDArray, value: float) -> NDArray:
        relation = self.relation(value)
        uniform, peaks = np.full(2 * len(self._base), -np.inf), np.full(_PEAKS, -np.inf)
        uniform[: len(relation.uniform_eigenvalues)] = net_growths(relation.uniform_eigenvalues)
        heights = [peak.height for peak in open_peaks(relation, self.laplacian)[:_PEAKS]]
        peaks[: len(heights)] = heights
        return np.concatenate(
            [uniform, peaks, self._padded(net_growths(relation.eigenvalues(known))).ravel()]
        )

    def _padded(self, rates: NDArray) -> NDArray:
        """With delays a mode has two for each field, and without them one. A range may hold both cases."""
        return np.hstack([rates, np.full((len(rates), 2 * len(self._base) - rates.shape[1]), -np.inf)])

    def _scan(self, rates: Rates, start: float, stop: float) -> float | None:
        even = _SAMPLES[0]
        if delays_of(self._form):
            first, (start, stop) = start, beside_zero(self._form, self.parameter, start, stop)
            if start != first and rates(start).max() > 0:
                return start
            relation, ends = self.relation(start), [self._numbers(start), self._numbers(stop)]
            roots = np.append(relation.uniform_eigenvalues, relation.eigenvalues(relation.typical_mu))
            even = max(_DELAYED_SAMPLES, samples_for_switches(self._form, ends, roots))
        return first_crossing(rates, samples(start, stop, even, *_SAMPLES[1:]), _TOLERANCE)

    def _recorded(self, value: float, mode: Mode) -> StabilityChange:
        self._largest_mu = max(self._largest_mu, mode.mu)
        return _change(value, mode)

    def _refuse_ill_posed(self, value: float, word: str) -> None:
        if self.relation(value).is_ill_posed:
            raise ill_posed(f"{word} {self.parameter} = {round(value / self.span, 9) * self.span + 0:.6g}")

    def _state(self, value: float) -> NDArray:
        return self._base if self.parameter == SCALE else self._states.at(value)

    def _numbers(self, value: float) -> dict[sympy.Symbol, float]:
        return self._given | {sympy.Symbol(self.parameter): float(value)}

    def _totals_at(self, value: float) -> NDArray:
        key = value if self._moves else 0.0
        if key not in self._totals:
            self._totals[key] = self._coefficients.totals(self._numbers(value), self._base)
        return self._totals[key]

    def _solve(self, value: float, guess: NDArray) -> NDArray | None:
        numbers, totals = self._numbers(value), self._totals_at(value)
        masses = np.ones(len(totals)) if self._has_unit_mass else totals @ self._base
        values = self._coefficients.root(numbers, guess, totals, masses) if self._moves else self._base
        if values is None or not self._coefficients.is_within_bounds(numbers, values):
            return None
        return None if self._is_default and (values[self._base > 0] <= 0).any() else values


def _flipped(net_growth: float) -> NDArray:
    """Return a rate that is positive exactly where ``net_growth`` is not."""
    return np.array([-net_growth or 1e-300])


def _change(value: float, mode: Mode) -> StabilityChange:
    return StabilityChange(value, mode.eigenvalue, mode.mu, mode.is_discrete)
