"""Functions on a flat domain as a raster for a GIS."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.space import Space
from femtaxis.domains.arguments import positive
from femtaxis.errors import FemtaxisError, require
from femtaxis.limits import check_memory

_DEFAULT_PIXELS = 4e6  # at most
_PIXELS_AT_ONCE = 200_000


def geotiff(space: Space, bands: Mapping[str, NDArray], pixel: float | None) -> bytes:
    """Return a GeoTIFF of functions given by their node values. Pixels outside the domain are no-data."""
    domain = space.domain
    if domain.points.shape[1] != 2 or domain.dim != 2:
        raise FemtaxisError("A GeoTIFF needs a flat 2D domain. Write this state as .vtu or .csv instead.")
    rasterio = require("rasterio", "habitat", "Writing a GeoTIFF")
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    if pixel is None:
        pixel = max(
            domain.quality.mean_edge / (2 * space.order), np.sqrt((high - low).prod() / _DEFAULT_PIXELS)
        )
    pixel = positive(pixel, "pixel")
    width, height = (max(1.0, float(np.ceil(side / pixel - 1e-9))) for side in (high - low).tolist())
    what = f"A raster of {width:.6g} by {height:.6g} pixels"
    check_memory(24 * len(bands) * width * height, what, "Choose a larger pixel.")
    image = _image(
        space, np.column_stack(list(bands.values())), (low[0], high[1]), pixel, int(width), int(height)
    )

    # A scaled domain goes back to its place on the map.
    side, west, north = np.array([pixel, low[0], high[1]]) / (domain.scale if domain.crs else 1)
    layout = dict(zip(("count", "height", "width"), image.shape, strict=True))
    place = {"crs": domain.crs, "transform": rasterio.Affine(side, 0, west, 0, -side, north)}
    # GDAL would put a coordinate system that GeoTIFF cannot hold in a second file, which would be lost.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", dtype="float64", nodata=np.nan, compress="deflate", **layout, **place
        ) as file:
            file.write(image)
            file.descriptions = tuple(bands)
        with memory.open() as file:
            if domain.crs and not (file.crs and file.crs.is_projected):
                raise FemtaxisError(
                    "A GeoTIFF cannot hold this domain's coordinate system. Write a .csv file, which has "
                    "longitude and latitude."
                )
        return bytes(memory.getbuffer())


def _image(
    space: Space, values: NDArray, corner: tuple[float, float], pixel: float, width: int, height: int
) -> NDArray:
    """Return (bands, height, width) values at the pixels' centres, from the top left ``corner``."""
    image = np.full((values.shape[1], height * width), np.nan)
    for first in range(0, height * width, _PIXELS_AT_ONCE):
        pixels = np.arange(first, min(first + _PIXELS_AT_ONCE, height * width))
        rows, columns = np.divmod(pixels, width)
        centres = corner + pixel * np.column_stack([columns + 0.5, -rows - 0.5])
        cells, weights = space.domain.locate(centres, outside="mark")
        if (inside := cells >= 0).any():
            image[:, pixels[inside]] = space.interpolate(values, cells[inside], weights[inside]).T
    return _with_spits(image.reshape(-1, height, width), (space.nodes - corner) * [1, -1] / pixel, values)


def _with_spits(image: NDArray, places: NDArray, values: NDArray) -> NDArray:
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
