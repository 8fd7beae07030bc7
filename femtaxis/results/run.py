"""The `Run`: the frames of a simulation, in memory or on disk."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.arguments import check_flags
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.report import html_table
from femtaxis.support.textfiles import existing_file

from .frames import Frames
from .grid import Grid
from .state import State
from .storage.description import has_samples
from .storage.folder import Record, StoredFrames, identity_of, read_grid, read_record
from .storage.output import Output
from .storage.series import FORMATS, read_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from .reading.summary import Summary


class Run(Sequence[State]):
    """A sequence of states: ``run[i]`` is the one at ``run.times[i]``. `simulate` and `load` make runs."""

    def __init__(
        self,
        grid: Grid,
        record: Record,
        times: Sequence[float],
        frames: list[NDArray] | StoredFrames,
        path: Path | None = None,
        is_approximate: bool = False,
    ) -> None:
        self.model, self.domain, self.order = grid.model, grid.domain, grid.space.order
        self.fields, self.scheme = grid.model.fields, record.scheme
        self.times = np.array(times, dtype=float)
        self.times.flags.writeable = False
        self._frames = Frames(grid, record, self.times, frames, is_approximate)
        self.stats = dict(record.stats)  #: counts of the solver's work; the keys may change with the solver
        self.finished = record.finished  #: False if the run failed, was stopped or is still going
        self.path = path  #: the index file of a stored run

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, index: int) -> State: ...

    @overload
    def __getitem__(self, index: slice) -> list[State]: ...

    def __getitem__(self, index: int | slice) -> State | list[State]:
        try:
            chosen = range(len(self))[index]
        except IndexError:
            raise IndexError(f"The run has {len(self)} frames, so there is no frame {index}.") from None
        except TypeError:
            raise FemtaxisError(
                f"A run takes the number of a frame, not {index!r:.60}. The last state is run[-1], its "
                'field u is run[-1]["u"], and run.times has the times.'
            ) from None
        if isinstance(chosen, range):
            return [self[number] for number in chosen]
        frame = self._frames[chosen]
        return State(self.model, frame.grid.space, frame.values, frame.time)

    def __repr__(self) -> str:
        span = f" from t = {self.times[0]:g} to {self.times[-1]:g}" if len(self) else ""
        notes = ("" if self.finished else ", unfinished") + (f", in {self.path}" if self.path else "")
        return f"<Run of {', '.join(self.fields)}: {len(self)} frames{span}{notes}>"

    def _repr_html_(self) -> str:
        rows = {
            "frames": len(self),
            "times": f"{self.times[0]:g} to {self.times[-1]:g}" if len(self) else "none",
            "scheme": f"{self.scheme}, order {self.order}",
            "finished": "yes" if self.finished else "no",
            "stored in": self.path or "memory",
        }
        return html_table(f"Run of {', '.join(self.fields)}", rows.items())

    def summary(self) -> Summary:
        """Say what the run has settled to, if anything, with each field's range and mass."""
        from .reading.summary import summarize

        return summarize(self._frames)

    def probe(self, points: Any, *, crs: Any = None) -> DataFrame:
        """Return the fields through time at one point, at (n, dim) points or at a dict of points by name.

        ``crs`` is the points' coordinate system, as in `State.at`.
        """
        from .reading.series import probe

        return probe(self._frames, points, crs)

    def integrals(self, *expressions: str, regions: Any = None, mean: bool = False) -> DataFrame:
        """Return the integrals or means through time of some expressions, by default of the fields.

        They are over the whole domain, or over each of the named ``regions``.
        """
        from .reading.series import integrals

        return integrals(self._frames, expressions, regions, mean)

    def plot(
        self,
        field: str | None = None,
        *,
        ax: Any = None,
        cmap: Any = "viridis",
        slices: Any = False,
        isosurfaces: Any = False,
    ) -> Figure:
        """Draw one field or all: against space and time in 1D, otherwise as a row of snapshots.

        ``ax`` is one matplotlib axes, or one for each field. In 2D and 3D it gets the last frame.
        ``slices`` and ``isosurfaces`` are as in `State.plot`.
        """
        from .pictures.figures import draw_run
        from .pictures.solid import chosen_cuts

        return draw_run(self._frames, field, ax, cmap, chosen_cuts(self.domain, slices, isosurfaces))

    def view(self, field: str | None = None, *, cmap: Any = "viridis", show: bool = True) -> Any:
        """Open an interactive window with a slider for the frames, as `State.view` does for one."""
        from .pictures.viewer import view

        return view(self._frames, field, cmap, show)

    def animate(
        self,
        path: str | os.PathLike[str],
        field: str | None = None,
        *,
        fps: float = 10,
        cmap: Any = "viridis",
        slices: Any = False,
        isosurfaces: Any = False,
    ) -> None:
        """Write the frames as a ``.gif`` or ``.mp4``, each field on one colour scale throughout."""
        from .pictures.movie import write_movie
        from .pictures.solid import chosen_cuts

        write_movie(self._frames, path, field, fps, cmap, chosen_cuts(self.domain, slices, isosurfaces))

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the run as ``.pvd`` or ``.xdmf``, just as ``output=`` would have."""
        check_flags(overwrite=overwrite)
        stored, record = self._frames.values, self._frames.record
        output = Output(path, self._frames.grid)
        if isinstance(stored, StoredFrames) and stored.are_in(output.folder):
            raise FemtaxisError(f"The run is already stored in {self.path}. Choose another name for a copy.")
        output.check_room(len(self))
        with output.locked(overwrite):
            if not overwrite:
                output.check_replaceable(record, self.times.tolist())
            output.start(record)
            for frame in self._frames:
                output.append(frame.time, frame.values)
            output.save(record)


def load(path: str | os.PathLike[str]) -> Run:
    """Return the run stored in a ``.pvd`` or ``.xdmf`` file, with its model and domain, at full order.

    Frames are read on demand. Maps come back as their part under the domain, and functions as tables.
    """
    file = existing_file(path).absolute()  # type: ignore[arg-type]
    if file.suffix.lower() not in FORMATS:
        raise FemtaxisError(
            f"{file.name} is not the index of a run. Give the {' or '.join(FORMATS)} file that was the "
            "output of the simulation. For a mesh, use ft.domains.read or femtaxis mesh."
        )
    name, times = read_index(file)
    folder = file.resolve().with_name(name)
    record, description = read_record(folder)
    grid = read_grid(folder, description)
    frames = StoredFrames(FORMATS[file.suffix.lower()], grid, folder, times, identity_of(record, description))
    return Run(grid, record, times, frames, file, has_samples(description["model"]))
