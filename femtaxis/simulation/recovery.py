"""Warn when a population comes closer to a state of rest than can be followed, and then leaves it again.

Its distance from 0 is followed down to 1e-100 of its peak. That from another state of rest, such as 1 − u
under u (1 − u), is lost in the error allowed for u itself. Where a distance has sunk out of reach, its
logarithm is carried on with the local growth rate, ∫ λ dt. A return matters once that integral would undo
the fall, unless movement has refilled the place before, or drains it faster than it grows.
"""

from functools import lru_cache

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.system import Discretization
from femtaxis.equations.form import Form
from femtaxis.equations.model import numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import ONE
from femtaxis.solvers.linear.direct import Factors, SingularError
from femtaxis.support.errors import warn

from .local_kinetics import LocalKinetics
from .low_density import DEPTH, LOW

_STEPS_BETWEEN_CHECKS = 16  # while nothing has sunk, so that the checks cost little
_LONG_STEP = 1e-3  # of the run: after such a step there is always a check
_LONGER = 20  # times that near 0, since a fall to `DEPTH` takes far longer than one toward another state
_MARGIN = 100  # a distance from another state is lost this far above the error allowed, or below `LOW`
_UNDERSHOOT = 1e-3  # of the largest z in `_is_drained`: a mesh may give so much below zero
_EARLY = 0.8  # of the growth that undoes the fall: from there on, a return may have grown out of errors


class RecoveryMonitor:
    """Follows the ``populations`` near 0, and any field near the other values at which its source vanishes.

    ``resolution`` is the least error allowed in a field, relative to its size.
    """

    def __init__(
        self, system: Discretization, populations: list[int], resolution: float, y: NDArray, span: float
    ) -> None:
        numbers = numbers_of(system.model)
        rests = {(i, float(compute(level, numbers))) for i, level in _states_of_rest(system.form)}
        # Each of these columns is a component, and the value from which its distance is taken.
        columns = [(i, 0.0) for i in populations] + sorted(rest for rest in rests if rest[1])
        self._fields, self._levels = [i for i, _ in columns], np.array([level for _, level in columns])
        self._system, self._steps = system, 0
        self._long_step = _LONG_STEP * span * (1 if self._levels.any() else _LONGER)
        kept = sorted(set(self._fields))
        self._kinetics, self._rows = LocalKinetics(system, kept), np.searchsorted(kept, self._fields)
        self._depths = np.where(self._levels, min(_MARGIN * resolution, LOW / _MARGIN), DEPTH)
        self._peaks = self._distances(y)
        self._is_sunk, self._has_sunk = np.zeros(self._peaks.shape, dtype=bool), False
        # ∫ λ dt since a distance sank, and since it was least.
        self._balance, self._regained = np.zeros((2, *self._peaks.shape))
        self._is_done = not columns

    def check(self, t: float, y: NDArray, h: float) -> None:
        """Look at the result of a step of length h."""
        self._steps += 1
        is_due = self._has_sunk or h > self._long_step or self._steps % _STEPS_BETWEEN_CHECKS == 0
        if self._is_done or not is_due:
            return
        distances = self._distances(y)
        np.maximum(self._peaks, distances, out=self._peaks)
        scales = np.where(self._levels[:, None], np.abs(self._levels[:, None]), self._peaks)
        is_deep = distances < self._depths[:, None] * scales
        if not (self._has_sunk or is_deep.any()):
            return
        is_deep &= self._peaks > LOW * scales.max(axis=1, keepdims=True)  # no one was ever ahead of a front
        rates = self._rates(t - h / 2, y, self._is_sunk | is_deep)
        self._balance = self._is_sunk * (self._balance + h * rates)
        self._regained = self._is_sunk * np.maximum(self._regained + h * rates, 0)
        falls, is_back = np.log(LOW / self._depths)[:, None], distances > LOW * scales
        returns = self._balance > falls
        if returns.any() and self._is_drained(t, y):
            self._is_sunk[:] = False
        else:
            returns |= self._leaders(distances, is_back & (self._regained > _EARLY * falls))
            if returns.any():
                self._warn(t, int(returns.any(axis=1).argmax()))
        self._is_sunk = (self._is_sunk & ~is_back) | (is_deep & (rates < 0))
        self._has_sunk = bool(self._is_sunk.any())

    def _distances(self, y: NDArray) -> NDArray:
        return np.abs(y.reshape(-1, self._system.width).T[self._fields] - self._levels[:, None])

    def _rates(self, t: float, y: NDArray, chosen: NDArray) -> NDArray:
        """Return λ for the ``chosen`` (columns, nodes). Stages that are all near 0 grow together."""
        rates, kinetics = np.zeros(chosen.shape), self._kinetics
        if not len(nodes := np.flatnonzero(chosen.any(axis=0))):
            return rates
        kinetics.set_state(t, y)
        jacobians = kinetics.jacobians(kinetics.entries(t, nodes))[:, self._rows][:, :, self._rows]
        found = jacobians.diagonal(axis1=1, axis2=2).copy()
        stages = chosen[:, nodes].T & (self._levels == 0)
        for together in np.unique(stages[stages.sum(axis=1) > 1], axis=0):
            alike = np.flatnonzero((stages == together).all(axis=1))
            blocks = jacobians[np.ix_(alike, together, together)]
            found[np.ix_(alike, together)] = np.linalg.eigvals(blocks).real.max(axis=1, keepdims=True)
        rates[:, nodes] = found.T
        return rates

    def _leaders(self, distances: NDArray, chosen: NDArray) -> NDArray:
        """Keep those of the ``chosen`` that no neighbour is ahead of, and so no front has reached."""
        if not chosen.any():
            return chosen
        pattern = self._system.pattern
        around = np.maximum.reduceat(distances[:, pattern.indices], pattern.indptr[:-1].astype(int), axis=1)
        return chosen & (distances >= around)

    def _is_drained(self, t: float, y: NDArray) -> bool:
        """Tell whether what has sunk decays once movement counts. Then −J z = 1 has a solution z > 0."""
        system = self._system
        chosen = np.tile([c.elliptic for c in system.form.components], (system.pattern.nodes, 1))
        for i, is_sunk in zip(self._fields, self._is_sunk, strict=True):
            chosen[:, i] |= is_sunk
        unknowns = np.flatnonzero(chosen.ravel() & ~system.held)
        loss, masses = -system.jacobian(t, y).tocsr()[unknowns][:, unknowns], system.mass.diagonal()[unknowns]
        try:
            z = Factors(loss).solve(masses)[masses > 0]
        except SingularError:
            return False
        return bool(z.min(initial=0) >= -_UNDERSHOOT * z.max(initial=0))

    def _warn(self, t: float, column: int) -> None:
        self._is_done = True
        field, level = self._system.form.components[self._fields[column]].field, self._levels[column]
        if level:
            warn(
                f"{field} came within {self._depths[column] * abs(level):.0e} of {level:g}, where the "
                f"difference is no longer followed, and by t = {t:.4g} that has grown again. Its departure "
                f"may be missed or mistimed. Write the equation for {level:g} - {field} instead."
            )
        else:
            warn(
                f"{field} fell below {DEPTH:g} of its peak, where it is no longer followed, and by t = "
                f"{t:.4g} it can have grown back. Its return may be missed or mistimed. Add a small "
                "immigration, or write the equation for its logarithm."
            )


@lru_cache(maxsize=128)
def _states_of_rest(form: Form) -> tuple[tuple[int, sympy.Expr], ...]:
    """Return each component with those of 1, its bounds and the parameters at which its source is 0."""
    found = []
    for i, c in enumerate(form.components):
        if not c.elliptic and c.source.has(c.symbol):
            levels = {ONE, c.upper or ONE, c.lower or ONE, *c.source.free_symbols.intersection(form.numbers)}
            found += [(i, level) for level in levels if _vanishes(c.source, c.symbol, level)]
    return tuple(found)


def _vanishes(source: sympy.Expr, field: sympy.Symbol, level: sympy.Expr) -> bool:
    try:
        return bool(source.xreplace({field: level}) == 0)
    except TypeError:  # a comparison with 1/0
        return False
