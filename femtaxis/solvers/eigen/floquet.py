"""Floquet multipliers of M v' = J(t) v, from the fifth-order backward differentiation formula.

The period map acts on the last five values of v, so it needs no start-up steps. It is never formed: each
product is one sweep through the sparse factors of all steps.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..linear.linearization import Linearization
from .block_krylov import ritz_pairs

DEPTH = 5
_NEWEST = 137 / 60
_HISTORY = np.array([1 / 5, -5 / 4, 10 / 3, -5, 5])  # the oldest first
_LEAST_COUNT, _SPARE = 5, 3  # multipliers to find, and stable ones beyond the unstable, which may cross next
_TOLERANCE = 1e-5  # of a residual; the time steps err by more
_BLOCK = 3  # vectors to start from, so that the double multipliers of a symmetric domain are found
_LEAST_PRODUCTS, _MOST_PRODUCTS = 4, 100  # diffusion leaves few large multipliers, so a dozen is usual
_SAME_SIZE = 1e-9  # relative: two multipliers of a pair differ in size by round-off


class PeriodMap:
    """``along`` gives J at the end of each equal ``step``. ``scales`` make the unknowns' sizes alike."""

    def __init__(self, along: Iterable[Linearization], step: float, scales: NDArray) -> None:
        self._scales, self._factors = np.tile(scales, DEPTH)[:, None], []
        for linear in along:
            self._factors.append(linear.factor(_NEWEST / step, 1 / scales))
        self._load = -linear.mass / step

    def __call__(self, histories: NDArray) -> NDArray:
        """Carry scaled columns of five values, the oldest first, through one period."""
        values = (histories / self._scales).reshape(DEPTH, -1, histories.shape[1])
        for _ in self._sweep(values):
            pass
        return np.roll(values, -len(self._factors), axis=0).reshape(histories.shape) * self._scales

    def path(self, history: NDArray) -> NDArray:
        """Return v, unscaled, at the end of each step from one scaled history."""
        values = (history / self._scales[:, 0]).reshape(DEPTH, -1, 1)
        return np.array([newest[:, 0].copy() for newest in self._sweep(values)])

    def _sweep(self, values: NDArray) -> Iterator[NDArray]:
        """Yield the newest value of each step, which takes the place of the oldest in ``values``."""
        for number, factors in enumerate(self._factors):
            known = _HISTORY[(np.arange(DEPTH) - number) % DEPTH] @ values.reshape(DEPTH, -1)
            values[number % DEPTH] = factors.solve(self._load @ known.reshape(values.shape[1:]))
            yield values[number % DEPTH]

    def trivial(self, velocity: NDArray) -> tuple[float, float]:
        """Return the multiplier of the history of y', which should be 1, and the error of the map on it."""
        unit = self._unit(velocity)
        image = self(unit)
        return float(np.vdot(unit, image)), float(np.linalg.norm(image - unit))

    def others(
        self, velocity: NDArray, totals: NDArray, neutral: Iterable[NDArray] = ()
    ) -> tuple[NDArray, NDArray] | None:
        """Return the largest multipliers but those of y' and the totals, with vectors, if they converge.

        Those of the ``neutral`` histories are left out too. A period clears these of any ripple.
        """
        rows = np.kron(np.eye(DEPTH), totals) / self._scales.T
        known = np.linalg.qr(
            np.hstack([self._unit(velocity), *(self(self._unit(each)) for each in neutral), rows.T])
        )[0]

        def deflated(vectors: NDArray) -> NDArray:
            images = self(vectors - known @ (known.T @ vectors))
            return images - known @ (known.T @ images)

        noise = np.random.default_rng(0).standard_normal((len(known) // DEPTH, _BLOCK))
        for ritz in ritz_pairs(
            deflated, deflated(np.tile(noise, (DEPTH, 1))), _LEAST_PRODUCTS, _MOST_PRODUCTS
        ):
            order = np.argsort(-np.abs(ritz.values), kind="stable")
            sizes = np.abs(ritz.values[order])
            wanted = min(len(sizes), max(_LEAST_COUNT, int(np.count_nonzero(sizes > 1)) + _SPARE))
            count = np.count_nonzero(sizes >= sizes[wanted - 1] * (1 - _SAME_SIZE))
            if (ritz.residuals[order[:count]] < _TOLERANCE * np.maximum(1, sizes[:count])).all():
                return ritz.values[order[:count]], ritz.vectors(order[:count])
        return None

    def _unit(self, history: NDArray) -> NDArray:
        scaled = history.reshape(-1, 1) * self._scales
        return scaled / np.linalg.norm(scaled)
