"""The search along a parameter for the places where one steady state changes its stability."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from femtaxis.support.errors import FoldedMeshError

from .marginal import MarginalState
from .natural_continuation import BranchEndError

AT_END = 1e-5  # of the range: a state that ends so near its end has covered it
JUST_INSIDE = 1e-7  # of the range: so near its start is as good as at the start
_APPROACH, _VANISHED = (
    0.2,
    0.05,
)  # an eigenvalue vanishes if, over the last fifth of the way, it falls 20-fold


class StabilityChange(NamedTuple):
    """At ``value`` the ``eigenvalue`` crosses the imaginary axis."""

    value: float
    eigenvalue: complex
    mu: float | None = None  # on the domain as it was given, not scaled
    is_discrete: bool = False  # whether mu is one of the domain's computed eigenvalues
    is_end: bool = False  # whether the state itself ends here

    @property
    def frequency(self) -> float:
        return abs(self.eigenvalue.imag)

    @property
    def kind(self) -> str:
        return "hopf" if self.frequency else "steady"


class ThresholdSearch(ABC):
    """What the search by modes and that by the whole operator share. ``span`` is the length of the range."""

    #: The model, domain, order, assembly, parameter and range, as `MarginalState` takes them.
    problem: tuple[Any, Any, int, str, str, tuple[float, float]]
    is_default = False  #: whether the user left the choice of the state to the search

    fold: FoldedMeshError | None = None  #: what has cut the range short

    def __init__(self, parameter: str, span: float) -> None:
        self.parameter, self.span = parameter, span
        self.on_value: Callable[[float], None] = lambda value: None  #: told of each value that is sampled

    @abstractmethod
    def is_stable(self, value: float) -> bool:
        """Tell whether nothing grows. An ill-posed model is an error."""

    @abstractmethod
    def error(self, change: StabilityChange) -> float:
        """Return an estimate of the distance from a change to that of the exact equations and domain."""

    @abstractmethod
    def check_resolution(self, value: float) -> bool:
        """Warn if the mesh is too coarse for the modes that mattered up to here, and tell whether it is."""

    @abstractmethod
    def check_slopes(self, value: float) -> None:
        """Report a state on a kink at which there is no linearisation."""

    @abstractmethod
    def marginal(self, change: StabilityChange) -> MarginalState | str:
        """Return what later analyses need of a change, or the reason why they cannot have it."""

    @abstractmethod
    def _first_change(self, start: float, stop: float) -> StabilityChange | None:
        """Return the first change. This raises `BranchEndError` if the state ends before one is found."""

    @abstractmethod
    def _slowest(self, value: float) -> StabilityChange:
        """Return the eigenvalue that vanishes where the state meets another."""

    def kind(self, change: StabilityChange) -> str:
        return change.kind

    def mode_index(self, change: StabilityChange) -> int | None:
        """Return the place of the critical mode in the spectrum of the Laplacian, if it has one."""
        return None

    def first_change(self, start: float, stop: float) -> StabilityChange | None:
        try:
            return self._first_change(start, stop)
        except BranchEndError as lost:
            end = lost.last
        has_moved = abs(end - start) > JUST_INSIDE * self.span
        if has_moved and (change := self._first_change(start, end)):
            return change
        if abs(stop - end) <= AT_END * self.span:
            return None
        if has_moved and self.is_stable(start):
            # At a fold, or where it merges with a state on the bound, stability ends with the state itself.
            last, earlier = self._slowest(end), self._slowest(end + _APPROACH * (start - end))
            if abs(last.eigenvalue) < _VANISHED * abs(earlier.eigenvalue):
                return last._replace(eigenvalue=0j, is_end=True)
        raise BranchEndError(self.parameter, end)
