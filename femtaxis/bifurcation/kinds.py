"""The kinds of bifurcation: how each is recognised, how it is drawn, and how a branch sets out from it.

A new kind is a new entry in `OF_STATES` or `OF_ORBITS`. Detection, storage, tables, figures and diagrams take
it from there. The classification is that of Kuznetsov (2004), chapters 3 to 5.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.delays import delays_of
from femtaxis.solvers.eigen.block_krylov import real_span
from femtaxis.solvers.nonlinear.arclength import inner, with_unit_tangent
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.support.errors import FemtaxisError

from .family import BranchFamily
from .monodromy import accurate_monodromy
from .normal_form import ONSET, NormalForm, Pattern, offset_at
from .orbit_curve import OrbitCurve, doubled, series_of
from .records import Event
from .steady_curve import TRAVELS, SteadyCurve

# Multiples of the first amplitude: smaller for a strong nonlinearity, larger to clear a mesh's asymmetry.
_TRIALS = (1, 0.25, 3, 0.05, 8, 0.01)
_MOST_COPIES = 4  # of a pattern under the domain's symmetry. The mesh may have kept only some of them.
_FIRST_STEP = 0.25  # the most that the first point moves the parameter, as a share of the longest step
_LEAST_AMPLITUDE = 1e-4 * ONSET  # below it, the corrector cannot tell the new branch from the old
_FIRST_HARMONICS = 4  # enough for a small orbit; the corrector adds more
_MOST_DETUNING = 0.2  # of the frequency. A normal form that predicts more has ceased to hold.
# Of the orbit's own odd harmonics. In a cascade the next doubling comes at about 1/6.6 (Feigenbaum 1979), and
# the first orbit must lie well before it.
_FIRST_SPLIT = 0.02
_ABSENT = 1e-13  # of the largest field
_MIXTURES = 4  # angles to try between two modes that double at once, up to a right angle
DOUBLING = "period-doubling"
NO_DELAYED_ORBITS = (
    "Periodic orbits are not followed for a model with a delay. ft.simulate finds the stable ones."
)
REAL_ANGLE = 1e-3  # a multiplier this near to the real axis is on it, given the error of the period map


class Critical(NamedTuple):
    """What is seen at a bifurcation."""

    value: complex  #: the eigenvalue on the imaginary axis, or the multiplier on the unit circle
    turns: bool  #: whether the branch turns back along the critical mode
    drifts: bool = False  #: whether the critical mode makes the pattern travel round a periodic domain


class Prediction(NamedTuple):
    """A guess of the first point of a new branch, to be corrected at right angles to ``normal``."""

    curve: SteadyCurve | OrbitCurve
    origin: NDArray  #: the bifurcation, as a point of the new curve
    tangent: NDArray  #: there
    guess: NDArray
    normal: NDArray


#: For each side of the new branch, 1 or −1: the predictions to try in turn.
Predictions = dict[int, Iterator[Prediction]]


@dataclass(frozen=True)
class Kind:
    name: str  #: as `Bifurcation.kind` and the stored files have it
    label: str  #: in a legend
    marker: str  #: matplotlib's
    test: Callable[[Critical], bool]  #: the first kind in its table that passes is the one
    #: Takes the family, the bifurcation, the number of a pattern and the longest step. None: no switching.
    predictor: Callable[[BranchFamily, Event, int, float], Predictions] | None = None
    gives_orbits: bool = False  #: whether the new branch is periodic
    refusal: str = (  #: what a user is told if there is no predictor
        "Among orbits, only a period doubling can be switched at. To find the orbits beyond this point, "
        "simulate there and give the run as start=."
    )


def _at_branch_point(family: BranchFamily, event: Event, number: int, longest: float) -> Predictions:
    """Fix the amplitude of the critical mode, measured from the old branch, so as not to fall back on it."""
    form, x = NormalForm(family, event), event.point.x
    chosen, curve = form.pattern(number), SteadyCurve(family, form.sizes, x)
    old = with_unit_tangent(curve, x, event.point.tangent).tangent

    def along_pattern(sign: int, pattern: Pattern, modes: list[NDArray]) -> Iterator[Prediction]:
        along = old / old[0]  # the old branch, for a unit change of the parameter
        for z in _amplitudes(pattern, sign, longest * family.span):
            for mode in modes[:_MOST_COPIES]:
                wave = np.append(0.0, sign * mode)
                normal = curve.weights(x) * wave
                normal[0] = -normal @ along
                tangent = wave - sign * pattern.quadratic / pattern.slope.real * along
                yield Prediction(curve, x, tangent, x + offset_at(pattern, z) * along + abs(z) * wave, normal)

    def across(sign: int) -> Iterator[Prediction]:
        """Without a normal form, set out at right angles to the old branch within the kernel."""
        new = form.through_vertex() if form.is_vertex else np.append(0.0, form.modes[:, 0])
        new = with_unit_tangent(curve, x, sign * (new - inner(curve, x, new, old) * old)).tangent
        for trial in _TRIALS:
            yield Prediction(curve, x, new, x + trial * ONSET * new, curve.weights(x) * new)

    return {sign: along_pattern(sign, *chosen) if chosen else across(sign) for sign in (1, -1)}


def _at_hopf_point(family: BranchFamily, event: Event, number: int, longest: float) -> Predictions:
    """Predict y = y₀ + 2 Re(z q exp(iωt)). The other side has the same orbits, half a period later."""
    form, x = NormalForm(family, event), event.point.x
    pattern, modes = form.pattern(number) or (Pattern(1.0, 0.0, 0.0), [form.modes[:, 0]])
    curve, along = OrbitCurve(family, form.sizes, x), event.point.tangent[1:] / event.point.tangent[0]

    def series(*parts: NDArray | list[float]) -> NDArray:
        head = np.concatenate(parts)
        return np.pad(head, (0, 2 + (2 * _FIRST_HARMONICS + 1) * family.size - len(head)))

    def predictions() -> Iterator[Prediction]:
        origin = series([x[0], math.log(event.frequency)], x[1:])
        for z in _amplitudes(pattern, 1, longest * family.span):
            offset = offset_at(pattern, z)
            detuning = (pattern.slope * offset + pattern.cubic * z**2).imag / event.frequency
            drift = series([offset, np.clip(detuning, -_MOST_DETUNING, _MOST_DETUNING)], offset * along)
            for mode in modes[:_MOST_COPIES]:
                wave = series(np.zeros(2 + family.size), mode.real, -mode.imag)
                guess = origin + drift + 2 * z * wave
                yield Prediction(curve, origin, wave, guess, curve.weights(origin) * wave)

    return {1: predictions()}


def _at_doubling(family: BranchFamily, event: Event, number: int, longest: float) -> Predictions:
    """Predict y(t) + z v(t) over two periods, where v(t + T) = −v(t). The other side is one period later."""
    if number != 0:
        raise FemtaxisError(f"A period doubling has only the pattern 0, not {number!r:.60}.")
    x = event.point.x
    sizes = np.maximum(event.least_sizes, own := field_maxima(x[2:], family.width))
    # A field that only the doubled orbit has cannot be measured against its round-off.
    least = np.where(own > _ABSENT * sizes.max(), event.least_sizes, sizes.max())
    curve = OrbitCurve(family, least, np.append(x[0], series_of(family, x)[0]))
    origin, monodromy = doubled(family, x), accurate_monodromy(curve, x)[0]
    if (found := monodromy.others()) is None:
        raise FemtaxisError(f"The mode that doubles the period at {x[0]:.8g} did not converge.")
    critical = np.argsort(np.abs(found[0] + 1), kind="stable")[: event.multiplicity]
    vectors = real_span(found[1][:, critical]).T
    modes = [np.append([0, 0], monodromy.flipping_series(v, len(curve.series(x)) - 1)) for v in vectors]
    if len(modes) > 1:
        angles = np.arange(1, _MIXTURES) * math.pi / 2 / _MIXTURES
        modes += [math.cos(angle) * modes[0] + math.sin(angle) * modes[1] for angle in angles]

    def predictions() -> Iterator[Prediction]:
        for trial in _TRIALS:
            for mode in modes:
                wave = with_unit_tangent(curve, origin, mode).tangent
                guess = origin + trial * _FIRST_SPLIT * curve.odd_amplitude(x) * wave
                yield Prediction(curve, origin, wave, guess, curve.weights(origin) * wave)

    return {1: predictions()}


def _amplitudes(pattern: Pattern, sign: int, step: float) -> list[float]:
    amplitude = sign * ONSET
    while abs(amplitude) > _LEAST_AMPLITUDE and abs(offset_at(pattern, amplitude)) > _FIRST_STEP * step:
        amplitude /= 2
    return [trial * amplitude for trial in _TRIALS]


_FOLD = Kind(
    "fold",
    "fold",
    "s",
    lambda critical: critical.turns,
    refusal="No other branch leaves a fold: this one turns there. Choose a branch point or a Hopf point.",
)
OF_STATES = (
    _FOLD,
    Kind("hopf", "Hopf point", "D", lambda critical: critical.value.imag != 0, _at_hopf_point, True),
    Kind("drift", "drift", ">", lambda critical: critical.drifts, refusal=TRAVELS),
    Kind("branch", "branch point", "o", lambda _: True, _at_branch_point),
)
OF_ORBITS = (
    _FOLD,
    Kind("branch", "branch point", "o", lambda critical: abs(cmath.phase(critical.value)) < REAL_ANGLE),
    Kind(
        DOUBLING,
        "period-doubling",
        "^",
        lambda critical: abs(cmath.phase(-critical.value)) < REAL_ANGLE,
        _at_doubling,
        True,
    ),
    Kind("torus", "torus", "v", lambda _: True),
)


def classified(table: tuple[Kind, ...], value: complex, turns: bool = False, drifts: bool = False) -> str:
    """Return the name of the kind that has this critical eigenvalue or multiplier."""
    return next(kind.name for kind in table if kind.test(Critical(value, turns, drifts)))


def kind_of(family: BranchFamily, event: Event) -> Kind:
    """Return the kind of a bifurcation. One that only a later release knows can be listed and drawn."""
    table = OF_ORBITS if family.is_orbit(event.point.x) else OF_STATES
    unknown = Kind(event.kind, event.kind, "o", lambda _: False)
    kind = next((kind for kind in table if kind.name == event.kind), unknown)
    if kind.gives_orbits and delays_of(family.base.form):
        return replace(kind, predictor=None, refusal=NO_DELAYED_ORBITS)
    return kind
