"""Mesh files.

A file becomes a ``source.Source`` (unzipped, decoded), ``formats`` picks its reader, the reader returns a
``raw.RawMesh`` with the cells and names as the file has them, and ``assemble`` makes that a Domain.
"""

from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.textfiles import existing_file

from ..domain import Domain
from .assemble import assemble
from .formats import read_raw
from .raw import RawMesh

__all__ = ["read_mesh"]


def read_mesh(
    path: Path, *, crs: Any, weld: bool | None = None, boundaries: str | Path | None = None
) -> Domain:
    """Return the domain in a mesh file; see `femtaxis.domains.read`."""
    if weld not in (None, True, False):
        raise FemtaxisError(f"weld must be True or False, not {weld!r}.")
    raw = read_raw(path)
    if boundaries is not None:
        _add_facets(raw, existing_file(boundaries))
    try:
        return assemble(raw, path.name, crs, weld)
    except FemtaxisError as error:
        raise FemtaxisError(f"{path.name}: {error}") from error


def _add_facets(raw: RawMesh, path: Path) -> None:
    other = read_raw(path)
    shared = min(raw.points.shape[1], other.points.shape[1])
    if not np.array_equal(raw.points[:, :shared], other.points[:, :shared]):
        raise FemtaxisError(f"{path.name} does not have the mesh's points. Export both from the same mesh.")
    tagged = [block for block in other.blocks if block.dim == raw.dim - 1 and block.groups]
    if not tagged:
        raise FemtaxisError(f"{path.name} holds no tagged facets, so it cannot name boundaries.")
    raw.blocks += tagged
