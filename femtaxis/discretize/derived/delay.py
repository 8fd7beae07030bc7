"""A field as it was some time ago."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.time.history import History


@dataclass
class Delay:
    """Without a ``history`` the past is the present, as in a steady state."""

    column: int
    lag: float
    history: History | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)  #: a polynomial in time may overshoot them
    weight: float = 1.0  #: of the present in the last result: 0 unless the lag is shorter than the step

    def __call__(self, t: float, argument: NDArray) -> NDArray:
        if self.history is None or not self.lag:
            return argument
        known, self.weight = self.history.delayed(self.column, t, self.lag)
        return np.clip(known + self.apply(argument), *self.limits)

    def apply(self, change: NDArray) -> NDArray:
        return self.weight * change

    transposed = apply
