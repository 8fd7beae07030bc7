"""`bifurcation_curve`: follow a bifurcation or a threshold in a second parameter."""

import math
import os
import time
from typing import Any

from femtaxis.solvers.nonlinear.arclength import Point
from femtaxis.stability.steady import computing
from femtaxis.stability.threshold import Threshold
from femtaxis.support.arguments import check_flags, two_ends
from femtaxis.support.atomic import target_file
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.progress import deferred_interrupt, progress_bar

from ..points import Bifurcation
from ..records import MOST_POINTS, Options
from ..storage import SUFFIX
from .curve import BifurcationCurve
from .data import CurveData
from .records import FIRST, CurveSample
from .starts import side_from, started
from .storage import check_unused, save_curve
from .tracing import Tracer

_SECONDS_BETWEEN_SAVES = 30  # little work is lost in a crash, and little time goes into saving
_UNEXPECTED = "folded mesh", "imperfect", "max_points", "no convergence"  # the endings that get a warning


def bifurcation_curve(
    point: Bifurcation | Threshold,
    parameter: str,
    *,
    between: tuple[float, float],
    within: tuple[float, float] | None = None,
    step: float | None = None,
    max_points: int = MOST_POINTS,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> BifurcationCurve:
    """Follow a fold, a Hopf point, a branch point or a threshold as a second parameter changes.

    The curve sets out both ways from the point, passes turns in either parameter, and keeps to its own mode
    where another crosses it. It solves a minimally augmented system (Govaerts 2000).

    Parameters
    ----------
    point
        One of the ``bifurcations`` of a steady branch, or a `Threshold`. It brings its model and its domain.
    parameter, between
        A parameter of the model or of the domain, or ``"scale"``, and a range that holds its present value.
    within
        A range for the point's own parameter. By default that is free, until it runs off.
    step
        The longest step as a share of the range: 0.04.
    max_points
        The most steps in each direction.
    output, overwrite
        A ``.npz`` file that holds the curve as it grows, and whether it may replace a file of that name.
    progress
        Whether to show a progress line. By default, only in a terminal or a notebook.

    Notes
    -----
    After Ctrl-C, the ``KeyboardInterrupt`` has the points found so far as its ``curve``.

    Examples
    --------
    >>> from femtaxis import models, threshold
    >>> onset = threshold(models.keller_segel(), None, "chi", between=(0, 20))
    >>> curve = bifurcation_curve(onset, "r", between=(1, 4), step=0.2)
    >>> round(curve.at(2.25)[0], 6)  # (1 + √r)²
    6.25
    """
    check_flags(overwrite=overwrite, progress=progress)
    options = Options(step, max_points)
    file = None if output is None else target_file(output, [SUFFIX], "The output of a curve")
    if file:
        check_unused(file, overwrite)
    with computing():
        locus, start = started(point, parameter, between)
        limits, ends = _checked_limits(within, start), locus.problem.between
        data = CurveData(locus, [side_from(locus, start, *pair) for pair in (ends, ends[::-1])])
        try:
            _trace(data, options, limits, file, progress)
        except BaseException as error:
            vars(error)["curve"] = BifurcationCurve(data)
            raise
    _warn_of_doubts(data)
    return BifurcationCurve(data)


def _checked_limits(within: Any, start: CurveSample) -> tuple[float, float]:
    if within is None:
        return -math.inf, math.inf
    try:
        low, high = sorted(two_ends(within))
    except FemtaxisError:
        raise FemtaxisError(f"within must be two different finite numbers, not {within!r:.60}.") from None
    if not low <= start.point.x[FIRST] <= high:
        raise FemtaxisError(
            f"The point lies at {start.point.x[FIRST]:.8g}, outside within={within}. Widen that."
        )
    return low, high


def _trace(
    data: CurveData, options: Options, limits: tuple[float, float], file: Any, progress: bool | None
) -> None:
    saved = time.monotonic()

    def report(point: Point) -> bool:
        nonlocal saved
        bar.set_postfix_str(data.locus.problem.place(point.x), refresh=False)
        bar.update(len(data.samples) - bar.n)
        if file and time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
            save_curve(file, data)
            saved = time.monotonic()
        return interrupt.is_set()

    shown = progress_bar(progress, desc="curve", unit=" points", leave=False, miniters=0)
    with shown as bar, deferred_interrupt() as interrupt:
        try:
            for side in data.sides[::-1]:
                Tracer(data.locus, side, options, limits).run(report)
                if side.reason == "loop":  # it came back along the other side
                    data.sides[:] = [side]
                    break
        finally:
            if file:
                save_curve(file, data)


def _warn_of_doubts(data: CurveData) -> None:
    problem = data.locus.problem
    failed = [side for side in data.sides if side.reason in _UNEXPECTED]
    if failed and len(data.samples) == 1:
        raise FemtaxisError(
            f"No curve leaves the point at {problem.place(problem.start)}. {failed[0].detail}"
        )
    if steep := next(
        (sample for side in data.sides[::-1] for sample in side.samples if sample.is_steep), None
    ):
        warn(
            f"The mesh is too coarse for the state or a critical mode at {problem.place(steep.point.x)}: it "
            "varies within a single cell, so the curve may be an artefact from there on. Refine the mesh."
        )
    for side in failed:
        warn(f"The curve {side.ending(problem)}")
