"""The `Bifurcation` and the `Orbit`, as users meet them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import refuse_delays
from femtaxis.equations.delays import delays_of
from femtaxis.equations.model import lacks_forms
from femtaxis.results.run import Run
from femtaxis.results.state import State, grid_of
from femtaxis.results.storage.folder import Record, digest
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.stability.steady import computing
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.report import Report

from .family import BranchFamily
from .kinds import kind_of
from .normal_form import NormalForm, Pattern
from .orbit_curve import period_of, series_of, waves
from .records import Event, PointSpectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from femtaxis.stability.sensitivity.result import Sensitivity

_FEWEST_STATES = 32  # in a period: enough for a smooth movie


class Orbit(Report):
    """A periodic solution. Its ``multipliers`` come by falling size, and include the trivial one at 1."""

    def __init__(self, family: BranchFamily, x: NDArray, spectrum: PointSpectrum) -> None:
        self._family, self._x = family, x
        self.value = float(x[0]) if family.parameter else None  #: of the parameter, on a branch
        self.period = period_of(x)
        self.multipliers = spectrum.values[np.argsort(-np.abs(spectrum.values), kind="stable")]
        self.stable = spectrum.unstable == 0
        self.error = float(abs(spectrum.values[0] - 1))  #: of the multipliers, as the trivial one shows it

    def at(self, time: float) -> State:
        """Return the state at any time."""
        if not isinstance(time, Real) or not math.isfinite(time):
            raise FemtaxisError(f"An orbit takes a finite time, not {time!r:.60}.")
        series = series_of(self._family, self._x)
        y = waves(len(series) // 2, np.array([2 * math.pi * time / self.period]))[0] @ series
        return self._family.state(y, self._x[0], time)

    @cached_property
    def states(self) -> Run:
        """One period in equal steps, both ends included. Like any run, it plots, animates and writes."""
        count = max(_FEWEST_STATES, 4 * (len(series_of(self._family, self._x)) - 1))
        times = np.linspace(0, self.period, count + 1).tolist()
        first, frames = self.at(0.0), [self.at(time).values for time in times]
        record = Record(digest(first.values), "galerkin", 0.0, 0.0, self.period, finished=True)
        return Run(grid_of(first), record, times, frames)

    def plot(self, field: str | None = None, *, ax: Any = None) -> Figure:
        """Draw one period, as `Run.plot` does."""
        return self.states.plot(field, ax=ax)

    def _title(self) -> str:
        place = "" if self.value is None else f" at {self._family.parameter} = {self.value:.8g}"
        return f"{'Stable' if self.stable else 'Unstable'} periodic orbit{place}"

    def _rows(self) -> Sequence[Sequence[object]]:
        shown = (f"{m.real:.5g}" if m.imag == 0 else f"{m:.4g}" for m in self.multipliers[:6])
        return [("period", self.period), ("multipliers", ", ".join(shown))]


class Bifurcation(Report):
    """A point of a branch at which eigenvalues, or Floquet multipliers, cross the edge of stability.

    Attributes
    ----------
    kind
        "branch", "fold", "hopf" or, where a pattern starts to travel round a periodic domain, "drift".
        Among orbits: "branch", "fold", "period-doubling" or "torus".
    value, frequency
        The parameter there, and the angular frequency of the critical mode, which is 0 if it is steady.
    multiplicity
        The number of modes that cross. A complex pair is one mode.
    exact
        False if the mesh breaks the symmetry that the point needs, so that ``value`` is interpolated.
    """

    def __init__(self, family: BranchFamily, event: Event) -> None:
        self._family, self._event = family, event
        self.kind, self.parameter, self.value = event.kind, family.parameter, event.point.value
        self.frequency, self.multiplicity = float(event.frequency), event.multiplicity
        self.exact = event.exact

    @property
    def state(self) -> State:
        """The steady state there, or one state of the orbit."""
        x = self._event.point.x
        if self._is_on_orbits:
            series = series_of(self._family, x)
            return self._family.state(series[0] + series[1::2].sum(axis=0), self.value)
        return self._family.state(x[1:], self.value)

    @property
    def modes(self) -> list[State]:
        """The critical modes of a steady state, with the largest value 1. Of a Hopf mode, its real part."""
        scaled = (mode / mode[np.abs(mode).argmax()] for mode in self._event.modes.T)
        return [self._family.state(mode.real, self.value) for mode in scaled]

    @cached_property
    def patterns(self) -> list[Pattern]:
        """The kinds of branch that leave here, such as stripes and spots, with their amplitude equations."""
        refuse_delays(self._family.model, "An amplitude equation")
        if self._is_on_orbits or not kind_of(self._family, self._event).predictor:
            return []
        with computing():
            try:
                return [pattern for pattern, _ in NormalForm(self._family, self._event).patterns()]
            except SingularError:
                return []

    @property
    def supercritical(self) -> bool | None:
        """True if every pattern saturates, False if one is subcritical, and otherwise None."""
        verdicts = {pattern.supercritical for pattern in self.patterns}
        return False if False in verdicts else True if verdicts == {True} else None

    def sensitivity(self) -> Sensitivity:
        """Return how the value moves with each parameter, with local changes of them, and with the shore."""
        from .sensitivity import bifurcation_sensitivity

        refuse_delays(self._family.model, "The sensitivity of a bifurcation")
        return bifurcation_sensitivity(self._family, self._event)

    @property
    def _is_on_orbits(self) -> bool:
        return self._family.is_orbit(self._event.point.x)

    def _title(self) -> str:
        return "Bifurcation"

    def _rows(self) -> Sequence[Sequence[object]]:
        return list(zip(*bifurcation_table([self]), strict=True))


def bifurcation_table(points: Sequence[Bifurcation]) -> list[tuple[object, ...]]:
    """Return a header, and a row for each bifurcation."""
    words = {True: "supercritical", False: "subcritical", None: "transcritical"}
    rows: list[tuple[object, ...]] = [("kind", points[0].parameter, "frequency", "multiplicity", "onset")]
    for point in points:
        value = point.value if point.exact else f"about {point.value:.5g}"
        family = family_of(point)
        patterns = [] if lacks_forms(family.model) or delays_of(family.base.form) else point.patterns
        onset = ", ".join(words[pattern.supercritical] for pattern in patterns)
        rows.append((point.kind, value, point.frequency or None, point.multiplicity, onset or None))
    return rows


def family_of(point: Bifurcation | Orbit) -> BranchFamily:
    return point._family


def event_of(point: Bifurcation) -> Event:
    return point._event
