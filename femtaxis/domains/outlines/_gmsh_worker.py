"""A script that triangulates faces with gmsh: python _gmsh_worker.py JOB.json RESULT.npz.

It runs in a process of its own because gmsh has one global session, with options that change the mesh, and
cannot be interrupted. It imports nothing of femtaxis, so it starts quickly. Lengths are in cell sizes.
"""

import json
import sys
from pathlib import Path

import numpy as np

# Cells grow from the length of the nearest outline edge to the full size over this distance.
GRADING_DISTANCE = 2.0
FRONTAL_DELAUNAY = 6
TRIANGLE = 2


def triangulate(points: list[list[float]], faces: list[list[list[int]]]) -> dict[str, np.ndarray]:
    """Return the added ``points``, the ``cells``, which count the given points first, and their ``faces``."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    geometry, mesh = gmsh.model.geo, gmsh.model.mesh
    for option, value in {
        "General.Terminal": 0,
        "General.NumThreads": 1,
        "Geometry.AutoCoherence": 0,
        "Mesh.Algorithm": FRONTAL_DELAUNAY,
        "Mesh.MeshSizeMax": 1,
        "Mesh.MeshSizeFromPoints": 0,
        "Mesh.MeshSizeExtendFromBoundary": 0,
        "Mesh.Smoothing": 3,
    }.items():
        gmsh.option.setNumber(option, value)

    tags = [geometry.addPoint(x, y, 0) for x, y in points]
    lines: dict[tuple[int, int], int] = {}

    def line(start: int, end: int) -> int:
        if (end, start) in lines:
            return -lines[end, start]
        lines[start, end] = geometry.addLine(tags[start], tags[end])
        geometry.mesh.setTransfiniteCurve(lines[start, end], 2)
        return lines[start, end]

    def loop(ring: list[int]) -> int:
        return geometry.addCurveLoop(list(map(line, ring, ring[1:] + ring[:1])))

    surfaces = [geometry.addPlaneSurface([loop(ring) for ring in face]) for face in faces]
    geometry.synchronize()
    grading = mesh.field.add("Extend")
    mesh.field.setNumbers(grading, "CurvesList", list(lines.values()))
    mesh.field.setNumber(grading, "DistMax", GRADING_DISTANCE)
    mesh.field.setNumber(grading, "SizeMax", 1)
    mesh.field.setAsBackgroundMesh(grading)
    mesh.generate(2)

    given = np.concatenate([mesh.getNodes(0, tag)[0] for tag in tags])
    added, coordinates, _ = mesh.getNodes(2)
    order = np.concatenate([given, added]).astype(int)
    index = np.full(mesh.getMaxNodeTag() + 1, -1)
    index[order] = np.arange(len(order))
    cells = [index[mesh.getElementsByType(TRIANGLE, surface)[1]].reshape(-1, 3) for surface in surfaces]
    return {
        "points": coordinates.reshape(-1, 3)[:, :2],
        "cells": np.vstack(cells),
        "faces": np.repeat(np.arange(len(cells)), [len(part) for part in cells]),
    }


if __name__ == "__main__":
    np.savez(sys.argv[2], **triangulate(**json.loads(Path(sys.argv[1]).read_text())))  # type: ignore[arg-type]
