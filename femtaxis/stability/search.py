"""One steady state as a function of a parameter, and the places where its stability changes."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .natural_continuation import Lost


class Change(NamedTuple):
    """At ``value`` the ``eigenvalue`` crosses the imaginary axis."""

    value: float
    eigenvalue: complex
    mu: float | None = None  # on the domain as it was given, not scaled
    listed: bool = False  # whether mu is one of the domain's computed eigenvalues
    is_end: bool = False  # whether the state itself ends here

    @property
    def frequency(self) -> float:
        return abs(self.eigenvalue.imag)

    @property
    def kind(self) -> str:
        return "hopf" if self.frequency else "steady"


class Family(ABC):
    """What both routes offer to a search. ``span`` is the length of the range."""

    def __init__(self, parameter: str, span: float) -> None:
        self.parameter, self.span = parameter, span

    @abstractmethod
    def is_stable(self, value: float) -> bool:
        """Tell whether nothing grows. An ill-posed model is an error."""

    @abstractmethod
    def error(self, change: Change) -> float:
        """Return an estimate of the distance from a change to that of the exact equations and domain."""

    @abstractmethod
    def check_resolution(self, value: float) -> bool:
        """Warn if the mesh is too coarse for the modes that mattered up to here, and tell whether it is."""

    @abstractmethod
    def check_slopes(self, value: float) -> None:
        """Report a state on a kink at which there is no linearisation."""

    @abstractmethod
    def _first_change(self, start: float, stop: float) -> Change | None:
        """Return the first change. This raises `Lost` if the state ends before one is found."""

    @abstractmethod
    def _slowest(self, value: float) -> Change:
        """Return the eigenvalue that vanishes where the state meets another."""

    def first_change(self, start: float, stop: float) -> Change | None:
        try:
            return self._first_change(start, stop)
        except Lost as lost:
            end = lost.last
        has_moved = abs(end - start) > 1e-7 * self.span
        if has_moved and (change := self._first_change(start, end)):
            return change
        if abs(stop - end) <= 1e-5 * self.span:
            return None
        if has_moved and self.is_stable(start):
            # At a fold, or where it merges with a state on the bound, stability ends with the state itself.
            last, earlier = self._slowest(end), self._slowest(end + 0.2 * (start - end))
            if abs(last.eigenvalue) < 0.05 * abs(earlier.eigenvalue):
                return last._replace(eigenvalue=0j, is_end=True)
        raise Lost(self.parameter, end)
