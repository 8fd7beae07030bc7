"""Short P1 runs of a chosen size, for the parts that measure growth rather than accuracy."""

from dataclasses import replace

from .problems import TURING, WAVES, WAVES_3D, Problem
from .settings import Adaptive

# The boxes keep their size, so a finer mesh makes diffusion stiffer.
SHORT_RUNS = {
    "mild, 2D": replace(WAVES, t_end=0.5),
    "mild, 3D": replace(WAVES_3D, t_end=0.5),
    "stiff, 2D": replace(TURING, t_end=5),
    "stiff, 3D": replace(TURING, t_end=5, dim=3),
}


def sized_setting(problem: Problem, unknowns: int) -> Adaptive:
    """Return the default scheme and tolerance, on the grid nearest to that many unknowns."""
    vertices = unknowns / len(problem.kinetics.fields)
    return Adaptive(cells=max(1, round(vertices ** (1 / problem.dim)) - 1), order=1, rtol=None)
