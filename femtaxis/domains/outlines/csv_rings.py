"""An outline as a table of corners: which rows make a ring, and what the rings are called."""

import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.tables import Table

from ..point_tables import read_points
from .features import Features, nested

# Columns whose value changes where a new ring starts.
_RING_HEADINGS = {
    "ring",
    "part",
    "piece",
    "polygon",
    "group",
    "hole",
    "island",
    "id",
    "fid",
    "l1",
    "l2",
    "l3",
}
_NAME_HEADINGS = {"name", "region"}


def read_csv(path: Path, crs: Any, attribute: str | None) -> Features:
    """Read the corners of rings in order. Rows with the same name make one feature."""
    found = read_points(path, crs)
    table, points = found.table, found.points
    naming = [c for c, heading in enumerate(table.header) if heading.casefold() == str(attribute).casefold()]
    naming = naming or [c for c in table.find(_NAME_HEADINGS) if _labels_rings(table, c, points)][:1]
    splitting = [c for c in table.find(_RING_HEADINGS) if _labels_rings(table, c, points)]
    columns = [_labels(table, column, points) for column in naming + splitting]
    labels = [tuple(column[row] for column in columns) for row in range(len(points))]
    rings: dict[tuple[str, ...], list[list[int]]] = {}
    for rows in _runs(labels):
        for ring in _closed_runs(points, rows):
            if len(ring) < 3:
                label = f" ({', '.join(map(repr, labels[ring[0]]))})" if columns else ""
                raise FemtaxisError(
                    f"The ring that starts on line {table.lines[ring[0]]} of {path.name}{label} has fewer "
                    "than three points. List the corners of each ring in order, each with the ring's name."
                )
            rings.setdefault(labels[ring[0]][: len(naming)], []).append(ring)
    if not columns:
        _report_other_labels(table, found.other, [ring for group in rings.values() for ring in group])
    headings = [table.header[column] for column in naming]
    shapes = [
        shapely.GeometryCollection(nested([points[ring] for ring in group])) for group in rings.values()
    ]
    attributes = [dict(zip(headings, name, strict=True)) for name in rings]
    return Features(path.name, shapes, attributes, usual_crs=found.crs)


def _runs(values: Sequence[Hashable]) -> list[list[int]]:
    """Return the positions in each stretch of equal values."""
    return [list(rows) for _, rows in groupby(range(len(values)), key=values.__getitem__)]


def _labels(table: Table, column: int, points: Floats) -> list[str]:
    """Return a column's cells. Too few rows for a ring take a neighbour's label, if only the case differs."""
    cells = [row[column] for row in table.rows]
    keys = [" ".join(unicodedata.normalize("NFKC", cell).casefold().split()) for cell in cells]
    for rows in _runs(keys):
        spellings = [cells[row] for row in rows if not np.isnan(points[row, 0])]
        if any(len(run) < 3 for run in _runs(spellings)):
            cells[rows[0] : rows[-1] + 1] = [max(dict.fromkeys(spellings), key=spellings.count)] * len(rows)
    return cells


def _labels_rings(table: Table, column: int, points: Floats) -> bool:
    """Tell a column that labels rings, even with a slip in it, from one that labels single corners."""
    labels = _labels(table, column, points)
    runs = _runs(labels)
    # As merged cells of a spreadsheet are saved.
    heads_only = len(runs) >= 4 and all(
        (labels[run[0]] == "" and len(run) >= 2) if k % 2 else len(run) == 1 for k, run in enumerate(runs)
    )
    in_runs = sum(len(run) for run in runs if len(run) >= 3 and labels[run[0]])
    return 3 * len(set(labels)) <= len(labels) or 3 * in_runs > len(labels) or heads_only


def _report_other_labels(table: Table, columns: list[int], rings: list[list[int]]) -> None:
    """Warn of text under an unknown heading that would cut a ring into rings. It may as well tell shores."""
    for column in columns if table.header else ():
        cells = [row[column] for row in table.rows]
        parts = [run for ring in rings for run in _runs([cells[row] for row in ring])]
        if len(parts) > len(rings) and min(map(len, parts)) >= 3 and not table.has_numbers(column):
            heading = table.header[column]
            warn(
                f"The column {heading!r} of {table.name} changes within a ring, and was passed over. If it "
                f"names separate rings, give regions={heading!r}."
            )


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
