"""One field of a solid or a surface on 3D axes."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from numpy.typing import NDArray

from femtaxis.discretize.spaces.space import Space
from femtaxis.domains.drawing import frame_in_3d

from ..grid import subdivision
from .cuts import Cuts, cut_open, isosurface, sliced
from .sampling import TRIANGLES, arrow_probes, magnitude, triangle_probes

_LIGHT = np.array([0.25, -0.55, 0.8])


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
