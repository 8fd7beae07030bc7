"""What the tracing of a curve is given, and what it leaves behind.

A point of a curve is x = (second parameter, first parameter, ω, state): the stepper's own parameter leads.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.family import SCALE
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.results.storage.comparison import Described
from femtaxis.solvers.nonlinear.arclength import Point

from ..records import Sample

SECOND, FIRST, FREQUENCY, HEAD = range(4)  #: places in x; the state begins at HEAD
_LEAST_SHARE = 0.3  # of its first size: no smaller a parameter or frequency is measured against
_STRIDE = 3  # times its size: the change of one of those that counts as much as the whole range
#: The kinds of curve, and what is on them.
CURVE_KINDS = {"fold": "folds", "hopf": "Hopf points", "branch": "branch points"}
#: The kinds of special point, with their label and their marker in a figure.
SPECIAL_KINDS = {
    "cusp": ("cusp", "^"),
    "bogdanov-takens": ("Bogdanov–Takens", "s"),
    "bautin": ("Bautin", "v"),
    "double-hopf": ("double Hopf", "D"),
    "turing-hopf": ("Turing–Hopf", "p"),
    "double-branch": ("double branch point", "o"),
}
#: Why an end of a curve is where it is, and the same in words.
ENDINGS = {
    "range": "reached the end of the range",
    "loop": "closed into a loop",
    "bogdanov-takens": "ended in a Bogdanov–Takens point",
    "asymptote": "ran off along an asymptote",
    "bound": "left the bounds of the model",
    "folded mesh": "stopped short of an invalid mesh",
    "imperfect": "lost its branch point",
    "max_points": "used up max_points",
    "no convergence": "stopped converging",
    "unfinished": "was interrupted",
}


@dataclass(frozen=True)
class CurveProblem:
    """``model`` and ``domain`` have the values of the starting point, but for a scale."""

    model: Model
    domain: Domain | None
    parameters: tuple[str, str]
    between: tuple[float, float]  #: of the second parameter
    kind: str
    start: NDArray  #: a guess of x, which gives the totals their levels
    reference: float  #: the size of the first parameter
    least_sizes: NDArray = field(default_factory=lambda: np.empty(0))  #: of the fields, in the norm
    order: int = 1
    assembly: str | None = None
    #: Without a domain: whether the critical mode is "uniform", at a "peak" in μ, or at a "limit" of μ.
    wave: str | None = None
    stands_for: Described | None = None  #: as in `BranchFamily`

    @property
    def span(self) -> float:
        return abs(self.between[1] - self.between[0])

    def magnitudes(self, x: NDArray) -> NDArray:
        """Return the sizes of both parameters, in the order of x, which do not vanish where they do."""
        least = (
            0.0 if self.between[0] * self.between[1] > 0 else 0.1 * self.span,
            0.0 if self.parameters[0] == SCALE else 0.1 * _LEAST_SHARE * self.reference,
        )
        return np.maximum(np.abs(x[:FREQUENCY]), least)

    def head_weights(self, x: NDArray) -> NDArray:
        """Return the weights of the parameters and the frequency in the norm."""
        least = 0.0 if self.parameters[0] == SCALE else _LEAST_SHARE * self.reference
        frequency = max(abs(x[FREQUENCY]), _LEAST_SHARE * self.start[FREQUENCY]) or 1.0
        return np.array([self.span, _STRIDE * max(abs(x[FIRST]), least), _STRIDE * frequency]) ** -2.0

    def place(self, x: NDArray) -> str:
        return f"{self.parameters[0]} = {x[FIRST]:.6g}, {self.parameters[1]} = {x[SECOND]:.6g}"


class Borders(NamedTuple):
    """Columns. The first of ``right`` and ``left`` is the curve's own mode, and the others are its copies."""

    right: NDArray
    left: NDArray
    neutral: NDArray  #: those that only turn or slide a pattern


@dataclass(frozen=True)
class CriticalPoint(Point):
    modes: Borders | None = None  #: None if the mode is a wave without a domain
    imperfection: float = 0.0  #: the force that holds a branch point together, as a share of the parameters

    @property
    def copies(self) -> int:
        """The number of modes that are critical together."""
        return self.modes.right.shape[1] if self.modes else 1


@dataclass
class CurveSample(Sample):
    """Its ``spectrum`` has the other modes only. A test changes its sign at the special point of its name."""

    point: CriticalPoint
    tests: dict[str, float] = field(default_factory=dict)
    mesh_error: float = 0.0  #: relative, of the own mode's wavenumber
    special: str | None = None  #: the kind, if this is a special point


@dataclass
class CurveSide:
    """The stretch of a curve that leads away from its start, which is the first sample, in one direction."""

    samples: list[CurveSample] = field(default_factory=list)
    reason: str = "unfinished"
    detail: str = ""

    def ending(self, problem: CurveProblem) -> str:
        return f"{ENDINGS[self.reason]} at {problem.place(self.samples[-1].point.x)}. {self.detail}".strip()


class Obstacle(NamedTuple):
    """What keeps a curve from going on: one of the `ENDINGS`, and a sentence."""

    reason: str
    detail: str
