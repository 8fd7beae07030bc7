"""The `Branch`: solutions along a curve, with their stability and the bifurcations among them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.model import Model
from femtaxis.results.state import State
from femtaxis.solvers.nonlinear.arclength import NO_DISTANCE, Arc, Point, distance
from femtaxis.stability.steady import computing
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.report import Report

from .driver import Driver, resumption
from .export import write_branch
from .measures import measured
from .orbit_curve import OrbitCurve
from .orbit_detection import OrbitDetector
from .points import Bifurcation, Orbit, bifurcation_table
from .records import REASONS, BranchData, Sample, Side, Starts
from .tracing import AnyCurve, curve_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_SOLUTION = 1e-7  # a distance within the tolerance of the correctors


class Branch(Report, Sequence[Any]):
    """A sequence of solutions: ``branch[i]`` is the `State`, or the `Orbit`, at ``branch.values[i]``.

    A branch that leaves a bifurcation has two sides. It lists one from there outwards, then the other.

    Attributes
    ----------
    values, stable, unstable_count, sides
        For each solution: the parameter, whether it is stable, how many modes grow, and its side, 1 or −1.
    bifurcations
        In the order met.
    model, domain, order, parameter, between
        The problem, as `continuation` was given it.
    periodic
        Whether the solutions are orbits.
    reasons
        Why each side ended: "range", "loop", "bound", "hopf", "period-halving", "max_points",
        "no convergence", "unfinished", or "folded mesh" if the domain cannot be deformed any further.
    """

    _has_header = True

    def __init__(self, data: BranchData) -> None:
        family, sides = data.family, data.sides
        self._data, self._family, self._samples = data, family, data.samples
        self.model, self.domain, self.order = family.model, family.domain, family.order
        self.parameter, self.between, self.periodic = family.parameter, family.between, data.periodic
        self.values = np.array([sample.point.value for sample in self._samples])
        self.unstable_count = np.array([sample.spectrum.unstable for sample in self._samples], dtype=int)
        self.stable = self.unstable_count == 0
        self.sides = np.array([side.sign for side in sides for _ in side.samples], dtype=int)
        self.bifurcations = [Bifurcation(family, event) for side in sides for event in side.events]
        self.reasons = tuple(side.reason for side in sides)

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, index: Any) -> Any:
        try:
            chosen = self._samples[index]
        except IndexError:
            raise IndexError(f"The branch has {len(self)} points, so there is no point {index}.") from None
        except TypeError:
            raise FemtaxisError(
                f"A branch takes the number of a point, not {index!r:.60}. branch.at(value) gives the "
                "solutions at a value of the parameter."
            ) from None
        return list(map(self._solution, chosen)) if isinstance(chosen, list) else self._solution(chosen)

    def at(self, value: float) -> list[Any]:
        """Return every solution of the branch at exactly this value, in order. The list may be empty."""
        if not isinstance(value, Real) or not math.isfinite(value):
            raise FemtaxisError(f"at() takes a finite value of {self.parameter}, not {value!r:.60}.")
        self._family.check_stand_ins()
        found: list[Point] = []
        solutions: list[State | Orbit] = []
        with computing():
            for side in self._data.sides:
                for curve, point, sample in self._points_at(side, float(value)):
                    if any(distance(curve, point.x, known.x) < _SAME_SOLUTION for known in found):
                        continue
                    found.append(point)
                    if sample is None and isinstance(curve, OrbitCurve):
                        sample = Sample(point, OrbitDetector(curve).spectrum(point.x))
                    solutions.append(
                        self._solution(sample) if sample else self._family.state(point.x[1:], value)
                    )
        return solutions

    def measure(self, field: str | None = None, *, kind: str = "max") -> NDArray:
        """Return the "max", "min" or "mean" of a field at each point. Those of an orbit span its period."""
        return np.array([measured(self._family, sample.point.x, field, kind) for sample in self._samples])

    def resume(
        self,
        *,
        between: tuple[float, float] | None = None,
        max_points: int | None = None,
        model: Model | None = None,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        progress: bool | None = None,
    ) -> Branch:
        """Return the branch followed further: where it was cut short, or into a wider range.

        A file holds only the vertex values of functions and maps. Give the original ``model`` to solve with
        those themselves; any other model is refused. The rest is as in `continuation`.
        """
        return traced(*resumption(self._data, model, between, max_points, output, overwrite, progress))

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write ``.npz`` for `load`, ``.csv`` with a row for each point, or ``.pvd`` for ParaView."""
        write_branch(self._data, path, overwrite)

    def plot(
        self, field: str | None = None, *, ax: Any = None, measure: str = "max", pictures: bool = True
    ) -> Figure:
        """Draw a `measure` of a field against the parameter: stable solid, unstable dashed, points marked."""
        from .drawing import draw_branches

        return draw_branches([self._data], field, ax, measure, pictures)

    def _solution(self, sample: Sample) -> State | Orbit:
        x = sample.point.x
        return Orbit(self._family, x, sample.spectrum) if self.periodic else self._family.state(x[1:], x[0])

    def _points_at(self, side: Side, value: float) -> Iterator[tuple[AnyCurve, Point, Sample | None]]:
        if not side.samples:
            return
        curve, points = curve_of(self._family, side), side.in_order()
        for (point, sample), (following, _) in pairwise([*points, points[-1]]):
            if point.value == value and not (self.periodic and point is side.origin):
                yield curve, point, sample
            if distance(curve, point.x, following.x) < NO_DISTANCE:
                continue
            # Folds are among the points, so the parameter is monotonic from one to the next.
            if (point.value - value) * (following.value - value) < 0:
                arc = Arc(curve, point, following)
                linear = (value - point.value) / (following.value - point.value)
                solved = arc.solve_at_value(value, [linear, *arc.fractions_at(value)][-1])
                if solved is None:
                    raise FemtaxisError(
                        f"The solution at {self.parameter} = {value:.10g} did not converge: it is too near a "
                        "bifurcation. Ask for a value a little further from it."
                    )
                yield curve, solved, None

    def _ending(self) -> str:
        endings = [
            f"{REASONS[side.reason]} at {self.parameter} = {side.samples[-1].point.value:.6g}. {side.detail}"
            if side.samples
            else f"has no points. {side.detail}"
            for side in self._data.sides
        ]
        subjects = ["It"] if len(endings) == 1 else [f"Side {side.sign}" for side in self._data.sides]
        return " ".join(
            f"{subject} {ending}".strip() for subject, ending in zip(subjects, endings, strict=True)
        )

    def _title(self) -> str:
        what = "periodic orbits" if self.periodic else "steady states"
        return f"Branch of {len(self)} {what}, {self.stable.sum()} of them stable. {self._ending()}"

    def _rows(self) -> Sequence[Sequence[object]]:
        if not self.bifurcations:
            return [("no bifurcations",)]
        header, *rows = bifurcation_table(self.bifurcations)
        return [("", *header), *((number, *row) for number, row in enumerate(rows))]


def traced(driver: Driver, starts: Starts, label: str = "branch") -> Branch:
    """Return the branch from its starts. Whatever stops it, such as Ctrl-C, carries it as ``branch``."""
    data = BranchData(driver.family, [side for side, _ in starts], driver.options)
    try:
        driver.run(data, starts, label)
    except BaseException as error:
        if data.samples:
            vars(error)["branch"] = Branch(data)
        raise
    return Branch(data)


def data_of(branch: Branch) -> BranchData:
    return branch._data
