"""Extend an approximate inverse P⁻¹ of a sparse matrix S to S + A, where A is only applied.

While P⁻¹A is small the outer iteration takes care of A. A stiff nonlocal term makes it large, and then each
solve is a short GMRES iteration, so that the term does not limit the time step.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from .blocks import BlockMatrix
from .krylov import gmres_cycle

Solve = Callable[[NDArray, NDArray], None]

_MILD_GAIN = 0.35  # of P⁻¹A. With more, the outer iteration needs more steps than the inner one.
_SLIGHT_GAIN, _MOST_SKIPPED = 0.2, 5  # a gain grows at most with the step, so below this it can be foreseen
_TOLERANCE = 0.02  # of the inner iteration: about what the sparse factors leave
_LEAST_GAP = 0.01  # where A nearly cancels S, the residual understates the error by up to this factor
_MOST_ITERATIONS = 60  # a shorter step is cheaper than more
_FIRST_POWERS, _FRESH = 4, 0.01  # steps of the first estimate; the share of new noise in each later one


class AppliedPart:
    def __init__(self, matrix: BlockMatrix) -> None:
        self._matrix, self._random = matrix, np.random.default_rng(0)
        self._probe: NDArray | None = None
        self._measured = 0.0, 0.0, 0  # the last shift and gain that were measured, and the calls since
        self.gain = 0.0  # an estimate of the largest |eigenvalue| of P⁻¹A

    @property
    def is_stiff(self) -> bool:
        return self.gain > _MILD_GAIN

    def update(self, operator: LinearOperator, y: NDArray) -> None:
        sizes = np.abs(y).reshape(-1, self._matrix.width).max(axis=0)
        self._operator = operator
        self._units = np.tile(np.where(sizes > 0, sizes, sizes.max() or 1), self._matrix.pattern.nodes)

    def measure(self, solve: Solve, shift: float) -> None:
        """Go on with the power method. Two steps count, since A may lead from one field to another."""
        before, gain, skipped = self._measured
        if skipped < _MOST_SKIPPED and gain * before < _SLIGHT_GAIN * min(shift, before):
            self.gain, self._measured = gain * before / shift, (before, gain, skipped + 1)
            return
        noise = self._random.uniform(-1, 1.5, len(self._units)) / np.sqrt(len(self._units))
        probe, gains = noise if self._probe is None else self._probe + _FRESH * noise, []
        for _ in range(_FIRST_POWERS if self._probe is None else 2):
            solve(self._operator @ (probe * self._units), image := np.empty(len(probe)))
            gains.append(float(np.nan_to_num(np.linalg.norm(image / self._units), posinf=0)))
            probe = image / self._units / gains[-1] if gains[-1] else noise
        self._probe, self.gain = probe, float(np.sqrt(gains[-1] * gains[-2]))
        self._measured = shift, self.gain, 0

    def solve(self, solve: Solve, right: NDArray, out: NDArray) -> None:
        def scaled(residual: NDArray) -> NDArray:
            solve(residual, out)
            return out / self._units

        def product(z: NDArray) -> NDArray:
            rest = -(self._operator @ (x := z * self._units))
            self._matrix.subtract_product(rest, x, rest)
            return -scaled(rest)

        if np.isfinite(start := scaled(right)).all():
            tolerance = _TOLERANCE * np.clip(abs(1 - self.gain), _LEAST_GAP, 1) / max(1, self.gain)
            out[:] = self._units * gmres_cycle(product, start, tolerance, _MOST_ITERATIONS)[0]
