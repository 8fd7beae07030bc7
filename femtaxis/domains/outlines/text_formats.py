"""GeoJSON and KML outlines. They are decoded like any other text, and no link in them is followed."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import warn
from femtaxis.support.limits import check_memory
from femtaxis.support.textfiles import read_text

from ..crs import LON_LAT
from ..gis_files import damaged
from .features import Features

_MEMORY_PER_BYTE = 20  # each number of the text becomes a Python object
_SMALLER = "Export only the habitat from a GIS."


def read_geojson(path: Path) -> Features:
    check_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path.name}", _SMALLER)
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
        own = dict(node.get("properties") or {})
        yield from list(_geojson_features(node["geometry"], own)) or [(None, own)]
    elif kind in ("polygon", "multipolygon"):
        for rings in [node["coordinates"]] if kind == "polygon" else node["coordinates"]:
            yield _polygon([_positions(ring) for ring in rings]), attributes
    elif kind in ("linestring", "multilinestring"):
        for line in [node["coordinates"]] if kind == "linestring" else node["coordinates"]:
            yield shapely.LineString(_positions(line)), attributes
    elif kind in ("point", "multipoint"):
        # A point is only ever counted, so its position need not be sound.
        yield shapely.Point(0, 0) if node.get("coordinates") else None, attributes
    else:
        raise ValueError(f"{node['type']!r} is not a GeoJSON type")


def read_kml(path: Path) -> Features:
    check_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path.name}", _SMALLER)
    shapes, attributes = [], []
    try:
        document = ElementTree.fromstring(_xml_text(path))
        for mark in document.iterfind(".//{*}Placemark"):
            parts = [shapely.LineString(ring) for ring in _kml_rings(mark, ".//{*}LineString")]
            for polygon in mark.iterfind(".//{*}Polygon"):
                shell = _kml_rings(polygon, "{*}outerBoundaryIs/{*}LinearRing")
                if len(shell) != 1:
                    raise ValueError("a polygon does not have exactly one outer boundary")
                parts.append(_polygon(shell + _kml_rings(polygon, "{*}innerBoundaryIs/{*}LinearRing")))
            for parent in (mark, *mark.iterfind(".//{*}MultiGeometry")):
                parts += [
                    shapely.LineString([*ring, ring[0]]) for ring in _kml_rings(parent, "{*}LinearRing")
                ]
            for track in mark.iterfind(".//{*}Track"):
                places = [(place.text or "").split() for place in track.iterfind("{*}coord")]
                parts += [shapely.LineString(_positions(places))] if len(places) > 1 else []
            # Beside a polygon or a line, a point only carries the label.
            if not parts and mark.find(".//{*}Point") is not None:
                parts.append(shapely.Point(0, 0))
            shapes.append(shapely.GeometryCollection(parts))
            attributes.append(
                {"name": mark.findtext("{*}name")}
                | {d.get("name", ""): d.findtext("{*}value") for d in mark.iterfind(".//{*}Data")}
                | {d.get("name", ""): d.text for d in mark.iterfind(".//{*}SimpleData")}
            )
    except (ElementTree.ParseError, ValueError, LookupError, shapely.errors.ShapelyError) as error:
        raise damaged(path, "KML file", error) from error
    if document.find(".//{*}NetworkLink") is not None:
        warn(f"{path.name} links to other files, which were not read. Save their content in the file itself.")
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
