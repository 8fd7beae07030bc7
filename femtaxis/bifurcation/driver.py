"""Run the tracing of a branch: its progress line, and the file that keeps it safe meanwhile."""

import time
from typing import Any

from femtaxis.solvers.nonlinear.arclength import Point
from femtaxis.stability.steady import computing
from femtaxis.support.arguments import check_flags
from femtaxis.support.atomic import target_file
from femtaxis.support.progress import progress_bar

from .branch import Branch
from .family import BranchFamily
from .records import Leg, Options
from .storage import SUFFIX, check_free, save_branch
from .tracing import begin, trace

_SECONDS_BETWEEN_SAVES = 30


class Driver:
    """Traces the legs of branches of one family. It checks ``output`` before any work is done."""

    def __init__(
        self, family: BranchFamily, options: Options, output: Any, overwrite: bool, progress: bool | None
    ) -> None:
        check_flags(overwrite=overwrite, progress=progress)
        self.family, self.options, self._progress = family, options, progress
        self._file = None if output is None else target_file(output, [SUFFIX], "The output of a branch")
        if self._file:
            check_free(self._file, overwrite)

    def run(self, starts: list[tuple[Leg, Point | None]], label: str = "branch") -> Branch:
        """Trace each leg from its start, or from its last sample if it is unfinished."""
        legs, saved = [leg for leg, _ in starts], time.monotonic()

        def report(leg: Leg) -> None:
            nonlocal saved
            if leg.samples:
                bar.set_postfix_str(
                    f"{self.family.parameter} = {leg.samples[-1].point.value:.6g}", refresh=False
                )
            bar.update(sum(len(each.samples) for each in legs) - bar.n)
            if self._file and time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                save_branch(self._file, self.family, self.options, legs)
                saved = time.monotonic()

        with computing(), progress_bar(self._progress, desc=label, unit=" points", leave=False) as bar:
            try:
                # Every side holds its first point from the outset, so that a stored branch can resume all.
                for leg, start in starts:
                    if start is not None:
                        begin(self.family, leg, start)
                for leg, start in starts:
                    if leg.samples and leg.reason == "unfinished":
                        trace(self.family, leg, 0 if start else len(leg.samples), self.options, report)
                    if leg.reason == "loop":  # it came back along the other side
                        legs[:] = [leg]
                        break
            finally:
                if self._file and any(leg.samples for leg in legs):
                    save_branch(self._file, self.family, self.options, legs)
        return Branch(self.family, legs, self.options)
