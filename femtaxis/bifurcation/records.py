"""What the tracing of a branch is given, and what it leaves behind."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.nonlinear.arclength import Point
from femtaxis.support.arguments import whole
from femtaxis.support.errors import FemtaxisError

from .family import BranchFamily

MOST_POINTS = 400
# The longest steps by default, as shares of the range. An orbit costs as much as dozens of steady states.
_STEADY_STEP, _ORBIT_STEP = 0.04, 0.3
#: Why a side ended, and the same in words.
REASONS = {
    "range": "reached the end of the range",
    "loop": "closed into a loop",
    "bound": "left the bounds of the model",
    "hopf": "shrank onto a steady state",
    "folded mesh": "stopped short of an invalid mesh",
    "period-halving": "merged with the orbit of half its period",
    "max_points": "used up max_points",
    "no convergence": "stopped converging",
    "unfinished": "was interrupted",
}


@dataclass(frozen=True)
class Options:
    step: float | None = None
    max_points: int = MOST_POINTS

    def __post_init__(self) -> None:
        if self.step is not None and not (isinstance(self.step, Real) and 1e-6 <= self.step <= 1):
            raise FemtaxisError(f"step is a share of the range, from 1e-6 to 1, not {self.step!r:.60}.")
        whole(self.max_points, "max_points", 1)

    def longest(self, periodic: bool) -> float:
        return self.step or (_ORBIT_STEP if periodic else _STEADY_STEP)


@dataclass
class PointSpectrum:
    """The leading eigenvalues of a state, or the multipliers of an orbit (the trivial one first)."""

    values: NDArray
    unstable: int
    noise: float = 0.0  # a growth rate below this is zero
    vectors: NDArray | None = None  # kept only while they are needed to follow the values
    is_ranked: bool = False  # whether a current makes the vectors so alike that only rank tells them apart


@dataclass
class Sample:
    point: Point
    spectrum: PointSpectrum
    is_steep: bool = False  # whether its fastest growing mode is finer than the mesh


@dataclass
class Event:
    """A bifurcation between the samples ``after`` and ``after + 1`` of its side."""

    kind: str
    point: Point
    frequency: float = 0.0
    multiplicity: int = 1
    modes: NDArray = field(default_factory=lambda: np.empty((0, 0)))  # (unknowns, multiplicity)
    exact: bool = True
    after: int = 0
    least_sizes: NDArray | float = 0.0  # those of its side


@dataclass
class Side:
    """The stretch of a branch that leads away from its start in one direction."""

    least_sizes: NDArray  # of the fields, for the norm
    sign: int = 1
    origin: Point | None = None  # the bifurcation that it leaves
    samples: list[Sample] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    reason: str = "unfinished"
    detail: str = ""

    def in_order(self) -> list[tuple[Point, Sample | None]]:
        """Return the origin, the samples and the bifurcations, in order along the side."""
        points: list[tuple[Point, Sample | None]] = [] if self.origin is None else [(self.origin, None)]
        for number, sample in enumerate(self.samples):
            points.append((sample.point, sample))
            points += [(event.point, None) for event in self.events if event.after == number]
        if self.origin is not None and self.reason == "loop":
            points.append((self.origin, None))
        return points


@dataclass
class BranchData:
    """All that a `Branch` holds, in the solver's vectors x = (p, y)."""

    family: BranchFamily
    sides: list[Side]
    options: Options

    @property
    def samples(self) -> list[Sample]:
        return [sample for side in self.sides for sample in side.samples]

    @property
    def periodic(self) -> bool:
        return any(self.family.is_orbit(sample.point.x) for sample in self.samples)


#: The sides to trace, each with its first point unless it has samples already or cannot start.
Starts = list[tuple[Side, Point | None]]
