"""Changes of stability of a constant state whose modes decouple, along a parameter that deforms the domain.

The dispersion relation stays as it is, and with it the bands of μ that grow. The eigenvalues of the Laplacian
move, and cross each other. Counted in ascending order they are continuous, so none can pass through a band
between two samples unseen: it would be on the wrong side of an edge at the second.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.family import setting
from femtaxis.domains.domain import Domain
from femtaxis.equations.dispersion import DispersionRelation
from femtaxis.equations.model import Model

from .accuracy import improved_eigenvalue, rayleigh_quotient
from .base_state import BaseState
from .decoupled import ModalSearch
from .laplacian import Laplacian, laplacian_of
from .marginal import MarginalState
from .modes import mode_at, uniform_mode
from .scan import first_costly_crossing, first_zero, samples
from .search import JUST_INSIDE, StabilityChange

_TOLERANCE = 1e-10  # of a threshold, relative: a little above the round-off of an eigenvalue
_SAMPLES = 12, 3, 2  # evenly spaced, and to each of so many decades towards zero
_DIFFERENCE = 1e-5  # of the range, for the slope of an eigenvalue
_KEPT = 4  # Laplacians: a bracket, its zero and a neighbour


class _Edge(NamedTuple):
    """The eigenvalue ``number`` is watched for rising above ``mu`` if ``sign`` is 1, or falling below it."""

    number: int
    mu: float
    sign: int


class DeformingSearch(ModalSearch):
    """``laplacian`` is that of the value that was last asked about."""

    def __init__(
        self,
        model: Model,
        domain: Domain,
        order: int,
        parameter: str,
        span: float,
        origin: float,
        base: BaseState,
        is_default: bool,
    ) -> None:
        super().__init__(model, domain, order, parameter, span, origin, base, is_default)
        self._relation = super().relation(origin)
        self._at = lru_cache(maxsize=_KEPT)(partial(_laplacian_at, model, domain, order, parameter))
        self._searched: list[float] = []
        self._lowest: dict[float, NDArray] = {}

    def relation(self, value: float) -> DispersionRelation:
        return self._relation

    def is_stable(self, value: float) -> bool:
        self.laplacian = self._at(value)
        return super().is_stable(value)

    def mode_changes(self, mu: NDArray, start: float, stop: float) -> list[StabilityChange | None]:
        """Mode k is the k-th in ascending order at each value, whichever shape it has there."""

        def eigenvalue(value: float, edge: _Edge) -> float:
            if value not in self._lowest:
                self._lowest[value] = self._at(value).lowest(len(mu))[0]
            return float(self._lowest[value][edge.number])

        def edges(index: int) -> list[_Edge]:
            own = eigenvalue(start, _Edge(index, 0, 0))
            every = [edge for band in self._relation.bands for edge in band if 0 < edge < math.inf]
            below, above = [edge for edge in every if edge < own], [edge for edge in every if edge >= own]
            return [_Edge(index, edge, -1) for edge in below[-1:]] + [
                _Edge(index, edge, 1) for edge in above[:1]
            ]

        return [self._crossing(edges(k) if mu[k] else [], start, stop, eigenvalue) for k in range(len(mu))]

    def mode_index(self, change: StabilityChange) -> int | None:
        return super().mode_index(change._replace(mu=self._move_to(change)))

    def marginal(self, change: StabilityChange) -> MarginalState:
        return super().marginal(change._replace(mu=self._move_to(change)))

    def error(self, change: StabilityChange) -> float:
        """Return how far the parameter must move to undo the error of the critical eigenvalue."""
        value, mu, laplacian = change.value, self._move_to(change), self._at(change.value)
        mode = laplacian.mode(mu)
        # The Rayleigh quotient is stationary, so the same nodal values give the slope, at a crossing too.
        step = math.copysign(_DIFFERENCE * self.span, sum(self.problem[-1]) / 2 - value)
        slope = (
            rayleigh_quotient(self._at(value + step).space, mode) - rayleigh_quotient(laplacian.space, mode)
        ) / step
        shift = improved_eigenvalue(laplacian.space, mu, mode) - mu
        return abs(shift / slope) + _TOLERANCE * max(abs(value), self.span) if slope else math.inf

    def check_resolution(self, value: float) -> bool:
        """The cells may be largest at either end of the way that was searched."""
        for each in dict.fromkeys([value, *self._searched]):
            self.laplacian = self._at(each)
            if super().check_resolution(each):
                return True
        return False

    def first_change(self, start: float, stop: float) -> StabilityChange | None:
        change = super().first_change(start, stop)
        self._searched = self._searched or [start, change.value if change else stop]
        return change

    def _first_change(self, start: float, stop: float) -> StabilityChange | None:
        heading = math.copysign(1, stop - start)
        if self.is_stable(start):
            return self._recording(self._crossing([*self._entrances(start)], start, stop, self._eigenvalue))
        if uniform_mode(self._relation).net_growth > 0:
            return None
        # Follow a growing mode until it decays, then any that grows there: no stable gap is skipped.
        change = None
        while exits := self._exits(start):
            if (stop - start) * heading <= 0 or not (
                change := self._crossing(exits, start, stop, self._eigenvalue)
            ):
                return None
            start = change.value + heading * JUST_INSIDE * self.span  # clear of the round-off at the edge
        return self._recording(change) if change and self.is_stable(start) else None

    def _move_to(self, change: StabilityChange) -> float:
        """Take the Laplacian at a change, and return its own copy of the critical eigenvalue."""
        self.laplacian = laplacian = self._at(change.value)
        laplacian.explore(change.mu or 0.0)
        return float(laplacian.values[np.abs(laplacian.values - change.mu).argmin()])

    def _recording(self, change: StabilityChange | None) -> StabilityChange | None:
        self._largest_mu = max(self._largest_mu, change.mu or 0 if change else 0)
        return change

    def _counts(self, value: float) -> Iterator[tuple[float, float, int, int]]:
        """Yield each band's edges, and how many eigenvalues lie below each."""
        laplacian = self._at(value)
        for low, high in self._relation.bands:
            yield (
                low,
                high,
                laplacian.count_below(low) if low else laplacian.zeros,
                laplacian.count_below(high),
            )

    def _entrances(self, value: float) -> Iterator[_Edge]:
        """Yield the neighbours of each band, while all are empty."""
        laplacian = self._at(value)
        for low, high, count, _ in self._counts(value):
            if count > laplacian.zeros:
                yield _Edge(count - 1, low, 1)
            if count < laplacian.size:
                yield _Edge(count, high, -1)

    def _exits(self, value: float) -> list[_Edge]:
        """Return the ways out of its band for the mode that is deepest within one, if any grows."""
        for low, high, first, last in self._counts(value):
            if last > first and high < math.inf:
                index = (first + last - 1) // 2 if low else first
                return [_Edge(index, high, 1)] + [_Edge(index, low, -1)] * bool(low)
        return []

    def _eigenvalue(self, value: float, edge: _Edge) -> float:
        return self._at(value).numbered(edge.number, edge.mu)

    def _crossing(
        self, edges: list[_Edge], start: float, stop: float, eigenvalue: Callable[[float, _Edge], float]
    ) -> StabilityChange | None:
        """Return where the first of some eigenvalues passes its edge."""

        @cache
        def gaps(value: float) -> NDArray:
            self.on_value(value)
            return np.array([edge.sign * math.log(eigenvalue(value, edge) / edge.mu) for edge in edges])

        def ranked(value: float) -> NDArray:
            return np.sort(gaps(value))[::-1]

        if not edges:
            return None
        edges = sorted(edges, reverse=True)  # the search for the highest finds the others too
        zero, exact = partial(first_zero, lambda value: gaps(value).max()), np.zeros(len(edges))
        value = first_costly_crossing(
            ranked, lambda _: exact, zero, samples(start, stop, *_SAMPLES), _TOLERANCE
        )
        if value is None:
            return None
        mu = eigenvalue(value, edges[gaps(value).argmax()])
        return StabilityChange(value, mode_at(self._relation, mu, True).eigenvalue, mu, True)


def _laplacian_at(model: Model, domain: Domain, order: int, parameter: str, value: float) -> Laplacian:
    return laplacian_of(setting(model, domain, parameter, value)[1], order)
