"""What a written mesh file records beyond its format's own means, as one line of JSON."""

import json
import zlib
from typing import Any

import numpy as np

from femtaxis.support.arguments import positive
from femtaxis.support.formats import VERSIONS, check_format

from .source import Malformed


def to_record(place: dict[str, Any], **more: Any) -> str:
    """Return the record of a domain with its "crs", "scale" and "wall_radius", in ASCII."""
    return json.dumps({"version": VERSIONS["mesh record"], **place, **more})


def from_record(text: str | bytes) -> dict[str, Any]:
    """Parse and check a record."""
    record = json.loads(text)
    if not isinstance(record, dict) or not isinstance(record.get("crs"), str | None):
        raise Malformed("its femtaxis record is damaged")
    check_format("mesh record", "The mesh file's record", record.get("version"))
    positive(record["scale"], "The recorded scale")
    if record["wall_radius"] is not None:
        positive(record["wall_radius"], "The recorded radius")
    return record


def checksum(points: np.ndarray) -> int:
    """Return a number that changes when (n, 3) points are moved or renumbered."""
    return zlib.crc32(np.asarray(points, dtype="<f8").tobytes())
