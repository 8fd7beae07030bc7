"""Cut triangles into their parts in each pixel, which integrates a raster of classes exactly."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..spaces.simplices import Simplices
from .functions import SpatialFunctions

_MOST_PIXELS = 30_000_000  # with more, a cell has so many that a sample of them does as well
_AT_ONCE = 300_000  # to limit the memory
_SLIVER = 1e-7  # of a pixel and of a triangle: a smaller part is round-off along a pixel's side
_SAME_GRID = 1e-6  # of a pixel: rasters that differ by less differ by round-off
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5


def pixel_corners(functions: SpatialFunctions, triangles: Simplices) -> NDArray | None:
    """Return the (triangles, 3, 2) corners in columns and rows, if all rows are constant on each pixel."""
    if not functions.is_tiled or triangles.points.shape[1:] != (3, 2):
        return None
    first, *others = functions.pixels(triangles.points.reshape(-1, 2))
    corners = first.T.reshape(-1, 3, 2)
    is_one_grid = all(np.allclose(first, other, rtol=0, atol=_SAME_GRID) for other in others)
    # A triangle across the seam of a map of the world would seem to span it.
    is_whole = (np.ptp(corners, axis=1).max(axis=1) <= 1.5 * functions.details(triangles)).all()
    return corners if is_one_grid and is_whole and _spans(corners).prod(axis=1).sum() < _MOST_PIXELS else None


def fragments(
    functions: SpatialFunctions, triangles: Simplices, corners: NDArray
) -> Iterator[tuple[NDArray, ...]]:
    """Yield batches of the parts' triangles, area fractions, centres and values."""
    spans = _spans(corners)
    counts = spans.prod(axis=1)
    batches = np.cumsum(counts) // _AT_ONCE
    for chosen in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(batches)) + 1):
        local = corners[chosen] - np.floor(corners[chosen].min(axis=1, keepdims=True))
        inverse, (owners, pixels) = to_barycentric(local), squares_in(spans[chosen])
        places = barycentric(inverse[owners], pixels + 0.5)
        reach = np.abs(inverse[:, :2]).sum(axis=1)[owners] / 2
        touched, cut = (places > -reach).all(axis=1), (places < reach).any(axis=1)
        owners, pixels, places, cut = owners[touched], pixels[touched], places[touched], cut[touched]
        areas = np.ones(len(owners))
        areas[cut], centres = _in_unit_square(local[owners[cut]] - pixels[cut, None])
        places[cut] = barycentric(inverse[owners[cut]], pixels[cut] + centres)
        fractions = areas / np.bincount(owners, areas)[owners]
        kept = (areas > _SLIVER) | (fractions > _SLIVER)
        owners, places = chosen[owners[kept]], places[kept].clip(0)
        fractions = fractions[kept] / np.bincount(owners, fractions[kept])[owners]
        yield owners, fractions, places, functions.at(triangles.sites_in(owners, places))


def squares_in(spans: NDArray) -> tuple[NDArray, NDArray]:
    """Return the box, and the column and row in it, of all the squares in boxes of (boxes, 2) spans."""
    counts = spans.prod(axis=1)
    owners = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    return owners, np.column_stack(np.divmod(number, spans[owners, 1]))


def to_barycentric(corners: NDArray) -> NDArray:
    """Return for (triangles, 3, 2) corners the matrices that `barycentric` takes."""
    return np.linalg.inv(np.concatenate([corners, np.ones((len(corners), 3, 1))], axis=2))


def _spans(corners: NDArray) -> NDArray:
    return (np.floor(corners.max(axis=1)) - np.floor(corners.min(axis=1))).astype(np.int64) + 1


def barycentric(inverse: NDArray, points: NDArray) -> NDArray:
    return inverse[:, 0] * points[:, :1] + inverse[:, 1] * points[:, 1:] + inverse[:, 2]


def _in_unit_square(triangles: NDArray) -> tuple[NDArray, NDArray]:
    """Return the area and the centre of each triangle's part in [0, 1]², from what lies under its sides."""
    area, across, up = np.zeros((3, len(triangles)))
    for a in range(3):
        (x0, y0), (x1, y1) = triangles[:, a].T, triangles[:, a - 1].T
        start, end = x0.clip(0, 1), x1.clip(0, 1)
        first, last = (
            y0 + (y1 - y0) * ((x - x0) / np.where(x0 == x1, 1, x1 - x0)).clip(0, 1) for x in (start, end)
        )
        # The height, cut off at 0 and 1, is linear between these shares of the way.
        low, high = (((y - first) / np.where(first == last, 1, last - first)).clip(0, 1) for y in (0, 1))
        low, high = np.minimum(low, high), np.maximum(low, high)
        for begin, finish in ((0, low), (low, high), (high, 1)):
            weight = (end - start) * (finish - begin) / 2
            for point in _GAUSS:
                share = begin + point * (finish - begin)
                height = (first + share * (last - first)).clip(0, 1)
                area += weight * height
                across += weight * height * (start + share * (end - start))
                up += weight * height**2 / 2
    centres = np.column_stack([across, up]) / np.where(area == 0, 1, area)[:, None]
    return np.abs(area), centres.clip(0, 1)
