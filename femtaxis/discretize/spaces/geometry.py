"""Measures and barycentric gradients of simplices, flat or lying in a larger space."""

from itertools import combinations
from math import factorial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_CELLS_IN_CACHE = 4096  # the arrays of so many stay in the processor's cache


def pairs(corners: int) -> list[tuple[int, int]]:
    """Return the corners of each edge of a simplex."""
    return list(combinations(range(corners), 2))


def measures(points: NDArray, simplices: NDArray) -> NDArray:
    """Return the length, area or volume of each simplex. That of a point is 1."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / factorial(edges.shape[1])


def barycentric_gradients(points: NDArray, cells: NDArray) -> NDArray:
    """Return ∇λ_1 ... ∇λ_dim as (dim, coordinates, cells). On a surface they are tangential."""
    coordinates = np.ascontiguousarray(points.T)
    gradients = np.empty((cells.shape[1] - 1, len(coordinates), len(cells)))
    for start in range(0, len(cells), _CELLS_IN_CACHE):
        origin, *others = (
            coordinates.take(corner, axis=1) for corner in cells[start : start + _CELLS_IN_CACHE].T
        )
        edges = [other - origin for other in others]
        # Each gradient is normal to the other edges, and has the product 1 with its own.
        if len(edges) == 1:
            normals = edges
        elif len(coordinates) == 2:
            normals = [edge[::-1] * [[1], [-1]] for edge in edges[::-1]]
        else:
            frame = edges if len(edges) == 3 else [*edges, _cross(edges[0], edges[1])]
            normals = [_cross(frame[k - 2], frame[k - 1]) for k in range(len(edges))]
        for k, (normal, edge) in enumerate(zip(normals, edges, strict=True)):
            gradients[k, :, start : start + _CELLS_IN_CACHE] = normal / (normal * edge).sum(axis=0)
    return gradients


def hat_gradients(points: NDArray, cells: NDArray) -> NDArray:
    """Return ∇λ_0 ... ∇λ_dim as (dim + 1, coordinates, cells)."""
    gradients = barycentric_gradients(points, cells)
    return np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])


def corner_gradients(corners: NDArray) -> NDArray:
    """Return the same for simplices given as (simplices, corners, coordinates), and in that shape."""
    numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    return hat_gradients(corners.reshape(numbers.size, -1), numbers).transpose(2, 0, 1)


def _cross(a: NDArray, b: NDArray) -> NDArray:
    return np.array([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


def edge_weights(points: NDArray, cells: NDArray, sizes: NDArray) -> dict[tuple[int, int], NDArray]:
    """Return −∫ ∇λ_a · ∇λ_b over each cell, for each pair of corners a < b."""
    gradients = barycentric_gradients(points, cells)
    slopes = [-gradients.sum(axis=0), *gradients]
    return {(a, b): -sizes * np.einsum("xm,xm->m", slopes[a], slopes[b]) for a, b in pairs(len(slopes))}


def mesh_edges(cells: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the sorted ends of the edges, a cell that has each, and the (cells, `pairs`) edge numbers."""
    first, second = cells.T.astype(np.int64)[np.transpose(pairs(cells.shape[1]))]
    count = int(cells.max()) + 1
    keys = (np.minimum(first, second) * count + np.maximum(first, second)).ravel()
    order, numbers = np.argsort(keys), np.empty_like(keys)
    is_new = np.diff(keys[order], prepend=-1) != 0
    numbers[order], one = np.cumsum(is_new) - 1, order[is_new]
    return np.column_stack(np.divmod(keys[one], count)), one % len(cells), numbers.reshape(first.shape).T


def assembled(local: NDArray, rows: NDArray, columns: NDArray, size: int) -> sparse.csr_array:
    """Return the sum of element matrices, given the unknowns of each one's rows and columns."""
    ends = tuple(end.ravel() for end in np.broadcast_arrays(rows[:, :, None], columns[:, None]))
    return sparse.csr_array((local.ravel(), ends), shape=(size, size))


def wall_normals(points: NDArray, cells: NDArray, apexes: NDArray) -> NDArray:
    """Return the outward unit normal of the facet that is opposite one corner of each cell."""
    inward = hat_gradients(points, cells)[apexes, :, np.arange(len(cells))]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def unit_normals(points: NDArray, triangles: NDArray) -> NDArray:
    first, second = (points[triangles[:, k]] - points[triangles[:, 0]] for k in (1, 2))
    normals = np.cross(first, second)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
