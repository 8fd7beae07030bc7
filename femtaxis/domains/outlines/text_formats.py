"""GeoJSON, KML and CSV outlines. They are decoded like any other text, and no link in them is followed."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from femtaxis.arrays import Floats
from femtaxis.errors import FemtaxisError
from femtaxis.limits import check_memory
from femtaxis.tables import Table
from femtaxis.textfiles import read_text

from ..crs import LON_LAT
from ..gis_files import damaged
from ..point_tables import read_points
from .features import Features, nested

# Columns of a CSV outline whose value changes where a new ring starts.
_RING_HEADINGS = {
    "ring",
    "part",
    "piece",
    "polygon",
    "group",
    "hole",
    "island",
    "l1",
    "l2",
    "l3",
    "id",
    "fid",
}
_NAME_HEADINGS = {"name", "region"}


def read_geojson(path: Path) -> Features:
    check_memory(20 * path.stat().st_size, f"Reading {path.name}", "Export only the habitat from a GIS.")
    try:
        document = json.loads(read_text(path))
        found = list(_geojson_features(document, {}))
    except (ValueError, TypeError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise damaged(path, "GeoJSON file", error) from error
    except KeyError as error:
        raise damaged(path, "GeoJSON file", f"an object lacks its {error} member") from error
    declared = None
    if isinstance(document, dict) and (member := document.get("crs")):
        try:
            declared = member if isinstance(member, str) else member["properties"]["name"]
        except (KeyError, TypeError):
            declared = f"the crs member of {path.name}"
    return Features(path.name, [shape for shape, _ in found], [a for _, a in found], declared, LON_LAT)


def _geojson_features(node: Any, attributes: dict[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    if node is None:
        return
    members = {"featurecollection": "features", "geometrycollection": "geometries"}
    kind = "" if isinstance(node, list) else node["type"].lower()
    if not kind or kind in members:
        for member in node[members[kind]] if kind else node:
            yield from _geojson_features(member, attributes)
    elif kind == "feature":
        yield from _geojson_features(node["geometry"], dict(node.get("properties") or {}))
    elif kind in ("polygon", "multipolygon"):
        for rings in [node["coordinates"]] if kind == "polygon" else node["coordinates"]:
            yield _polygon([_positions(ring) for ring in rings]), attributes
    elif kind in ("linestring", "multilinestring"):
        for line in [node["coordinates"]] if kind == "linestring" else node["coordinates"]:
            yield shapely.LineString(_positions(line)), attributes
    elif kind not in ("point", "multipoint"):
        raise ValueError(f"{node['type']!r} is not a GeoJSON type")


def read_kml(path: Path) -> Features:
    check_memory(20 * path.stat().st_size, f"Reading {path.name}", "Export only the habitat from a GIS.")
    shapes, attributes = [], []
    try:
        for mark in ElementTree.fromstring(_xml_text(path)).iterfind(".//{*}Placemark"):
            parts = [shapely.LineString(ring) for ring in _kml_rings(mark, ".//{*}LineString")]
            for polygon in mark.iterfind(".//{*}Polygon"):
                shell = _kml_rings(polygon, "{*}outerBoundaryIs/{*}LinearRing")
                if len(shell) != 1:
                    raise ValueError("a polygon does not have exactly one outer boundary")
                parts.append(_polygon(shell + _kml_rings(polygon, "{*}innerBoundaryIs/{*}LinearRing")))
            shapes.append(shapely.GeometryCollection(parts))
            attributes.append(
                {"name": mark.findtext("{*}name")}
                | {d.get("name", ""): d.findtext("{*}value") for d in mark.iterfind(".//{*}Data")}
                | {d.get("name", ""): d.text for d in mark.iterfind(".//{*}SimpleData")}
            )
    except (ElementTree.ParseError, ValueError, LookupError, shapely.errors.ShapelyError) as error:
        raise damaged(path, "KML file", error) from error
    return Features(path.name, shapes, attributes, usual_crs=LON_LAT)


def _xml_text(path: Path) -> str:
    data = path.read_bytes()
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    legacy = declared and not declared[1].lower().startswith(b"utf")
    return (data.decode(declared[1].decode()) if declared and legacy else read_text(path)).lstrip()


def _kml_rings(element: ElementTree.Element, where: str) -> list[Floats]:
    texts = (
        re.sub(r"\s*,\s*", ",", found.text or "") for found in element.iterfind(where + "/{*}coordinates")
    )
    return [_positions([point.split(",") for point in text.split()]) for text in texts]


def _positions(ring: Any) -> Floats:
    if not all(isinstance(point, list) and 2 <= len(point) <= 4 for point in ring):
        raise ValueError("a position is not a pair of numbers")
    points = np.array([point[:2] for point in ring], dtype=float).reshape(len(ring), 2)
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is missing or not finite")
    return points


def _polygon(rings: list[Floats]) -> Any:
    if any(len(ring) < 3 for ring in rings):
        raise ValueError("a ring has fewer than three points")
    return shapely.Polygon(rings[0], rings[1:]) if rings else shapely.Polygon()


def read_csv(path: Path, crs: Any, attribute: str | None) -> Features:
    """Read the corners of rings in order. Rows with the same name make one feature."""
    found = read_points(path, crs)
    table = found.table
    naming = [c for c, heading in enumerate(table.header) if heading.casefold() == str(attribute).casefold()]
    naming = naming or _repeating(table, _NAME_HEADINGS)[:1]
    splitting = _repeating(table, _RING_HEADINGS)
    labels = [(tuple(row[c] for c in naming), tuple(row[c] for c in splitting)) for row in table.rows]
    rings: dict[tuple[str, ...], list[Floats]] = {}
    for (name, _), group in itertools.groupby(range(len(labels)), key=labels.__getitem__):
        rows = list(group)
        for ring in _closed_runs(found.points, rows):
            if len(ring) < 3:
                raise FemtaxisError(
                    f"The ring that starts on line {table.lines[ring[0]]} of {path.name} has fewer than "
                    "three points. List the corners of each ring in order, under one name."
                )
            rings.setdefault(name, []).append(found.points[ring])
    headings = [table.header[column] for column in naming]
    shapes = [shapely.GeometryCollection(nested(group)) for group in rings.values()]
    attributes = [dict(zip(headings, name, strict=True)) for name in rings]
    return Features(path.name, shapes, attributes, usual_crs=found.crs)


def _repeating(table: Table, headings: set[str]) -> list[int]:
    """Return the columns with these headings that label rings, not single corners."""
    return [c for c in table.find(headings) if 3 * len({row[c] for row in table.rows}) <= len(table.rows)]


def _closed_runs(points: Floats, rows: list[int]) -> Iterator[list[int]]:
    """Split rows into rings: one ends where it returns to its start, or at a row without coordinates."""
    ring: list[int] = []
    previous = None
    for row, point in zip(rows, points[rows].tolist(), strict=True):
        if point == previous:
            continue
        previous = point
        if np.isnan(point[0]) or (ring and point == points[ring[0]].tolist()):
            if ring:
                yield ring
            ring = []
        else:
            ring.append(row)
    if ring:
        yield ring
