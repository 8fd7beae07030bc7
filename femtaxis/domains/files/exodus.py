"""Exodus II. meshio does not read its side sets or block names."""

from typing import Any

import numpy as np

from femtaxis.support.errors import require

from ..splitting import SOLID_FACES
from .raw import KINDS, Block, RawMesh, by_value
from .source import Malformed, Source

_ELEMENTS = {"TET": "tetra", "HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid", "TRI": "triangle"}
_ELEMENTS |= {"QUA": "quad", "SHE": "quad", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line"}
_ELEMENTS |= {"SPH": "vertex", "CIR": "vertex"}
# The corners of each side, in the order in which Exodus numbers them.
_SIDES = SOLID_FACES | {
    "tetra": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "line": ((0,), (1,)),
}


def read_exodus(source: Source) -> RawMesh:
    """Read blocks as regions, and side sets and node sets as boundaries, each by its name and its number."""
    netcdf = require("netCDF4", "formats", "Reading an Exodus file")
    # Read from memory, netCDF reports a truncated file; from disk it would pad it with zeros.
    with netcdf.Dataset("mesh", memory=source.data) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        variables = file.variables
        axes = [variables[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in variables]
        if not axes and "coord" not in variables:
            raise Malformed("it is a netCDF file without Exodus coordinates")
        raw = RawMesh(np.transpose(axes or variables["coord"][:]), 1)
        blocks = [
            _add_block(raw, variables[key], names) for key, names in _numbered(variables, "connect", "eb")
        ]
        for key, names in _numbered(variables, "node_ns", "ns"):
            raw.vertex_sets |= dict.fromkeys(names, raw.indices(variables[key][:]))
        for key, names in _numbered(variables, "elem_ss", "ss"):
            _add_sides(
                raw, blocks, variables[key][:] - 1, variables[key.replace("elem", "side")][:] - 1, names
            )
    return raw


def _numbered(variables: Any, stem: str, prefix: str) -> list[tuple[str, list[str]]]:
    """Return the variables stem1, stem2, ... in order, each with its name, if any, and its number."""
    found = []
    for index in sorted(int(key[len(stem) :]) - 1 for key in variables if key.removeprefix(stem).isdigit()):
        number = variables[f"{prefix}_prop1"][index] if f"{prefix}_prop1" in variables else index + 1
        letters = variables[f"{prefix}_names"][index].tobytes() if f"{prefix}_names" in variables else b""
        name = letters.partition(b"\0")[0].decode(errors="replace").strip()
        # A file that leaves the numbers unset holds netCDF's fill value there.
        found.append((f"{stem}{index + 1}", [name] * bool(name) + [str(number)] * bool(number >= 0)))
    return found


def _add_block(raw: RawMesh, variable: Any, names: list[str]) -> tuple[Block, int]:
    """Add a block, and return it with the number of its sides that are faces of a shell."""
    element = variable.elem_type.upper()
    if element[:3] not in _ELEMENTS:
        raise Malformed(f"it has elements of type {element}, which are not supported")
    kind = "triangle" if element.startswith("SHE") and variable.shape[1] in (3, 6) else _ELEMENTS[element[:3]]
    block = raw.add(kind, variable[:])
    for name in names:
        block.name(name)
    is_shell = "SHELL" in element or (kind == "triangle" and raw.points.shape[1] == 3)
    return block, 2 * (is_shell and KINDS[kind][0] == 2)


def _add_sides(
    raw: RawMesh, blocks: list[tuple[Block, int]], elements: np.ndarray, sides: np.ndarray, names: list[str]
) -> None:
    start = 0
    for block, shell_faces in blocks:
        own = np.flatnonzero((start <= elements) & (elements < start + len(block.corners)))
        for side, chosen in by_value(sides[own]):
            cells = block.corners[elements[own[chosen]] - start]
            corners = cells if side < shell_faces else cells[:, _SIDES[block.kind][side - shell_faces]]
            for name in names if side >= shell_faces or block.dim < raw.dim else ():
                raw.add_facets(name, corners)
        start += len(block.corners)
