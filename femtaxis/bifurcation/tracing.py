"""Trace one side of a branch until it ends, and say why it did."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.conditioning import warn_if_ill_conditioned
from femtaxis.diagnostics.differentiability import check_slopes
from femtaxis.equations.kinks import has_kinks
from femtaxis.results.state import State
from femtaxis.solvers.nonlinear.arclength import Arc, Point, Stepper, distance, inner
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.limits import TooLargeError

from .distortion import warn_if_distorted
from .family import BranchFamily
from .orbit_curve import OrbitCurve
from .orbit_detection import OrbitDetector
from .records import REASONS, Event, Options, Sample, Side
from .resolution import Resolution
from .steady_curve import TRAVELS, SteadyCurve
from .steady_detection import SteadyDetector

AnyCurve = SteadyCurve | OrbitCurve

_STEADY_TURN, _ORBIT_TURN = 0.4, 0.7  # radians in a step. An orbit costs much more, so its steps are bolder.
_ASYMPTOTE = 1e-5  # of the range: three points in a row so near to an end will never reach it
_VANISHED, _SHRUNK = 0.01, 0.2  # the amplitude, and its share of the largest, at which orbits have ended
_SHRINKING_STEP = 0.6  # of the amplitude. A step through zero would retrace the orbits, half a period later.
_LOOP_GAP, _LOOP_COSINE = 0.03, 0.8  # a step that passes the start so near, and so parallel, closes a loop
_UNBOUNDED = 1e9  # times its first size: such a field grows without limit
_BISECTIONS, _MARGIN = 8, 0.02  # of a step, in finding a last point just inside the bounds


def curve_of(family: BranchFamily, side: Side, through: Point | None = None) -> AnyCurve:
    """Return the curve of a side, which needs a point to go ``through`` while it has no samples."""
    x = (through or side.samples[0].point).x
    return (
        OrbitCurve(family, side.least_sizes, np.append(x[0], x[2 : 2 + family.size]))
        if family.is_orbit(x)
        else SteadyCurve(family, side.least_sizes, x)
    )


def field_outside(curve: AnyCurve, x: NDArray, is_located: bool = False) -> str | None:
    return curve.family.field_outside(curve.snapshots(x), x[0], curve.least_sizes, is_located)


def _detector_of(curve: AnyCurve, side: Side) -> OrbitDetector | SteadyDetector:
    return OrbitDetector(curve, side) if isinstance(curve, OrbitCurve) else SteadyDetector(curve, side)


def append(curve: AnyCurve, side: Side, point: Point) -> None:
    """Add a single point to a side, with its stability."""
    detector = _detector_of(curve, side)
    detector.add(point)
    detector.flush()


def trace(
    family: BranchFamily, side: Side, known: int, options: Options, report: Callable[[Point, int], bool]
) -> None:
    """Go on from a side's last sample, for up to ``max_points`` more than the ``known`` ones.

    ``report`` hears of each point, and how many have yet to join the side. It tells whether to stop.
    """
    path, curve = [sample.point for sample in side.samples], curve_of(family, side)
    detector, longest = _detector_of(curve, side), options.longest(isinstance(curve, OrbitCurve))
    before = path[-2] if len(path) > 1 else side.origin
    first = longest / 4 if before is None else 2 * distance(curve, before.x, path[-1].x)
    turn = _ORBIT_TURN if isinstance(curve, OrbitCurve) else _STEADY_TURN
    stepper = Stepper(curve, family.between, first, longest, turn)
    reason = ""
    while not reason:
        count = len(side.samples) + len(detector.pending) - known
        if report(path[-1], len(detector.pending)):
            point, reason, detail = None, "unfinished", ""
        elif count >= options.max_points and not _is_leaving(family, path[-1]):
            point, reason, detail = None, "max_points", "Call resume() on the branch to go on."
        else:
            try:
                point, reason, detail = _advance(curve, stepper, side, path)
            except TooLargeError as error:
                point, reason, detail = None, "no convergence", str(error)
        try:
            if point is not None:
                path.append(point)
                detector.add(point)
            if reason:
                detector.flush()
        except FemtaxisError as error:  # what has been confirmed so far still stands
            reason, detail = "no convergence", str(error)
    if reason == "bound":
        detail = _cut_at_bound(curve, side) or detail
    side.reason, side.detail = reason, detail
    for sample in side.samples[-2:]:
        sample.spectrum.vectors = None
    new_events = [event for event in side.events if event.after >= known - 1]
    warn_if_steep(curve, side.samples[known:], new_events)
    if isinstance(curve, SteadyCurve):
        _check_conditioning(curve, side.samples[known:])
        _check_slopes(family, side.samples[known:])
        if reason != "unfinished":
            warn_if_distorted(curve, side.samples[max(known - 1, 0) :], new_events)
    if reason in ("no convergence", "max_points", "folded mesh"):
        last = side.samples[-1].point.value
        warn(f"The branch {REASONS[reason]} at {family.parameter} = {last:.8g}. {detail}")


def _is_leaving(family: BranchFamily, point: Point, margin: float = 0.0) -> bool:
    """Tell whether a point heads for an end of the range and is on it, or within a relative margin."""
    low, high = sorted(family.between)
    end = high if point.tangent[0] > 0 else low
    return abs(end - point.value) <= margin * min(family.span, abs(end) or math.inf)


def _advance(
    curve: AnyCurve, stepper: Stepper, side: Side, path: list[Point]
) -> tuple[Point | None, str, str]:
    """Return the next point, if there is one, and the reason to stop with its details, if there is one."""
    last, limit = path[-1], math.inf
    if _is_leaving(curve.family, last):
        if fold := curve.family.folds.get(last.value):
            return None, "folded mesh", str(fold)
        return None, "range", ""
    if len(path) > 8 and all(_is_leaving(curve.family, point, _ASYMPTOTE) for point in path[-3:]):
        return None, "range", "It nears that end as an asymptote."
    before = path[-2] if len(path) > 1 else None
    if (
        isinstance(curve, OrbitCurve)
        and before
        and (size := curve.odd_amplitude(last.x)) < curve.odd_amplitude(before.x)
    ):
        if size < _VANISHED and size < _SHRUNK * max(curve.odd_amplitude(point.x) for point in path):
            return None, "hopf" if curve.rounds(last.x) % 2 else "period-halving", ""
        limit = _SHRINKING_STEP * size
    point = stepper.advance(last, before, limit)
    if point is None:
        if isinstance(curve, OrbitCurve) and curve.is_too_sharp:
            return (
                None,
                "no convergence",
                "The orbit needs too many harmonics, as it does near a homoclinic loop.",
            )
        if isinstance(curve, SteadyCurve) and curve.velocity is not None:
            return None, "no convergence", TRAVELS
        return None, "no convergence", "The solution may grow without limit or be too steep for the mesh."
    if field := field_outside(curve, point.x):
        return point, "bound", f"The field {field} passes its bound. If it only overshoots, refine the mesh."
    home, arc = side.origin or path[0], Arc(curve, last, point)
    if len(path) > 3 and distance(curve, home.x, last.x) < 1.5 * arc.length:
        fraction, gap = arc.nearest(home.x)
        if (
            fraction < 1
            and gap < _LOOP_GAP * arc.length
            and inner(curve, home.x, home.tangent, point.tangent) > _LOOP_COSINE
        ):
            if side.origin is None:
                return home, "loop", ""
            # Stop as far short of the bifurcation as the side began after it.
            fraction -= distance(curve, home.x, path[0].x) / arc.length
            return arc.solve(fraction) if fraction > 0.1 else None, "loop", ""
    if (curve.sizes(point.x) > _UNBOUNDED * curve.sizes(path[0].x))[curve.sizes(path[0].x) > 0].any():
        return point, "no convergence", "The solution grows without limit."
    return point, "", ""


def _cut_at_bound(curve: AnyCurve, side: Side) -> str | None:
    """Drop what lies outside the bounds, and keep the bifurcations up to them. Say if one is the end."""
    side.events = [event for event in side.events if not field_outside(curve, event.point.x, is_located=True)]
    outside = side.samples.pop()
    while len(side.samples) > 1 and field_outside(curve, side.samples[-1].point.x):
        outside = side.samples.pop()
    side.events = [event for event in side.events if event.after < len(side.samples)]
    if last := [event for event in side.events if event.after == len(side.samples) - 1]:
        return (
            f"The field {field_outside(curve, outside.point.x)} passes its bound after the bifurcation at "
            f"{curve.family.parameter} = {last[-1].point.value:.6g}."
        )
    arc, inside, beyond = Arc(curve, side.samples[-1].point, outside.point), 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (inside + beyond) / 2
        inside, beyond = (
            (inside, middle) if field_outside(curve, arc.estimate(middle).x) else (middle, beyond)
        )
    point = arc.solve((1 - _MARGIN) * inside) if inside > _MARGIN else None
    if point is not None and not field_outside(curve, point.x):
        append(curve, side, point)
    return None


def _check_conditioning(curve: SteadyCurve, samples: list[Sample]) -> None:
    """Look at the first and the last unstable state. Round-off can feign growth, but hardly decay."""
    family, unstable = curve.family, [sample for sample in samples if sample.spectrum.unstable]
    unstable = [sample for sample in unstable if not sample.spectrum.is_ranked]
    for sample in unstable[:1] + unstable[1:][-1:]:
        point, eigenvalue = sample.point, complex(sample.spectrum.values[0])
        where = f" at {family.parameter} = {point.value:.6g}"
        if warn_if_ill_conditioned(curve.linearize(point.x), family.width, eigenvalue, where):
            return


def _check_slopes(family: BranchFamily, samples: list[Sample]) -> None:
    """Look at a few states, but not at the ends: a branch may well start or stop on a kink."""
    form = family.base.form
    for sample in samples[1 : -1 : 1 + len(samples) // 5] if has_kinks(form) else ():
        system = family.system(sample.point.value)
        if check_slopes(State(system.model, system.space, system.unpack(sample.point.x[1:])), form, False):
            return


def warn_if_steep(curve: AnyCurve, samples: list[Sample], events: list[Event]) -> None:
    """Warn of the first solution, or else the first critical mode, that the mesh does not resolve."""
    family, resolution = curve.family, Resolution(curve.family)
    steep = [
        sample.point
        for sample in samples
        if sample.is_steep
        or any(
            resolution.is_too_steep(y, curve.sizes(sample.point.x), sample.point.value)
            for y in curve.snapshots(sample.point.x)[:3]
        )
    ]
    steep += [
        event.point
        for event in events
        if event.modes.size
        and resolution.is_mode_too_steep(event.modes[:, 0], curve.sizes(event.point.x), event.point.value)
    ]
    if steep:
        place = f" at {family.parameter} = {steep[0].value:.6g}" if family.parameter else ""
        warn(
            f"The mesh is too coarse for the pattern{place}: it varies within a single cell, so it may be an "
            "artefact, and so may what follows it. Refine the mesh."
        )
