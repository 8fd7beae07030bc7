"""A bifurcation diagram: a branch, the branches that leave it, and so on."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.solvers.nonlinear.arclength import distance
from femtaxis.support.arguments import check_flags, whole
from femtaxis.support.atomic import target_file
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.report import Report

from .branch import Branch
from .continuation import continuation
from .driver import Driver
from .export import write_csv
from .orbit_curve import series_of
from .points import Bifurcation
from .records import MOST_POINTS
from .starts import from_bifurcation
from .storage import SUFFIX, check_free, save_diagram
from .tracing import curve_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_POINT = 2e-3


class Diagram(Report):
    """``branches[0]`` is the first branch. ``origins[i]`` is the bifurcation that ``branches[i]`` leaves."""

    _has_header = True

    def __init__(self, branches: list[Branch], origins: list[Bifurcation | None]) -> None:
        self.branches, self.origins = branches, origins

    def plot(
        self, field: str | None = None, *, ax: Any = None, measure: str = "max", pictures: bool = True
    ) -> Figure:
        """Draw all branches, as `Branch.plot` draws one."""
        from .drawing import draw_branches

        return draw_branches(self.branches, field, ax, measure, pictures)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all branches to one file: ``.npz`` for `load`, or ``.csv`` with a row for each point."""
        file = target_file(path, [SUFFIX, ".csv"], "A diagram")
        check_free(file, overwrite)
        if file.suffix.lower() == SUFFIX:
            first, events = self.branches[0], [origin._event if origin else None for origin in self.origins]
            save_diagram(file, first._family, first._options, [each._legs for each in self.branches], events)
        else:
            write_csv(self.branches, file)

    def _title(self) -> str:
        return f"Diagram in {self.branches[0].parameter}"

    def _rows(self) -> Sequence[Sequence[object]]:
        rows: list[Sequence[object]] = [("", "solutions", "from", "points", "stable", "bifurcations", "ends")]
        for number, (branch, origin) in enumerate(zip(self.branches, self.origins, strict=True)):
            source = origin and f"{origin.kind} at {origin.value:.7g}"
            counts = len(branch), int(branch.stable.sum()), len(branch.bifurcations)
            rows.append(
                (
                    number,
                    "orbits" if branch.periodic else "steady",
                    source,
                    *counts,
                    ", ".join(branch.reasons),
                )
            )
        return rows


def diagram(
    model: Model,
    domain: Domain,
    parameter: str,
    *,
    between: tuple[float, float],
    depth: int = 1,
    start: Any = None,
    order: int | None = None,
    orbits: bool = True,
    step: float | None = None,
    max_points: int = MOST_POINTS,
    progress: bool | None = None,
) -> Diagram:
    """Follow a branch, then each pattern at each of its bifurcations, ``depth`` times over.

    With ``orbits=False``, Hopf points are marked but not followed. The rest is as in `continuation`.
    """
    depth = whole(depth, "depth", 0)
    check_flags(orbits=orbits)
    limits: dict[str, Any] = {"step": step, "max_points": max_points, "progress": progress}
    first = continuation(model, domain, parameter, between=between, start=start, order=order, **limits)
    return grown(first, depth, orbits, progress, start if isinstance(start, Bifurcation) else None)


def grown(
    first: Branch, depth: int, orbits: bool, progress: bool | None, origin: Bifurcation | None = None
) -> Diagram:
    driver = Driver(first._family, first._options, None, False, progress)
    result, done = Diagram([first], [origin]), 0
    for _ in range(depth):
        parents, done = result.branches[done:], len(result.branches)
        for parent in parents:
            for point in [] if parent.periodic else parent.bifurcations:
                if point.kind == "branch" or (point.kind == "hopf" and orbits):
                    _add_branches(driver, result, parent, point)
    return result


def _add_branches(driver: Driver, result: Diagram, parent: Branch, point: Bifurcation) -> None:
    if point.multiplicity == 1 and _is_known(result, parent, point):
        return
    for pattern in range(max(1, len(point.patterns))):
        try:
            starts = from_bifurcation(driver.family, point, pattern, None, driver.options)
            if any(start for _, start in starts):
                result.branches.append(driver.run(starts, f"branch {len(result.branches)}"))
                result.origins.append(point)
            elif any(leg.reason == "no convergence" for leg, _ in starts):
                raise FemtaxisError(starts[0][0].detail)
        except FemtaxisError as error:  # one hard branch must not cost all the others
            warn(f"The diagram lacks a branch from {point.parameter} = {point.value:.8g}. {error}")


def _is_known(result: Diagram, parent: Branch, point: Bifurcation) -> bool:
    """Tell whether another branch has already come through this bifurcation, along its mode."""
    x, mode = point._event.point.x, point._event.modes[:, 0]
    curve = curve_of(parent._family, parent._legs[0].least_sizes, x)
    weights = curve.weights(x)[1:]
    for branch, origin in zip(result.branches, result.origins, strict=True):
        for place, modes, reach in _meetings(branch, origin, with_own=branch is not parent):
            # Two modes may cross at almost the same place, and then each has a branch of its own.
            overlaps = np.abs((weights * mode.conj()) @ modes) ** 2 / (weights @ np.abs(modes) ** 2)
            if distance(curve, x, place) < reach and overlaps.sum() > 0.5 * (weights @ np.abs(mode) ** 2):
                return True
    return False


def _meetings(
    branch: Branch, origin: Bifurcation | None, with_own: bool
) -> Iterator[tuple[NDArray, NDArray, float]]:
    """Yield where a branch meets steady states of other branches, along which modes, and how exactly."""
    own = branch.bifurcations if with_own and not branch.periodic else []
    for point in [origin, *(point for point in own if point.kind == "branch")]:
        if point is not None:
            yield point._event.point.x, point._event.modes, _SAME_POINT
    for leg in branch._legs:
        if leg.reason == "hopf":
            last = leg.samples[-1].point.x
            mean, cosine, sine = series_of(branch._family, last)[:3]
            yield np.append(last[0], mean), (cosine - 1j * sine)[:, None], 10 * _SAME_POINT
