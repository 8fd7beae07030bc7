"""Branches for other programs: a table for a spreadsheet, and a series of states for ParaView."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from femtaxis.domains.files.vtu import attributes
from femtaxis.results.state import grid_of
from femtaxis.results.storage.folder import result_files
from femtaxis.results.vtu import VtuEncoder
from femtaxis.support.atomic import replacing, target_file, write_atomically
from femtaxis.support.tables import write_table

from .measures import KINDS, measured, snapshots
from .orbit_curve import period_of
from .records import BranchData
from .storage import SUFFIX, check_free, save_branch


def write_branch(branch: BranchData, path: str | os.PathLike[str], overwrite: bool) -> None:
    file = target_file(path, (SUFFIX, ".csv", ".pvd"), "A branch")
    check_free(file, overwrite)
    if file.suffix.lower() == SUFFIX:
        save_branch(file, branch)
    elif file.suffix.lower() == ".csv":
        write_csv([branch], file)
    else:
        _write_series(branch, file, overwrite)


def write_csv(branches: Sequence[BranchData], file: Path) -> None:
    """Write a row for each point and each bifurcation, in order along the branches."""
    header = [
        "branch",
        "side",
        str(branches[0].family.parameter),
        "bifurcation",
        "stable",
        "unstable_count",
        "period",
    ]
    header += [f"{field}_{kind}" for field in branches[0].family.model.fields for kind in KINDS]
    with replacing(file) as partial:
        write_table(partial, header, (row for k, branch in enumerate(branches) for row in _rows(k, branch)))


def _rows(number: int, branch: BranchData) -> Iterator[list[object]]:
    family = branch.family
    for side in branch.sides:
        kinds = {id(event.point): event.kind for event in side.events}
        for point, sample in side.in_order():
            if sample is None and point is side.origin:
                continue
            stability = [sample.spectrum.unstable == 0, sample.spectrum.unstable] if sample else [None, None]
            period = period_of(point.x) if family.is_orbit(point.x) else None
            measures = [
                measured(family, point.x, field, kind) for field in family.model.fields for kind in KINDS
            ]
            yield [number, side.sign, point.value, kinds.get(id(point)), *stability, period, *measures]


def _write_series(branch: BranchData, file: Path, overwrite: bool) -> None:
    """ParaView's time is the number of the point, since the parameter turns at a fold."""
    folder = file.with_name(f"{file.stem}_points")
    check_free(folder, overwrite)
    stale, entries = set(result_files(folder)), []
    for number, sample in enumerate(branch.samples):
        state = branch.family.state(snapshots(branch.family, sample.point.x)[0], sample.point.value)
        frame = folder / f"frame_{number:06d}.vtu"
        write_atomically(frame, VtuEncoder(grid_of(state)).chunks(state.values, number))
        stale.discard(frame)
        entries.append(
            f"<DataSet{attributes(timestep=number, part=0, file=f'{folder.name}/{frame.name}')}/>\n"
        )
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
    write_atomically(file, [text.encode() for text in (head, *entries, "</Collection>\n</VTKFile>\n")])
    for frame in stale:
        frame.unlink()
