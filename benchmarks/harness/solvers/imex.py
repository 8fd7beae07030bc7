"""The peers' time stepping: semi-implicit BDF with a fixed step, so each matrix is factorised only once.

For M y' = -K y + N(y), a step solves (c M + K) y = M past + N(guess). The guess is extrapolated, and
c y - past is the backward difference.
"""

from collections.abc import Callable
from math import comb
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..settings import FixedStep

_START_STEPS = 3  # enough history for order four; five is unstable at any useful step
_PIECES = 4


class Split(Protocol):
    """A discretisation with implicit diffusion, and the rest explicit. Arrays are (fields, nodes)."""

    def load(self, past: NDArray, guess: NDArray) -> NDArray:
        """Return M past + N(guess)."""

    def solver(self, shift: float) -> Callable[[NDArray], NDArray]:
        """Return the inverse of shift M + K."""


def integrate(split: Split, y: NDArray, t_end: float, setting: FixedStep) -> NDArray:
    """Return y at ``t_end``. The first steps have no history, so they go in pieces at orders 1 and 2."""
    dt = t_end / setting.steps
    start = [y, *_march(split, [y], dt / _PIECES, 1)]
    start += _march(split, start, dt / _PIECES, _PIECES * _START_STEPS - 1, keep=True)
    history = start[::_PIECES][-setting.time_order :]
    return _march(split, history, dt, setting.steps - _START_STEPS)[-1]


def _march(split: Split, history: list[NDArray], dt: float, steps: int, keep: bool = False) -> list[NDArray]:
    """Step at the order ``len(history)``. Return every new state with ``keep``, and else only the last."""
    order, shape = len(history), history[0].shape
    lags = np.arange(order, 0, -1)
    extrapolation = np.array([(-1) ** (lag + 1) * comb(order, lag) for lag in lags])
    weights = np.array([extrapolation / lags / dt, extrapolation])
    solve = split.solver(float((1 / lags).sum() / dt))
    # The states stay in place in a ring, and the weights turn instead.
    ring = np.reshape(history, (order, -1))
    turns = [np.roll(weights, turn, axis=1) for turn in range(order)]
    states: list[NDArray] = []
    for step in range(steps):
        past, guess = (turns[step % order] @ ring).reshape(2, *shape)
        y = solve(split.load(past, guess))
        ring[step % order] = y.ravel()
        states = [*states, y.copy()] if keep else [y]
    return states
