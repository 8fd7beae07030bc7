"""Sizes and angles of simplices."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

_BATCH = 1 << 16  # cells: their corners take a few megabytes


def per_cell(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Apply a function of corners, shaped (m, dim + 1, ambient), in batches that keep memory small."""
    starts = range(0, max(len(cells), 1), _BATCH)
    return np.concatenate([function(points[cells[start : start + _BATCH]]) for start in starts])


def signed_measures(corners: np.ndarray) -> np.ndarray:
    """Return lengths, areas or volumes: negative for flipped cells, never so in a larger space."""
    edges = corners[:, 1:] - corners[:, :1]
    match edges.shape[1:]:
        case (1, 1):
            return edges[:, 0, 0]
        case (1, _):
            return np.linalg.norm(edges[:, 0], axis=1)
        case (2, 2):
            return (edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
        case (2, 3):
            return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
        case _:
            return np.einsum("ij,ij->i", np.cross(edges[:, 0], edges[:, 1]), edges[:, 2]) / 6


def midpoints_of(corners: np.ndarray) -> np.ndarray:
    # Averaging offsets keeps a coordinate exact when all corners share it, so "x <= 0.1" finds that wall.
    return corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)


def edge_lengths(corners: np.ndarray) -> np.ndarray:
    """Return the lengths of each cell's edges, shaped (m, edges)."""
    edges = [corners[:, a] - corners[:, b] for a, b in combinations(range(corners.shape[1]), 2)]
    return np.sqrt([np.einsum("ij,ij->i", edge, edge) for edge in edges]).T


def are_flat(corners: np.ndarray) -> np.ndarray:
    """Tell which cells have a height that is lost in the round-off of their coordinates."""
    dim = corners.shape[1] - 1
    longest = edge_lengths(corners).max(axis=1)
    round_off = 4 * np.finfo(float).eps * (np.abs(corners[:, 0]).max(axis=1) + longest)
    return math.factorial(dim) * np.abs(signed_measures(corners)) <= round_off * longest ** (dim - 1)


def angles(corners: np.ndarray) -> np.ndarray:
    """Return the 3 angles of each triangle, or the 6 dihedral angles of each tetrahedron, in degrees."""
    if corners.shape[1] == 3:
        sides = [(corners[:, i - 1] - corners[:, i], corners[:, i - 2] - corners[:, i]) for i in range(3)]
    else:
        sides = []
        for a, b in combinations(range(4), 2):
            hinge = corners[:, b] - corners[:, a]
            c, d = (corners[:, i] - corners[:, a] for i in range(4) if i not in (a, b))
            sides.append((np.cross(hinge, c), np.cross(hinge, d)))
    cosines = [(u * v).sum(axis=1) / np.linalg.norm(u, axis=1) / np.linalg.norm(v, axis=1) for u, v in sides]
    return np.degrees(np.arccos(np.clip(cosines, -1, 1))).T


def in_3d(points: np.ndarray) -> np.ndarray:
    """Return points with zeros for the coordinates that they lack."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def place(point: np.ndarray) -> str:
    """Word a position for a message."""
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in point) + ")"
