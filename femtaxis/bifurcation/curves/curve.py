"""The `BifurcationCurve` and its special points, as users meet them."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from femtaxis.equations.model import lacks_forms
from femtaxis.solvers.nonlinear.arclength import Arc, Point
from femtaxis.stability.steady import computing
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.report import Report

from .data import CurveData
from .locus import Locus
from .records import CURVE_KINDS, FIRST, FREQUENCY, SECOND, CurveSample
from .storage import write_curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_VALUE = 1e-10  # relative: about the error of the value at a turn
_AT_CUSP = 100  # times that: the error of the value at a cusp, which is interpolated
_SHORT = 1e-2  # an arc's length, below which its cubic is as good as a solution
_BESIDE_END = 2e-3  # of the range: so near to a point, the cubic is too


class SpecialPoint(Report):
    """A point of a curve at which a second condition holds: a bifurcation of codimension two.

    Attributes
    ----------
    kind
        "cusp", "bogdanov-takens", "bautin", "double-hopf", "turing-hopf" or "double-branch".
    values
        Both parameters, in the order of the curve's.
    frequency
        The angular frequency of the curve's own mode, which is 0 if it is steady.
    stable
        Whether all other modes decay, so that the point is on the edge of stability.
    """

    def __init__(self, locus: Locus, sample: CurveSample) -> None:
        self._locus, self._x = locus, sample.point.x
        self.kind, self.values = str(sample.special), (float(self._x[FIRST]), float(self._x[SECOND]))
        self.frequency, self.stable = float(self._x[FREQUENCY]), sample.spectrum.unstable == 0

    @property
    def state(self) -> Any:
        """The steady `State` there, or without a domain a dict of constants."""
        return self._locus.state(self._x)

    def _title(self) -> str:
        return "Special point"

    def _rows(self) -> Sequence[Sequence[object]]:
        return [("kind", self.kind), *zip(self._locus.problem.parameters, self.values, strict=True)]


class BifurcationCurve(Report):
    """The places in a plane of two parameters at which one mode of a steady state is critical.

    Attributes
    ----------
    kind
        "fold", "hopf" or "branch".
    parameters, between
        The name of the starting point's own parameter and that of the second, and the range of the second.
    values
        (n, 2): both parameters, from one end of the curve to the other. Special points are among them.
    frequencies, stable, unstable_count
        For each point: the angular frequency, whether all other modes decay, and how many of them grow.
        Only where ``stable`` holds is the curve the edge of stability.
    mu
        Without a domain, the critical μ = k² at each point. Otherwise None.
    special_points
        In the order of ``values``.
    reasons
        Why each end is where it is: "range", "loop", "bogdanov-takens", "asymptote", "bound", "folded mesh",
        "imperfect", "max_points", "no convergence" or "unfinished".
    """

    _has_header = True

    def __init__(self, data: CurveData) -> None:
        self._data, self._samples, problem = data, data.samples, data.locus.problem
        self.kind, self.parameters, self.between = problem.kind, problem.parameters, problem.between
        self.values = np.array([sample.point.x[[FIRST, SECOND]] for sample in self._samples])
        self.frequencies = np.array([sample.point.x[FREQUENCY] for sample in self._samples])
        self.unstable_count = np.array([sample.spectrum.unstable for sample in self._samples], dtype=int)
        self.stable, self.mu = self.unstable_count == 0, data.wavenumbers
        special = [sample for sample in self._samples if sample.special]
        places = data.distinct([sample.point for sample in special], [sample.special for sample in special])
        self.special_points = [SpecialPoint(data.locus, special[place]) for place in places]
        self.reasons = tuple(side.reason for side in data.sides)

    def __len__(self) -> int:
        return len(self._samples)

    def at(self, value: float) -> list[float]:
        """Return each value of the first parameter at exactly this value of the second, along the curve."""
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise FemtaxisError(f"at() takes a finite value of {self.parameters[1]}, not {value!r:.60}.")
        problem, first = self._data.locus.problem, self._samples[0].point
        may_solve = not (lacks_forms(problem.model) or problem.stands_for)
        near = _SAME_VALUE * min(problem.span, abs(value) or problem.span)
        points: list[Point] = [first] if abs(first.value - value) <= near else []
        with computing():
            for before, after, arc in self._data.arcs():
                # The turns are among the points, so the parameter is monotonic from one to the next.
                gaps = np.array([before.point.value, after.point.value]) - value
                reach = [near * (_AT_CUSP if end.special == "cusp" else 1) for end in (before, after)]
                if abs(gaps[1]) <= reach[1]:
                    points.append(after.point)
                elif gaps.prod() < 0 and abs(gaps[0]) > reach[0]:
                    points.append(self._between(before, arc, float(value), may_solve))
        if points and not may_solve:
            warn(
                "The stored curve lacks the code of its model's functions or forms, so these values are "
                "interpolated between its points, to about five digits."
            )
        return [float(points[place].x[FIRST]) for place in self._data.distinct(points)]

    def state(self, index: int) -> Any:
        """Return the steady `State` at ``values[index]``, or without a domain a dict of constants."""
        if not isinstance(index, Integral) or not -len(self) <= index < len(self):
            raise FemtaxisError(
                f"state() takes the number of one of the {len(self)} points, not {index!r:.60}."
            )
        return self._data.locus.state(self._samples[index].point.x)

    def plot(self, *, ax: Any = None, label: str | None = None, color: Any = None) -> Figure:
        """Draw the first parameter against the second: solid on the edge of stability, and else dashed.

        Give several curves one ``ax`` to have them in one picture.
        """
        from .drawing import draw_curve

        return draw_curve(self._data, ax, label, color)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write ``.npz`` for `load`, or ``.csv`` with a row for each point."""
        write_curve(self._data, path, overwrite)

    def _between(self, near: CurveSample, arc: Arc, value: float, may_solve: bool) -> Point:
        locus, ends = self._data.locus, (arc.start.value, arc.end.value)
        fraction = [(value - ends[0]) / (ends[1] - ends[0]), *arc.fractions_at(value)][-1]
        locus.anchor = near.point
        if may_solve and (point := arc.solve_at_value(value, fraction)):
            return point
        # The equations are singular at a special point, and the arcs beside it are short.
        if (
            may_solve
            and arc.length > _SHORT
            and min(abs(value - end) for end in ends) > _BESIDE_END * locus.problem.span
        ):
            warn(f"At {self.parameters[1]} = {value:.8g} the solution did not converge, and is interpolated.")
        return arc.estimate(fraction)

    def _title(self) -> str:
        problem, sides = self._data.locus.problem, self._data.sides
        subjects = ["It"] if len(sides) == 1 else ["One side", "The other"]
        endings = [f"{subject} {side.ending(problem)}" for subject, side in zip(subjects, sides, strict=True)]
        return (
            f"Curve of {len(self)} {CURVE_KINDS[self.kind]} in {' and '.join(self.parameters)}, "
            f"{self.stable.sum()} of them on the edge of stability. {' '.join(endings)}"
        )

    def _rows(self) -> Sequence[Sequence[object]]:
        if not self.special_points:
            return [("no special points",)]
        rows = [
            (k, p.kind, *p.values, "yes" if p.stable else "no") for k, p in enumerate(self.special_points)
        ]
        return [("", "kind", *self.parameters, "on the edge"), *rows]
