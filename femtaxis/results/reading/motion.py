"""What kind of motion a run that is not at rest has reached."""

from typing import NamedTuple

import numpy as np

from femtaxis.equations.delays import delays_of

from .frames import ENOUGH_FRAMES, ScaledFrames, spaced
from .phase_curve import PhaseCurve

FEWEST_FRAMES = 9  # two gaps in each quarter of the run
_MOST_FRAMES = 2000  # the search for a period takes time in proportion
_REPEATS = 0.01  # the mismatch of a cycle after one period; twice that is allowed after many
_NEARLY_REPEATS = 0.1
_LONGEST_LAG, _LAG_SEARCH = 0.8, 0.1  # of the stretch, so that frames are left to compare; and of a period
# Variation in space over a cycle's swing: a solver's error, uniform, uniform if it fades, and faint.
_NOISE, _UNIFORM, _UNIFORM_IF_FADING, _FAINT = 1e-6, 1e-3, 0.01, 0.1
_PATTERN_TREND = 1.3  # a smaller factor from the first period to the last may come from the sampling
# Greatest over least amplitude: a trend if monotone, a change in any case, a trend even in sparse frames.
_TREND, _UNSTEADY, _STRONG_TREND = 1.5, 3, 5
_FEWEST_TURNS = 5  # before motion is called irregular


class Verdict(NamedTuple):
    kind: str
    reason: str
    period: float | None = None
    first: int | None = None  # the first frame of the lasting behaviour


def _changing(reason: str) -> Verdict:
    return Verdict("changing", f"{reason} Simulate for longer.")


def motion(frames: ScaledFrames) -> Verdict:
    """Judge the last half of the frames. A cycle may also show in a shorter stretch, or only in all."""
    count = len(frames.times)
    lengths = (min(max(count // share + 1, FEWEST_FRAMES), count, _MOST_FRAMES) for share in (2, 4, 8, 1))
    curves = []
    for length in dict.fromkeys(lengths):
        curves.append(curve := PhaseCurve(frames, range(count - length, count)))
        if curve.is_resolved and (period := _period(curve, min(curve.length / curves[0].length, 1))):
            return _kind_of_cycle(frames, curve, period)
    verdict = _without_cycle(curves[0], curves[1 % len(curves)])
    if verdict.kind == "irregular" and not delays_of(frames.system.form):
        return verdict._replace(reason=f"{verdict.reason} ft.lyapunov tells chaos from the others.")
    return verdict


def _period(curve: PhaseCurve, share: float) -> float | None:
    """A stretch that is a ``share`` of the usual length may drift only that share of the usual amount."""
    allowed = _REPEATS + 2 * curve.error
    for period, mismatch in curve.returns():
        if mismatch < allowed:
            # A slow drift adds up over many periods, and so does the precision of the period.
            periods = max(int(_LONGEST_LAG * curve.length / period), 1)
            lag, drift = curve.nearest_return(periods * period, _LAG_SEARCH * period)
            return lag / periods if drift < 2 * (share * _REPEATS + curve.error) else None
    return None


def _kind_of_cycle(frames: ScaledFrames, curve: PhaseCurve, period: float) -> Verdict:
    numbers, times = np.array(curve.numbers), curve.times
    periods = [numbers[times <= times[0] + period].tolist(), numbers[times >= times[-1] - period].tolist()]
    if invader := _invader(frames, periods):
        return _changing(f"{invader} is faint, but grows on a cycle of period {period:.4g}.")
    swing = frames.movement(periods[1]).max()
    early, late = (
        max(frames.spread(n).max() for n in spaced(part, ENOUGH_FRAMES)) / swing for part in periods
    )
    if _NOISE < late < _FAINT and late > _PATTERN_TREND * early:
        return _changing(f"A faint pattern is growing on a cycle of period {period:.4g}.")
    is_fading = late < early / _PATTERN_TREND
    if _UNIFORM_IF_FADING < late < _FAINT and is_fading:
        return _changing(f"A faint pattern is fading from a cycle of period {period:.4g}.")
    is_uniform = late < (_UNIFORM_IF_FADING if is_fading else _UNIFORM)
    reason = (
        f"Since t = {times[0]:.4g}, over {curve.length / period:.3g} periods, the state has repeated to "
        f"{curve.mismatch(period):.0e} of its swing."
    )
    return Verdict("uniform cycle" if is_uniform else "patterned cycle", reason, period, curve.numbers[0])


def _invader(frames: ScaledFrames, periods: list[list[int]]) -> str | None:
    """Name a density that has doubled between two periods, and is too faint to spoil the cycle."""
    early, late = (
        np.array([frames[n].mean(axis=0) for n in spaced(part, ENOUGH_FRAMES)]) for part in periods
    )
    doubled = (late.min(axis=0) > 2 * early.min(axis=0)) & (late.max(axis=0) > 2 * early.max(axis=0))
    is_density = np.minimum(frames[periods[0][0]], frames[periods[1][-1]]).min(axis=0) >= 0
    columns = np.flatnonzero(doubled & is_density & (early.min(axis=0) > 0))
    return frames.labels[columns[0]] if len(columns) else None


def _without_cycle(curve: PhaseCurve, end: PhaseCurve) -> Verdict:
    since, swings = f"Since t = {curve.times[0]:.4g}", curve.swings(4)
    steps = np.diff(swings)
    is_trend = ((steps > 0).all() or (steps < 0).all()) and swings.max() > _TREND * swings.min()
    trend = f"{since}, the movement has been {'growing' if swings[-1] > swings[0] else 'dying down'}."
    if not curve.is_resolved:
        if is_trend and swings.max() > _STRONG_TREND * swings.min() and not curve.is_aliased:
            return _changing(trend)
        return Verdict(
            "undetermined",
            f"The frames are {np.diff(curve.times).max():.3g} apart, too far to follow the motion. A "
            "cycle needs about ten in each period, and more if it has sharp turns: raise frames, or give "
            "times that are dense near the end.",
        )
    if is_trend or swings.max() > _UNSTEADY * swings.min():
        return _changing(trend if is_trend else f"{since}, the movement has not kept its size.")
    for stretch in (curve, end):
        # Only the first return counts: motion with two periods also comes back closely, after many turns.
        period, mismatch = next(stretch.returns(), (0.0, 1.0)) if stretch.is_resolved else (0.0, 1.0)
        if mismatch < _NEARLY_REPEATS:
            return _changing(f"The state nearly repeats after {period:.4g}, but it still drifts.")
    if curve.turns < _FEWEST_TURNS or curve.drift() > 1:
        return _changing(f"{since}, the state has neither come to rest nor repeated.")
    reason = (
        f"{since}, about {curve.turns:.0f} oscillations have kept their size without repeating. That may be "
        "chaos, several periods or a long transient."
    )
    return Verdict("irregular", reason, None, curve.numbers[0])
