"""A process for each solver, so that none shares another's threads, imports or memory."""

import importlib
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any, Self

from .problems import Problem
from .settings import Adaptive, FixedStep
from .solution import Solution

_MODULES = {
    "femtaxis": "with_femtaxis",
    "NGSolve": "with_ngsolve",
    "scikit-fem": "with_skfem",
    "py-pde": "with_pypde",
    "FiPy": "with_fipy",
}
_THREAD_VARIABLES = (
    "FEMTAXIS_THREADS",
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_SPIN_SECONDS = 0.2  # idle BLAS threads spin for a while before they sleep


class Worker:
    """Solves problems with one package and a given number of threads, inside a ``with`` block."""

    def __init__(self, package: str, threads: int) -> None:
        self.package, self.threads = package, threads

    def __enter__(self) -> Self:
        # The libraries read these as they load, so the process must be born with them.
        saved = os.environ.copy()
        os.environ.update(thread_environment(self.threads))
        try:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._pool.submit(int).result()
        finally:
            os.environ.clear()
            os.environ.update(saved)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def call(self, function: Any, *arguments: Any) -> Any:
        result = self._pool.submit(function, *arguments).result()
        time.sleep(_SPIN_SECONDS if self.threads > 1 else 0)
        return result

    def solve(self, problem: Problem, setting: Adaptive | FixedStep) -> Solution:
        return self.call(_solve, self.package, problem, setting)

    def warm_up(self, problem: Problem, setting: Adaptive | FixedStep) -> None:
        """Load and compile all that ``solve`` needs, by a run that is long enough to reach all its code."""
        shorter = (
            setting._replace(steps=max(setting.steps // 20, 5)) if isinstance(setting, FixedStep) else setting
        )
        self.solve(replace(problem, t_end=problem.t_end / 20), shorter)


def thread_environment(threads: int) -> dict[str, str]:
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


def _solve(package: str, problem: Problem, setting: Adaptive | FixedStep) -> Solution:
    return importlib.import_module(f"{__package__}.solvers.{_MODULES[package]}").solve(problem, setting)
