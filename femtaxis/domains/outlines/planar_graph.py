"""An outline as a planar straight-line graph: faces share vertices, so the mesh conforms between them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from femtaxis.support.arrays import Floats

Indices = NDArray[np.intp]
_SPARE = 0.2501  # of the size: an edge is cut once more beyond this, and no typed length is on the limit


@dataclass(frozen=True)
class PlanarGraph:
    """Each face is a list of rings, the outer one first, and each ring lists its points once."""

    points: Floats
    faces: list[list[Indices]] = field(repr=False)

    @classmethod
    def of(cls, polygons: list[Any]) -> "PlanarGraph":
        """Number the vertices of polygons that agree exactly wherever they meet."""
        rings = [[shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(p)] for p in polygons]
        flat = [ring for face in rings for ring in face]
        points, index = np.unique(np.vstack(flat), axis=0, return_inverse=True)
        numbered = iter(np.split(index.ravel(), np.cumsum([len(ring) for ring in flat])))
        return cls(points, [[next(numbered) for _ in face] for face in rings])

    @property
    def rings(self) -> list[Indices]:
        return [ring for face in self.faces for ring in face]

    def edges(self) -> tuple[Indices, Indices]:
        """Return each edge once, and how many faces it borders."""
        pairs = np.vstack([np.column_stack([ring, np.roll(ring, -1)]) for ring in self.rings])
        return np.unique(np.sort(pairs, axis=1), axis=0, return_counts=True)

    def polygons(self) -> list[Any]:
        return [shapely.Polygon(self.points[f[0]], [self.points[ring] for ring in f[1:]]) for f in self.faces]

    def keeping(self, kept: NDArray[np.bool_]) -> "PlanarGraph":
        """Return the graph with only these points."""
        index = np.cumsum(kept) - 1
        return PlanarGraph(
            self.points[kept], [[index[ring[kept[ring]]] for ring in face] for face in self.faces]
        )

    def with_edges_near(self, size: float) -> "PlanarGraph":
        """Return the graph with its long edges cut into pieces of about ``size``."""
        edges = self.edges()[0]
        return self.subdivided(edges, np.ceil(lengths(self.points, edges) / size - _SPARE).astype(int))

    def subdivided(self, edges: Indices, pieces: Indices) -> "PlanarGraph":
        """Return the graph with each of these edges cut into a number of equal pieces."""
        points, count = [self.points], len(self.points)
        between: dict[tuple[int, int], range] = {}
        for (start, end), n in zip(edges[pieces > 1].tolist(), pieces[pieces > 1].tolist(), strict=True):
            points.append(np.linspace(self.points[start], self.points[end], n + 1)[1:-1])
            between[start, end] = range(count, count + n - 1)
            between[end, start] = between[start, end][::-1]
            count += n - 1

        def filled(ring: list[int]) -> Indices:
            steps = zip(ring, ring[1:] + ring[:1], strict=True)
            return np.array([point for step in steps for point in (step[0], *between.get(step, ()))])

        return PlanarGraph(
            np.vstack(points), [[filled(ring.tolist()) for ring in face] for face in self.faces]
        )


def lengths(points: Floats, edges: Indices) -> Floats:
    return np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)


def cross(first: Floats, second: Floats) -> Floats:
    """Return twice the signed area spanned by pairs of plane vectors."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
