"""Measures and barycentric gradients of simplices, flat or lying in a larger space."""

from math import factorial

import numpy as np
from numpy.typing import NDArray


def measures(points: NDArray, simplices: NDArray) -> NDArray:
    """Return the length, area or volume of each simplex. That of a point is 1."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / factorial(edges.shape[1])


def barycentric_gradients(points: NDArray, cells: NDArray) -> NDArray:
    """Return ∇λ_1 ... ∇λ_dim as (dim, coordinates, cells). On a surface they are tangential."""
    edges = [np.array([x[corner] - x[cells[:, 0]] for x in points.T]) for corner in cells.T[1:]]
    # Each gradient is normal to the other edges, and has the product 1 with its own.
    if len(edges) == 1:
        normals = edges
    elif len(points.T) == 2:
        normals = [edge[::-1] * [[1], [-1]] for edge in edges[::-1]]
    else:
        frame = edges if len(edges) == 3 else [*edges, np.cross(edges[0], edges[1], axis=0)]
        normals = [np.cross(frame[k - 2], frame[k - 1], axis=0) for k in range(len(edges))]
    return np.array([n / (n * edge).sum(axis=0) for n, edge in zip(normals, edges, strict=True)])


def unit_normals(points: NDArray, triangles: NDArray) -> NDArray:
    first, second = (points[triangles[:, k]] - points[triangles[:, 0]] for k in (1, 2))
    normals = np.cross(first, second)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
