"""Signs that a text file was cut short, where its format does not reveal that by itself."""

import re

import numpy as np

from femtaxis.support.errors import warn

from .raw import RawMesh
from .source import Malformed, Source

_IF_WHOLE = "If it is whole, add a last line that says End, as a comment"
# Whole files often have a stray vertex or two, such as the centre of an arc.
_STRAYS = 2
# Distances from the mesh, in edge lengths. A mid-side node lies at 0.5, and a lost cell's vertex at about 1.
_OFF_THE_MESH, _ADJACENT = 0.6, 2
# Shares of the vertices without a cell that mean a cut: wherever they lie, and next to the mesh.
_MANY_LOST, _SOME_LOST = 0.1, 0.01


def check_whole(source: Source, raw: RawMesh) -> None:
    """Raise `Malformed` where a cut is the likely reading, and warn where it is a possible one."""
    tail = source.data[-4000:].replace(b"\0", b"").replace(b",", b" ").replace(b"\r\n", b"\n")
    *before, last = [line.split() for line in re.split(rb"[\r\n]", tail)[-6:]]
    is_binary = "\0" in source.head or re.search(rb"[\x01-\x08\x0e-\x19]", tail)
    if is_binary or not raw.dim or re.search(rb"(?i)[\r\n]\W*(end|fin\b).*\s*\Z", tail):
        return
    within_line = len(last) > 1 and bool(re.fullmatch(rb"[-+\d./eE]+", last[-1]))
    if within_line and _ends_in_a_bridge(raw):
        raise Malformed("its last line has no end, and its last cell does not fit the others")
    if raw.has_no_end:
        if within_line and len(before) == 5 and all(len(row) > len(last) for row in before):
            raise Malformed("its last line has no end, and is shorter than those before it")
        _check_unused_vertices(raw, source.path.name, within_line)
    if within_line and before and all(row and len(row[-1]) > len(last[-1]) for row in before):
        ending = last[-1].decode()
        warn(f"{source.path.name} may be truncated: it ends in a short number, {ending}, with no line end.")


def _ends_in_a_bridge(raw: RawMesh) -> bool:
    """Tell whether a last cell reaches for a distant vertex, as it does when 127 is cut to 12."""
    cells = raw.cells if raw.dim > 1 else []
    for *others, vertex in (corners[-1] for corners in cells):
        around = [corners[(corners == vertex).any(axis=1)] for corners in cells]
        neighbours = sum(np.isin(corners, others).any(axis=1).sum() for corners in around)
        if vertex in others[:-1] or neighbours == 1 < sum(map(len, around)):
            return True
    return False


def _check_unused_vertices(raw: RawMesh, name: str, within_line: bool) -> None:
    """Lost cells leave vertices beside the mesh. Those that lie on it are left over from merging."""
    if (~raw.used).sum() <= _STRAYS or not np.isfinite(raw.points).all():
        return
    gaps = _gaps(raw)
    beside = gaps[gaps > _OFF_THE_MESH]
    if len(beside) <= _STRAYS:
        return
    share = len(beside) / len(raw.points)
    cause = f"{len(beside)} of its {len(raw.points)} vertices have no cell"
    if share > _MANY_LOST or (beside.min() < _ADJACENT and (share > _SOME_LOST or within_line)):
        raise Malformed(f"{cause}, so cells seem to be missing. {_IF_WHOLE}")
    warn(f"{name} may be truncated: {cause}. {_IF_WHOLE}.")


def _gaps(raw: RawMesh) -> np.ndarray:
    """Return the distance from each unused vertex to the nearest used one, in edge lengths there."""
    from scipy.spatial import KDTree  # slow to load, and most meshes never need it

    starts = np.concatenate([block.corners.ravel() for block in raw.blocks])
    ends = np.concatenate([np.roll(block.corners, 1, axis=1).ravel() for block in raw.blocks])
    lengths = np.linalg.norm(raw.points[starts] - raw.points[ends], axis=1)
    corners, place, counts = np.unique(starts, return_inverse=True, return_counts=True)
    distances, nearest = KDTree(raw.points[corners]).query(raw.points[~raw.used])
    return distances / (np.bincount(place, lengths) / counts)[nearest].clip(min=1e-300)
