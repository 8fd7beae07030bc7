"""What the files beside a raster, and its metadata, say about it."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from femtaxis.support.textfiles import read_text, rough_text

from .raster_formats import ASCII_GRID, opened

_ONE_PIXEL = "ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n"
# How GDAL's .aux.xml and the header of R's rasters mark classes. rasterio shows neither.
_CLASSES = re.compile(
    r'<CategoryNames>|tableType="thematic"|^categorical\s*=\s*TRUE|^ratvalues\s*=\s*\S', re.M
)


def projection(files: dict[str, Path]) -> tuple[str | None, float]:
    """Return the system in a .prj file, and the factor that takes the grid's numbers to its units."""
    text = read_text(files[".prj"]).strip() if ".prj" in files else ""
    # ArcInfo's lines of keywords, which PROJ does not read. They may put the grid in seconds of arc.
    if re.match(r"(?i)projection\s", text):
        with _one_pixel_with({".prj": files[".prj"]}) as file:
            if file.crs:
                return file.crs.to_wkt(version="WKT2_2019"), file.transform.a
    return text or None, 1.0


def band_metadata(files: dict[str, Path]) -> tuple[float, float, bool]:
    """Return the scale and offset of an ASCII grid, and whether it holds classes, from its .aux.xml file."""
    if (ending := ".asc.aux.xml") not in files:
        return 1.0, 0.0, False
    with _one_pixel_with({ending: files[ending]}) as file:
        return file.scales[0], file.offsets[0], has_classes(file, 1, files)


def has_classes(file: Any, band: int, files: dict[str, Path]) -> bool:
    """Tell whether a band has a palette or named categories, so that its numbers are no quantities."""
    tags = file.tags(band)
    if file.colorinterp[band - 1].name == "palette" or "flag_meanings" in tags:
        return True
    texts = [path for ending, path in files.items() if ending.endswith(".aux.xml")]
    texts += [files[".grd"]] if ".gri" in files else []
    is_marked = any(_CLASSES.search(rough_text(path.read_bytes())) for path in texts)
    return is_marked or tags.get("LAYER_TYPE") == "thematic"


@contextmanager
def _one_pixel_with(sidecars: dict[str, Path]) -> Iterator[Any]:
    """Let GDAL read these files beside a grid that it can read, whatever the encoding of the real one."""
    with tempfile.TemporaryDirectory(prefix="femtaxis") as folder:
        grid = Path(folder, next(iter(sidecars.values())).name)
        grid.write_text(_ONE_PIXEL)
        with opened({".asc": grid, **sidecars}, ASCII_GRID) as file:
            yield file
