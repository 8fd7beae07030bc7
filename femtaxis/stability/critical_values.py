"""`critical_values`: the value of a parameter at which each mode changes its stability."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.support.errors import warn
from femtaxis.support.report import Report

from .base_state import Guess, needs_decoupling, refuse_forms
from .decoupled import ModalSearch
from .natural_continuation import BranchEndError
from .route import threshold_search
from .search import AT_END
from .spectrum import spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CriticalValues(Report):
    """Entry k is about mode k. It is NaN, or None among the kinds, if that mode never changes."""

    parameter: str
    mu: NDArray  #: the eigenvalues of the Laplacian on the domain as it was given
    values: NDArray
    kinds: list[str | None]  #: "steady" or "hopf"
    frequencies: NDArray
    _has_header = True

    def __init__(self, search: ModalSearch, mu: NDArray, start: float, stop: float) -> None:
        self.parameter, self.mu, self._search, self._range = search.parameter, mu, search, (start, stop)
        changes = search.mode_changes(mu, start, stop)
        self._mu_at_change = [
            change.mu or 0.0 if change else each for change, each in zip(changes, mu, strict=True)
        ]
        self.values = np.array([change.value if change else math.nan for change in changes])
        self.frequencies = np.array([change.frequency if change else math.nan for change in changes])
        self.kinds = [change.kind if change else None for change in changes]

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the neutral curve in the plane of μ and the parameter, with each mode on it."""
        from .figures import draw_neutral_curve

        onsets = list(zip(self._mu_at_change, self.values, self.kinds, strict=True))
        return draw_neutral_curve(self.parameter, self._range, self._search.relation, onsets, ax)

    def _title(self) -> str:
        start, stop = self._range
        return f"First change of each mode as {self.parameter} goes from {start:.6g} to {stop:.6g}"

    def _rows(self) -> list[tuple[object, ...]]:
        rows = [
            (k, self.mu[k], *((self.values[k], kind, self.frequencies[k]) if kind else [None] * 3))
            for k, kind in enumerate(self.kinds)
        ]
        return [("mode", "mu", self.parameter, "kind", "frequency"), *rows]


def critical_values(
    model: Model,
    domain: Domain,
    parameter: str,
    *,
    between: tuple[float, float],
    count: int = 20,
    state: Guess = None,
    order: int = 2,
    assembly: str | None = None,
) -> CriticalValues:
    """Return for each of the first ``count`` modes its own first change of stability, as in `threshold`."""
    refuse_forms(model, "A critical value for each mode")
    mu = spectrum(domain, count, order=order, assembly=assembly).values
    search, start, stop = threshold_search(model, domain, parameter, between, state, order, assembly)
    if not isinstance(search, ModalSearch):
        raise needs_decoupling("A critical value for each mode")
    try:
        search.relation(stop)
    except BranchEndError as lost:
        if lost.last == start:
            raise
        if abs(lost.last - stop) > AT_END * search.span:
            warn(f"The steady state ends at {search.parameter} = {lost.last:.8g}, and so does the search.")
        stop = lost.last
    if search.fold:
        warn(f"The search ends early, since {search.fold.reason}.")
    return CriticalValues(search, mu, start, stop)
