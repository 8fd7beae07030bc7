"""Find what happens between two neighbouring steady states: which eigenvalues cross, where, and of what kind.

Eigenvalues are paired by their vectors and not counted, so opposite crossings do not cancel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from femtaxis.domains.domain import seams_of
from femtaxis.solvers.eigen.block_krylov import real_span
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.nonlinear.arclength import Arc, Curve, Point, distance

from .eigenvalues import ALIKE, EigenvalueTracker, LocalProblem, balanced_scales, seeds_of, unit_columns
from .kinds import OF_STATES, classified
from .records import Event, PointSpectrum, Sample
from .resolution import Resolution
from .steady_curve import SteadyCurve

_VALUE_WEIGHT = 0.2  # of the gap between two values, against the overlap: it decides only a near tie
_DIP = 0.6  # a growth rate that falls below this share of its values at a step's ends may pass zero
_CLEAR_OF_NOISE = 10  # multiples of the round-off from which a growth rate has a shape worth fitting
_TOLERANCE = 1e-6  # of a crossing's place within its step
_TRIAL_ACCURACY = 1e-3  # of a growth rate on the way there: the next trial is no better than that
_MOST_SECANT_STEPS = 5  # on the curve itself. They start so near that more would mean a singularity.
_NEAR = 0.1  # of a step: a crossing is this near to its estimate, and to the turn that it belongs to
_COINCIDENT = 3e-7  # a distance within the tolerance of locating two crossings
_LARGEST_MESH_ERROR = 0.01  # modes that differ by more are distinct, however coarse the mesh
_SPLITTING = 10  # the mesh parts the crossings of one multiple mode by up to so many times its error
_COPY = 0.01  # of a growth rate: followed eigenvalues so near may have each other's vectors
_SLANTED = 4  # times that error, for waves across the diagonals of a grid's cells
_PARALLEL = 0.7  # the least cosine between the mode of a fold and the branch


class UnresolvedStepError(Exception):
    """The step is too long to tell what happened in it."""


@dataclass
class _Crossing:
    fraction: float
    point: Point
    eigenvalue: complex
    modes: NDArray
    rising: bool
    exact: bool
    drifts: bool = False


def partners(curve: SteadyCurve, first: Sample, second: Sample) -> dict[int, int]:
    """Return for eigenvalues of the first sample the index of the same eigenvalue in the second."""
    if first.spectrum.is_ranked or second.spectrum.is_ranked:
        return {k: k for k in range(min(len(first.spectrum.values), len(second.spectrum.values)))}
    assert first.spectrum.vectors is not None
    scales = balanced_scales(curve, first.point.x, first.spectrum.vectors)
    before, after = (unit_columns(scales * sample.spectrum.vectors) for sample in (first, second))
    overlaps = np.abs(before.conj().T @ after)
    gaps = np.abs(first.spectrum.values[:, None] - second.spectrum.values)
    if is_periodic(curve):
        within = _overlaps_with_copies(before, after, second.spectrum)
        overlaps = np.minimum(within, _overlaps_with_copies(after, before, first.spectrum).T)
    rows, columns = linear_sum_assignment(_VALUE_WEIGHT * gaps / (gaps.max(initial=0) or 1) - overlaps**2)
    return {int(i): int(j) for i, j in zip(rows, columns, strict=True) if overlaps[i, j] > ALIKE}


def is_periodic(curve: SteadyCurve) -> bool:
    """Tell whether multiple eigenvalues are the rule: two of each on a ring, four to twelve on a torus."""
    return bool(seams_of(curve.family.domain))


def _overlaps_with_copies(vectors: NDArray, others: NDArray, spectrum: PointSpectrum) -> NDArray:
    """Return the share of each vector in the space of each eigenvalue, whose own vectors are arbitrary."""
    values = spectrum.values
    are_copies = (
        np.abs(values[:, None] - values) <= _COPY * np.abs(values.real) + _CLEAR_OF_NOISE * spectrum.noise
    )
    spaces = (np.linalg.qr(others[:, is_copy])[0] for is_copy in are_copies)
    shares = [np.linalg.norm(space.conj().T @ vectors, axis=0) for space in spaces]
    return np.reshape(shares, (len(values), vectors.shape[1])).T


def may_hide_a_pair(curve: Curve, samples: Sequence[Sample], pairs: list[dict[int, int]], step: int) -> bool:
    """Tell whether a growth rate, as a parabola through three samples, nears zero within step 0 or 1."""
    first, middle, last = samples
    back, on = {j: i for i, j in pairs[0].items()}, pairs[1]
    places = [
        -distance(curve, first.point.x, middle.point.x),
        0,
        distance(curve, middle.point.x, last.point.x),
    ]
    for k in back.keys() & on.keys():
        rates = np.real(
            [first.spectrum.values[back[k]], middle.spectrum.values[k], last.spectrum.values[on[k]]]
        )
        ends = rates[step : step + 2]
        if ends[0] * ends[1] <= 0 or np.abs(ends).min() < _CLEAR_OF_NOISE * middle.spectrum.noise:
            continue
        parabola = np.polyfit(places, rates * np.sign(ends[0]), 2)
        vertex = np.clip(-parabola[1] / (2 * parabola[0] or 1), places[step], places[step + 1])
        if np.polyval(parabola, vertex) < _DIP * np.abs(ends).min():
            return True
    return False


def turns(first: Sample, second: Sample) -> bool:
    return first.point.tangent[0] * second.point.tangent[0] < 0


def events_between(
    tracker: EigenvalueTracker, first: Sample, second: Sample, pairs: dict[int, int], *, lenient: bool
) -> list[Event]:
    """Return the bifurcations within one step, in order. If ``lenient``, skip any that cannot be located."""
    curve = tracker.curve
    before, after = first.spectrum, second.spectrum
    crossing = [(i, j) for i, j in pairs.items() if (i < before.unstable) != (j < after.unstable)]
    all_paired = set(range(before.unstable)) <= pairs.keys() and set(range(after.unstable)) <= set(
        pairs.values()
    )
    same_kind = all((before.values[i].imag == 0) == (after.values[j].imag == 0) for i, j in crossing)
    if not (lenient or (all_paired and same_kind)):
        raise UnresolvedStepError
    if not crossing and not turns(first, second):
        return []
    arc, found = Arc(curve, first.point, second.point), []
    for i, j in crossing:
        if curve.rotations.count and turns(first, second) and _folds(curve, first, i):
            # At zero the mesh mixes the mode with those that turn the pattern, so the turn has to serve.
            point, exact = _vertex(arc, turn := _turn_of(arc))
            found.append(_Crossing(turn, point, 0j, point.tangent[1:, None], i >= before.unstable, exact))
        elif before.values[i].imag >= 0:
            ends = np.array([before.values[i], complex(after.values[j].real, abs(after.values[j].imag))])
            try:
                found.append(_located(tracker, arc, ends, before, after, i))
            except (UnresolvedStepError, SingularError, np.linalg.LinAlgError):
                if not lenient:
                    raise UnresolvedStepError from None
    found.sort(key=lambda c: c.fraction)
    return _events(curve, arc, _merged(curve, found, before.is_ranked), turns(first, second))


def root_between(
    function: Callable[[float], float], ends: NDArray, tolerance: float, most: int = 14
) -> float | None:
    """Return a fraction where |function| ≤ tolerance, by regula falsi (Anderson and Björck 1973)."""
    (kept, kept_value), (last, last_value) = (0.0, ends[0]), (1.0, ends[1])
    for _ in range(most):
        fraction = float(np.clip(last - last_value * (last - kept) / (last_value - kept_value), 0, 1))
        if abs(value := function(fraction)) <= tolerance:
            return fraction
        if value * last_value < 0:
            kept, kept_value = last, last_value
        else:
            kept_value *= 1 - value / last_value if abs(value) < abs(last_value) else 0.5
        last, last_value = fraction, value
    return None


def _located(
    tracker: EigenvalueTracker,
    arc: Arc,
    ends: NDArray,
    before: PointSpectrum,
    after: PointSpectrum,
    index: int,
) -> _Crossing:
    """Find the zero of Re λ on the cubic, which is smooth even at a branch point, and then on the curve."""
    assert before.vectors is not None
    curve, change, noise = tracker.curve, (ends[1] - ends[0]).real, before.noise
    value, mode = complex(ends[0]), before.vectors[:, [index]]
    gaps = np.abs(before.values[: index + 1] - value)
    if is_periodic(curve) and np.count_nonzero(are_copies := gaps <= _TRIAL_ACCURACY * abs(change)) > 1:
        # The vectors of a multiple eigenvalue may be all but parallel.
        mode = np.linalg.qr(before.vectors[:, : index + 1][:, are_copies])[0][:, -1:]
    seeds = [seeds_of(before), seeds_of(after)]

    def allowed(values: NDArray) -> NDArray:
        return 0.1 * _TOLERANCE * abs(change) + _TRIAL_ACCURACY * np.abs(values.real) + noise

    def growth(point: Point) -> float:
        nonlocal value, mode
        if before.is_ranked or after.is_ranked:
            ranked = LocalProblem(curve, point.x).search(index + 1, None)
            found = (ranked.values[index], ranked.vectors[:, [index]]) if index < len(ranked.values) else None
        else:
            found = tracker.eigenpair(point, mode, np.hstack(seeds), allowed)
        if found is None:
            raise UnresolvedStepError
        value, mode = complex(found[0]), found[1]
        seeds.append(mode)
        return value.real

    tolerance = _TOLERANCE * abs(change) + 2 * noise
    fraction = root_between(lambda at: growth(arc.estimate(at)), ends.real, tolerance)
    if fraction is None or (value.imag == 0) != (ends[0].imag == 0):
        raise UnresolvedStepError
    rough = _Crossing(fraction, arc.estimate(fraction), value, mode, change > 0, exact=False)
    earlier = None
    for _ in range(_MOST_SECANT_STEPS):
        if (point := arc.solve(fraction)) is None:
            break
        is_on_cubic = earlier is None and distance(curve, point.x, rough.point.x) < 1e-8
        rate = rough.eigenvalue.real if is_on_cubic else growth(point)
        if abs(rate) <= 10 * tolerance:
            # The tangent that a solve gives at a branch point could be that of either branch.
            return _Crossing(
                fraction, Point(point.x, arc.estimate(fraction).tangent), value, mode, change > 0, True
            )
        slope = (
            change if earlier is None or earlier[1] == rate else (rate - earlier[1]) / (fraction - earlier[0])
        )
        earlier, fraction = (fraction, rate), fraction - rate / slope
        if abs(fraction - rough.fraction) > _NEAR:
            break
    return rough


def _merged(curve: SteadyCurve, crossings: list[_Crossing], is_ranked: bool) -> list[_Crossing]:
    """Join crossings that coincide, or whose modes differ by no more than the error of the mesh."""
    resolution = Resolution(curve.family)
    groups: list[list[_Crossing]] = []

    def is_twin(first: _Crossing, second: _Crossing) -> bool:
        if first.rising != second.rising or (first.eigenvalue.imag == 0) != (second.eigenvalue.imag == 0):
            return False
        sizes = curve.sizes(first.point.x)
        (mu, error), (other, _) = (
            resolution.wavenumber(c.modes[:, 0], sizes, first.point.value) for c in (first, second)
        )
        error *= _SLANTED if is_periodic(curve) else 1
        error, frequency = min(error, _LARGEST_MESH_ERROR), first.eigenvalue.imag
        if abs(frequency - second.eigenvalue.imag) > (error + _TOLERANCE) * frequency:
            return False
        apart = distance(curve, first.point.x, second.point.x)
        allowed = _SPLITTING * error * max(1.0, abs(first.point.value) / curve.family.span)
        return apart < _COINCIDENT or (not is_ranked and abs(mu - other) <= error * mu and apart < allowed)

    for crossing in crossings:
        twins = next((group for group in groups if is_twin(group[0], crossing)), None)
        if twins is None:
            groups.append([crossing])
        else:
            twins.append(crossing)
    for first, *others in groups:
        first.modes = np.hstack([first.modes, *(other.modes for other in others)])
    return [group[0] for group in groups]


def _events(curve: SteadyCurve, arc: Arc, crossings: list[_Crossing], has_turn: bool) -> list[Event]:
    """A turn whose own mode crosses is a fold. Any other is a pitchfork, met from its side."""
    placed, turning = [], None
    for crossing in crossings:
        x, slides = crossing.point.x, curve.slides(crossing.point.x)
        if not crossing.eigenvalue.imag and any(map(slides.include, crossing.modes.real.T)):
            totals, count = curve.family.totals_at(x[0]), crossing.modes.shape[1]
            crossing.modes, crossing.drifts = slides.hidden_modes(curve.linearize(x), totals, count)
    if has_turn:
        turn = _turn_of(arc)
        gaps = [
            abs(c.fraction - turn)
            + (bool(c.eigenvalue.imag) or not _is_along_branch(curve, c.point, c.modes))
            for c in crossings
        ]
        if gaps and min(gaps) < _NEAR:
            turning = crossings[int(np.argmin(gaps))]
        else:
            point, exact = _vertex(arc, turn)
            mode = point.tangent[1:, None].copy()
            placed.append((turn, Event(classified(OF_STATES, 0), point, modes=mode, exact=exact)))
    for crossing in crossings:
        kind = classified(OF_STATES, crossing.eigenvalue, crossing is turning, crossing.drifts)
        modes = _orthonormal(curve, crossing)
        event = Event(kind, crossing.point, crossing.eigenvalue.imag, modes.shape[1], modes, crossing.exact)
        placed.append((crossing.fraction, event))
    return [event for _, event in sorted(placed, key=lambda pair: pair[0])]


def _is_along_branch(curve: SteadyCurve, point: Point, modes: NDArray) -> bool:
    """Tell whether the branch's own direction is among some modes, as it is at a fold."""
    scales = np.sqrt(curve.weights(point.x)[1:, None])
    tangent = unit_columns(scales * point.tangent[1:, None])
    return bool(np.linalg.norm(np.linalg.qr(scales * modes)[0].conj().T @ tangent) > _PARALLEL)


def _folds(curve: SteadyCurve, sample: Sample, index: int) -> bool:
    """Tell whether a mode is the steady one along a branch of patterns that can turn."""
    x, spectrum = sample.point.x, sample.spectrum
    assert spectrum.vectors is not None
    can_turn = curve.rotations.turns(x[1:], curve.sizes(x)).size > 0
    is_steady = not spectrum.values[index].imag
    return can_turn and is_steady and _is_along_branch(curve, sample.point, spectrum.vectors[:, [index]])


def _turn_of(arc: Arc) -> float:
    slopes = np.array([arc.start.tangent[0], arc.end.tangent[0]])
    turn = root_between(lambda at: arc.estimate(at).tangent[0], slopes, 1e-8 * np.abs(slopes).max(), 60)
    return 0.5 if turn is None else turn


def _vertex(arc: Arc, turn: float) -> tuple[Point, bool]:
    """Close in on a turn from both sides, since the equations may be singular on it. Tell if that worked."""
    exact = False
    for _ in range(2):
        reach = 0.2 * max(turn, 1 - turn)
        ends = arc.solve(turn - reach), arc.solve(turn + reach)
        if ends[0] is None or ends[1] is None or ends[0].tangent[0] * ends[1].tangent[0] >= 0:
            break
        arc, exact = Arc(arc.curve, ends[0], ends[1]), True
        turn = ends[0].tangent[0] / (ends[0].tangent[0] - ends[1].tangent[0])
    return arc.estimate(turn), exact


def _orthonormal(curve: SteadyCurve, crossing: _Crossing) -> NDArray:
    scales = balanced_scales(curve, crossing.point.x, crossing.modes)
    modes = np.linalg.qr(scales * crossing.modes)[0]
    return (modes if crossing.eigenvalue.imag else real_span(modes)[:, -modes.shape[1] :]) / scales
