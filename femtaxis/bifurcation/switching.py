"""Step from a bifurcation onto the branch that leaves it.

The first point is sought at a fixed amplitude of the critical mode, measured from the old branch. The old
branch has the amplitude zero, so the iteration cannot fall back onto it.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.nonlinear.arclength import Point, distance, inner, with_unit_tangent

from .family import BranchFamily
from .normal_form import ONSET, NormalForm, Pattern
from .records import Event, Leg
from .tracing import AnyCurve, curve_of, field_outside

# Smaller steps for a strong nonlinearity, and larger ones to get clear of a mesh's asymmetry.
_TRIALS = (1, 0.25, 3, 0.05, 8, 0.01)
_MOST_COPIES = 4


def first_step(
    family: BranchFamily, event: Event, form: NormalForm, pattern: Pattern | None, side: int, longest: float
) -> tuple[Leg, Point | None]:
    """Return a new leg and its first point. Without a point, the leg says why there is none."""
    leg = Leg(form.sizes, side, reason="no convergence", detail="No solution was found near the bifurcation.")
    low, high = sorted(family.between)
    for origin, heading, guess, normal in _guesses(family, event, form, pattern, side, longest):
        curve = curve_of(family, form.sizes, origin)
        point = curve.correct(guess, normal) if low <= guess[0] <= high else None
        if not low <= (guess[0] if point is None else point.value) <= high:
            leg.reason, leg.detail = "range", "The new branch sets out beyond the range."
        elif point is not None and _has_landed(curve, origin, guess, point):
            if field := field_outside(curve, point.x):
                leg.reason, leg.detail = "bound", f"On this side the field {field} is beyond its bound."
                return leg, None
            leg.origin = with_unit_tangent(curve, origin, heading)
            return leg, point
    return leg, None


def _has_landed(curve: AnyCurve, origin: NDArray, guess: NDArray, point: Point) -> bool:
    """Tell whether the fields are near the guess. The parameter has more leeway, as the mesh may shift it."""
    reach = distance(curve, origin, guess)
    moved = distance(curve, np.append(point.value, guess[1:]), point.x)
    return moved < 0.5 * reach and abs(point.value - guess[0]) < (3 * reach + 0.01) * curve.family.span


def _guesses(
    family: BranchFamily, event: Event, form: NormalForm, pattern: Pattern | None, side: int, longest: float
) -> Iterator[tuple[NDArray, NDArray, NDArray, NDArray]]:
    """Yield the bifurcation as a point of the new curve, the tangent there, a guess, and its normal."""
    x, old = event.point.x, event.point.tangent
    steady = curve_of(family, form.sizes, x)
    old = with_unit_tangent(steady, x, old).tangent
    if pattern is None and not event.frequency:
        # Without a normal form, set out at right angles to the old branch within the kernel.
        new = form.through_vertex() if form.is_vertex else np.append(0.0, form.modes[:, 0])
        new = with_unit_tangent(steady, x, side * (new - inner(steady, x, new, old) * old)).tangent
        for trial in _TRIALS:
            yield x, new, x + trial * ONSET * new, steady.weights(x) * new
        return
    pattern = pattern or Pattern(1.0, 0.0, 0.0, [form.modes[:, 0]])
    amplitude = ONSET
    while amplitude > 1e-4 * ONSET and abs(pattern._offset(side * amplitude)) > 0.25 * longest * family.span:
        amplitude /= 2
    along = old / old[0]  # the old branch, for a unit change of the parameter
    for trial in _TRIALS:
        for mode in pattern._modes[:_MOST_COPIES]:
            z = side * trial * amplitude
            offset = pattern._offset(z)
            if event.frequency:
                shift = (pattern.slope * offset + pattern.cubic * z**2).imag / event.frequency
                origin = np.concatenate([[x[0], math.log(event.frequency)], x[1:], np.zeros(8 * family.size)])
                wave = np.concatenate(
                    [np.zeros(2 + family.size), mode.real, -mode.imag, np.zeros(6 * family.size)]
                )
                drift = np.concatenate(
                    [[offset, np.clip(shift, -0.2, 0.2)], offset * along[1:], np.zeros(8 * family.size)]
                )
                normal = curve_of(family, form.sizes, origin).weights(origin) * wave
                yield origin, wave, origin + drift + 2 * z * wave, normal
            else:
                wave = np.append(0.0, side * mode)
                normal = steady.weights(x) * wave
                normal[0] = -normal @ along
                heading = wave - side * pattern.quadratic / pattern.slope.real * along
                yield x, heading, x + offset * along + abs(z) * wave, normal
