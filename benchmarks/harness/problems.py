"""The four problems, as plain arithmetic that every package can apply to its own kind of array."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray


class Mesh(NamedTuple):
    points: NDArray
    cells: NDArray


@dataclass(frozen=True)
class Kinetics:
    """f_t = d lap(f) + reaction for each field f, plus div(mobility(last) grad(first)) for the last one."""

    fields: str
    diffusion: tuple[float, ...]
    reactions: Callable[..., Sequence[Any]]
    mobility: Callable[[Any], Any]


@dataclass(frozen=True)
class Problem:
    """Kinetics behind no-flux walls, on a square or cube with a corner at the origin, or else on a mesh."""

    name: str
    kinetics: Kinetics
    initial: Callable[..., Sequence[Any]]  # of the package's cosine, and the coordinates
    t_end: float
    dim: int
    side: float | None = None
    mesh: Mesh | None = None


def _stage_reactions(u: Any, v: Any, w: Any) -> Sequence[Any]:
    return 0.7 * v - 1.2 * u, 3 * u * w - v, w * (2 - w - 0.5 * v - u)


def _stage_mobility(w: Any) -> Any:
    return w * (60 - 6 * w)


def _stage_ripple(cos: Callable, x: Any, y: Any, z: Any = None) -> Sequence[Any]:
    second = cos(0.3 * x) * cos(0.5 * y) if z is None else cos(0.4 * x) * cos(0.2 * y) * cos(0.4 * z)
    return 10 / 13 + 0.02 * (cos(0.6 * x) * cos(0.2 * y) + second), 120 / 91, 4 / 7


def _holling_reactions(u: Any, v: Any) -> Sequence[Any]:
    eaten = u * v / (0.3 + v)
    return eaten - u * (0.2 + 0.5 * u), v * (1 - v) - eaten


def _holling_mobility(v: Any) -> Any:
    return 200 * v


def _holling_ripple(cos: Callable, x: Any, y: Any, z: Any = None) -> Sequence[Any]:
    depth = 1 if z is None else cos(0.1 * z)
    return 0.4, 0.2 + 0.02 * (cos(0.15 * x) * cos(0.05 * y) + cos(0.1 * x) * cos(0.1 * y) * depth)


_STAGE = Kinetics("uvw", (1, 1, 1), _stage_reactions, _stage_mobility)
_HOLLING = Kinetics("uv", (400, 1), _holling_reactions, _holling_mobility)

WAVES = Problem("waves", _STAGE, _stage_ripple, t_end=10, dim=2, side=10 * math.pi)
TURING = Problem("turing", _HOLLING, _holling_ripple, t_end=200, dim=2, side=20 * math.pi)
WAVES_3D = Problem("waves3d", _STAGE, _stage_ripple, t_end=10, dim=3, side=5 * math.pi)
BOXES = {problem.name: problem for problem in (WAVES, TURING, WAVES_3D)}
NAMES = (*BOXES, "lake")


def lake(mesh: Mesh) -> Problem:
    return Problem("lake", _STAGE, _stage_ripple, t_end=20, dim=mesh.points.shape[1], mesh=mesh)
