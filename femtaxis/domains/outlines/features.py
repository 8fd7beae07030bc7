"""The polygons of an outline file with their attributes, whatever its format."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, unknown, warn

from .faces import Piece

_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Features:
    """Shapely geometries, each with a dict of attributes, from the file called ``source``.

    ``declared_crs`` is a system that the file names; ``usual_crs`` is the one its format implies.
    """

    source: str
    shapes: list[Any]
    attributes: list[dict[str, Any]]
    declared_crs: Any = None
    usual_crs: Any = None
    is_from_gis: bool = False  # where coordinates are hardly ever plain numbers

    def pieces(self, attribute: str | None) -> list[Piece]:
        """Return every polygon, named by an attribute. A file without polygons may have closed lines."""
        parts = [_parts(shape) for shape in self.shapes]
        polygons = [[part for part in found if part.geom_type == "Polygon"] for found in parts]
        unused = ("Point", "Line") if any(polygons) else ("Point",)
        if not any(polygons):
            polygons = self._enclosed_by_lines(parts)
        self._report_unused(parts, unused)
        records = [record if found else {} for record, found in zip(self.attributes, polygons, strict=True)]
        key = _naming_attribute(records, attribute)
        return [
            Piece(polygon, _as_name(record.get(key)))
            for record, found in zip(records, polygons, strict=True)
            for polygon in found
        ]

    def _report_unused(self, parts: list[list[Any]], kinds: tuple[str, ...]) -> None:
        key, counts, names = _naming_attribute(self.attributes, None), [], []
        types = [[part.geom_type for part in found] or ["Shapeless feature"] for found in parts]
        for kind in (*kinds, "Shapeless feature"):
            owners = [k for k, found in enumerate(types) for each in found if each.startswith(kind)]
            counts += [f"{len(owners)} {kind.lower()}{'s' * (len(owners) > 1)}"] if owners else []
            names += [name for k in owners if (name := _as_name(self.attributes[k].get(key)))]
        if counts:
            some = ", ".join(map(repr, list(dict.fromkeys(names))[:_NAMES_SHOWN]))
            warn(
                f"Left out {' and '.join(counts)} of {self.source}{some and f' ({some})'}: only areas are "
                "meshed. Draw a river or a road as a narrow polygon, and it becomes a region."
            )

    def _enclosed_by_lines(self, parts: list[list[Any]]) -> list[list[Any]]:
        """Join lines end to end. The polygons go to the first feature that has a line along them."""
        lines = [[part for part in found if part.geom_type.startswith("Line")] for found in parts]
        every = [line for found in lines for line in found]
        loose = [line for line in every if not line.is_closed]
        joined = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(loose)))
        rings = [shapely.get_coordinates(line) for line in (*every, *joined) if line.is_closed]
        if not (enclosed := nested(rings)):
            raise FemtaxisError(
                f"{self.source} has no polygons or closed lines. Export the habitat as a polygon."
            )
        if open_lines := sum(not line.is_closed for line in joined):
            warn(f"{open_lines} of the lines in {self.source} do not close, and were left out.")
        starts = shapely.points([polygon.exterior.coords[0] for polygon in enclosed])
        owners = np.repeat(np.arange(len(lines)), [len(found) for found in lines])
        nearest = shapely.STRtree(every).query_nearest(starts, all_matches=False)[1]
        polygons: list[list[Any]] = [[] for _ in lines]
        for polygon, owner in zip(enclosed, owners[nearest], strict=True):
            polygons[owner].append(polygon)
        return polygons


def nested(rings: list[Floats]) -> list[Any]:
    """Return polygons from bare rings: a ring inside another is a hole, and one inside a hole an island."""
    filled = [shapely.Polygon(ring) for ring in rings if len(ring) >= 3]
    solids = shapely.make_valid(np.array(filled, dtype=object), method="structure", keep_collapsed=False)
    outer, inner = shapely.STRtree(solids).query(solids, "contains")
    # Of two copies of a ring, neither is a hole.
    strictly = ~shapely.equals(solids[outer], solids[inner])
    outer, inner = outer[strictly], inner[strictly]
    depth = np.bincount(inner, minlength=len(filled))
    return [
        shapely.Polygon(
            filled[shell].exterior,
            [filled[hole].exterior for hole in inner[outer == shell] if depth[hole] == depth[shell] + 1],
        )
        for shell in np.flatnonzero(depth % 2 == 0)
    ]


def _parts(shape: Any) -> list[Any]:
    if shape is None or shape.is_empty:
        return []
    if hasattr(shape, "geoms"):
        return [part for member in shape.geoms for part in _parts(member)]
    return [shapely.force_2d(shape)]


def _naming_attribute(records: list[dict[str, Any]], wanted: str | None) -> str:
    keys = list(dict.fromkeys(key for record in records for key in record))
    if wanted in keys:
        return str(wanted)
    matches = [key for key in keys if key.strip().casefold() == str(wanted or "name").casefold()]
    if wanted is not None and not matches:
        raise unknown("attribute", wanted, keys)
    matches = [key for key in matches if any(_as_name(record.get(key)) for record in records)]
    if not matches and wanted is None:
        matches = [
            key for key in keys if any(isinstance(r.get(key), str) and r[key].strip() for r in records)
        ]
    return matches[0] if matches else ""


def _as_name(value: Any) -> str | None:
    if value is None or value != value:
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return re.sub(r"[\s\x00-\x1f]+", " ", unicodedata.normalize("NFC", str(value))).strip() or None
