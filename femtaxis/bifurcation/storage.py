"""A branch or a diagram as one ``.npz`` file: JSON and plain arrays. docs/bifurcation.md has the format.

Fields are stored in the space's numbering of the nodes, which never changes, and not in the solver's.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from femtaxis.results.storage.description import format_of, has_samples, restore
from femtaxis.solvers.nonlinear.arclength import Point
from femtaxis.support.atomic import replacing
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.formats import DAMAGE, check_format, stamp
from femtaxis.support.limits import check_memory

from .family import BranchFamily
from .records import REASONS, BranchData, Event, Options, PointSpectrum, Sample, Side

SUFFIX = ".npz"
_BRANCH, _DIAGRAM = "femtaxis_branch", "femtaxis_diagram"


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and overwrite is not True:
        advice = (
            " To go on with a stored branch, use ft.load(path).resume()." if path.suffix == SUFFIX else ""
        )
        raise FemtaxisError(f"{path} exists already. Choose another name, or pass overwrite=True.{advice}")


def save_branch(file: Path, branch: BranchData) -> None:
    writer = _Writer(branch.family, branch.options)
    writer.save(file, _BRANCH, {"sides": list(map(writer.side, branch.sides))})


def save_diagram(file: Path, branches: Sequence[BranchData], origins: Sequence[Event | None]) -> None:
    writer = _Writer(branches[0].family, branches[0].options)
    entries = [
        {
            "sides": list(map(writer.side, branch.sides)),
            "leaves": origin and writer.event(origin) | {"sizes": origin.least_sizes},
        }
        for branch, origin in zip(branches, origins, strict=True)
    ]
    writer.save(file, _DIAGRAM, {"branches": entries})


@contextmanager
def opened(file: Path) -> Iterator[Mapping[str, NDArray]]:
    """Yield the arrays of a file, and report whatever goes wrong in reading them as damage."""
    try:
        with ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check_memory(2 * size, f"Reading {file.name}", "Use a machine with more memory.")
        with np.load(file, allow_pickle=False) as arrays:
            yield arrays
    except (*DAMAGE, MemoryError) as error:
        raise FemtaxisError(f"{file} is damaged or unreadable ({error}). Restore it from a copy.") from error


def read(file: Path, arrays: Mapping[str, NDArray]) -> tuple[list[BranchData], list[Event | None] | None]:
    """Return the branches, and the bifurcations that they leave. Those are None unless it is a diagram."""
    if (kind := next((key for key in (_BRANCH, _DIAGRAM) if key in arrays), None)) is None:
        raise FemtaxisError(f"{file} is not a branch or a diagram that femtaxis has stored.")
    record = json.loads(arrays[kind].tobytes())
    check_format("result", file, record["format"], record.get("femtaxis"))
    reader = _Reader(record, arrays)
    entries = record["branches"] if kind == _DIAGRAM else [record]
    options = Options(record["step"], record["max_points"])
    branches = [BranchData(reader.family, list(map(reader.side, e["sides"])), options) for e in entries]
    origins = [reader.origin(entry["leaves"]) for entry in entries] if kind == _DIAGRAM else None
    return branches, origins


class _Writer:
    def __init__(self, family: BranchFamily, options: Options) -> None:
        self._family, self._options = family, options
        self._position = family.base.layout.position[family.base.space.distinct]
        self._description, arrays = family.described()
        self._arrays, self._is_of_format_2 = dict(arrays), False

    def side(self, side: Side) -> dict[str, Any]:
        self._is_of_format_2 |= side.reason == "period-halving"
        return {
            "side": side.sign,
            "reason": side.reason,
            "detail": side.detail,
            "sizes": side.least_sizes,
            "origin": side.origin and self._point(side.origin),
            "points": list(map(self._sample, side.samples)),
            "bifurcations": list(map(self.event, side.events)),
        }

    def event(self, event: Event) -> dict[str, Any]:
        modes = (_renumbered(mode, 0, self._family, self._position) for mode in event.modes.T)
        return {
            "kind": event.kind,
            "point": self._point(event.point),
            "frequency": event.frequency,
            "after": event.after,
            "multiplicity": event.multiplicity,
            "exact": event.exact,
            "modes": list(map(self._stored, modes)),
        }

    def save(self, file: Path, kind: str, content: dict[str, Any]) -> None:
        family, options = self._family, self._options
        record = {
            **stamp(format_of(self._description)),
            **self._description,
            "order": family.order,
            "parameter": family.parameter,
            "between": family.asked,
            "step": options.step and float(options.step),
            "max_points": int(options.max_points),
            **content,
        }
        if family.base.assembly != "compiled":
            record |= {"format": 2, "assembly": family.base.assembly}
        if self._is_of_format_2:
            record["format"] = 2
        text = json.dumps(record, default=lambda value: value.tolist())  # NumPy's numbers and arrays
        arrays = self._arrays | {kind: np.frombuffer(text.encode(), np.uint8)}
        with replacing(file) as partial, partial.open("wb") as stream:
            np.savez_compressed(stream, allow_pickle=False, **arrays)

    def _sample(self, sample: Sample) -> dict[str, Any]:
        return {
            "point": self._point(sample.point),
            "spectrum": self._stored(sample.spectrum.values),
            "unstable": sample.spectrum.unstable,
            "noise": sample.spectrum.noise,
        }

    def _point(self, point: Point) -> str:
        return self._stored(_renumbered_rows([point.x, point.tangent], self._family, self._position))

    def _stored(self, array: NDArray) -> str:
        self._arrays[key := f"branch_{len(self._arrays)}"] = array
        return key


class _Reader:
    def __init__(self, record: dict[str, Any], arrays: Mapping[str, NDArray]) -> None:
        self.family = BranchFamily(
            *restore(record, arrays),
            record["parameter"],
            record["between"],
            record["order"],
            record.get("assembly"),
        )
        base = self.family.base
        self._arrays, self._order = arrays, np.searchsorted(base.space.distinct, base.layout.order)
        if has_samples(record["model"]):
            own = {key: arrays[key] for key in arrays if not key.startswith(("branch_", "femtaxis_"))}
            self.family.stands_for = {key: record[key] for key in ("model", "domain")}, own

    def side(self, entry: dict[str, Any]) -> Side:
        if entry["reason"] not in REASONS:
            raise ValueError(f"unknown reason {entry['reason']!r:.40}")
        sizes = self._sizes(entry)
        return Side(
            sizes,
            int(entry["side"]),
            entry["origin"] and self._point(entry["origin"]),
            list(map(self._sample, entry["points"])),
            [self._event(each, sizes) for each in entry["bifurcations"]],
            entry["reason"],
            entry["detail"],
        )

    def origin(self, entry: dict[str, Any] | None) -> Event | None:
        return None if entry is None else self._event(entry, self._sizes(entry))

    def _event(self, entry: dict[str, Any], sizes: NDArray) -> Event:
        event = Event(
            str(entry["kind"]),
            self._point(entry["point"]),
            entry["frequency"],
            entry["multiplicity"],
            exact=bool(entry["exact"]),
            after=int(entry["after"]),
            least_sizes=sizes,
        )
        if modes := [_renumbered(self._arrays[key], 0, self.family, self._order) for key in entry["modes"]]:
            event.modes = np.column_stack(modes)
        return event

    def _sample(self, entry: dict[str, Any]) -> Sample:
        values = self._arrays[entry["spectrum"]]
        return Sample(
            self._point(entry["point"]), PointSpectrum(values, int(entry["unstable"]), float(entry["noise"]))
        )

    def _point(self, key: str) -> Point:
        return Point(*_renumbered_rows(list(self._arrays[key].astype(float)), self.family, self._order))

    def _sizes(self, entry: dict[str, Any]) -> NDArray:
        return np.array(entry["sizes"], float).reshape(self.family.width)


def _renumbered_rows(rows: Sequence[NDArray], family: BranchFamily, order: NDArray) -> NDArray:
    """Renumber a solution and its tangent, which begin with the parameter and, for an orbit, log ω."""
    head = 2 if family.is_orbit(rows[0]) else 1
    return np.array([_renumbered(row, head, family, order) for row in rows])


def _renumbered(vector: NDArray, head: int, family: BranchFamily, order: NDArray) -> NDArray:
    """Return a vector with the nodes of each state after its ``head`` entries in another order."""
    states = vector[head:].reshape(-1, len(order), family.width)
    return np.concatenate([vector[:head], states[:, order].ravel()])
