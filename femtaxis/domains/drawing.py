"""A picture of a domain: its cells, regions and named boundaries."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..errors import FemtaxisError
from .topology import find_rows

if TYPE_CHECKING:
    from .domain import Domain

_BLANK = "0.93"
_MOST_LABELS = 24


def draw_domain(domain: Domain, ax: Any) -> Figure:
    """Draw into ``ax``, or a new figure. A solid is shown by its outer faces."""
    ambient = domain.points.shape[1]
    if ax is None:
        figure = plt.figure(layout="constrained", figsize=(7, 2 if ambient == 1 else 5))
        ax = figure.add_subplot(projection="3d" if ambient == 3 else None)
    elif (ax.name == "3d") != (ambient == 3):
        raise FemtaxisError(
            'Give axes made with projection="3d" for a solid or a surface, and only for those.'
        )
    boundaries = dict(zip(domain.boundaries, cycle(plt.get_cmap("tab10")(range(10)))))
    regions = dict(zip(domain.regions, cycle(plt.get_cmap("Pastel2")(range(7)))))
    (_draw_line, _draw_plane, _draw_space)[ambient - 1](domain, ax, boundaries, regions)
    for axis in "xyz"[:ambient]:
        ax.set(**{f"{axis}label": axis})

    handles: list[Any] = [Line2D([], [], color=colour, linewidth=2) for colour in boundaries.values()]
    handles += [Patch(color=colour) for colour in regions.values()]
    if handles:
        labels = [*boundaries, *regions][:_MOST_LABELS]
        legend = ax.legend(
            handles[:_MOST_LABELS],
            labels,
            loc="upper left",
            bbox_to_anchor=(1.2 if ambient == 3 else 1.02, 1),
            frameon=False,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax.figure.figure


def _cell_colours(domain: Domain, regions: dict[str, Any]) -> np.ndarray:
    colours = np.tile(to_rgba(_BLANK), (len(domain.cells), 1))
    for name in _largest_first(domain.regions):
        colours[domain.regions[name]] = regions[name]
    return colours


def _largest_first(parts: Any) -> list[str]:
    """Order names so that a part inside another is painted over it."""
    return sorted(parts, key=lambda name: -len(parts[name]))


def _edge_width(count: int) -> float:
    """Thin the lines of a fine mesh, which would otherwise be drawn solid."""
    return min(0.6, 20 / count**0.5)


def _draw_line(domain: Domain, ax: Any, boundaries: dict[str, Any], regions: dict[str, Any]) -> None:
    points = np.pad(domain.points, ((0, 0), (0, 1)))
    ax.add_collection(
        LineCollection(list(points[domain.cells]), colors=_cell_colours(domain, regions), linewidths=10)
    )
    ax.plot(*points.T, "|", color="0.4")
    for name, colour in boundaries.items():
        ax.plot(*points[domain.boundaries[name].ravel()].T, "o", color=colour)
    ax.set_yticks([])


def _draw_plane(domain: Domain, ax: Any, boundaries: dict[str, Any], regions: dict[str, Any]) -> None:
    points: Any = domain.points
    colours, width = _cell_colours(domain, regions), _edge_width(len(domain.cells))
    ax.add_collection(
        PolyCollection(points[domain.cells], facecolors=colours, edgecolors="0.5", linewidths=width)
    )
    ax.add_collection(LineCollection(points[domain.boundary_facets], colors="0.2", linewidths=0.8))
    for name in _largest_first(domain.boundaries):
        ax.add_collection(
            LineCollection(points[domain.boundaries[name]], colors=[boundaries[name]], linewidths=2)
        )
    ax.autoscale_view()
    ax.set_aspect("equal")


def _draw_space(domain: Domain, ax: Any, boundaries: dict[str, Any], regions: dict[str, Any]) -> None:
    colours = _cell_colours(domain, regions)
    faces = domain.cells if domain.is_surface else domain.boundary_facets
    if not domain.is_surface:
        colours = colours[domain.facet_cells(faces)]
    for name in _largest_first(domain.boundaries):
        facets = domain.boundaries[name]
        if not domain.is_surface:
            colours[find_rows(facets, faces) >= 0] = boundaries[name]
        elif len(facets):
            ax.add_collection3d(
                Line3DCollection(domain.points[facets], colors=[boundaries[name]], linewidths=2)
            )
    width = _edge_width(len(faces))
    ax.add_collection3d(
        Poly3DCollection(domain.points[faces], facecolors=colours, edgecolors="0.3", linewidths=width)
    )
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    # A lake is far wider than deep; stretch it enough to be seen.
    ax.set_box_aspect(np.maximum(high - low, 0.2 * (high - low).max()))
    ax.locator_params(nbins=4)
    margin = np.where(high > low, 0, 0.1 * (high - low).max())
    ax.set(**{f"{axis}lim": ends for axis, *ends in zip("xyz", low - margin, high + margin, strict=True)})
