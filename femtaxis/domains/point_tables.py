"""Which columns of a CSV file are coordinates, and in which system. Outlines and maps share these rules."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.tables import Table, heading_key, read_table

from .crs import LON_LAT, full_turn, is_plain


def _spellings(*names: str) -> set[str]:
    parts = itertools.product(("", "decimal", "gps"), names, ("", "dd", "deg", "degrees", "wgs84"))
    return set(map("".join, parts))


_LON = _spellings("lon", "long", "lng", "longitude", "longitud", "longitudine", "lange", "laenge")
_LAT = _spellings("lat", "latitude", "latitud", "latitudine", "breite")
_X = {"x", "xm", "xkm", "xcoord", "pointx", "utmx", "east", "easting"}
_Y = {"y", "ym", "ykm", "ycoord", "pointy", "utmy", "north", "northing"}
_HEADINGS = _LON | _LAT | _X | _Y

SUFFIXES = (".csv", ".tsv", ".txt", ".xyz")


@dataclass(frozen=True)
class PointTable:
    """A table with its ``points`` (NaN where a row has none), their ``crs``, and its ``other`` columns."""

    table: Table
    points: Floats
    crs: Any
    other: list[int]


def read_points(path: Path, crs: Any, *, line_allowed: bool = False) -> PointTable:
    """Read a table of points. With ``line_allowed``, a lone column x gives points in one dimension."""
    table = read_table(path, headings=_HEADINGS)
    degrees, plane = _pair(table, _LON, _LAT), _pair(table, _X, _Y)
    wants_plane = crs is not None and (is_plain(crs) or full_turn(crs) is None)
    if degrees and not (plane and wants_plane):
        columns, crs = degrees, LON_LAT if crs is None else crs
    elif plane:
        columns = plane
    elif line_allowed and len(table.find(_X)) == 1 and not table.find(_Y):
        columns = table.find(_X)
    elif not table.header and table.width <= 3:
        columns = [0, 1]
    else:
        found = f"the columns {', '.join(table.header)}" if table.header else "no header row"
        raise FemtaxisError(
            f"{path.name} has {found}, so its coordinates are unclear. Head them lon and lat, or x and y."
        )
    points = np.column_stack([table.numbers(column) for column in columns])
    missing = np.isnan(points)
    if (partial := np.flatnonzero(missing.any(1) & ~missing.all(1))).size:
        raise FemtaxisError(
            f"Line {table.lines[partial[0]]} of {path.name} has only one of its two coordinates. "
            "Complete the row or remove it."
        )
    if missing.all():
        raise FemtaxisError(f"The coordinate columns of {path.name} are empty. Fill them in.")
    other = [
        column
        for column in range(table.width)
        if column not in columns and not (table.header and heading_key(table.header[column]) in _HEADINGS)
    ]
    return PointTable(table, points, crs, other)


def _pair(table: Table, first: set[str], second: set[str]) -> list[int]:
    across, up = table.find(first), table.find(second)
    if not (across and up):
        return []
    if len(across + up) > 2:
        names = ", ".join(table.header[column] for column in across + up)
        raise FemtaxisError(f"{table.name} has more than one pair of coordinates: {names}. Keep one pair.")
    return across + up
