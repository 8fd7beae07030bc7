"""A bifurcation diagram: a branch, the branches that leave it, and so on."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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

from .branch import Branch, data_of, traced
from .continuation import continuation
from .driver import Driver
from .export import write_csv
from .kinds import kind_of
from .orbit_curve import series_of
from .points import Bifurcation, event_of
from .records import MOST_POINTS
from .storage import SUFFIX, check_free, save_diagram
from .switching import from_bifurcation
from .tracing import curve_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_POINT = 2e-3  # the mesh's asymmetry moves a bifurcation so far between one branch and the other
_SAME_HOPF_POINT = 2e-2  # the last orbit of a branch stops short of it
_SAME_MODE = 0.5  # the least squared overlap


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

        return draw_branches(list(map(data_of, self.branches)), field, ax, measure, pictures)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all branches to one file: ``.npz`` for `load`, or ``.csv`` with a row for each point."""
        file = target_file(path, [SUFFIX, ".csv"], "A diagram")
        check_free(file, overwrite)
        if file.suffix.lower() == SUFFIX:
            origins = [event_of(origin) if origin else None for origin in self.origins]
            save_diagram(file, list(map(data_of, self.branches)), origins)
        else:
            write_csv(list(map(data_of, self.branches)), file)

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
    assembly: str | None = None,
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
    origin = start if isinstance(start, Bifurcation) else None
    with _kept_if_interrupted(Diagram([], []), origin):
        first = continuation(
            model, domain, parameter, between=between, start=start, order=order, assembly=assembly, step=step,
            max_points=max_points, progress=progress,
        )  # fmt: skip
    return grown(first, depth, orbits, progress, origin)


@contextmanager
def _kept_if_interrupted(result: Diagram, origin: Bifurcation | None) -> Iterator[None]:
    """Let Ctrl-C carry the diagram so far, with the unfinished branch from ``origin``, as ``diagram``."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "branch"):
            result = Diagram([*result.branches, interrupt.branch], [*result.origins, origin])
        if result.branches:
            vars(interrupt)["diagram"] = result
        raise


def grown(
    first: Branch, depth: int, orbits: bool, progress: bool | None, origin: Bifurcation | None = None
) -> Diagram:
    driver = Driver(data_of(first).family, data_of(first).options, None, False, progress)
    result, done = Diagram([first], [origin]), 0
    for _ in range(depth):
        parents, done = result.branches[done:], len(result.branches)
        for parent in parents:
            for point in parent.bifurcations:
                kind = kind_of(driver.family, event_of(point))
                if kind.predictor and (orbits or not kind.gives_orbits):
                    with _kept_if_interrupted(result, point):
                        _add_branches(driver, result, parent, point)
    return result


def _add_branches(driver: Driver, result: Diagram, parent: Branch, point: Bifurcation) -> None:
    if point.multiplicity == 1 and _is_known(result, parent, point):
        return
    for pattern in range(max(1, len(point.patterns))):
        try:
            starts = from_bifurcation(driver.family, point, pattern, None, driver.options)
            if any(start for _, start in starts):
                result.branches.append(traced(driver, starts, f"branch {len(result.branches)}"))
                result.origins.append(point)
            elif any(side.reason == "no convergence" for side, _ in starts):
                raise FemtaxisError(starts[0][0].detail)
        except FemtaxisError as error:  # one hard branch must not cost all the others
            warn(f"The diagram lacks a branch from {point.parameter} = {point.value:.8g}. {error}")


def _is_known(result: Diagram, parent: Branch, point: Bifurcation) -> bool:
    """Tell whether another branch has already come through this bifurcation, along its mode."""
    x, mode = event_of(point).point.x, event_of(point).modes[:, 0]
    curve = curve_of(data_of(parent).family, data_of(parent).sides[0])
    weights = curve.weights(x)[1:]
    for branch, origin in zip(result.branches, result.origins, strict=True):
        for place, modes, reach in _meetings(branch, origin, with_own=branch is not parent):
            # Two modes may cross at almost the same place, and then each has a branch of its own.
            overlaps = np.abs((weights * mode.conj()) @ modes) ** 2 / (weights @ np.abs(modes) ** 2)
            if distance(curve, x, place) < reach and overlaps.sum() > _SAME_MODE * (
                weights @ np.abs(mode) ** 2
            ):
                return True
    return False


def _meetings(
    branch: Branch, origin: Bifurcation | None, with_own: bool
) -> Iterator[tuple[NDArray, NDArray, float]]:
    """Yield where a branch meets steady states of other branches, along which modes, and how exactly."""
    own = branch.bifurcations if with_own and not branch.periodic else []
    for point in [origin, *(point for point in own if point.kind == "branch")]:
        if point is not None:
            yield event_of(point).point.x, event_of(point).modes, _SAME_POINT
    for side in data_of(branch).sides:
        if side.reason == "hopf":
            last = side.samples[-1].point.x
            mean, cosine, sine = series_of(data_of(branch).family, last)[:3]
            yield np.append(last[0], mean), (cosine - 1j * sine)[:, None], _SAME_HOPF_POINT
