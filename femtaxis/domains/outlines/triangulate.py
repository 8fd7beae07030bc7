"""Fill the faces of a planar graph with triangles."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, require

from ..geometry import signed_measures
from .planar_graph import Indices, PlanarGraph, lengths

# An edge is halved if a vertex comes within this share of its length, down to the finest share of the size.
_NARROW = 0.4
_FINEST_EDGE = 1 / 8
_COVERED = 1e-6  # of a face's area: more than round-off, less than a lost triangle
# gmsh can loop for ever on a degenerate outline. These seconds are some hundred times what it needs.
_SECONDS, _SECONDS_PER_CELL = 60, 0.01


@dataclass(frozen=True)
class Triangles:
    """A mesh whose first points are those of ``graph``. ``faces`` holds the face of each cell."""

    graph: PlanarGraph
    points: Floats
    cells: Indices
    faces: Indices


def triangulate(graph: PlanarGraph, size: float) -> Triangles:
    """Mesh every face, with edges about ``size`` long except where the outline needs shorter ones."""
    graph = _fitted_to_narrows(graph.with_edges_near(size), size)
    polygons, origin = graph.polygons(), graph.points.mean(0)
    if not shapely.is_valid(polygons).all():
        raise _failure("two of its shores touch to within rounding")
    time_limit = _SECONDS + _SECONDS_PER_CELL * (shapely.area(polygons).sum() / size**2 + len(graph.points))
    result = _run_gmsh((graph.points - origin) / size, graph.faces, time_limit)
    points = np.vstack([graph.points, origin + size * result["points"]])
    mesh = Triangles(graph, points, result["cells"], result["faces"])
    # gmsh can leave a face empty or cover it twice without reporting an error.
    areas = np.bincount(mesh.faces, np.abs(signed_measures(points[mesh.cells])), len(graph.faces))
    if mesh.cells.min(initial=0) < 0 or not np.allclose(areas, shapely.area(polygons), _COVERED, 0):
        raise _failure("its triangles do not cover the outline")
    return mesh


def _fitted_to_narrows(graph: PlanarGraph, size: float) -> PlanarGraph:
    """Halve the edges that have another vertex close in front of them, which would make flat triangles."""
    faces = graph.polygons()
    while True:
        edges = graph.edges()[0]
        length, segments = lengths(graph.points, edges), shapely.linestrings(graph.points[edges])
        vertices = shapely.points(graph.points)
        edge, vertex = shapely.STRtree(vertices).query(segments, "dwithin", _NARROW * length)
        near = (edges[edge] != vertex[:, None]).all(1) & (length[edge] > 2 * _FINEST_EDGE * size)
        edge, vertex = edge[near], vertex[near]
        # The far side of a narrow inlet does not matter, since no triangle spans it.
        centres = (graph.points[edges[edge]].sum(1) + graph.points[vertex]) / 3
        spanned = shapely.STRtree(shapely.points(centres)).query(faces, "intersects")[1]
        cut = np.unique(edge[spanned])
        if not cut.size:
            return graph
        graph = graph.subdivided(edges[cut], np.full(cut.size, 2))


def _run_gmsh(points: Floats, faces: list[list[Indices]], time_limit: float) -> dict[str, np.ndarray]:
    require("gmsh", "habitat", "Meshing an outline")
    with tempfile.TemporaryDirectory(prefix="femtaxis") as folder:
        job, result = Path(folder, "job.json"), Path(folder, "result.npz")
        job.write_text(json.dumps({"points": points, "faces": faces}, default=np.ndarray.tolist))
        try:
            process = subprocess.run(
                [sys.executable, "-P", Path(__file__).with_name("_gmsh_worker.py"), job, result],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                check=False,
                timeout=time_limit,
            )
        except subprocess.TimeoutExpired as error:
            raise _failure(f"it had not finished after {time_limit:.0f} s") from error
        if process.returncode:
            report = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise _failure(report or f"it stopped with status {process.returncode}")
        with np.load(result) as arrays:
            return dict(arrays)


def _failure(cause: str) -> FemtaxisError:
    return FemtaxisError(f"gmsh could not mesh the outline: {cause}. Try a slightly different size.")
