"""A map's data under one domain as numbers, texts and arrays, to be stored with a result."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .rasters import PlacedRaster, Raster
from .windows import Excerpt, Window

if TYPE_CHECKING:
    from .samples import PlacedSamples, Samples


def packed_data(placed: "PlacedRaster | PlacedSamples", fill: Any, whole: bool) -> dict[str, Any]:
    if not isinstance(placed, PlacedRaster):
        return {"points": placed.samples.points, "values": placed.samples.values}
    raster, excerpt = placed.raster, placed.excerpt(fill, whole)
    return {
        "size": list(raster.size),
        "origin": raster.origin,
        "steps": raster.steps,
        "period": excerpt.period,
        "first": excerpt.window.low.tolist(),
        "pixels": _narrowest(excerpt.window.values),
    }


def unpacked_data(name: str, entry: dict[str, Any]) -> "Raster | Samples":
    if "pixels" not in entry:
        from .samples import Samples  # loads scipy.interpolate, which rasters do not need

        return Samples(name, entry["points"], entry["values"], None)
    (columns, rows), window = entry["size"], Window(np.array(entry["first"]), entry["pixels"])
    return Raster(
        name, (columns, rows), entry["origin"], entry["steps"], None, Excerpt(window, entry["period"])
    )


def _narrowest(values: NDArray) -> NDArray:
    """Return the values in the smallest type that holds them exactly."""
    for kind in (np.uint8, np.float16, np.float32):
        with np.errstate(all="ignore"):
            narrow = values.astype(kind)
        if np.array_equal(narrow, values, equal_nan=True):
            return narrow
    return np.ascontiguousarray(values)
