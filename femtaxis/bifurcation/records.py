"""What the tracing of a branch is given, and what it leaves behind."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.nonlinear.arclength import Point
from femtaxis.support.arguments import whole
from femtaxis.support.errors import FemtaxisError

MOST_POINTS = 400
#: Why a leg ended, and the same in words.
REASONS = {
    "range": "reached the end of the range",
    "loop": "closed into a loop",
    "bound": "left the bounds of the model",
    "hopf": "shrank onto a steady state",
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
        return self.step or (0.3 if periodic else 0.04)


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
    """A bifurcation between the samples ``after`` and ``after + 1`` of its leg."""

    kind: str
    point: Point
    frequency: float = 0.0
    multiplicity: int = 1
    modes: NDArray = field(default_factory=lambda: np.empty((0, 0)))  # (unknowns, multiplicity)
    exact: bool = True
    after: int = 0
    least_sizes: NDArray | float = 0.0  # those of its leg


@dataclass
class Leg:
    """The stretch of a branch that leads away from its start in one direction."""

    least_sizes: NDArray  # of the fields, for the norm
    side: int = 1
    origin: Point | None = None  # the bifurcation that it leaves
    samples: list[Sample] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    reason: str = "unfinished"
    detail: str = ""

    def anchors(self) -> list[tuple[Point, Sample | None]]:
        """Return the origin, the samples and the bifurcations, in order along the leg."""
        anchors: list[tuple[Point, Sample | None]] = [] if self.origin is None else [(self.origin, None)]
        for number, sample in enumerate(self.samples):
            anchors.append((sample.point, sample))
            anchors += [(event.point, None) for event in self.events if event.after == number]
        if self.origin is not None and self.reason == "loop":
            anchors.append((self.origin, None))
        return anchors
