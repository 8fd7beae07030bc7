"""The first place along a range at which one of several growth rates turns positive."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

Rates = Callable[[float], NDArray]
_MOST_RESCANS = 20  # each finds an earlier zero, or ends the search
_RESCAN_POINTS = {True: 12, False: 3}  # by whether the scan is thorough
_SHORT_OF_ROOT = 1e-3  # of its bracket: a rescan ends here, where the rate is clearly not yet zero
_NARROWEST = 1e4  # times the tolerance: a shorter bracket is not scanned again
_BESIDE_END = 0.01  # of a step: a point so close to an end reveals a maximum in the first or the last step
_LEVEL = 1e-9  # a smaller relative change of a rate is round-off
_SAFETY = 3  # on the height that a concave curve through three samples can reach
_PEAK_TOLERANCES = 1e-3, 1e-7  # of two steps: as a rule, and for a maximum that a thorough scan suspects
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


def first_crossing(rates: Rates, points: NDArray, tolerance: float, *, thorough: bool) -> float | None:
    """Return a point just past the first zero of max(rates), which is not positive at ``points[0]``.

    A window can open and close between two points. So wherever one rate rises and falls again, its peak is
    located: always if ``thorough``, and otherwise if a concave curve could reach zero there.
    """
    rates = cache(rates)
    bracket = _first_bracket(rates, points, thorough)
    if bracket is None:
        return None
    for _ in range(_MOST_RESCANS):
        root = _root(rates, *bracket, tolerance)
        # The bracket may have held several zeros, so look again just before this one.
        earlier = points[(points - bracket[0]) * (points[-1] - points[0]) < 0]
        begin = earlier[-1] if len(earlier) and thorough else bracket[0]
        if abs(root - begin) <= _NARROWEST * tolerance * abs(root):
            break
        points = np.linspace(begin, root - _SHORT_OF_ROOT * (root - begin), _RESCAN_POINTS[thorough])
        if (bracket := _first_bracket(rates, points, thorough)) is None:
            break
    return root


def _first_bracket(rates: Rates, points: NDArray, thorough: bool) -> tuple[float, float] | None:
    beside = points[[0, -1]] + _BESIDE_END * (points[[1, -2]] - points[[0, -1]])
    points = np.insert(points, [1, -1], beside)
    for k in range(1, len(points)):
        if k > 1 and (peak := _positive_peak(rates, points[k - 2 : k + 1], thorough)) is not None:
            return points[k - 2], peak
        if rates(points[k]).max() > 0:
            return points[k - 1], points[k]
    return None


def _positive_peak(rates: Rates, points: NDArray, thorough: bool) -> float | None:
    left, middle, right = map(rates, points)
    ratio = (points[2] - points[1]) / (points[1] - points[0])
    with np.errstate(invalid="ignore"):  # a rate that does not exist is −∞
        rise, fall = middle - left, middle - right
        is_peak = (np.minimum(rise, fall) >= 0) & (np.maximum(rise, fall) > _LEVEL * np.abs(middle))
        ceiling = middle + _SAFETY * np.maximum(rise * ratio, fall / ratio)
    peaks = sorted(np.flatnonzero(is_peak).tolist(), key=lambda k: -ceiling[k])
    floor, found = 2 * min(row[np.isfinite(row)].min(initial=0) for row in (left, middle, right)), []

    def at(share: float) -> float:
        return points[1] if share == inner else (1 - share) * points[0] + share * points[2]

    inner = 1 / (1 + ratio)
    for rank, k in enumerate(peaks):
        if ceiling[k] > 0 or (thorough and rank < 2):
            tolerance = _PEAK_TOLERANCES[bool(thorough and ceiling[k] > 0)]

            def depth(share: float, k: int = k) -> float:
                return -max(rates(at(share))[k], floor)

            if depth(inner) < min(depth(0), depth(1)):
                best = minimize_scalar(depth, bracket=(0, inner, 1), tol=tolerance)
            else:
                best = minimize_scalar(depth, bounds=(0, 1), options={"xatol": tolerance})
            if best.fun < 0:
                found.append(best.x)
    return at(min(found)) if found else None


def _root(rates: Rates, before: float, after: float, tolerance: float) -> float:
    nearest = after

    def largest(point: float) -> float:
        nonlocal nearest
        rate = float(rates(point).max())
        if rate > 0 and abs(point - before) < abs(nearest - before):
            nearest = point
        return rate if rate > 0 else max(min(rate, -1e-300), -1e100)  # zero counts as not yet crossed

    if largest(before) < 0:
        brentq(
            largest,
            before,
            after,
            xtol=tolerance * abs(after - before),
            rtol=tolerance,
            maxiter=_MOST_ITERATIONS,
        )
    return float(nearest)
