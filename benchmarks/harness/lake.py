"""The mesh of the `lake` problem."""

from pathlib import Path

import femtaxis as ft

from .cache import cached
from .problems import Mesh

_OUTLINE = "../lake/superior.geojson"
_EDGE_KM = 1.765  # gives about 33,000 vertices
_UNIT_KM = 2.5


def lake_mesh(path: Path | None) -> Mesh:
    """Return the mesh in a file, or else Lake Superior."""
    if path is None:
        return Mesh(*cached("superior", _superior, sources=["lake.py", _OUTLINE]))
    domain = ft.domains.read(path)
    return Mesh(domain.points, domain.cells)


def _superior() -> Mesh:
    domain = ft.domains.read(Path(__file__).parent / _OUTLINE, size=_EDGE_KM)
    return Mesh(domain.points / _UNIT_KM, domain.cells)
