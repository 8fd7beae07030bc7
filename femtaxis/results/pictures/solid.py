"""One field of a solid or a surface on 3D axes.

PyVista finds the triangles of the cuts. It renders nothing here, so it needs no OpenGL.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from numpy.typing import NDArray

from femtaxis.discretize.spaces.space import Space
from femtaxis.domains.domain import Domain
from femtaxis.domains.drawing import frame_in_3d
from femtaxis.support.errors import FemtaxisError, unknown

from ..grid import subdivision
from .sampling import TRIANGLES, arrow_probes, magnitude, triangle_probes

_TOWARDS_CAMERA = (1, -1, 1)  # from matplotlib's usual viewpoint
_NUDGE = 1e-7  # of the domain's extent; a plane exactly on a wall or a layer of vertices may cut nothing
_LIGHT = np.array([0.25, -0.55, 0.8])


@dataclass(frozen=True)
class Cuts:
    """What to show of a solid. With neither planes nor isosurfaces, it is cut open."""

    planes: tuple[tuple[int, float], ...] = ()  # each an axis and a place on it
    levels: tuple[float, ...] | None = ()  # None spreads three over the colour scale

    def __bool__(self) -> bool:
        return self != Cuts()

    def levels_between(self, low: float, high: float) -> list[float]:
        return list(np.linspace(low, high, 5)[1:-1] if self.levels is None else self.levels)


def chosen_cuts(domain: Domain, slices: Any, isosurfaces: Any) -> Cuts:
    """Check the arguments ``slices=`` and ``isosurfaces=`` of a plot."""
    if slices is False and isosurfaces is False:
        return Cuts()
    if domain.dim != 3:
        raise FemtaxisError("slices= and isosurfaces= are for a solid. Leave them out for this domain.")
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    if isinstance(slices, bool):
        slices = dict(zip("xyz", (low + high) / 2, strict=True)) if slices else {}
    if not isinstance(slices, Mapping):
        raise FemtaxisError(f'slices must be True or a dict such as {{"z": [0, 1]}}, not {slices!r:.60}.')
    planes = []
    for name, places in slices.items():
        if name not in ("x", "y", "z"):
            raise unknown("axis", name, "xyz")
        axis = "xyz".index(name)
        for place in _numbers(places, f"The slices at {name}"):
            if not low[axis] <= place <= high[axis]:
                raise FemtaxisError(
                    f"The slice {name} = {place:g} misses the domain. "
                    f"Choose {name} between {low[axis]:g} and {high[axis]:g}."
                )
            planes.append((axis, place))
    if isinstance(isosurfaces, bool):
        return Cuts(tuple(planes), None if isosurfaces else ())
    return Cuts(tuple(planes), _numbers(isosurfaces, "isosurfaces"))


def _numbers(given: Any, role: str) -> tuple[float, ...]:
    numbers = np.ravel(np.array(given, dtype=object))
    real = int | float | np.integer | np.floating
    if not len(numbers) or not all(isinstance(each, real) and np.isfinite(each) for each in numbers):
        raise FemtaxisError(f"{role} must be a number or a list of numbers, not {given!r:.60}.")
    return tuple(map(float, numbers))


def sliced(domain: Domain, planes: tuple[tuple[int, float], ...]) -> tuple[NDArray, NDArray]:
    """Return the (n, 3, 3) triangles in which planes meet a solid, and the cell that holds each."""
    solid = _numbered(domain)
    return _joined([_slice(solid, axis, place) for axis, place in planes])


def cut_open(domain: Domain) -> tuple[NDArray, NDArray]:
    """Return the faces of a solid without the eighth of it that faces the camera, as `sliced` does."""
    import pyvista

    solid, facets = _numbered(domain), domain.boundary_facets
    middle = (domain.points.min(axis=0) + domain.points.max(axis=0)) / 2
    nearer = pyvista.PolyData.from_regular_faces(domain.points.copy(), facets.copy())
    nearer.cell_data["cell"] = domain.facet_cells(facets)

    def half(surface: Any, axis: int, near: bool) -> Any:
        normal = np.eye(3)[axis] * _TOWARDS_CAMERA[axis]
        return surface.clip(normal, origin=middle, invert=not near) if surface.n_cells else surface

    parts = []
    for axis in range(3):
        parts.append(half(nearer, axis, near=False))
        nearer = half(nearer, axis, near=True)
        face = _slice(solid, axis, middle[axis])
        parts.append(half(half(face, (axis + 1) % 3, near=True), (axis + 2) % 3, near=True))
    return _joined(parts)


def isosurface(grid: Any, values: NDArray, level: float) -> NDArray:
    """Return the (n, 3, 3) triangles on which the values at a PyVista grid's points equal a level."""
    grid.point_data["values"] = values
    return _triangles(grid.contour([level], scalars="values").triangulate())


def _numbered(domain: Domain) -> Any:
    solid = domain.to_pyvista()
    solid.clear_data()
    solid.cell_data["cell"] = np.arange(len(domain.cells))
    return solid


def _slice(solid: Any, axis: int, place: float) -> Any:
    low, high = np.reshape(solid.bounds, (3, 2))[axis]
    origin = np.array(solid.center)
    origin[axis] = place + _NUDGE * (high - low) * (1 if 2 * place < low + high else -1)
    return solid.slice("xyz"[axis], origin=origin)


def _triangles(surface: Any) -> NDArray:
    return (
        np.asarray(surface.points, float)[surface.regular_faces] if surface.n_cells else np.empty((0, 3, 3))
    )


def _joined(surfaces: list[Any]) -> tuple[NDArray, NDArray]:
    parts = [surface.triangulate() for surface in surfaces if surface.n_cells]
    if not parts:
        raise FemtaxisError("The slices pass between the pieces of the domain. Move them onto one.")
    return np.concatenate(list(map(_triangles, parts))), np.concatenate([p.cell_data["cell"] for p in parts])


class SolidPanel:
    """A surface, or a solid cut open, sliced or shown by isosurfaces. An uncut vector field is arrows."""

    def __init__(self, ax: Any, space: Space, scale: ScalarMappable, vector: bool, cuts: Cuts) -> None:
        domain, self._scale = space.domain, scale
        self._stretch = frame_in_3d(ax, domain)
        self._levels = cuts.levels_between(*scale.get_clim())
        self._grid = _node_grid(space) if self._levels else None
        self._arrows, self._faces = None, None
        wall = domain.points[domain.cells if domain.is_surface else domain.boundary_facets]
        # Matplotlib sorts within a collection only, so all that may hide each other share one.
        ax.computed_zorder = False
        if vector or cuts:
            ghost = Poly3DCollection(wall, facecolors=(0.4, 0.4, 0.4, 0.09), linewidths=0)
            ghost.set_rasterized(True)
            ax.add_collection3d(ghost, autolim=False)
        if vector and not cuts:
            self._arrows, self._spacing = arrow_probes(space, 8)
            self._artist = Line3DCollection(np.stack([self._arrows.points] * 2, axis=1), linewidths=1.2)
        else:
            self._artist = Poly3DCollection(wall[:1], linewidths=0, antialiased=False, rasterized=True)
            if domain.is_surface:
                self._faces = triangle_probes(space, wall, np.arange(len(wall)), TRIANGLES)
            elif cuts.planes or not cuts:
                triangles, cells = sliced(domain, cuts.planes) if cuts else cut_open(domain)
                self._faces = triangle_probes(space, triangles, cells, TRIANGLES)
            # Smoothed edges leave seams between opaque triangles, and sharp ones between translucent ones.
            self._artist.set_antialiased(len(self._levels) > 1)
        ax.add_collection3d(self._artist, autolim=False)

    def show(self, values: NDArray) -> None:
        if self._arrows is not None:
            vectors = self._arrows.values(values)
            longest = self._scale.get_clim()[1] * self._stretch.max() ** 0.5
            self._artist.set_segments(_arrows(self._arrows.points, vectors * self._spacing / longest))
            self._artist.set_color(self._scale.to_rgba(magnitude(vectors)))
            return
        parts = []
        if self._faces is not None:
            triangles, centres = self._faces
            parts.append(self._painted(triangles, magnitude(centres.values(values)), 0.3, 1))
        # One may lie inside the other, so the lower ones are translucent.
        for level, opacity in zip(
            sorted(self._levels)[::-1], np.geomspace(1, 0.25, len(self._levels)), strict=True
        ):
            triangles = isosurface(self._grid, magnitude(values), level)
            parts.append(self._painted(triangles, np.full(len(triangles), level), 0.45, opacity))
        triangles, colours = map(np.concatenate, zip(*parts, strict=True))
        self._artist.set_visible(len(triangles) > 0)
        if len(triangles):
            self._artist.set_verts(triangles)
            self._artist.set_facecolor(colours)

    def _painted(
        self, triangles: NDArray, values: NDArray, shade: float, opacity: float
    ) -> tuple[NDArray, NDArray]:
        """Shade just enough to show the shape, so that colours can still be read against the bar."""
        sides = (triangles[:, 1:] - triangles[:, :1]) * self._stretch
        normals = np.cross(sides[:, 0], sides[:, 1])
        lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
        colours = self._scale.to_rgba(values, alpha=opacity)
        facing = np.abs(normals @ _LIGHT) / (lengths * np.linalg.norm(_LIGHT))
        colours[:, :3] *= 1 - shade * (1 - facing[:, None])
        return triangles, colours.clip(0, 1)


def _node_grid(space: Space) -> Any:
    import pyvista

    cells = space.cell_nodes[:, subdivision(3, space.order)].reshape(-1, 4)
    return pyvista.UnstructuredGrid({pyvista.CellType.TETRA: cells}, space.nodes.copy())


def _arrows(centres: NDArray, vectors: NDArray) -> NDArray:
    """Return each arrow as one line: tail, tip, barb, tip, barb."""
    tips = centres + vectors / 2
    barbs = 0.15 * np.cross(vectors, [0.43, -0.75, 0.5])  # square to the camera's direction
    necks = tips - 0.3 * vectors
    return np.stack([centres - vectors / 2, tips, necks + barbs, tips, necks - barbs], axis=1)
