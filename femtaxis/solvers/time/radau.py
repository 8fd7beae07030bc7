"""Steps of the Radau IIA method with four stages, of order 7 (Hairer and Wanner 1996).

The stages Y_i = y + Z_i of a step of length h solve Σ_j (A⁻¹)_ij M Z_j = h F(t + c_i h, Y_i), and the last is
the result. A step needs no history, so it can start at a switch, and the map over fixed steps is smooth in y.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

STAGES = 4
_NODES = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
_POWERS = np.arange(1, STAGES + 1)
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(_NODES[:, None] ** _POWERS)  # A⁻¹
WEIGHTS = np.linalg.inv(_SLOPES)[-1]  #: of the stages, in the mean over a step
_VALUES, _VECTORS = np.linalg.eig(_SLOPES)
_UPPER = _VALUES.imag > 0  # the others are their conjugates
_SHIFTS, _INTO, _BACK = _VALUES[_UPPER], np.linalg.inv(_VECTORS)[_UPPER], 2 * _VECTORS[:, _UPPER]
_HIGHEST = np.linalg.inv(legendre.legvander(2 * np.append(0, _NODES) - 1, STAGES))[-2:]
_NEXT = 120 ** (4 / 3) / 1680  # exp(z s) has the last two coefficients z³/120 and z⁴/1680
_SHORT_OF_END = 1e-11  # of a step: its last stage must not see a switch that follows it

STAGE_TOLERANCE, _STALLED = 1e-11, 1e-7  #: relative; the second where round-off stops all progress
_MOST_ITERATIONS = 40
# The contraction of an iteration above which it gets new factors: if there is room for them, and otherwise.
_GOOD, _FAIR = 0.02, 0.3
_HOPELESS = 0.6  # with new factors: the step is too long
_ROOM, _MOST_KEPT = 2e5, 1e6  # unknowns times sets of factors; in 2D a set takes 3 kB for each unknown

Solve = Callable[[NDArray], NDArray]


class Step(NamedTuple):
    start: float
    stop: float

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def times(self) -> NDArray:
        """Those of the stages."""
        return self.start + self.length * np.minimum(_NODES, 1 - _SHORT_OF_END)

    def split(self, count: int) -> list["Step"]:
        ends = np.linspace(self.start, self.stop, count + 1).tolist()
        return list(map(Step, ends, ends[1:]))


def highest_terms(start: NDArray, stages: NDArray) -> NDArray:
    """Return the last two Legendre coefficients of a step's polynomial."""
    return np.tensordot(_HIGHEST, np.concatenate([start[None], stages]), 1)


def roughness(third: Any, fourth: Any) -> Any:
    """Return the root of half a step's relative error, from the relative sizes of its `highest_terms`.

    The last alone would do, but it vanishes at an inflection.
    """
    return np.maximum(fourth, _NEXT * third ** (4 / 3))


def transfer_matrices(mass: NDArray, jacobians: NDArray, lengths: NDArray) -> NDArray:
    """Return the (..., steps, stages, n, n) matrices that take v to the stages of M v' = J(t) v.

    ``jacobians`` are dense, and have the same shape.
    """
    n = len(mass)
    storage = np.kron(_SLOPES, mass) / lengths[:, None, None]
    matrices = np.broadcast_to(storage, (*jacobians.shape[:-3], *storage.shape[1:])).copy()
    for i in range(STAGES):
        matrices[..., i * n : (i + 1) * n, i * n : (i + 1) * n] -= jacobians[..., i, :, :]
    right = np.broadcast_to(storage.reshape(-1, STAGES * n, STAGES, n).sum(axis=2), (*matrices.shape[:-1], n))
    return np.linalg.solve(matrices, right).reshape(jacobians.shape)


class Collocation:
    """Solves for stages by the simplified Newton method. Steps of one length share factors while they can."""

    def __init__(self, mass: Any) -> None:
        self._mass = mass
        self._own: dict[Step, list[Solve]] = {}
        self._by_length: dict[float, list[Solve]] = {}

    def stages(
        self, step: Step, y: NDArray, rates: Solve, factor: Callable[[NDArray, NDArray], list[Solve]],
        measure: Callable[[NDArray, NDArray], float], kept: Callable[[NDArray], Any] | None = None,
        tolerance: float = STAGE_TOLERANCE, guess: NDArray | None = None,
    ) -> NDArray | None:  # fmt: skip
        """Return the (stages, *y.shape) values, or None if the iteration fails.

        ``rates(stages)`` gives F at each, and ``factor(y, shifts)`` the solvers of J − shift·M in the middle
        of the step. ``measure(change, stages)`` is the relative size of a change, of which only the unknowns
        ``kept(residual)`` are applied. The iteration starts from y + ``guess``.
        """
        key, change = float(f"{step.length:.6g}"), np.zeros((STAGES, *y.shape)) if guess is None else guess
        solvers, is_new, before = self._own.get(step) or self._by_length.get(key), False, math.inf
        for _ in range(_MOST_ITERATIONS):
            if solvers is None:
                solvers, is_new = factor(y + np.tensordot(WEIGHTS, change, 1), _SHIFTS / step.length), True
                self._keep(step, key, solvers)
            storage = np.array([self._mass @ z for z in np.tensordot(_SLOPES / step.length, change, 1)])
            residual = rates(y + change) - storage
            if not residual.any():
                return y + change
            parts = [
                solve(part) for solve, part in zip(solvers, np.tensordot(_INTO, residual, 1), strict=True)
            ]
            update = -np.tensordot(_BACK, parts, 1).real * (kept(residual) if kept else 1)
            size = measure(update, y + change + update)
            contraction, before = size / before, size
            if size * (min(1, 2 * contraction) or 1) < tolerance or (contraction > _FAIR and size < _STALLED):
                return y + change + update
            if is_new and not contraction < _HOPELESS:
                return None
            change = change + update if contraction < 1 else np.zeros_like(change)
            has_room = step not in self._own and len(self._own) * len(y) < _ROOM
            if not is_new and not contraction <= (_GOOD if has_room else _FAIR):
                solvers, before = None, math.inf
        return None

    def _keep(self, step: Step, key: float, solvers: list[Solve]) -> None:
        if (len(self._own) + 1) * self._mass.shape[0] > _MOST_KEPT:
            self._own.clear()
            self._by_length.clear()
        self._own[step] = self._by_length[key] = solvers
