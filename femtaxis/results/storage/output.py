"""Stream a run to disk, so that it can be opened and resumed whenever the process is stopped.

A frame is whole before the index lists it, and the index goes before any frame is deleted.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.atomic import locked, reporting, target_file, write_atomically
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_disk

from ..grid import Grid
from ..schedule import are_same_times
from . import folder as files
from .comparison import Described, difference
from .description import describe
from .folder import Record
from .series import FORMATS, read_index

# Rewriting the index for every frame would take quadratic time, so it may lag by this share of the frames.
_INDEX_LAG = 0.01
_INDEX_SECONDS = 2.0
_DISK_BLOCK = 4096  # bytes: a file fills whole blocks
_OVERWRITE = "overwrite=True (--overwrite) to replace it"


class Output:
    """One index and its folder. Within `locked`, call `start` or `resume`, then `append`, then `save`."""

    def __init__(self, path: str | os.PathLike[str], grid: Grid) -> None:
        self.path, self.grid = target_file(path, FORMATS, "A run's output"), grid
        kind = FORMATS[self.path.suffix.lower()]
        self.folder = self.path.with_name(self.path.stem + kind.folder_ending)
        self.series = kind(grid, self.folder)
        self.times: list[float] = []
        self._identity = ""
        self._description: dict[str, Any] = {}
        self._listed, self._listed_at = 0, monotonic()

    def check_room(self, count: float) -> None:
        """Refuse ``count`` frames in all if they cannot fit. Those already there are kept or replaced."""
        zeros = np.zeros((self.grid.space.size, self.grid.width))
        size = sum(map(len, self.series.frame(zeros, 0.0, "0" * 32)))
        with reporting(self.path):
            present = sum(file.stat().st_size for file in files.result_files(self.folder))
            needed = count * (size + _DISK_BLOCK) - present
            check_disk(needed, self.path.parent, f"A run of {count:.6g} frames", "Ask for fewer frames.")

    def locked(self, overwrite: bool) -> AbstractContextManager[None]:
        """Keep other writers out."""
        with reporting(self.path):
            # Refuse this early, so as not to leave an empty folder beside someone else's file.
            if self.path.exists() and not self.folder.exists() and not overwrite:
                raise self._not_a_run()
        advice = "Wait for it, or give each run its own output."
        return locked(self.folder, f"Another simulation is writing {self.path} right now. {advice}")

    def is_occupied(self) -> bool:
        """Tell whether there is anything to lose. A run that stopped before its first frame has nothing."""
        if self.path.exists() or files.result_files(self.folder):
            return True
        try:
            files.read_record(self.folder)
        except FemtaxisError:
            return any((self.folder / name).exists() for name in (files.RECORD, files.ARRAYS, "mesh.h5"))
        return False

    def check_replaceable(self, record: Record, times: Sequence[float]) -> None:
        """Refuse to replace anything but the finished result of the same call."""
        if not self.is_occupied():
            return
        try:
            stored, stored_times = files.read_record(self.folder)[0], self._listed_times()
        except FemtaxisError as error:
            raise self._not_a_run() from error
        if not stored.finished:
            reached = f", with frames up to t = {stored_times[-1]:g}" if stored_times else ""
            found = f"an unfinished run{reached}"
        elif other := self._difference(record.scheme):
            found = f"a run with {other}"
        elif stored.initial != record.initial:
            found = "a run from other initial values"
        elif replace(stored, finished=False, stats={}) != replace(record, finished=False, stats={}):
            found = f"a run to t = {stored.t_end:g} with another t_end or other tolerances"
        elif stored_times and not are_same_times(stored_times, times):
            found = "a run with other frames"
        elif not stored_times:
            found = f"no index, but {self.folder.name} has frames that a renamed index may need"
        else:
            return
        raise FemtaxisError(
            f"{self.path} holds {found}. It was left as it is. Choose another output, or pass {_OVERWRITE}, "
            "or resume=True (--resume) to continue it with the same model and mesh."
        )

    def start(self, record: Record) -> None:
        """Remove the earlier run's own files, if any, and begin a new one."""
        description, arrays = self._described
        description = {"order": self.grid.space.order, **description}
        mark = files.system_mark({"scheme": record.scheme, **description}, arrays)
        self._description = {"system": mark, **description}
        self._identity = files.identity_of(record, self._description)
        with reporting(self.path):
            ours = files.result_files(self.folder) if (self.folder / files.RECORD).exists() else []
            for file in (self.path, *ours, *files.leftovers(self.folder)):
                file.unlink(missing_ok=True)
        self.save(replace(record, finished=False))
        files.write_arrays(self.folder / files.ARRAYS, arrays)
        for name, content in self.series.shared_files().items():
            write_atomically(self.folder / name, [content])

    def resume(self, scheme: str) -> Record:
        """Take over the stored frames, if they belong to this grid and scheme. Nothing is written."""
        try:
            self.times = self._listed_times()
            stored, self._description = files.read_record(self.folder)
        except FemtaxisError as error:
            raise FemtaxisError(f"Cannot resume. {error} Or pass {_OVERWRITE}.") from error
        if other := self._difference(scheme):
            raise FemtaxisError(
                f"Cannot resume {self.path}: it holds a run with {other}. Repeat the call that "
                f"made it, or pass {_OVERWRITE}. To go on from its end with changes, give "
                "initial=ft.load(...)[-1] and another output."
            )
        self._identity, self._listed = files.identity_of(stored, self._description), len(self.times)
        while (file := self.series.frame_file(len(self.times))).exists():
            with files.reading(file):
                _, time, identity = self.series.read_frame(len(self.times))
            if identity != self._identity or (self.times and time <= self.times[-1]):
                break
            self.times.append(time)
        return stored

    def latest(self, before: float) -> tuple[float, NDArray] | None:
        """Return the time and values to restart from: the last frame, or a later checkpoint."""
        if (self.folder / files.CHECKPOINT).exists():
            saved = files.read_arrays(self.folder / files.CHECKPOINT)
            with files.reading(self.folder / files.CHECKPOINT):
                time = float(saved["time"])
                if saved["run"] == self._identity and max(self.times, default=-1) < time <= before:
                    return time, saved["values"]
        return (self.times[-1], self.frames()[len(self.times) - 1]) if self.times else None

    def history(self, before: float) -> dict[str, NDArray] | None:
        """Return the arrays of the checkpoint with a past. It may be older than the last frame."""
        if not (file := self.folder / files.HISTORY).exists():
            return None
        saved = files.read_arrays(file)
        with files.reading(file):
            return saved if saved["run"] == self._identity and float(saved["time"]) <= before else None

    def append(self, time: float, values: NDArray) -> None:
        write_atomically(
            self.series.frame_file(len(self.times)), self.series.frame(values, time, self._identity)
        )
        self.times.append(float(time))
        behind = len(self.times) - self._listed
        if behind >= _INDEX_LAG * self._listed or monotonic() > self._listed_at + _INDEX_SECONDS:
            self._write_index()

    def checkpoint(self, time: float, values: NDArray, past: Mapping[str, NDArray] | None = None) -> None:
        """One with a ``past`` has a file of its own, which a finished run keeps to be extended from."""
        arrays = {"time": time, "values": values, "run": self._identity, **(past or {})}
        files.write_arrays(self.folder / (files.CHECKPOINT if past is None else files.HISTORY), arrays)

    def save(self, record: Record) -> None:
        """Bring the index and the record up to date."""
        self._write_index()
        files.write_record(self.folder, record, self._description)
        if record.finished:
            with reporting(self.path):
                for file in (self.folder / files.CHECKPOINT, *files.leftovers(self.folder)):
                    file.unlink(missing_ok=True)

    def frames(self) -> files.StoredFrames:
        return files.StoredFrames(type(self.series), self.grid, self.folder, list(self.times), self._identity)

    def _write_index(self) -> None:
        # VTK cannot open an index that lists nothing.
        if len(self.times) > self._listed:
            write_atomically(self.path, self.series.index(self.times))
            self._listed, self._listed_at = len(self.times), monotonic()

    def _listed_times(self) -> list[float]:
        if not self.path.exists():
            return []
        folder, times = read_index(self.path)
        if folder != self.folder.name:
            name = folder.removesuffix(self.series.folder_ending) + self.path.suffix
            raise FemtaxisError(f"{self.path} has been renamed. Call it {name} again.")
        return times

    def _not_a_run(self) -> FemtaxisError:
        return FemtaxisError(
            f"{self.path if self.path.exists() else self.folder} exists, but without a readable "
            f"{self.folder.name}/{files.RECORD} that belongs to it, resume=True cannot continue it. Choose "
            f"another output, or pass {_OVERWRITE}."
        )

    @cached_property
    def _described(self) -> Described:
        return describe(self.grid.model, self.grid.space.domain)

    def _difference(self, scheme: str) -> str | None:
        """Say in what the stored problem differs from this one, if it does."""
        record, stored = files.read_record(self.folder)
        if stored["order"] != self.grid.space.order:
            return f"order {stored['order']}"
        if record.scheme != scheme:
            return f"the scheme {record.scheme}"
        arrays, wanted = files.read_arrays(self.folder / files.ARRAYS), self._described
        with files.reading(self.folder / files.RECORD):
            return difference((stored, arrays), wanted)
