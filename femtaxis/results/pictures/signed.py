"""Pictures of signed quantities, such as sensitivities: over the domain, along its shore, and as bars."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.domains.drawing import axis_label, check_axes, frame_in_3d
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.figure import new_figure

from ..frames import Frame
from .figures import _colour_bar, _colours, field_axes
from .panels import colour_scale, panel

_SHOWN = 0.95  # of the values are within the colours: the few at sharp corners would bleach all others
_LAND = "0.85"


def draw_signed_field(frame: Frame, title: str, ax: Any, cmap: Any) -> Figure:
    """Draw a frame's one field, with zero in the middle of the colours."""
    (name,), space = frame.grid.model.fields, frame.grid.space
    scale = _scale(frame.values, cmap, 1.0)
    if space.domain.dim == 1:
        scale = colour_scale(frame.values.min(), frame.values.max(), cmap)
    ax = field_axes(new_figure(), space.domain, [name])[name] if ax is None else ax
    panel(ax, space, scale, False).show(frame.field(name))
    ax.set_title(title)
    if space.domain.dim > 1:
        _colour_bar(ax, scale, "")
    return ax.figure.figure


def draw_bars_and_shore(
    bars: Mapping[str, float], label: str, domain: Domain | None, shore: NDArray | None, title: str, ax: Any,
    cmap: Any,
) -> Figure:  # fmt: skip
    """Draw the two side by side, or into ``ax`` the shore if there is one."""
    if ax is None and domain is not None and shore is not None:
        figure = new_figure((10.5, 4.6))
        grid = figure.add_gridspec(1, 2, width_ratios=(2, 3))
        _draw_bars(figure.add_subplot(grid[0]), bars, label)
        ax = figure.add_subplot(grid[1], projection="3d" if domain.points.shape[1] == 3 else None)
    if domain is not None and shore is not None:
        _draw_shore(ax, domain, shore, _scale(shore, cmap, _SHOWN))
        ax.set_title(title)
    else:
        _draw_bars(ax := new_figure().add_subplot() if ax is None else ax, bars, label)
    return ax.figure.figure


def _scale(values: NDArray, cmap: Any, share: float) -> ScalarMappable:
    size = np.quantile(np.abs(values), share, method="higher") or np.abs(values).max()
    return colour_scale(-size, size, _colours(cmap))


def _draw_bars(ax: Any, bars: Mapping[str, float], label: str) -> None:
    if not isinstance(ax, Axes):
        raise FemtaxisError(f"ax must be a matplotlib axes, not {ax!r:.60}.")
    names = sorted((name for name in bars if np.isfinite(bars[name])), key=lambda name: abs(bars[name]))
    lengths = [bars[name] for name in names]
    ax.barh(names, lengths, color=["tab:red" if length > 0 else "tab:blue" for length in lengths])
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.set_xlabel(label)


def _draw_shore(ax: Any, domain: Domain, shore: NDArray, scale: ScalarMappable) -> None:
    check_axes(ax, domain)
    cells: Any = domain.points[domain.cells]
    facets: Any = domain.points[domain.boundary_facets]
    colours = scale.to_rgba(shore)
    if domain.dim == 1:
        ax.bar(facets[:, 0, 0], shore, 0.05 * np.ptp(domain.points), color=colours, edgecolor="0.2")
        ax.axhline(0, color="0.2", linewidth=0.8)
        ax.set_xlabel(axis_label(domain, "x"))
        return
    if domain.dim == 3:
        ax.add_collection3d(Poly3DCollection(facets, facecolors=colours, edgecolors=colours, linewidths=0.2))
    elif domain.is_surface:
        ax.add_collection3d(Poly3DCollection(cells, facecolors=_LAND, alpha=0.5))
        ax.add_collection3d(Line3DCollection(facets, colors=colours, linewidths=3))
    else:
        ax.add_collection(PolyCollection(cells, color=_LAND, linewidths=0.3, rasterized=True))
        ax.add_collection(LineCollection(facets, colors="0.4", linewidths=4, capstyle="round"))
        order = np.argsort(np.abs(shore))  # what matters most is drawn last
        ax.add_collection(
            LineCollection(facets[order], colors=colours[order], linewidths=3, capstyle="round")
        )
        ax.autoscale_view()
        ax.set(aspect="equal", xlabel=axis_label(domain, "x"), ylabel=axis_label(domain, "y"))
    if domain.points.shape[1] == 3:
        frame_in_3d(ax, domain)
    _colour_bar(ax, scale, "")
