"""A picture of a domain: its cells, regions and named boundaries."""

from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.figure import new_figure

from .crs import Placed
from .mesh_arrays import MeshArrays
from .topology import exterior_facets, facet_cells, find_rows

_BLANK = "0.93"
_MOST_LABELS = 24


def draw_domain(mesh: MeshArrays, domain: Placed, ax: Any) -> Figure:
    """Draw into ``ax``, or a new figure. A solid is shown by its outer faces."""
    ambient = domain.points.shape[1]
    if ax is None:
        figure = new_figure((7, 2 if ambient == 1 else 5))
        ax = figure.add_subplot(projection="3d" if ambient == 3 else None)
    check_axes(ax, domain)
    boundaries = dict(zip(mesh.boundaries, cycle(plt.get_cmap("tab10")(range(10)))))
    regions = dict(zip(mesh.regions, cycle(plt.get_cmap("Pastel2")(range(7)))))
    (_draw_line, _draw_plane, _draw_space)[ambient - 1](mesh, ax, boundaries, regions)
    if ambient == 3:
        frame_in_3d(ax, domain)
    else:
        ax.set(**{f"{axis}label": axis_label(domain, axis) for axis in "xy"[:ambient]})

    style: Any = {"marker": "o", "linestyle": ""} if ambient == 1 else {"linewidth": 2}
    handles: list[Any] = [
        Patch(color=colour) if mesh.dim == 3 else Line2D([], [], color=colour, **style)
        for colour in boundaries.values()
    ]
    handles += [Patch(color=colour) for colour in regions.values()]
    if handles:
        labels = [*boundaries, *regions][:_MOST_LABELS]
        legend = ax.legend(
            handles[:_MOST_LABELS],
            labels,
            loc="upper left",
            bbox_to_anchor=(1.02, 1),
            frameon=False,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax.figure.figure


def axis_label(domain: Placed, axis: str) -> str:
    return f"{axis} (km)" if domain.crs is not None and domain.scale == 1 else axis


def check_axes(ax: Any, domain: Placed) -> None:
    if not isinstance(ax, Axes):
        raise FemtaxisError(f"ax must be a matplotlib axes, not {ax!r:.60}.")
    if (ax.name == "3d") != (domain.points.shape[1] == 3):
        raise FemtaxisError(
            'Give axes made with projection="3d" for a solid or a surface, and only for those.'
        )


def frame_in_3d(ax: Any, domain: Placed) -> np.ndarray:
    """Fit 3D axes around a domain and label them. Return the factor by which each is stretched."""
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    margin = np.where(high > low, 0, 0.1 * (high - low).max())
    extent = high - low + 2 * margin
    # A lake is far wider than deep. Stretch it enough to be seen, and say so.
    stretch = np.ceil(0.15 * extent.max() / extent)
    shape = extent * stretch
    for axis, factor, side, *ends in zip("xyz", stretch, shape, low - margin, high + margin, strict=True):
        note = f", stretched ×{factor:g}" if factor > 1 else ""
        ax.set(**{f"{axis}lim": ends, f"{axis}label": axis_label(domain, axis) + note})
        prune: Any = "both" if axis == "y" else None  # its end labels would run into those of x and z
        ruler = getattr(ax, f"{axis}axis")
        ruler.set_major_locator(
            MaxNLocator(4 if side > 0.4 * shape.max() else 2, steps=[1, 2, 5, 10], prune=prune)
        )
        ruler.set_pane_color((1, 1, 1, 0))
        ruler.labelpad = 14 * side / np.linalg.norm(shape)
    ax.grid(False)
    ax.set_facecolor("none")  # or it would hide the labels of the axes before it
    ax.set_box_aspect(shape, zoom=0.88)
    return stretch


def _cell_colours(mesh: MeshArrays, regions: dict[str, Any]) -> np.ndarray:
    colours = np.tile(to_rgba(_BLANK), (len(mesh.cells), 1))
    for name in _largest_first(mesh.regions):
        colours[mesh.regions[name]] = regions[name]
    return colours


def _largest_first(parts: Any) -> list[str]:
    """Order names so that a part inside another is painted over it."""
    return sorted(parts, key=lambda name: -len(parts[name]))


def _edge_width(count: int) -> float:
    """Thin the lines of a fine mesh, which would otherwise be drawn solid."""
    return min(0.6, 20 / count**0.5)


def _draw_line(mesh: MeshArrays, ax: Any, boundaries: dict[str, Any], regions: dict[str, Any]) -> None:
    points = np.pad(mesh.points, ((0, 0), (0, 1)))
    ax.add_collection(
        LineCollection(list(points[mesh.cells]), colors=_cell_colours(mesh, regions), linewidths=10)
    )
    ax.plot(*points.T, "|", color="0.4")
    for name, colour in boundaries.items():
        ax.plot(*points[mesh.boundaries[name].ravel()].T, "o", color=colour)
    ax.set_yticks([])


def _draw_plane(mesh: MeshArrays, ax: Any, boundaries: dict[str, Any], regions: dict[str, Any]) -> None:
    points: Any = mesh.points
    colours, width = _cell_colours(mesh, regions), _edge_width(len(mesh.cells))
    ax.add_collection(
        PolyCollection(points[mesh.cells], facecolors=colours, edgecolors="0.5", linewidths=width)
    )
    ax.add_collection(LineCollection(points[exterior_facets(mesh.cells)], colors="0.2", linewidths=0.8))
    for name in _largest_first(mesh.boundaries):
        ax.add_collection(
            LineCollection(points[mesh.boundaries[name]], colors=[boundaries[name]], linewidths=2)
        )
    ax.autoscale_view()
    ax.set_aspect("equal")


def _draw_space(mesh: MeshArrays, ax: Any, boundaries: dict[str, Any], regions: dict[str, Any]) -> None:
    colours = _cell_colours(mesh, regions)
    faces = mesh.cells if mesh.dim == 2 else exterior_facets(mesh.cells)
    if mesh.dim == 3:
        colours = colours[facet_cells(mesh.cells, faces)]
    for name in _largest_first(mesh.boundaries):
        facets = mesh.boundaries[name]
        if mesh.dim == 3:
            colours[find_rows(facets, faces) >= 0] = boundaries[name]
        elif len(facets):
            ax.add_collection3d(
                Line3DCollection(mesh.points[facets], colors=[boundaries[name]], linewidths=2)
            )
    width = _edge_width(len(faces))
    ax.add_collection3d(
        Poly3DCollection(mesh.points[faces], facecolors=colours, edgecolors="0.3", linewidths=width)
    )
