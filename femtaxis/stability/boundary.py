"""`stability_boundary`: where a steady state is stable in a plane of two parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.discretize.family import checked_parameter, checked_range, setting
from femtaxis.discretize.system import checked_assembly
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.support.arguments import check_flags
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.progress import share_bar
from femtaxis.support.report import Report

from .base_state import Guess
from .natural_continuation import BranchEndError
from .route import threshold_search
from .search import ThresholdSearch
from .threshold import Threshold, described

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAST = 1e-6  # of the range: so far past a threshold, the search for the next one starts


@dataclass(frozen=True, repr=False, eq=False)
class StabilityBoundary(Report):
    """For each of the ``values`` of the parameter ``against``, every threshold in ``parameter``."""

    parameter: str
    against: str
    between: tuple[float, float]
    values: NDArray
    thresholds: list[list[Threshold]]  #: in the order met from ``between[0]``
    unstable: list[list[tuple[float, float]]]  #: the intervals of ``parameter`` that are unstable
    ends: NDArray  #: how far the state could be followed: ``between[1]`` if all the way, NaN if there is none
    _has_header = True

    @property
    def first(self) -> NDArray:
        """The first threshold for each value, or NaN."""
        return np.array([found[0].value if found else math.nan for found in self.thresholds])

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the thresholds and shade the unstable region, and return the matplotlib figure."""
        from .figures import draw_boundary

        onsets = [
            (x, t.value, t.kind) for x, line in zip(self.values, self.thresholds, strict=True) for t in line
        ]
        labels = self.against, self.parameter
        return draw_boundary(labels, self.values, self.between, self.unstable, self.ends, onsets, ax)

    def _title(self) -> str:
        return f"Thresholds in {self.parameter} against {self.against}"

    def _rows(self) -> list[tuple[object, ...]]:
        rows: list[tuple[object, ...]] = [(self.against, self.parameter, "kind", "mode", "stable")]
        for value, found, unstable, end in zip(
            self.values, self.thresholds, self.unstable, self.ends, strict=True
        ):
            rows += [(value, t.value, t.kind, t.mode, "below" if t.stable_below else "above") for t in found]
            if not found:
                verdict = "no state" if np.isnan(end) else "never" if unstable else "always"
                rows.append((value, None, None, None, verdict))
        return rows


def stability_boundary(
    model: Model,
    domain: Domain | None,
    parameter: str,
    *,
    between: tuple[float, float],
    against: str,
    values: ArrayLike,
    state: Guess = None,
    period: float | str | None = None,
    order: int = 2,
    assembly: str | None = None,
    progress: bool | None = None,
) -> StabilityBoundary:
    """Return every change of stability in ``parameter``, at each of the ``values`` of ``against``.

    Either may be ``"scale"`` or a parameter of the domain. The other arguments are those of `threshold`.
    """
    names = parameter, against
    parameter, against = (checked_parameter(model, domain, name, period is not None)[0] for name in names)
    between = checked_range(parameter, between)
    if parameter == against:
        raise FemtaxisError(f"A plane needs two different parameters, but both are {against}.")
    levels, assembly = _checked_values(values), checked_assembly(assembly)
    lines: list[_Line] = []
    failures: list[str] = []
    check_flags(progress=progress)
    with share_bar(progress, "stability boundary") as advance:

        def on_share(share: float) -> None:
            advance((len(lines) + share) / len(levels))

        for level in levels.tolist():
            try:
                there = setting(model, domain, against, level)
                line = threshold_search(
                    there[0], there[1], parameter, between, state, order, assembly, on_share, period
                )
            except FemtaxisError as error:
                failures.append(f"With {against} = {level:.6g}: {error}")
                lines.append(_Line([], [], math.nan))
                continue
            lines.append(_all_changes(*line, failures))
    if all(math.isnan(line.end) for line in lines):
        raise FemtaxisError(failures[0])
    if failures:
        warn(f"{len(failures)} of the {len(levels)} lines of the plane are incomplete. {failures[0]}")
    return StabilityBoundary(
        parameter,
        against,
        between,
        levels,
        [line.thresholds for line in lines],
        [line.unstable for line in lines],
        np.array([line.end for line in lines]),
    )


@dataclass(frozen=True)
class _Line:
    thresholds: list[Threshold]
    unstable: list[tuple[float, float]]
    end: float


def _all_changes(search: ThresholdSearch, start: float, stop: float, failures: list[str]) -> _Line:
    stable, found, here = search.is_stable(start), [], start
    edges, step = [] if stable else [start], _PAST * (stop - start)
    try:
        while (stop - here) / step > 1 and (change := search.first_change(here, stop)):
            found.append(described(search, change, stable == (start < stop)))
            edges.append(change.value)
            here = change.value
            stable = search.is_stable(here + step)
            here += step
            if stable == (len(edges) % 2 == 1):  # a window narrower than the step
                edges.append(here)
        here = stop
        if search.fold:
            failures.append(str(search.fold))
    except BranchEndError as lost:
        here = lost.last
        if found and abs(here - found[-1].value) < abs(step):
            here = found[-1].value
    except FemtaxisError as error:
        failures.append(str(error))
    search.check_resolution(found[0].value if found else start)
    edges += [here] * (len(edges) % 2)
    intervals = [(min(pair), max(pair)) for pair in zip(edges[::2], edges[1::2], strict=True)]
    return _Line(found, [(low, high) for low, high in intervals if low < high], here)


def _checked_values(values: Any) -> NDArray:
    try:
        levels = np.array(list(values) if isinstance(values, Iterator) else values, dtype=float)
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim != 1 or not len(levels) or not np.isfinite(levels).all():
        raise FemtaxisError(f"values must be a list of finite numbers, not {values!r:.60}.")
    return levels
