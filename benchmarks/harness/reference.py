"""The exact answer that each solver is judged against."""

from collections.abc import Callable

from . import spectral
from .cache import cached
from .problems import Problem
from .settings import Adaptive, FixedStep
from .solution import Solution, pattern_error
from .worker import Worker

# Modes along a side, and steps, for an error of about 1e-5 of the pattern or less.
_SPECTRAL = {"waves": (64, 500), "turing": (80, 2000), "waves3d": (28, 400)}
_CONVERGED_RTOL = 1e-8
_CONVERGED_STEP_FACTOR = 3  # at order four this leaves 1/81 of the error

Judge = Callable[[Solution], float]


def judge(problem: Problem, worker: Worker, setting: Adaptive | FixedStep) -> Judge:
    """Return the error of a solution: on a mesh, against the worker's own scheme converged in time."""
    if problem.mesh is None:
        return box_judge(problem)
    if isinstance(setting, Adaptive):
        # Never kept on disk, since femtaxis may have changed since the last run.
        exact = worker.solve(problem, setting._replace(rtol=_CONVERGED_RTOL)).values
    else:
        finer = setting._replace(steps=_CONVERGED_STEP_FACTOR * setting.steps)
        (exact,) = cached(
            f"{problem.name}-{worker.package}",
            lambda: (worker.solve(problem, finer).values,),
            sources=["problems.py", "solvers/imex.py", "solvers/with_skfem.py"],
            inputs=(finer, *(array.tobytes() for array in problem.mesh)),
        )
    return lambda solution: pattern_error(solution.values, exact)


def box_judge(problem: Problem) -> Judge:
    resolution = _SPECTRAL[problem.name]
    (amplitudes,) = cached(
        problem.name,
        lambda: (spectral.solve(problem, *resolution),),
        sources=["problems.py", "spectral.py"],
        inputs=resolution,
    )
    return lambda found: pattern_error(
        found.values, spectral.evaluate(amplitudes, problem.side, found.points)
    )
