"""Hold a population to a relative error wherever it is rare, since it may grow back from there.

An error far below a field's own scale is harmless, unless the population multiplies: after a bad season, in
the wake of an epidemic, or in a habitat that it has reached through a hostile gap. There the allowed error
is a multiple of rtol times the largest value among a node's neighbours. Two things bound the cost.

- Ahead of a front, values rise at a rate ρ far above the growth rate λ of a rare population. What is there
  now will be swamped by what is yet to arrive, so the allowed error has the further factor exp((ρ/λ)²/2).
- A step far shorter than the time scale of the kinetics is exact enough for them. The demand fades there, so
  that the mesh's own ripples in a low tail can never stall a run.
"""

import math
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.system import Discretization
from femtaxis.equations.cancellation import gross_size, without_cancellation
from femtaxis.equations.model import numbers_of
from femtaxis.equations.populations import can_multiply
from femtaxis.runtime.threads import Parallel
from femtaxis.solvers.time.tolerance import Tolerance

from .local_kinetics import LocalKinetics

LOW = 1e-4  # of a field's peak. Above it, the error that `Tolerance` allows is small enough.
_SLACK = 3.0  # on rtol. A minimum of 1e-20 then ends within about 0.3 %.
DEPTH = 1e-100  # of a node's own peak, while the conditions change
_DEPTH_AT_REST = 1e-30  # once they do not, to follow an extinction further only costs steps
_AT_REST = 1e-9  # of a field's size, in one step
_LEAST = 1e-135  # so that the square of a weight cannot overflow
_ROUND_OFF = 1e-14  # of a source's terms: some tens of roundings
_STEPS_BETWEEN_ESTIMATES, _SAMPLED_NODES = 8, 50  # of the rates, so that their eigenvalues cost little
_RIPPLE = 1e-3  # of a value: a neighbour so far below zero shows that the mesh does not resolve the tail
_ARRIVING, _SWAMPED = 3.0, 6.0  # the ρ/λ beyond which little is asked, and nothing
_LONGEST = 0.25  # λ h while a population arrives somewhere: it may start to multiply within the next step
_FIRST = 1e-3  # λ h of a first step
_WAIT = 1.5  # λ t for which a node is left alone after it was next to a negative value
_STIFFEST = 10.0  # times λ: a faster loss only marks land that nothing crosses
_SHORT = 0.03  # the step, in the kinetics' time scale, below which the demand fades as h⁶
_LEAST_DEMAND = 1e-9  # below this it is dropped, since the weight of a deep minimum would outlast any factor


class LowDensityControl:
    """``one_signed`` marks the components that are nowhere negative. ``times`` sample any forcing."""

    def __init__(
        self, system: Discretization, one_signed: NDArray, tolerance: Tolerance, times: list[float]
    ) -> None:
        self._system, self._tolerance, self._times = system, tolerance, times
        multiplies = can_multiply(system.form, numbers_of(system.model))
        self.followed: list[int] = np.flatnonzero(one_signed & multiplies).tolist()
        self._kinetics = LocalKinetics(system, self.followed)
        free = ~system.held.reshape(-1, system.width)
        self._free = {i: free[:, i] if system.held.any() else True for i in self.followed}
        self._is_forced = len(times) > 1
        self.is_active, self.longest_step = False, math.inf
        self._growth = self._fastest = 0.0  # λ and the fastest rate of either sign, the greatest so far
        self._bulk_rate = 0.0  # at which a whole field changes, through its walls too
        self._age, self._foreseen = 0, set[int]()
        self._gross: dict[int, NDArray] = {}
        self._weights, self._plain = np.zeros((2, system.size))
        # For each component, each node's peak and how long it has yet to wait.
        self._history = np.zeros((system.width, 2, system.pattern.nodes))

    def begin(self, t: float, y: NDArray) -> None:
        """Look at the kinetics anew, as they may have jumped."""
        self.is_active, self.longest_step, self._age = False, math.inf, 0
        if low := self._low_fields(y):
            self._estimate_rates(t, y, low)
        if low and self._growth:
            self.longest_step = _FIRST / self._growth

    def update(self, t: float, y: NDArray, change: NDArray, h: float, weights: NDArray) -> None:
        """Find the weights of low values. ``change`` is that of y over the last step, of length h."""
        tolerance, was_arriving = self._tolerance, self.longest_step < math.inf
        self.is_active, self.longest_step = False, math.inf
        if not (low := [i for i in self._low_fields(y) if tolerance.sizes[i] > 0]):
            self._age = 0
            return
        if self._age == 0:
            self._estimate_rates(t, y, low)
        self._age = (self._age + 1) % _STEPS_BETWEEN_ESTIMATES
        if not (self._growth or self._is_forced or self._system.width > 1):
            return  # a lone population that shrinks wherever it is rare, as under an Allee effect
        held, arriving = np.sum([self._weigh(i, y, change, h) for i in low], axis=0)
        if arriving and not was_arriving:
            self._age = 0
        if arriving:
            self.longest_step = _LONGEST / (self._growth + _LEAST)
        self.is_active = bool(held or (arriving and self._growth))
        if self.is_active:
            self._plain[:] = weights
            self._weights.reshape(-1, self._system.width)[:, np.setdiff1d(self.followed, low)] = 0
            self._bulk_rate = min(1.0, (tolerance.changes[low] / tolerance.sizes[low]).max()) / h

    def tighten(self, h: float, weights: NDArray) -> None:
        """Set the weights for a step of length h."""
        demand = min(1.0, h * self._pace() / _SHORT) ** 6
        np.multiply(self._weights, demand if demand > _LEAST_DEMAND else 0.0, out=weights)
        np.maximum(weights, self._plain, out=weights)

    def relax(self, y: NDArray, miss: NDArray, h: float) -> bool:
        """Let go of the values that a failed step missed by more than the kinetics explain, if there are any.

        The far tail of an implicit step grows with its length, so it can swamp a node that seemed at rest.
        """
        bound = max(_SWAMPED * self._pace() * h, _SHORT) ** 2
        swamped = (self._weights > self._plain) & (np.abs(miss) > bound * np.abs(y))
        self._weights[swamped] = 0
        self._history[:, 1][swamped.reshape(-1, self._system.width).T] = 2 * _WAIT
        return bool(swamped.any())

    def _pace(self) -> float:
        return max(min(self._fastest, _STIFFEST * self._growth or math.inf), self._bulk_rate)

    def _low_fields(self, y: NDArray) -> list[int]:
        width, levels = self._system.width, LOW * self._tolerance.peaks
        least = {i: y[i::width].min(where=free, initial=np.inf) for i, free in self._free.items()}
        return [i for i in least if least[i] < levels[i]]

    def _weigh(self, i: int, y: NDArray, change: NDArray, h: float) -> NDArray:
        """Return how many nodes of a field are held to a relative error, and at how many it is arriving."""
        tolerance, pattern = self._tolerance, self._system.pattern
        others_move = np.delete(tolerance.changes > _AT_REST * tolerance.sizes, i).any()
        return _weigh.summed(
            pattern.shares, 2, self._system.width, i, pattern.indptr, pattern.indices, y, change,
            LOW * tolerance.peaks[i], DEPTH if self._is_forced or others_move else _DEPTH_AT_REST,
            _SLACK * tolerance.rtol, tolerance.atol, self._growth * h, (self._growth or self._fastest) * h,
            _ROUND_OFF * h, self._gross[i], *self._history[i], self._weights,
        )  # fmt: skip

    def _estimate_rates(self, t: float, y: NDArray, low: list[int]) -> None:
        """Find the rates of the kinetics where a field is low, and the size of the terms of each source."""
        sampler, values = self._kinetics.sampler, y.reshape(-1, self._system.width)
        self._kinetics.set_state(t, y)
        self._gross = {i: np.nan_to_num(sampler.expression(size, t)) for i, size in self._gross_sizes.items()}
        nodes = np.flatnonzero((values[:, low] < LOW * self._tolerance.peaks[low]).any(axis=1))
        self._note_rates(t, nodes)
        # A bad season hides how fast a population can grow: when alone, or among the others at their peaks.
        for i in set(low) - self._foreseen:
            self._foreseen.add(i)
            for share in (0.0, 1.0)[: self._system.width]:
                state = share * self._tolerance.peaks
                state[i] = LOW**3 * self._tolerance.peaks[i]
                self._kinetics.sampler.set_flat_fields(state)
                for time in self._times:
                    self._note_rates(time, slice(None))

    def _note_rates(self, t: float, nodes: NDArray | slice) -> None:
        """Look at a few of the nodes, among them those at which each entry of the Jacobian is extreme."""
        entries = self._kinetics.entries(t, nodes)
        spread = np.arange(0, entries.shape[1], entries.shape[1] // _SAMPLED_NODES + 1)
        chosen = entries[:, np.concatenate([spread, entries.argmax(axis=1), entries.argmin(axis=1)])]
        rates = np.linalg.eigvals(self._kinetics.jacobians(chosen))
        self._growth = max(self._growth, float(rates.real.max()))
        self._fastest = max(self._fastest, float(np.abs(rates).max()))

    @cached_property
    def _gross_sizes(self) -> dict[int, sympy.Expr]:
        components, symbols = self._system.form.components, self._system.form.symbols
        return {i: gross_size(without_cancellation(components[i].source, symbols)) for i in self.followed}


@Parallel
def _weigh(
    start: int, stop: int, part: int, counts: NDArray, width: int, i: int, indptr: NDArray, indices: NDArray,
    y: NDArray, change: NDArray, level: float, depth: float, rtol: float, atol: float, growth: float,
    turnover: float, round_off: float, gross: NDArray, peaks: NDArray, waits: NDArray, weights: NDArray,
) -> None:  # fmt: skip
    """``growth`` is λ h, and ``turnover`` is h in the time scale of the kinetics."""
    held = arriving = 0
    for node in range(start, stop):
        own = node * width + i
        now, before, is_rippled, weights[own] = y[own], 0.0, False, 0.0
        peaks[node] = max(peaks[node], now)
        if now >= level:
            waits[node] = 0.0
            continue
        for entry in range(indptr[node], indptr[node + 1]):
            k = indices[entry] * width + i
            now, before = max(now, y[k]), max(before, y[k] - change[k])
            is_rippled |= min(y[k], y[k] - change[k]) < -_RIPPLE * y[own]
        if is_rippled or y[own] <= max(depth * peaks[node], _LEAST):
            waits[node] = max(waits[node], _WAIT * is_rippled)
            continue
        rise = max(math.log(now / max(before, _LEAST)) - rtol, 0.0)
        waits[node] = max(waits[node] - min(turnover, _WAIT / 4), _WAIT / 3 * (rise > _SWAMPED * growth))
        arriving += rise > (0.5 if waits[node] else _ARRIVING) * growth
        if waits[node] <= 0 and now < level:
            swamping = math.exp(0.5 * (rise / (growth + _LEAST)) ** 2)
            weights[own] = 1 / (atol + round_off * gross[node] + rtol * now * swamping)
            held += 1
    counts[part, 0], counts[part, 1] = held, arriving
