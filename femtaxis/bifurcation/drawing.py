"""Draw branches: stable solid, unstable dashed, bifurcations marked, and small pictures of the patterns."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from femtaxis.equations.model import field_named
from femtaxis.results.pictures.panels import colour_scale, magnitude, panel
from femtaxis.results.state import function_space, grid_of
from femtaxis.solvers.nonlinear.arclength import NO_DISTANCE, Arc, distance
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.figure import new_figure

from .kinds import kind_of
from .measures import measured, snapshots
from .records import BranchData, Sample, Side
from .tracing import curve_of

_STYLES = {True: {"linestyle": "-", "linewidth": 2.2}, False: {"linestyle": (0, (4, 2)), "linewidth": 1.0}}
_MEASURES = {"max": "greatest", "min": "least", "mean": "mean"}
_MOST_PICTURES = 10


def draw_branches(
    branches: Sequence[BranchData], field: str | None, ax: Any, measure: str, pictures: bool
) -> Figure:
    model = branches[0].family.model
    field = model.fields[0] if field is None else field_named(model, field)
    measured(branches[0].family, branches[0].samples[0].point.x, field, measure)  # fails before any drawing
    colours = ["black", *(f"C{k % 10}" for k in range(len(branches) - 1))]
    shown = _pictured(branches, field) if pictures and ax is None else []
    if ax is None:
        figure = new_figure((8 + 1.4 * min(len(shown), 2), 5.5))
        grid = figure.add_gridspec(1, 2, width_ratios=[8, 1.4 * min(len(shown), 2) + 1e-3])
        ax = figure.add_subplot(grid[0] if shown else grid[:])
    elif getattr(ax, "name", None) != "rectilinear":
        raise FemtaxisError(f"ax must be one matplotlib axes with two dimensions, not {ax!r:.60}.")
    for branch, colour in zip(branches, colours, strict=True):
        _draw_branch(ax, branch, field, measure, colour)
    if shown:
        columns = 1 + (len(shown) > 4)
        cells = grid[1].subgridspec(max(3, -(-len(shown) // columns)), columns)
        for place, (number, sample) in enumerate(shown):
            branch, label = branches[number], "abcdefghij"[place]
            spot = sample.point.value, measured(branch.family, sample.point.x, field, measure)
            ax.plot(*spot, ".", color=colours[number], markersize=9)
            ax.annotate(
                label, spot, (-3, 7), textcoords="offset points", color=colours[number], weight="bold"
            )
            _draw_picture(figure, cells[place], branch, sample, field, label, colours[number])
    name = f"|{field}|" if field in model.vectors else field
    ax.set(xlabel=branches[0].family.parameter, ylabel=f"{_MEASURES[measure]} {name}")
    ax.ticklabel_format(axis="y", useOffset=False)
    low, high = ax.get_ylim()
    if high - low < 1e-7 * abs(high):  # a constant, which is not to be magnified to its round-off
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    _add_legend(ax, branches)
    return ax.get_figure(root=True)


def _draw_branch(ax: Any, branch: BranchData, field: str, measure: str, colour: str) -> None:
    def placed(x: NDArray) -> tuple[float, float]:
        return x[0], measured(branch.family, x, field, measure)

    pieces = [piece for side in branch.sides for piece in _pieces(branch, side)]
    lines = np.array([[placed(x) for x in states] for _, states in pieces]).reshape(len(pieces), 5, 2)
    runs: list[tuple[bool, list[NDArray]]] = []
    for number, ((stable, _), line) in enumerate(zip(pieces, lines, strict=True)):
        # Dashes over the dashes of a mirror image would look solid.
        if not stable and _is_covered(lines, number):
            continue
        if not runs or runs[-1][0] != stable or not np.allclose(runs[-1][1][-1][-1], line[0], 1e-9, 0):
            runs.append((stable, []))
        runs[-1][1].append(line)
    for stable, run in runs:
        ax.plot(*np.vstack(run).T, color=colour, **_STYLES[stable])
    for side in branch.sides:
        if branch.periodic and side.samples:
            line = np.array([placed(sample.point.x) for sample in side.samples])
            ax.plot(*line.T, "x", color=colour, markersize=4)
        for event in side.events:
            marker = kind_of(branch.family, event).marker
            ax.plot(
                *placed(event.point.x), marker, color=colour, markerfacecolor="white", markersize=5, zorder=3
            )


def _pieces(branch: BranchData, side: Side) -> list[tuple[bool, list[NDArray]]]:
    """Return each stretch between two points: whether it is stable, and some solutions along it."""
    if not side.samples:
        return []
    curve, pieces = curve_of(branch.family, side), []
    for (first, before), (second, after) in pairwise(side.in_order()):
        if distance(curve, first.x, second.x) > NO_DISTANCE:
            # Between two bifurcations of one step nothing is known, and stability is not to be claimed.
            known = [sample.spectrum.unstable == 0 for sample in (before, after) if sample]
            arc = Arc(curve, first, second)
            pieces.append((bool(known) and all(known), [arc.estimate(at).x for at in np.linspace(0, 1, 5)]))
    return pieces


def _is_covered(lines: NDArray, number: int) -> bool:
    """Tell whether one of the (lines, points, 2) retraces those before it, its own neighbour aside."""
    if number < 2:
        return False
    scaled = lines / (np.ptp(lines, axis=(0, 1)) + 1e-9 * np.abs(lines).max(axis=(0, 1)) + 1e-300)
    earlier = scaled[: number - 1]
    starts, steps = earlier[:, :-1].reshape(-1, 2), np.diff(earlier, axis=1).reshape(-1, 2)
    offsets = scaled[number][:, None] - starts
    shares = np.clip((offsets * steps).sum(axis=2) / (np.square(steps).sum(axis=1) + 1e-300), 0, 1)
    return bool(np.linalg.norm(offsets - shares[..., None] * steps, axis=2).min(axis=1).max() < 2e-3)


def _pictured(branches: Sequence[BranchData], field: str) -> list[tuple[int, Sample]]:
    """Choose a solution of each branch that has a pattern, a stable one if there is one."""
    chosen = []
    for number, branch in enumerate(branches):
        samples = branch.sides[0].samples
        samples = [sample for sample in samples if not sample.spectrum.unstable] or samples
        for sample in samples[len(samples) * 3 // 5 :][:1]:
            values = branch.family.state(snapshots(branch.family, sample.point.x)[0], sample.point.value)[
                field
            ]
            if np.ptp(values) > 1e-6 * np.abs(values).max():
                chosen.append((number, sample))
    return chosen[:_MOST_PICTURES]


def _draw_picture(
    figure: Figure, cell: Any, branch: BranchData, sample: Sample, field: str, label: str, colour: str
) -> None:
    state = branch.family.state(snapshots(branch.family, sample.point.x)[0], sample.point.value)
    dim, values = state.domain.points.shape[1], grid_of(state).pick(field, state.values)
    ax = figure.add_subplot(cell, projection="3d" if dim == 3 else None)
    scale = colour_scale(magnitude(values).min(), magnitude(values).max(), "viridis")
    panel(ax, function_space(state), scale, field in state.model.vectors).show(values)
    if dim == 1:
        ax.lines[0].set_color(colour)
        ax.set(xticks=[], yticks=[], xlabel="")
    else:
        ax.set_axis_off()
    ax.set_title(f"{label}: {branch.family.parameter} = {sample.point.value:.4g}", color=colour, fontsize=9)


def _add_legend(ax: Any, branches: Sequence[BranchData]) -> None:
    entries: dict[str, Any] = {
        name: _STYLES[stable] for name, stable in (("stable", True), ("unstable", False))
    }
    if any(branch.periodic for branch in branches):
        entries["orbits"] = {"linestyle": "", "marker": "x"}
    for kind in (kind_of(b.family, event) for b in branches for side in b.sides for event in side.events):
        entries[kind.label] = {"linestyle": "", "marker": kind.marker, "markerfacecolor": "white"}
    ax.legend(
        [Line2D([], [], color="0.25", **style) for style in entries.values()], list(entries), fontsize=9
    )
