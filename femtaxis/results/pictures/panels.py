"""One field on one matplotlib axes. A panel is set up once and can then show any frame."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from numpy.typing import NDArray

from femtaxis.discretize.space import Space
from femtaxis.domains.domain import Domain
from femtaxis.errors import FemtaxisError

from .sampling import arrow_probes, cut_open, line_probes, patches

_LIGHT = np.array([0.25, -0.55, 0.8])


def magnitude(values: NDArray) -> NDArray:
    """Return what the colour shows: a scalar, the one component of a vector in 1D, or a vector's length."""
    return np.linalg.norm(values, axis=1) if values.ndim == 2 and values.shape[1] > 1 else values.ravel()


def colour_scale(low: float, high: float, cmap: Any) -> ScalarMappable:
    """Return a scale from low to high, widened if it would only magnify the round-off on a constant."""
    size = max(abs(low), abs(high))
    if high - low <= 1e-11 * size:
        low, high = low - (0.05 * size or 1), high + (0.05 * size or 1)
    return ScalarMappable(Normalize(low, high), cmap)


def axis_label(domain: Domain, axis: str) -> str:
    return f"{axis} (km)" if domain.crs is not None and domain.scale == 1 else axis


def check_axes(ax: Any, domain: Domain) -> None:
    if (ax.name == "3d") != (domain.points.shape[1] == 3):
        raise FemtaxisError(
            'Give axes made with projection="3d" for a solid or a surface, and only for those.'
        )


class Curve:
    def __init__(self, ax: Any, space: Space, scale: ScalarMappable, vector: bool) -> None:
        self._probes = line_probes(space, 1000)
        x = self._probes.points[:, 0]
        low, high = scale.get_clim()
        (self._line,) = ax.plot(x, np.full(len(x), low))
        # Leave the limits free, so that the user can add more curves.
        ax.update_datalim([(x[0], low), (x[-1], high)])
        ax.margins(x=0)
        ax.autoscale_view()
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.set_xlabel(axis_label(space.domain, "x"))

    def show(self, values: NDArray) -> None:
        self._line.set_ydata(self._probes.values(magnitude(values)))


class Plane:
    def __init__(self, ax: Any, space: Space, scale: ScalarMappable, vector: bool) -> None:
        domain = space.domain
        # Shading blends the corners' colours, not their values, so even order 1 needs small triangles.
        self._patches = patches(space, domain.cells, 30_000)
        x, y = self._patches.points.T
        self._colours = ax.tripcolor(
            Triangulation(x, y, self._patches.pieces),
            np.zeros(len(x)),
            shading="gouraud",
            cmap=scale.cmap,
            norm=scale.norm,
            rasterized=True,
        )
        wall: Any = domain.points[domain.boundary_facets]
        ax.add_collection(LineCollection(wall, colors="0.2", linewidths=0.5))
        if vector:
            self._probes, spacing = arrow_probes(space, 16)
            x, y = self._probes.points.T
            self._arrows = ax.quiver(
                x,
                y,
                0 * x,
                0 * y,
                angles="xy",
                scale_units="xy",
                scale=scale.get_clim()[1] / spacing,
                pivot="middle",
                color="white",
                edgecolor="0.1",
                linewidth=0.3,
                units="xy",
                width=0.11 * spacing,
            )
        ax.margins(0.01)
        ax.set(aspect="equal", xlabel=axis_label(domain, "x"), ylabel=axis_label(domain, "y"))

    def show(self, values: NDArray) -> None:
        self._colours.set_array(
            magnitude(np.column_stack([self._patches.values(v) for v in np.atleast_2d(values.T)]))
        )
        if values.ndim == 2:
            self._arrows.set_UVC(*self._probes.values(values).T)


class Solid:
    """A surface, or a solid that is cut open. A vector field is shown by coloured arrows alone."""

    def __init__(self, ax: Any, space: Space, scale: ScalarMappable, vector: bool) -> None:
        domain, self._scale = space.domain, scale
        low, high = domain.points.min(axis=0), domain.points.max(axis=0)
        # A lake is far wider than deep; stretch it enough to be seen.
        shape = np.maximum(high - low, 0.2 * (high - low).max())
        margin = np.where(high > low, 0, shape / 2)
        if vector:
            self._probes, self._spacing = arrow_probes(space, 7)
            self._artist = Line3DCollection(np.stack([self._probes.points] * 2, axis=1), linewidths=1.2)
        else:
            self._patches = patches(space, domain.cells if domain.is_surface else cut_open(domain), 20_000)
            corners = self._patches.points[self._patches.pieces]
            self._light = _brightness(corners * shape / (high - low + 2 * margin))
            self._artist = Poly3DCollection(corners, linewidths=0, antialiased=False, rasterized=True)
        ax.add_collection3d(self._artist)
        for axis, *ends in zip("xyz", low - margin, high + margin, strict=True):
            ax.set(**{f"{axis}lim": ends, f"{axis}label": axis_label(domain, axis)})
            ruler = getattr(ax, f"{axis}axis")
            ruler.set_major_locator(MaxNLocator(3))
            ruler.labelpad = 12 if axis == "x" else 6
        ax.set_box_aspect(shape, zoom=0.85)

    def show(self, values: NDArray) -> None:
        if values.ndim == 2:
            vectors = self._probes.values(values)
            self._artist.set_segments(
                _arrows(self._probes.points, vectors * self._spacing / self._scale.get_clim()[1])
            )
            self._artist.set_color(self._scale.to_rgba(magnitude(vectors)))
        else:
            colours = self._scale.to_rgba(self._patches.values(values)[self._patches.pieces].mean(axis=1))
            colours[:, :3] *= self._light[:, None]
            self._artist.set_facecolor(colours)


def panel(ax: Any, space: Space, scale: ScalarMappable, vector: bool) -> Curve | Plane | Solid:
    check_axes(ax, space.domain)
    return (Curve, Plane, Solid)[space.domain.points.shape[1] - 1](ax, space, scale, vector)


def _brightness(triangles: NDArray) -> NDArray:
    """Shade just enough to show the shape, so that colours can still be read against the bar."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    return 0.8 + 0.2 * np.abs(normals @ _LIGHT) / (np.linalg.norm(normals, axis=1) * np.linalg.norm(_LIGHT))


def _arrows(centres: NDArray, vectors: NDArray) -> NDArray:
    """Return each arrow as one line: tail, tip, barb, tip, barb."""
    tips = centres + vectors / 2
    barbs = 0.15 * np.cross(vectors, [0.43, -0.75, 0.5])  # square to the camera's direction
    necks = tips - 0.3 * vectors
    return np.stack([centres - vectors / 2, tips, necks + barbs, tips, necks - barbs], axis=1)
