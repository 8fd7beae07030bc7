"""Changes of stability of a constant state whose modes decouple."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.diagnostics.differentiability import check_constant_slopes
from femtaxis.diagnostics.wavelength import warn_if_unresolved
from femtaxis.discretize.family import SCALE
from femtaxis.domains.domain import Domain
from femtaxis.equations.coefficients import coefficients_of
from femtaxis.equations.dispersion import Relation, excesses, ill_posed
from femtaxis.equations.model import Model, numbers_of
from femtaxis.support.errors import warn

from .accuracy import improved_eigenvalue
from .base_state import BaseState, evolving_form
from .laplacian import laplacian_of
from .modes import Leader, is_beyond, known_leader, leader, leader_at, open_peaks, uniform_leader
from .natural_continuation import Followed
from .scan import Rates, first_crossing, samples
from .search import Change, Family

_TOLERANCE = 1e-13
_PEAKS = 4
NO_SHORTEST_WAVE = (
    "Arbitrarily short waves grow, because a field that feeds its own growth does not diffuse. "
    "The pattern will depend on the mesh. Give that field some diffusion."
)


class DecoupledFamily(Family):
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
        self._coefficients, self._given = coefficients_of(evolving_form(model, domain)), numbers_of(model)
        self._base, self._is_default = base.values, is_default
        self._moves = sympy.Symbol(parameter) in self._coefficients.kinetic
        self._totals: dict[float, NDArray] = {}
        self._has_unit_mass = is_default and len(self._totals_at(origin)) > 0
        self._states = Followed(self._solve, parameter, origin, base.values, base.magnitude, 1e-11 * span)
        self._relations: dict[float, Relation] = {}
        self._shortest = 0.0  # the largest μ on which an answer has turned

    def relation(self, value: float) -> Relation:
        """Return the dispersion relation in terms of the μ of the unscaled domain."""
        if value not in self._relations:
            values = self._base if self.parameter == SCALE else self._states.at(value)
            relation = self._coefficients.relation(self._numbers(value), values, self._totals_at(value))
            if self.parameter == SCALE:
                relation = replace(relation, diffusion=relation.diffusion / value**2)
            self._relations[value] = relation
        return self._relations[value]

    def is_stable(self, value: float) -> bool:
        self._refuse_ill_posed(value, "at")
        return self._growing(value) is None

    def mode_change(self, mu: float, start: float, stop: float, listed: bool = True) -> Change | None:
        """Return where one mode first changes from decay to growth, or from growth to decay."""

        def rate(value: float) -> float:
            return leader_at(self.relation(value), mu, listed).excess

        growing = rate(start) > 0
        value = _scan(
            lambda value: _flipped(rate(value)) if growing else np.array([rate(value)]), start, stop
        )
        return None if value is None else _change(value, leader_at(self.relation(value), mu, listed))

    def error(self, change: Change) -> float:
        size = max(abs(change.value), 1e-6 * self.span)
        floor = 1e-12 * size if change.mu else 1e-11 * self.span
        if self.laplacian is None or not change.mu or not change.listed:
            return floor
        better = improved_eigenvalue(self.laplacian.space, change.mu, self.laplacian.mode(change.mu))
        # The state is known to exist on the side that the search came from.
        other = change.value + math.copysign(1e-6 * size, next(iter(self._relations)) - change.value)
        here, shifted = self.relation(change.value).excess([change.mu, better])
        slope = (self.relation(other).excess(change.mu) - here) / (other - change.value)
        return floor + abs(float((shifted - here) / slope)) if slope else math.inf

    def check_slopes(self, value: float) -> None:
        values = self._base if self.parameter == SCALE else self._states.at(value)
        check_constant_slopes(self._coefficients.form, self._coefficients.known(self._numbers(value), values))

    def check_resolution(self, value: float) -> bool:
        if self._shortest == math.inf:
            warn(NO_SHORTEST_WAVE)
            return True
        if self.laplacian is None:
            return False
        space = self.laplacian.space
        return warn_if_unresolved(space.domain, space.order, self._shortest, "the modes that turn unstable")

    def _first_change(self, start: float, stop: float) -> Change | None:
        growing = self._growing(start)
        return self._first_growth(start, stop) if growing is None else self._last_growth(growing, start, stop)

    def _first_growth(self, start: float, stop: float) -> Change | None:
        """Go on until a known mode grows. Where the curve turns positive among unknown ones, learn them."""
        while True:
            known = np.empty(0) if self.laplacian is None else self.laplacian.values
            value = _scan(partial(self._upper_bounds, known), start, stop)
            if value is None:
                return None
            self._refuse_ill_posed(value, "beyond")
            if known_leader(self.relation(value), self.laplacian).excess > 0:
                return self._noted(value, known_leader(self.relation(value), self.laplacian))
            peak = open_peaks(self.relation(value), self.laplacian)[0]
            self._shortest = max(self._shortest, peak.mu)
            if self.laplacian is None or is_beyond(peak.mu, self.laplacian):
                return self._noted(value, leader_at(self.relation(value), peak.mu, False))
            # Had a new mode grown any earlier, its peak would have been met earlier.
            self.laplacian.explore(peak.mu)
            if (growing := self._growing(value)) is not None:
                return (growing.listed and self.mode_change(growing.mu, start, value)) or self._noted(
                    value, growing
                )
            if value == stop:
                return None
            start = value

    def _last_growth(self, growing: Leader, start: float, stop: float) -> Change | None:
        """Follow a growing mode until it decays, then any that grows there: no stable gap is skipped."""

        def all_decay(value: float) -> NDArray:
            return _flipped(leader(self.relation(value), self.laplacian).excess)

        while start != stop:
            if growing.listed:
                change = self.mode_change(growing.mu, start, stop)
            elif (value := _scan(all_decay, start, stop)) is None:
                change = None
            else:
                change = _change(value, leader(self.relation(value), self.laplacian))
            if change is None:
                return None
            start, following = change.value, self._growing(change.value)
            if following is None:
                self._shortest = max(self._shortest, change.mu or 0)
                return change
            growing = following
        return None

    def _slowest(self, value: float) -> Change:
        return _change(value, uniform_leader(self.relation(value)))

    def _growing(self, value: float) -> Leader | None:
        """Return some mode that grows, computing no more of the spectrum than it takes to be sure."""
        relation = self.relation(value)
        best = known_leader(relation, self.laplacian)
        peaks = [peak for peak in open_peaks(relation, self.laplacian) if peak.height > 0]
        if best.excess <= 0 and peaks:
            best = leader(relation, self.laplacian)
            self._shortest = max(self._shortest, peaks[0].mu if best.excess <= 0 else 0)
        return best if best.excess > 0 else None

    def _upper_bounds(self, known: NDArray, value: float) -> NDArray:
        relation = self.relation(value)
        uniform, peaks = np.full(len(self._base), -np.inf), np.full(_PEAKS, -np.inf)
        uniform[: len(relation.uniform_eigenvalues)] = excesses(relation.uniform_eigenvalues)
        heights = [peak.height for peak in open_peaks(relation, self.laplacian)[:_PEAKS]]
        peaks[: len(heights)] = heights
        return np.concatenate([uniform, peaks, excesses(relation.eigenvalues(known)).ravel()])

    def _noted(self, value: float, mode: Leader) -> Change:
        self._shortest = max(self._shortest, mode.mu)
        return _change(value, mode)

    def _refuse_ill_posed(self, value: float, word: str) -> None:
        if self.relation(value).is_ill_posed:
            raise ill_posed(f"{word} {self.parameter} = {round(value / self.span, 9) * self.span + 0:.6g}")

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


def _scan(rates: Rates, start: float, stop: float) -> float | None:
    return first_crossing(rates, samples(start, stop, 64, 8, 6), _TOLERANCE, thorough=True)


def _flipped(excess: float) -> NDArray:
    """Return a rate that is positive exactly where ``excess`` is not."""
    return np.array([-excess or 1e-300])


def _change(value: float, mode: Leader) -> Change:
    return Change(value, mode.eigenvalue, mode.mu, mode.listed)
