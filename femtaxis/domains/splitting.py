"""Split quadrilaterals, hexahedra, wedges and pyramids into simplices, without new vertices.

Every quadrilateral face is cut from its lowest-numbered vertex, so neighbours cut it alike. A solid is then
the cone from its own lowest vertex over the faces that do not hold that vertex.
"""

import numpy as np

from .geometry import in_3d

#: The faces of each solid, their corners in order around them. VTK, Gmsh and Exodus share this numbering.
SOLID_FACES = {
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    "wedge": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
}


def split_solids(kind: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return tetrahedra, and the cell that each came from. Cells may have collapsed edges."""
    apex = cells.min(axis=1)
    pieces, parents = [], []
    for face in SOLID_FACES[kind]:
        away = np.flatnonzero((cells[:, face] != apex[:, None]).all(axis=1))
        triangles, owners = split_faces(cells[away][:, face])
        pieces.append(np.column_stack([apex[away[owners]], triangles]))
        parents.append(away[owners])
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(pieces)[order], np.concatenate(parents)[order]


def split_faces(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a fan of triangles from each face's lowest vertex, and the face that each came from."""
    count = faces.shape[1]
    fans = _turned(faces, faces.argmin(axis=1))[:, [(0, i, i + 1) for i in range(1, count - 1)]]
    return _proper(fans.reshape(-1, 3), count - 2)


def split_polygons(points: np.ndarray, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return triangles that tile each polygon, and the polygon that each came from.

    The best-shaped ear is cut off until a triangle is left, so concave cells keep their area.
    """
    points, rings, ears = in_3d(points), polygons, []
    corners = points[rings] - points[rings[:, :1]]
    normals = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    while (count := rings.shape[1]) > 3:
        scores = np.column_stack(
            [_ear_score(points, np.roll(rings, -i, axis=1), normals) for i in range(count)]
        )
        if count == 4:
            # Cutting one ear of a quadrilateral settles the opposite one.
            scores = np.minimum(scores, np.roll(scores, 2, axis=1))
        turned = _turned(rings, scores.argmax(axis=1))
        ears.append(turned[:, :3])
        rings = np.delete(turned, 1, axis=1)
    return _proper(np.stack([*ears, rings], axis=1).reshape(-1, 3), polygons.shape[1] - 2)


def _ear_score(points: np.ndarray, rings: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Rate the triangle of each ring's first three vertices: negative if it is no ear."""
    a, b, c = (points[rings[:, i]] for i in range(3))

    def turn(start: np.ndarray, end: np.ndarray, point: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", np.cross(end - start, point - start), normals)

    squares = ((b - a) ** 2 + (c - b) ** 2 + (a - c) ** 2).sum(axis=1)
    score = turn(a, b, c) / np.maximum(squares, np.finfo(float).tiny)
    for others in rings.T[3:]:
        other = points[others]
        covered = (turn(a, b, other) >= 0) & (turn(b, c, other) >= 0) & (turn(c, a, other) >= 0)
        score[covered & (others[:, None] != rings[:, :3]).all(axis=1)] = -np.inf
    return score


def _turned(rings: np.ndarray, starts: np.ndarray) -> np.ndarray:
    count = rings.shape[1]
    return np.take_along_axis(rings, (starts[:, None] + np.arange(count)) % count, axis=1)


def _proper(triangles: np.ndarray, per_parent: int) -> tuple[np.ndarray, np.ndarray]:
    """Leave out triangles with a repeated vertex, which come from collapsed edges."""
    kept = np.flatnonzero((triangles != np.roll(triangles, 1, axis=1)).all(axis=1))
    return triangles[kept], kept // per_parent
