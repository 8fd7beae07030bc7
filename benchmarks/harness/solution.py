"""What a solver hands back, and the one measure of its error."""

import time
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .problems import Problem

TARGET_ERROR = 1e-3


class Stopwatch:
    """The wall-clock and processor seconds of a ``with`` block."""

    def __enter__(self) -> Self:
        self._start = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *_: object) -> None:
        self.wall, self.cpu = time.perf_counter() - self._start[0], time.process_time() - self._start[1]


@dataclass(frozen=True)
class Solution:
    """The final ``values`` (fields, n) at ``points`` (n, dim), and what they cost."""

    points: NDArray
    values: NDArray
    time: Stopwatch
    unknowns: int
    steps: int


def sample_points(problem: Problem) -> NDArray:
    """Return fixed random points of a box, which favour no mesh."""
    fractions = np.random.default_rng(0).random((1500, problem.dim))
    return problem.side * (0.001 + 0.998 * fractions)


def pattern_error(values: NDArray, exact: NDArray) -> float:
    """Return the error relative to the pattern: the fields less their means, which are much larger."""
    pattern = exact - exact.mean(axis=1, keepdims=True)
    return float(np.linalg.norm(values - exact) / np.linalg.norm(pattern))


def initial_values(problem: Problem, coordinates: NDArray) -> NDArray:
    """Return (fields, ...) values at (dim, ...) coordinates."""
    return np.array(np.broadcast_arrays(*problem.initial(np.cos, *coordinates)))
