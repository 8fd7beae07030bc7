"""Lay out the panels of a state or a run, with their titles and colour bars."""

import math
from collections.abc import Iterable, Sequence, Sized
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from femtaxis.domains.domain import Domain
from femtaxis.domains.drawing import axis_label, check_axes
from femtaxis.support.errors import FemtaxisError, suggestion
from femtaxis.support.figure import new_figure

from ..frames import Frame, Frames
from .panels import colour_scale, panel
from .sampling import line_probes, magnitude
from .solid import Cuts

_SNAPSHOTS = 4
_MOST_ROWS, _MOST_COLUMNS = 1000, 2000  # of a space-time plot; no screen or page shows more


class Scene:
    """Some fields of a state, each on its own axes and scale. It can be redrawn for another time."""

    def __init__(
        self, frame: Frame, axes: dict[str, Any], scales: dict[str, ScalarMappable], cuts: Cuts, bars: bool
    ) -> None:
        self._axes, self._panels, grid = axes, {}, frame.grid
        for field, ax in axes.items():
            self._panels[field] = panel(ax, grid.space, scales[field], field in grid.model.vectors, cuts)
            if grid.domain.dim == 1:
                ax.set_ylabel(field)
        self.show(frame)
        for field, ax in axes.items() if bars and grid.domain.dim > 1 else ():
            _colour_bar(ax, scales[field], grid.label(field))

    def show(self, frame: Frame) -> None:
        for field, ax in self._axes.items():
            self._panels[field].show(frame.field(field))
            ax.set_title(f"{field} at t = {frame.time:.5g}")


def draw_frame(frame: Frame, field: str | None, ax: Any, cmap: Any, cuts: Cuts) -> Figure:
    fields = frame.grid.chosen(field)
    scales = colour_scales([frame], fields, cmap, cuts.levels)
    axes = field_axes(new_figure(), frame.grid.domain, fields) if ax is None else _given(ax, fields)
    Scene(frame, axes, scales, cuts, bars=True)
    return _figure_of(axes)


def draw_run(run: Frames, field: str | None, ax: Any, cmap: Any, cuts: Cuts) -> Figure:
    check_frames(run)
    if len(run) == 1 or (run.grid.domain.dim > 1 and ax is not None):
        return draw_frame(run[-1], field, ax, cmap, cuts)
    fields = run.grid.chosen(field)
    if run.grid.domain.dim == 1:
        return _space_time(run, fields, None if ax is None else _given(ax, fields), _colours(cmap))
    frames = [run[number] for number in _spread(len(run), _SNAPSHOTS)]
    scales = colour_scales(frames, fields, cmap, cuts.levels)
    figure = new_figure()
    grid = _axes_grid(figure, run.grid.domain, len(fields), len(frames), 0.75)
    for frame, column in zip(frames, grid.T, strict=True):
        Scene(frame, dict(zip(fields, column, strict=True)), scales, cuts, bars=False)
    for name, row in zip(fields, grid, strict=True):
        _colour_bar(row[-1], scales[name], run.grid.label(name))
    for each in grid.flat:
        if each.name != "3d":
            each.label_outer()
    return figure


def check_frames(run: Sized) -> None:
    if not len(run):
        raise FemtaxisError("The run has no frames to draw: it stopped before the first of its times.")


def colour_scales(
    frames: Iterable[Frame], fields: list[str], cmap: Any, levels: Sequence[float] | None = None
) -> dict[str, ScalarMappable]:
    """Return for each field a scale that spans all these frames, and holds one of the isosurfaces' levels."""
    colours, scales = _colours(cmap), {}
    ranges = [[(v.min(), v.max()) for v in (magnitude(f.field(name)) for name in fields)] for f in frames]
    for field, ends in zip(fields, np.swapaxes(ranges, 0, 1), strict=True):
        scales[field] = colour_scale(ends.min(), ends.max(), colours)
        low, high = scales[field].get_clim()
        if levels and not any(low <= level <= high for level in levels):
            raise FemtaxisError(
                f"{field} lies between {low:g} and {high:g}, so it has none of these isosurfaces. "
                "Choose values in that range or another field, or give isosurfaces=True."
            )
    return scales


def field_axes(figure: Figure, domain: Domain, fields: list[str]) -> dict[str, Any]:
    """Fill a figure with one axes for each field: side by side, or stacked if the domain is long."""
    is_long = _shape(domain) < 0.4
    columns = 1 if is_long else len(fields) if len(fields) < 4 else math.ceil(len(fields) ** 0.5)
    rows = math.ceil(len(fields) / columns)
    axes = _axes_grid(figure, domain, rows, columns, 1.6 if is_long else 1).ravel()
    for spare in axes[len(fields) :]:
        spare.remove()
    return dict(zip(fields, axes, strict=False))


def _shape(domain: Domain) -> float:
    """Return the height of a panel over its width."""
    if domain.points.shape[1] != 2:
        return 0.25 if domain.dim == 1 else 1.0
    width, height = np.ptp(domain.points, axis=0)
    return float(np.clip(height / width, 0.1, 4))


def _axes_grid(figure: Figure, domain: Domain, rows: int, columns: int, zoom: float) -> np.ndarray:
    shape, solid = _shape(domain), domain.points.shape[1] == 3
    zoom = max(zoom, 0.95) if solid else zoom  # 3D axes need room for three labels
    width = zoom * 3.6 / max(1, shape)
    # Inches for the labels and the colour bar. A row of snapshots shares them.
    beside, above = (1.8, 0.9) if zoom >= 1 else (0.3 + 1.5 / columns, 0.5 + 0.4 / rows)
    figure.set_size_inches(columns * (width + beside), rows * (width * shape + above))
    return figure.subplots(rows, columns, squeeze=False, subplot_kw={"projection": "3d" if solid else None})


def _space_time(run: Frames, fields: list[str], axes: dict[str, Any] | None, cmap: Any) -> Figure:
    if axes is None:
        row = new_figure((4.6 * len(fields), 3.8)).subplots(1, len(fields), squeeze=False)
        axes = dict(zip(fields, row[0], strict=True))
    numbers, probes = _spread(len(run), _MOST_ROWS), line_probes(run.grid.space, 600)
    shown = _spread(len(probes.points), _MOST_COLUMNS)
    image = np.array([probes.values(run[number].values)[shown] for number in numbers])
    x, times = probes.points[shown, 0], run.times[numbers]
    for field, ax in axes.items():
        check_axes(ax, run.grid.domain)
        values = run.grid.pick(field, image).reshape(len(times), len(x))
        scale = colour_scale(np.nanmin(values), np.nanmax(values), cmap)
        ax.pcolormesh(x, times, values, shading="nearest", cmap=scale.cmap, norm=scale.norm, rasterized=True)
        ax.set(xlabel=axis_label(run.grid.domain, "x"), ylabel="t", title=field)
        ax.set(xlim=x[[0, -1]], ylim=times[[0, -1]])
        _colour_bar(ax, scale, field)
    return _figure_of(axes)


def _colour_bar(ax: Any, scale: ScalarMappable, label: str) -> None:
    if ax.name == "3d":
        bar = ax.figure.colorbar(scale, ax=ax, shrink=0.6, pad=0.1)
    elif ax.get_aspect() == "auto":
        bar = ax.figure.colorbar(scale, ax=ax)
    else:
        # An inset follows the axes when their true aspect shrinks them, so the two are equally high.
        width = 0.04 * max(1, ax.get_data_ratio()) ** 0.75
        bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1 + width, 0, width, 1)))
    # Above the bar, since beside it the label would run into that of the next panel.
    bar.ax.set_title(label, fontsize="medium", loc="left")
    bar.formatter.set_useOffset(False)


def _colours(cmap: Any) -> Any:
    if isinstance(cmap, matplotlib.colors.Colormap) or (
        isinstance(cmap, str) and cmap in matplotlib.colormaps
    ):
        return cmap
    hint = suggestion(cmap, matplotlib.colormaps) or " Try viridis, magma or coolwarm."
    raise FemtaxisError(f"Matplotlib has no colour map {cmap!r:.60}.{hint}")


def _given(ax: Any, fields: list[str]) -> dict[str, Any]:
    """Pair the user's axes with the fields. A single one gets the first field."""
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in axes) or len(axes) not in (1, len(fields)):
        raise FemtaxisError(f"ax must be a matplotlib axes, or one for each of {', '.join(fields)}.")
    return dict(zip(fields, axes, strict=False))


def _figure_of(axes: dict[str, Any]) -> Figure:
    return next(iter(axes.values())).figure.figure


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
