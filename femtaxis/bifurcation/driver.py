"""Run or resume the tracing of a branch, with its progress line and the file that keeps it safe meanwhile."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from femtaxis.equations.model import Model
from femtaxis.results.storage.comparison import difference
from femtaxis.solvers.nonlinear.arclength import Point, with_unit_tangent
from femtaxis.stability.steady import computing
from femtaxis.support.arguments import check_flags
from femtaxis.support.atomic import target_file
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.progress import deferred_interrupt, progress_bar

from .family import BranchFamily
from .records import BranchData, Options, Sample, Side, Starts
from .storage import SUFFIX, check_free, save_branch
from .tracing import append, curve_of, trace

_SECONDS_BETWEEN_SAVES = 30  # little work is lost in a crash, and little time goes into saving


class Driver:
    """Traces the sides of branches of one family. It checks ``output`` before any work is done."""

    def __init__(
        self, family: BranchFamily, options: Options, output: Any, overwrite: bool, progress: bool | None,
        is_stopped: Callable[[], bool] = lambda: False,
    ) -> None:  # fmt: skip
        check_flags(overwrite=overwrite, progress=progress)
        self.family, self.options, self._progress = family, options, progress
        self._is_stopped = is_stopped  # what Ctrl-C is to a worker
        self._file = None if output is None else target_file(output, [SUFFIX], "The output of a branch")
        if self._file:
            check_free(self._file, overwrite)

    def run(self, data: BranchData, starts: Starts, label: str) -> None:
        """Trace each side of ``data`` from its start, or from its last sample if it is unfinished."""
        saved = time.monotonic()

        def report(point: Point, pending: int) -> bool:
            nonlocal saved
            bar.set_postfix_str(f"{self.family.parameter} = {point.value:.6g}", refresh=False)
            bar.update(len(data.samples) + pending - bar.n)
            if self._file and time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                save_branch(self._file, data)
                saved = time.monotonic()
            return interrupt.is_set() or self._is_stopped()

        shown = progress_bar(self._progress, desc=label, unit=" points", leave=False, miniters=0)
        with computing(), shown as bar, deferred_interrupt() as interrupt:
            try:
                # Every side holds its first point from the outset, so that a stored branch can resume all.
                for side, start in starts:
                    if start is not None:
                        append(curve_of(self.family, side, start), side, start)
                for side, start in starts:
                    if side.samples and side.reason == "unfinished" and not interrupt.is_set():
                        trace(self.family, side, 0 if start else len(side.samples), self.options, report)
                    if side.reason == "loop":  # it came back along the other side
                        data.sides[:] = [side]
                        break
            finally:
                if self._file and data.samples:
                    save_branch(self._file, data)


def resumption(
    old: BranchData, model: Model | None, between: Any, max_points: int | None,
    output: Any, overwrite: bool, progress: bool | None,
) -> tuple[Driver, Starts]:  # fmt: skip
    """Prepare to take up a branch where it ended, within the same range or a wider one."""
    options = old.options if max_points is None else replace(old.options, max_points=max_points)
    family, values = _changed(old.family, model, between), [sample.point.value for sample in old.samples]
    if min(values) < min(family.asked) or max(values) > max(family.asked):
        raise FemtaxisError(
            f"The branch already spans {min(values):g} to {max(values):g}, which "
            f"between={between!r} does not cover. Give a wider range."
        )
    driver = Driver(family, options, output, overwrite, progress)
    family.check_stand_ins()
    return driver, [(_reopened(side, family), None) for side in old.sides]


def _changed(old: BranchFamily, model: Model | None, between: Any) -> BranchFamily:
    model, between = old.model if model is None else model, old.asked if between is None else between
    family = BranchFamily(model, old.domain, old.parameter, between, old.order, old.base.assembly)
    if family.model is old.model:
        family.stands_for = old.stands_for
    elif other := difference(old.described(), family.described(), old.parameter):
        raise FemtaxisError(
            f"The branch belongs to {other}. Give the model that it was found with. To follow another one "
            "from here, give ft.continuation a state of this branch as start=."
        )
    return family


def _reopened(old: Side, family: BranchFamily) -> Side:
    side = replace(old, samples=[], events=list(old.events))
    for sample in old.samples:
        # Lengths are measured against the range, so a new range changes them.
        point = with_unit_tangent(curve_of(family, old), sample.point.x, sample.point.tangent)
        side.samples.append(Sample(point, replace(sample.spectrum)))
    if side.samples and side.reason in ("range", "max_points"):
        side.reason = "unfinished"
    return side
