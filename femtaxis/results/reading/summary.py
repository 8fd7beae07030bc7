"""`Run.summary`: where a run ended up, and the size of each field there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.report import Report

from ..frames import Frames
from .frames import ScaledFrames
from .motion import FEWEST_FRAMES, Verdict, motion
from .rest import resting_state

_TITLES = {"constant": "Constant state", "changing": "Still changing"}


@dataclass(frozen=True, repr=False)
class Summary(Report):
    """What a run has settled to. A vector field is described by its length."""

    #: "constant", "steady pattern", "uniform cycle", "patterned cycle", "irregular", "changing", or
    #: "undetermined" if the frames cannot tell
    kind: str
    period: float | None  #: of a cycle
    reason: str  #: the evidence, or what to do
    time: float  #: of the last frame
    since: float  #: the ranges hold from this time on: it is earlier than ``time`` for lasting motion
    ranges: dict[str, tuple[float, float]]  #: each field's least and greatest value in those frames
    masses: dict[str, float]  #: each field's integral in the last frame

    _has_header = True

    def as_dict(self) -> dict[str, Any]:
        """Return a sweep's row: ``kind``, ``period``, ``u_min``, ``u_max``, ``u_mass``, ..., ``reason``."""
        row: dict[str, Any] = {"kind": self.kind, "period": self.period}
        for field, (low, high) in self.ranges.items():
            row |= {f"{field}_min": low, f"{field}_max": high, f"{field}_mass": self.masses[field]}
        return row | {"reason": self.reason}

    def _title(self) -> str:
        period = f" of period {self.period:.5g}" if self.period else ""
        return f"{_TITLES.get(self.kind, self.kind.capitalize())}{period}. {self.reason}"

    def _rows(self) -> list[list[str]]:
        rows = [
            [name, *(f"{x:.6g}" for x in (*span, self.masses[name]))] for name, span in self.ranges.items()
        ]
        return [["field", "least", "greatest", f"mass at t = {self.time:g}"], *rows]


def summarize(run: Frames) -> Summary:
    if not len(run):
        raise FemtaxisError("The run has no frames, so there is nothing to summarise. Simulate it again.")
    with np.errstate(all="ignore"):
        kind, reason, period, first = _verdict(run)
    if not run.record.finished:
        reason += f" The run is unfinished: its frames end at t = {run.times[-1]:g}."
    last, first = run[-1], len(run) - 1 if first is None else first
    masses = {f: float(last.cell_integrals(run.grid.size_of(f)).sum()) for f in run.grid.columns}
    ranges = _ranges(run, range(first, len(run)))
    return Summary(kind, period, reason, last.time, float(run.times[first]), ranges, masses)


def _verdict(run: Frames) -> Verdict:
    if len(run) < FEWEST_FRAMES:
        return Verdict(
            "undetermined", f"It takes at least {FEWEST_FRAMES} frames to tell, and the run has {len(run)}."
        )
    frames = ScaledFrames(run)
    return Verdict(*rest) if (rest := resting_state(frames)) else motion(frames)


def _ranges(run: Frames, numbers: Sequence[int]) -> dict[str, tuple[float, float]]:
    fields = list(run.grid.columns)
    ends = np.array([[(v.min(), v.max()) for v in map(run[n].magnitude, fields)] for n in numbers])
    return {field: (float(ends[:, k].min()), float(ends[:, k].max())) for k, field in enumerate(fields)}
