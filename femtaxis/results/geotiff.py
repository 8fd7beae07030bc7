"""Functions on a flat domain as a raster for a GIS."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.reconstruction import interpolator
from femtaxis.discretize.spaces.space import Space
from femtaxis.domains.crs import LON_LAT, from_domain, system_on_wgs84, to_domain, transform
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.support.arguments import positive
from femtaxis.support.errors import FemtaxisError, require
from femtaxis.support.limits import check_memory

_DEFAULT_PIXELS = 4e6  # at most
_PIXELS_AT_ONCE = 200_000  # bounds the memory that locating them takes
_SAMPLES_IN_PIXEL = 4  # along a wall, so that its line of pixels has no gaps
_ROUNDING = 1e-9  # of a pixel, which must not add an empty row
# Kilometres. PROJ's several shifts between the same two datums differ by a metre or two.
_MISPLACEMENT = 5e-3


def geotiff(
    model: Model,
    space: Space,
    bands: Mapping[str, NDArray],
    pixel: float | None,
    walls: Mapping[str, NDArray] | None = None,
) -> bytes:
    """Return a GeoTIFF of functions given by their node values. Pixels outside the domain are no-data.

    The ``walls`` are further bands, with a value for each boundary facet, in the pixels that it passes.
    """
    domain, interpolate = space.domain, interpolator(model, space)
    if domain.points.shape[1] != 2 or domain.dim != 2:
        raise FemtaxisError("A GeoTIFF needs a flat 2D domain. Write this state as .vtu or .csv instead.")
    rasterio = require("rasterio", "habitat", "Writing a GeoTIFF")
    crs = domain.crs
    if crs is not None and not _survives(rasterio, domain):
        crs = system_on_wgs84(domain)

    def placed(points: NDArray) -> NDArray:
        """Move points of the domain onto the raster, whose unit stays the domain's until it is written."""
        return points if crs == domain.crs else from_domain(domain, points, crs) * domain.scale

    def values_at(points: NDArray) -> NDArray:
        own = points if crs == domain.crs else to_domain(domain, points / domain.scale, crs)
        cells, weights = domain.locate(own, outside="mark")
        found = np.full((len(points), len(bands)), np.nan)
        if (inside := cells >= 0).any():
            found[inside] = interpolate(values, cells[inside], weights[inside])
        return found

    values, vertices = np.reshape(list(bands.values()), (-1, space.size)).T, placed(domain.points)
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    if pixel is None:
        pixel = max(
            domain.quality.mean_edge / (2 * space.order), np.sqrt((high - low).prod() / _DEFAULT_PIXELS)
        )
    pixel = positive(pixel, "pixel")
    width, height = (max(1.0, float(np.ceil(side / pixel - _ROUNDING))) for side in (high - low).tolist())
    what = f"A raster of {width:.6g} by {height:.6g} pixels"
    check_memory(24 * (len(bands) + len(walls or ())) * width * height, what, "Choose a larger pixel.")
    corner = np.array([low[0], high[1]])
    image: NDArray = np.empty((len(bands), int(height * width)))
    for first in range(0, image.shape[1], _PIXELS_AT_ONCE) if bands else ():
        pixels = np.arange(first, min(first + _PIXELS_AT_ONCE, image.shape[1]))
        rows, columns = np.divmod(pixels, int(width))
        image[:, pixels] = values_at(corner + pixel * np.column_stack([columns + 0.5, -rows - 0.5])).T
    nodes = (placed(space.nodes) - corner) * [1, -1] / pixel
    image = image.reshape(len(bands), int(height), int(width))
    image = _with_thin_parts(image, nodes, values) if bands else image
    for each in (walls or {}).values():
        image = np.concatenate([image, _along(nodes[domain.boundary_facets], each, image.shape[1:])[None]])

    # A scaled domain goes back to its place on the map.
    side, west, north = np.array([pixel, *corner]) / (domain.scale if crs else 1)
    affine, names = rasterio.Affine(side, 0, west, 0, -side, north), [*bands, *(walls or ())]
    with _written(rasterio, image, crs, affine, names) as memory:
        return bytes(memory.getbuffer())


@contextmanager
def _written(rasterio: Any, image: NDArray, crs: Any, affine: Any, names: Iterable[str]) -> Iterator[Any]:
    layout = dict(zip(("count", "height", "width"), image.shape, strict=True))
    layout |= {"crs": crs, "transform": affine}
    # GDAL would put a coordinate system that GeoTIFF cannot hold in a second file, which would be lost.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", dtype="float64", nodata=np.nan, compress="deflate", **layout
        ) as file:
            file.write(image)
            file.descriptions = tuple(names)
        yield memory


def _survives(rasterio: Any, domain: Domain) -> bool:
    """Tell whether the system read back from a GeoTIFF puts the domain where its own does.

    The format lacks some projections, and can lose a prime meridian or the shift of a datum.
    """
    trial = _written(rasterio, np.zeros((1, 1, 1)), domain.crs, rasterio.Affine.scale(2, -2), ["trial"])
    with trial as memory, memory.open() as file:
        if not (file.crs and file.crs.is_projected):
            return False
        found = file.crs.to_wkt(version="WKT2_2019")
    points = domain.points[:: len(domain.points) // 20 + 1]
    back = to_domain(domain, transform(points / domain.scale, found, LON_LAT), LON_LAT)
    return bool(np.abs(back - points).max() < _MISPLACEMENT * domain.scale)


def _with_thin_parts(image: NDArray, places: NDArray, values: NDArray) -> NDArray:
    """Give a node's pixel the node's values if the domain there slips between all four nearest centres.

    ``places`` are the nodes' columns and rows. Without this, the raster would not cover its own domain.
    """
    last = np.array(image.shape[:0:-1]) - 1

    def pixels(shift: tuple[float, ...]) -> NDArray:
        return np.floor(places + shift).astype(int).clip(0, last).T[::-1]

    empty = np.isnan(image[0])
    missed = np.all([empty[*pixels(shift)] for shift in product((-0.5, 0.5), repeat=2)], axis=0)
    rows, columns = pixels((0, 0))[:, missed]
    image[:, rows, columns] = values[missed].T
    return image


def _along(ends: NDArray, values: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return a band with the mean value of the segments in each pixel. ``ends`` are columns and rows."""
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    counts = np.ceil(_SAMPLES_IN_PIXEL * lengths).astype(int)
    owners = np.arange(len(ends)).repeat(counts)
    shares = (np.arange(len(owners)) - (counts.cumsum() - counts)[owners] + 0.5) / counts[owners]
    places = ends[owners, 0] + shares[:, None] * (ends[owners, 1] - ends[owners, 0])
    pixels = np.ravel_multi_index(tuple(np.floor(places).astype(int).T[::-1]), shape, mode="clip")
    weights = (lengths / counts)[owners]
    sums, sizes = (np.bincount(pixels, weights * each, shape[0] * shape[1]) for each in (values[owners], 1))
    return (sums / np.where(sizes > 0, sizes, np.nan)).reshape(shape)
