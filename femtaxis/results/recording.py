"""Keep the frames of a running simulation, however it ends."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from time import monotonic

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError, SimulationError
from femtaxis.support.limits import check_memory

from .grid import Grid
from .run import Run
from .storage.folder import Record
from .storage.output import Output

# Between frames, a checkpoint is written this often, unless that would take over a fiftieth of the time.
CHECKPOINT_SECONDS = 5.0
_CHECKPOINT_SHARE = 0.02


class Recording:
    """Collects frames in memory, or in an `Output`."""

    def __init__(self, grid: Grid, path: str | os.PathLike[str] | None) -> None:
        self.grid = grid
        self.output = None if path is None else Output(path, grid)
        self.is_cut_short = False  #: whether the caller has chosen to end before the last frame
        self._times: list[float] = []
        self._frames: list[NDArray] = []
        self._checkpoint_due = monotonic() + CHECKPOINT_SECONDS

    def check_room(self, count: int) -> None:
        if self.output:
            self.output.check_room(count)
        else:
            needed = count * (8 * self.grid.space.size * self.grid.width + 200)
            check_memory(
                needed, f"A run of {count:,} frames", "Ask for fewer, or give output= to write them to disk."
            )

    @contextmanager
    def guarded(self, record: Record, stats: Callable[[], Mapping[str, int]]) -> Iterator[None]:
        """Run a block that adds frames. However it ends, they are kept, and the error says where."""
        self._record, self._stats = record, stats
        try:
            if self.output:
                self.output.save(record)
            yield
            if self.output:
                self.output.save(self._current(finished=not self.is_cut_short))
        except BaseException as error:
            if self.output:
                # On a full disk this fails too, and the older index and record stay valid.
                with suppress(FemtaxisError):
                    self.output.save(self._current(finished=False))
            run = self.run(finished=False)
            if isinstance(error, SimulationError):
                error.run, error.args = run, (f"{error}\n{_whereabouts(run, resumable=False)}",)
            elif isinstance(error, FemtaxisError):
                time = float(run.times[-1]) if len(run) else 0.0
                kept = _whereabouts(run, resumable=isinstance(error.__cause__, OSError))
                raise SimulationError(f"{error}\n{kept}", time, run) from error
            else:
                error.run = run  # type: ignore[attr-defined]
                error.add_note(_whereabouts(run, resumable=True))
            raise

    def append(self, time: float, values: NDArray) -> None:
        if self.output:
            self.output.append(time, values)
        else:
            self._frames.append(np.array(values))
            self._times.append(time)

    def offer_checkpoint(
        self,
        current: Callable[[], tuple[float, NDArray]],
        urgent: bool,
        past: Callable[[float], Mapping[str, NDArray]] | None = None,
    ) -> None:
        """A model with delays gives also the arrays of its ``past`` at a time."""
        began = monotonic()
        if self.output and (urgent or began >= self._checkpoint_due):
            time, values = current()
            self.output.checkpoint(time, values, past(time) if past else None)
            self.output.save(self._current(finished=False))
            self._checkpoint_due = monotonic() + max(
                CHECKPOINT_SECONDS, (monotonic() - began) / _CHECKPOINT_SHARE
            )

    def run(self, finished: bool) -> Run:
        if self.output:
            output = self.output
            return Run(self.grid, self._current(finished), output.times, output.frames(), output.path)
        return Run(self.grid, self._current(finished), self._times, self._frames)

    def _current(self, finished: bool) -> Record:
        """Return the record, with the counts of this call added to those of the calls that it resumes."""
        stats = dict(self._record.stats)
        for name, value in self._stats().items():
            stats[name] = stats.get(name, 0) + value
        return replace(self._record, finished=finished, stats=stats)


def _whereabouts(run: Run, resumable: bool) -> str:
    if not len(run):
        kept = "No frame had been reached."
    else:
        frames = (
            f"The {len(run)} frames up to t = {run.times[-1]:g} are"
            if len(run) > 1
            else f"The frame at t = {run.times[0]:g} is"
        )
        kept = f"{frames} in {run.path or 'the attribute .run of this error'}."
    return kept + (" To continue, pass resume=True (--resume)." if resumable and run.path else "")
