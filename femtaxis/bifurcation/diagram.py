"""A bifurcation diagram: a branch, the branches that leave it, and so on."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.equations.delays import delays_of
from femtaxis.equations.model import Model
from femtaxis.solvers.nonlinear.arclength import distance
from femtaxis.support.arguments import check_flags, whole
from femtaxis.support.atomic import target_file
from femtaxis.support.errors import warn
from femtaxis.support.report import Report

from .branch import Branch, data_of
from .continuation import continuation
from .departures import Departure, follow, replayed
from .driver import Driver
from .export import write_csv
from .kinds import DOUBLING, NO_DELAYED_ORBITS, kind_of
from .orbit_curve import OrbitCurve, doubled, series_of
from .points import Bifurcation, event_of
from .records import MOST_POINTS
from .storage import SUFFIX, check_free, save_diagram
from .team import Team
from .tracing import curve_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_POINT = 2e-3  # the mesh's asymmetry moves a bifurcation so far between one branch and the other
_SAME_HOPF_POINT = 2e-2  # the last orbit of a branch stops short of it
_SAME_MODE = 0.5  # the least squared overlap
_LARGE = 5000  # unknowns. With fewer, the time of the first branch may be mostly that of compiling.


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
    workers: int | None = None,
    client: Any = None,
) -> Diagram:
    """Follow a branch, then each pattern at each of its bifurcations, ``depth`` times over.

    With ``orbits=False``, Hopf points and period doublings are marked but not followed. The rest is as in
    `continuation`.

    Parameters
    ----------
    workers, client
        The number of local processes that follow branches side by side; or a Dask client, a cluster or the
        address of a scheduler. The result is that of one worker. By default, processes are started only if
        they would save more than ten seconds.

    Notes
    -----
    After Ctrl-C, the ``KeyboardInterrupt`` has the branches found so far as its ``diagram``.
    """
    depth = whole(depth, "depth", 0)
    check_flags(orbits=orbits)

    def first() -> Branch:
        return continuation(
            model, domain, parameter, between=between, start=start, order=order, assembly=assembly, step=step,
            max_points=max_points, progress=progress,
        )  # fmt: skip

    origin = start if isinstance(start, Bifurcation) else None
    return grown(first, depth, orbits, progress, Team(workers, client), origin)


def grown(
    first: Callable[[], Branch], depth: int, orbits: bool, progress: bool | None, team: Team,
    origin: Bifurcation | None = None,
) -> Diagram:  # fmt: skip
    """Return the diagram of the branch that ``first`` follows. What stops it carries it as ``diagram``."""
    growth, current = _Growth(depth, orbits, progress), origin
    try:
        with team:
            start = time.process_time()
            growth.add(branch := first(), origin, 0)
            seconds = (time.process_time() - start) * (data_of(branch).family.size >= _LARGE)
            while wanted := growth.advance():
                current = growth.waiting[0].point
                if team.is_due(len(wanted), seconds):
                    team.follow(growth.driver, growth.advance, progress)
                else:
                    start = time.process_time()
                    growth.follow_next()
                    seconds = time.process_time() - start
    except BaseException as error:
        if hasattr(error, "branch"):
            growth.add(error.branch, current, depth)
        if growth.salvaged().branches:
            vars(error)["diagram"] = growth.result
        raise
    return growth.result


class _Growth:
    """A diagram, and the departures from it in the order in which they are taken: breadth first."""

    driver: Driver

    def __init__(self, depth: int, orbits: bool, progress: bool | None) -> None:
        self.result, self._depth, self._orbits, self._progress = Diagram([], []), depth, orbits, progress
        self.waiting: deque[Departure] = deque()

    def add(self, branch: Branch, origin: Bifurcation | None, depth: int) -> None:
        data = data_of(branch)
        if not self.result.branches:
            self.driver = Driver(data.family, data.options, None, False, self._progress)
        self.result.branches.append(branch)
        self.result.origins.append(origin)
        self.waiting = deque(each for each in self.waiting if not _passes(branch, origin, each))
        for point in branch.bifurcations if depth < self._depth else ():
            kind = kind_of(data.family, event_of(point))
            if self._orbits and kind.refusal == NO_DELAYED_ORBITS:
                warn(f"{kind.refusal} Pass orbits=False for a diagram of steady states.")
            if kind.predictor and (self._orbits or not kind.gives_orbits):
                is_lone = point.multiplicity == 1 or delays_of(data.family.base.form)
                for pattern in range(1 if is_lone else max(1, len(point.patterns))):
                    departure = Departure(branch, point, pattern, depth + 1)
                    known = zip(self.result.branches, self.result.origins, strict=True)
                    if not any(_passes(*pair, departure) for pair in known):
                        self.waiting.append(departure)

    def advance(self) -> list[Departure]:
        """Take the branches of workers whose turn has come. Return the departures that are still open."""
        while self.waiting and (followed := self.waiting[0].followed):
            self._take(self.waiting.popleft(), replayed(self.driver, followed))
        return [each for each in self.waiting if not each.followed]

    def follow_next(self) -> None:
        departure, label = self.waiting.popleft(), f"branch {len(self.result.branches)}"
        self._take(departure, follow(self.driver, departure.point, departure.pattern, label))
        if departure.failure:
            warn(f"A worker failed, so this process has followed its branch. {departure.failure}")

    def salvaged(self) -> Diagram:
        """Return the diagram with all that workers have found, although earlier branches are missing."""
        self.waiting, self._depth = deque(each for each in self.waiting if each.followed), 0
        self.advance()
        return self.result

    def _take(self, departure: Departure, branch: Branch | None) -> None:
        if branch is not None:
            self.add(branch, departure.point, departure.depth)


def _passes(branch: Branch, origin: Bifurcation | None, departure: Departure) -> bool:
    """Tell whether a branch has come through a simple bifurcation along its mode, and so is its departure."""
    parent, point = departure.parent, departure.point
    if point.multiplicity > 1:
        return False
    if point.kind == DOUBLING:
        return any(point is _doubling_near(parent, x) for x in _halvings(branch))
    x, mode = event_of(point).point.x, event_of(point).modes[:, 0]
    curve = curve_of(data_of(parent).family, data_of(parent).sides[0])
    weights = curve.weights(x)[1:]
    for place, modes, reach in _meetings(branch, origin, with_own=branch is not parent):
        # Two modes may cross at almost the same place, and then each has a branch of its own.
        overlaps = np.abs((weights * mode.conj()) @ modes) ** 2 / (weights @ np.abs(modes) ** 2)
        if distance(curve, x, place) < reach and overlaps.sum() > _SAME_MODE * (weights @ np.abs(mode) ** 2):
            return True
    return False


def _halvings(branch: Branch) -> list[NDArray]:
    return [side.samples[-1].point.x for side in data_of(branch).sides if side.reason == "period-halving"]


def _doubling_near(parent: Branch, x: NDArray) -> Bifurcation | None:
    """Return the doubling on a branch that has about the parameter, period and mean of the orbit x."""
    family, sizes = data_of(parent).family, data_of(parent).sides[0].least_sizes
    curve, head = OrbitCurve(family, sizes), 2 + family.size
    gaps = {
        point: distance(curve, doubled(family, event_of(point).point.x)[:head], x[:head])
        for point in parent.bifurcations
        if point.kind == DOUBLING
    }
    nearest = min(gaps, key=gaps.__getitem__)
    return nearest if gaps[nearest] < _SAME_HOPF_POINT else None


def _meetings(
    branch: Branch, origin: Bifurcation | None, with_own: bool
) -> Iterator[tuple[NDArray, NDArray, float]]:
    """Yield where a branch meets steady states of other branches, along which modes, and how exactly."""
    own = branch.bifurcations if with_own and not branch.periodic else []
    for point in [origin, *(point for point in own if point.kind == "branch")]:
        if point is not None and point.kind != DOUBLING:
            yield event_of(point).point.x, event_of(point).modes, _SAME_POINT
    for side in data_of(branch).sides:
        if side.reason == "hopf":
            last = side.samples[-1].point.x
            mean, cosine, sine = series_of(data_of(branch).family, last)[:3]
            yield np.append(last[0], mean), (cosine - 1j * sine)[:, None], _SAME_HOPF_POINT
