"""The spectral abscissa max Re λ of J x = λ M x, at a fraction of the cost of the rightmost eigenvalues.

To show that it is negative, no eigenvalue need converge: it is enough that some `ArnoldiPolynomial` rules
one out at each point of the right half plane. To show that it is positive, one eigenvalue is enough.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arnoldi import Arnoldi, ArnoldiPolynomial, uncleared
from .block_krylov import real_span
from .shift_invert import ROUGH, ReducedPencil

_ODDS = 100  # against missing an eigenvalue on the axis where the spectrum is nearest; elsewhere far better
_MOST_RUNS = 12  # two or three are usual, and one more for each factor of 400 up to the fastest rate
_STRIDE = 20  # steps between two looks at the Ritz values
# Steps of a run. It makes the first number for the sake of its estimates, gives up after the second if it is
# too slow, and makes at most the third, where a step costs as much in orthogonalisation as in the solve.
_LEAST_STEPS, _TRIAL_STEPS, _MOST_STEPS = 60, 80, 240
_CREDIBLE = 0.3  # a Ritz value may be off by this share of its distance from the axis, or from the shift
_SHARP = 1e-5  # of its distance from the shift: the least error of a Ritz value in single precision
_FIRST_SHIFT = 2  # times the eigenvalues that matter: as good for them as 1, and it reaches twice as far
_ZONE = 30  # times its real part: so far from it, a shift can clear the axis in some tens of steps
_CONTIGUOUS, _WIDE = 1.5, 8  # ratios of |λ|: of neighbours on the axis, and of a stretch for a real shift
_OFFSET = 0.15  # of an uncleared stretch: the best distance for a complex shift, as measured
_NEAR = 1e-3  # of the scale of λ: the least distance of a shift from the eigenvalue that is followed
_TOLERANCE, _FOLLOWING_STEPS = 1e-7, 60  # of a followed eigenvalue, relative to its distance from the shift
_SHOWN = 0.03  # the relative residual below which a Ritz value in so short a run is worth converging
_SETTLED = 0.01  # the relative change in one step at which the estimate of a perturbation is good enough
_NOISE = 0.01  # in its start vector, which lets a neighbour that has overtaken it show itself


@dataclass(frozen=True)
class Leading:
    """Some eigenvalues with Im λ ≥ 0, by falling real part."""

    values: NDArray
    errors: NDArray  #: estimates, which include round-off
    vector: NDArray  #: of the first
    scale: float  #: the size of the eigenvalues that matter


def estimate_abscissa(
    pencil: ReducedPencil,
    count: int,
    scale: float,
    radius: float,
    known: NDArray | None = None,
    odds: float = _ODDS,
) -> tuple[Leading, bool] | None:
    """Return up to ``count`` Ritz values, and whether the right half plane is clear up to the ``radius``.

    If it is not, the first is probably an eigenvalue there. None means that the matter is too close to call.
    The eigenvectors ``known``, one or several columns, and their conjugates are left out.
    """
    excluded = pencil.fixed
    if known is not None:
        excluded = np.linalg.qr(
            np.hstack([excluded.T, real_span(pencil.inward(known.reshape(len(known), -1)))])
        )[0].T
    random, limit = np.random.default_rng(0), math.log(odds * math.sqrt(pencil.size))
    polynomials: list[ArnoldiPolynomial] = []
    shift = complex(_FIRST_SHIFT * scale)
    for _ in range(_MOST_RUNS):
        start = random.standard_normal(pencil.size)
        arnoldi = Arnoldi(pencil.inverse(shift, ROUGH), start, excluded, _MOST_STEPS, _SHARP, np.float32)
        polynomials.append(arnoldi.advance(_STRIDE))
        history: list[float] = []
        while True:
            values, errors = credible_values(polynomials[-1:], radius, count)
            points, sizes = uncleared(polynomials, 0.0, radius, limit)
            if len(values) and values[0].real > errors[0] / _CREDIBLE**2:
                vector = pencil.outward(arnoldi.ritz_vector(values[0])[:, None])[:, 0]
                return Leading(values, errors, vector, scale), False
            is_sharp = errors <= polynomials[-1].resolution * np.abs(values - shift)
            if (is_sharp & (np.abs(values.real) <= errors)).any():
                return None
            history.append(max(sizes[np.abs(points - shift) < _ZONE * shift.real].min(initial=limit), 0.0))
            wants_estimates = len(polynomials) == 1 and arnoldi.steps < _LEAST_STEPS and not is_sharp.all()
            is_done = history[-1] >= limit and not wants_estimates
            if is_done or arnoldi.is_full or _is_too_slow(history, limit):
                break
            polynomials[-1] = arnoldi.advance(_STRIDE)
        if not len(points):
            values, errors = credible_values(polynomials, radius, count, line=0.0)
            errors = np.minimum(errors, _CREDIBLE * np.abs(values.real))
            scale = float(np.abs(values).max()) if len(values) else scale
            return Leading(values, errors, np.empty(0), max(scale, pencil.least_shift)), True
        del arnoldi  # the memory of its factors is needed for the next
        shift = next_shift(points, sizes, [each.shift for each in polynomials], pencil.least_shift)
    return None


class Follower:
    """Converges one eigenpair from an estimate. It keeps its last factors, which serve a nearby problem."""

    def __init__(self) -> None:
        self.inverse: Any = None

    @property
    def was_refined(self) -> bool:
        """Whether approximate factors were enough for the last eigenpair."""
        return bool(self.inverse and not self.inverse.factors.is_exact)

    def follow(
        self, pencil: ReducedPencil, previous: Leading, guess: complex, may_switch: bool = False
    ) -> Leading | None:
        """Return the eigenpair near ``guess`` that continues ``previous``, if it converges.

        If it ``may_switch``, any that shows itself further right is taken instead.
        """
        start = pencil.inward(previous.vector[:, None])[:, 0]
        offset = max(_CREDIBLE * abs(guess - previous.values[0]), previous.errors[0], _NEAR * previous.scale)
        shift = complex(guess.real + offset, guess.imag if guess.imag > offset else 0.0)
        reusable = self.inverse and abs(self.inverse.shift - guess) < _WIDE * offset and self.inverse
        self.inverse = reusable and pencil.reused(reusable, start, _TOLERANCE / 10)
        self.inverse = self.inverse or pencil.inverse(shift, _TOLERANCE / 10)
        start = start if self.inverse.shift.imag else start.real + start.imag
        noise = np.random.default_rng(0).standard_normal(pencil.size)
        start = start / np.linalg.norm(start) + _NOISE * noise / math.sqrt(pencil.size)
        arnoldi = Arnoldi(self.inverse, start, pencil.fixed, _FOLLOWING_STEPS, _TOLERANCE)
        while not arnoldi.is_full:
            polynomial = arnoldi.advance(2)
            distances = np.abs(polynomial.values - polynomial.shift)
            near = np.flatnonzero(
                (distances <= 2 * distances.min()) | (may_switch & (polynomial.residuals < _SHOWN))
            )
            best = near[polynomial.values[near].real.argmax()]
            if polynomial.converged[best]:
                value, error = polynomial.values[best], _TOLERANCE * distances[best] + pencil.noise
                vector = pencil.outward(arnoldi.ritz_vector(value)[:, None])[:, 0]
                if value.imag < 0:
                    value, vector = value.conjugate(), vector.conj()
                self._pencil = pencil
                self.last = Leading(np.array([value]), np.array([error]), vector, previous.scale)
                return self.last
        self.inverse = None
        return None

    def perturbation(self, force: NDArray) -> complex | None:
        """Return w·force / w·M v, the change of the ``last`` eigenvalue if J v gains this force.

        Inverse iteration leaves only that part of the force, so the adjoint mode w is not needed.
        """
        pencil, gap = self._pencil, self.last.values[0] - self.inverse.shift
        mode = pencil.inward(self.last.vector[:, None])[:, 0]
        part, change = (
            pencil.inward(self.inverse.factors.solve(force, ROUGH)[:, None])[:, 0],
            complex(math.inf),
        )
        for _ in range(_FOLLOWING_STEPS):
            part = gap * (part - (pencil.fixed @ part) @ pencil.fixed)
            previous, change = change, complex(np.vdot(mode, part) / np.vdot(mode, mode))
            if abs(change - previous) < _SETTLED * abs(change.real):
                return change
            part = self.inverse(part)
        return None


def credible_values(
    polynomials: list[ArnoldiPolynomial], radius: float, count: int, line: float = math.inf
) -> tuple[NDArray, NDArray]:
    """Return the rightmost Ritz values left of ``line`` and their errors, each from its best run."""
    values = np.concatenate([each.values for each in polynomials])
    distances = np.concatenate([1 / np.abs(each.thetas) for each in polynomials])
    errors = distances * np.concatenate([np.maximum(each.residuals, each.resolution) for each in polynomials])
    runs = np.repeat(np.arange(len(polynomials)), [len(each.thetas) for each in polynomials])
    is_kept = (errors < _CREDIBLE * distances) & (values.real < line) & (np.abs(values) < radius)
    is_kept &= values.imag >= -errors * np.array([bool(each.shift.imag) for each in polynomials])[runs]
    values, errors, runs = values[is_kept], errors[is_kept], runs[is_kept]
    is_same = np.abs(values[:, None] - values) <= errors[:, None] + errors
    is_worse = (is_same & (runs[:, None] != runs) & (errors[:, None] > errors)).any(axis=1)
    order = np.argsort(-values.real[~is_worse])[:count]
    return values[~is_worse][order], errors[~is_worse][order]


def _is_too_slow(history: list[float], limit: float) -> bool:
    """Tell whether a run, at its recent pace, would not clear its zone within the steps that it has left."""
    steps = _STRIDE * len(history)
    if steps < _TRIAL_STEPS:
        return False
    pace = (history[-1] - history[-3]) / (2 * _STRIDE)
    return history[-1] + pace * (_MOST_STEPS - steps) < limit


def next_shift(points: NDArray, sizes: NDArray, shifts: list[complex], least: float) -> complex:
    """Aim at the uncleared stretch nearest to zero. A real shift is cheaper, and enough for a new scale."""
    order = np.argsort(np.abs(points))
    points, sizes = points[order], sizes[order]
    moduli = np.maximum(np.abs(points), least)
    low, high = moduli[0], moduli[np.append(moduli[1:] > _CONTIGUOUS * moduli[:-1], True).argmax()]
    real = high / _WIDE if low == least else min(math.sqrt(low * high), _ZONE / 2 * low)
    is_new = all(shift.imag or not 1 / 3 < shift.real / real < 3 for shift in shifts)
    if is_new and (high > _WIDE * low or low > _WIDE * max(map(abs, shifts))):
        return complex(real)
    high = min(high, _WIDE * max(low, real))
    target = points[sizes[moduli <= high].argmin()]
    offset = max(_OFFSET * (high - low), _NEAR * high)
    while any(abs(shift - target - offset) < offset / 2 for shift in shifts):  # that has been tried
        offset /= 4
    return complex(target.real + offset, target.imag if target.imag > offset else 0.0)
