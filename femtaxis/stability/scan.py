"""The first place along a range at which one of several growth rates turns positive."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

Rates = Callable[[float], NDArray]
Zero = Callable[[float, float, float], float]
_SHARP = 1e-3  # of a rate: with a smaller error, it shows its change over a hundredth of a step
_MOST_RESCANS = 20  # each finds an earlier zero, or ends the search
_RESCAN_POINTS = 12  # over the last two steps before a zero
_SHORT_OF_ROOT = 1e-3  # of its bracket: a rescan ends here, where the rate is clearly not yet zero
_NARROWEST = 1e4  # times the tolerance: a shorter bracket is not scanned again
_BESIDE_END = 0.01  # of a step: a point so close to an end reveals a maximum in the first or the last step
_LEVEL = 1e-9  # a smaller relative change of a rate is round-off
_SAFETY = 3  # on the height that a concave curve through three samples can reach
_HEADING = 1.5  # on the slope of a secant, which is an upper bound for a concave curve
_NEWCOMER = 0.75  # a rate this share of its expected distance from zero is that of another mode
_PEAK_TOLERANCES = 1e-3, 1e-7  # of two steps: as a rule, and for a maximum that may be positive
_NARROWEST_PEAK, _MOST_PEAK_STEPS = 1e-5, 30  # of two steps, for costly rates; a smooth peak takes a few
_MOST_ITERATIONS = 300  # of Brent's method, which bisects where a rate jumps


def samples(start: float, stop: float, even: int, per_decade: int, decades: int) -> NDArray:
    """Return points from ``start`` to ``stop``: evenly spaced, and geometric towards zero."""
    low, high = sorted((start, stop))
    step, largest = (high - low) / even, max(-low, high)
    smallest = min(abs(low), abs(high)) if low * high > 0 else largest / 10**decades
    sizes = np.geomspace(smallest, largest, 2 + int(per_decade * math.log10(largest / smallest)))
    sizes = sizes[sizes * (10 ** (1 / per_decade) - 1) < step]
    inner = np.concatenate([np.linspace(low, high, even + 1), sizes, -sizes])
    points = np.unique(np.append(inner[(inner > low) & (inner < high)], [low, high]))
    return points if start < stop else points[::-1]


def first_crossing(rates: Rates, points: NDArray, tolerance: float) -> float | None:
    """Return a point just past the first zero of max(rates), which is not positive at ``points[0]``.

    A window can open and close between two points. So wherever one rate rises and falls again, its peak is
    located.
    """
    rates, root = cache(rates), None
    for _ in range(_MOST_RESCANS):
        beside = points[[0, -1]] + _BESIDE_END * (points[[1, -2]] - points[[0, -1]])
        if (bracket := _first_bracket(rates, None, np.insert(points, [1, -1], beside))) is None:
            break
        root = first_zero(lambda point: rates(point).max(), *bracket, tolerance)
        # The bracket may have held several zeros, so look again just before this one.
        begin = _up_to(points, bracket[0])[-2:][0]
        if abs(root - begin) <= _NARROWEST * tolerance * abs(root):
            break
        points = np.linspace(begin, root - _SHORT_OF_ROOT * (root - begin), _RESCAN_POINTS)
    return root


def first_costly_crossing(
    estimates: Rates, errors: Rates, zero: Zero, points: NDArray, tolerance: float
) -> float | None:
    """As `first_crossing`, for estimates that come with ``errors`` and with a method for the ``zero``.

    A point is added, or a peak located, only where a concave curve could reach zero.
    """
    root, known = None, cache(estimates)

    def rates(point: float) -> NDArray:
        """At the zero, the rate that has crossed counts as 0."""
        return known(point) if point != root else np.append(0, np.minimum(known(point)[1:], 0))

    for _ in range(_MOST_RESCANS):
        bracket = _first_bracket(rates, errors, points)
        if bracket is None:
            bracket = _beside_end(rates, errors, points[:3][::-1], False) or _beside_end(
                rates, errors, points[-3:], True
            )
        elif len(passed := _up_to(points, bracket[0])) > 2:
            bracket = _beside_end(rates, errors, passed[:3][::-1], False) or bracket
        if bracket is None:
            break
        root, passed = zero(*bracket, tolerance), _up_to(points, bracket[0])
        if abs(root - bracket[0]) <= _NARROWEST * tolerance * abs(root):
            break
        # The bracket may have held several zeros, so look again at half the spacing.
        is_long = len(passed) < 2 or 2 * abs(root - passed[-1]) > abs(passed[-1] - passed[-2])
        points = np.concatenate([passed, [(passed[-1] + root) / 2] * int(is_long), [root]])
    return root


def first_zero(rate: Callable[[float], float], before: float, after: float, tolerance: float) -> float:
    """Return the point nearest to ``before`` at which Brent's method has seen the rate positive."""
    nearest = after

    def noted(point: float) -> float:
        nonlocal nearest
        found = float(rate(point))
        if found > 0 and abs(point - before) < abs(nearest - before):
            nearest = point
        return found if found > 0 else max(min(found, -1e-300), -1e100)  # zero counts as not yet crossed

    if noted(before) < 0 < noted(after):
        xtol = tolerance * abs(after - before)
        brentq(noted, before, after, xtol=xtol, rtol=tolerance, maxiter=_MOST_ITERATIONS)
    return float(nearest)


def _up_to(points: NDArray, last: float) -> NDArray:
    return np.append(points[(points - last) * (points[-1] - points[0]) < 0], last)


def _beside_end(rates: Rates, errors: Rates, points: NDArray, forward: bool) -> tuple[float, float] | None:
    """Look for a peak in the last of two steps, if a rate heads for zero there or has newly come near it."""
    far, near, end = map(rates, points)
    ratio, blur = (points[2] - points[1]) / (points[1] - points[0]), list(map(errors, points))
    is_safe = (near + _HEADING * ratio * (near - far - np.maximum(*blur[:2])) <= 0) & (far < 0)
    is_safe &= end - blur[1] <= _NEWCOMER * (near + ratio * np.maximum(near - far, 0))
    if (~is_safe & (end < 0) & (blur[2] < -_SHARP * np.minimum(far, end))).any():
        three = np.array([points[1], points[2] + _BESIDE_END * (points[1] - points[2]), points[2]])
        return _first_bracket(rates, errors, three if forward else three[::-1])
    return None


def _first_bracket(rates: Rates, errors: Rates | None, points: NDArray) -> tuple[float, float] | None:
    for k in range(1, len(points)):
        if k > 1:
            three = points[k - 2 : k + 1]
            locate = (
                partial(_located_peaks, rates) if errors is None else partial(_bisected_peaks, rates, errors)
            )
            if found := list(locate(three)):
                return three[0], min(found, key=lambda peak: abs(peak - three[0]))
        if (rates(points[k]) > 0).any():
            return points[k - 1], points[k]
    return None


def _peaks(points: NDArray, rows: NDArray, blur: NDArray) -> tuple[NDArray, NDArray]:
    """Tell which rates rise and fall over three points, and how high they may get in each step."""
    (left, middle, right), ratio = rows, (points[2] - points[1]) / (points[1] - points[0])
    with np.errstate(invalid="ignore"):  # a rate that does not exist is −∞
        rise, fall = middle - left, middle - right
        is_peak = (np.minimum(rise, fall) >= 0) & (np.maximum(rise, fall) > _LEVEL * np.abs(middle))
        gains = [(fall - blur[1:].max(axis=0)) / ratio, (rise - blur[:2].max(axis=0)) * ratio]
        return is_peak, middle + _SAFETY * np.array(gains)


def _located_peaks(rates: Rates, points: NDArray) -> Iterator[float]:
    """Locate the two highest peaks, and all that may be positive. Yield those that are."""
    rows = np.array([rates(point) for point in points])
    is_peak, ceilings = _peaks(points, rows, np.zeros(rows.shape))
    floor, ceiling = 2 * rows[np.isfinite(rows)].min(initial=0), ceilings.max(axis=0)
    inner = (points[1] - points[0]) / (points[2] - points[0])

    def at(share: float) -> float:
        return points[1] if share == inner else (1 - share) * points[0] + share * points[2]

    for rank, k in enumerate(sorted(np.flatnonzero(is_peak).tolist(), key=lambda k: -ceiling[k])):
        if ceiling[k] > 0 or rank < 2:
            tolerance = _PEAK_TOLERANCES[bool(ceiling[k] > 0)]

            def depth(share: float, k: int = k) -> float:
                return -max(rates(at(share))[k], floor)

            if depth(inner) < min(depth(0), depth(1)):
                best = minimize_scalar(depth, bracket=(0, inner, 1), tol=tolerance)
            else:
                best = minimize_scalar(depth, bounds=(0, 1), options={"xatol": tolerance})
            if best.fun < 0:
                yield at(best.x)


def _bisected_peaks(rates: Rates, errors: Rates, points: NDArray) -> Iterator[float]:
    """Close in on each peak until a rate is positive, or a concave curve cannot make it so."""
    rows = np.array([rates(point) for point in points])
    for k in np.flatnonzero(_peaks(points, rows, np.zeros(rows.shape))[0]):
        # These rates are ranked. A sum of them stays smooth where this one overtakes those before it.
        before = Polynomial.fit(points, rows[:, :k].sum(axis=1), 2)
        three = points
        for _ in range(_MOST_PEAK_STEPS):
            heights = np.array([rates(point)[: k + 1].sum() for point in three]) - before(three)
            ceilings = _peaks(three, heights, np.array([errors(point)[k] for point in three]))[1]
            if ceilings.max() <= 0 or abs(three[2] - three[0]) < _NARROWEST_PEAK * abs(points[2] - points[0]):
                break
            side = int(ceilings.argmax())
            vertex = Polynomial.fit(three, heights, 2).deriv().roots().real
            shares = (vertex[:, None] - three[:2]) / np.diff(three)
            is_inside = ((shares > _BESIDE_END) & (shares < 1 - _BESIDE_END)).any()
            point = float(vertex[0]) if is_inside else three[side : side + 2].mean()
            if (rates(point) > 0).any():
                yield point
                break
            four = np.sort(np.append(three, point))[:: 1 if three[0] < three[2] else -1]
            first, second = (rates(each)[: k + 1].sum() - before(each) for each in four[1:3])
            three = four[:3] if first > second else four[1:]
