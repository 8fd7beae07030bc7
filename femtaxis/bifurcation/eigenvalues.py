"""Follow the leading eigenvalues from one steady state to the next.

The eigenvectors of a neighbour make that several times cheaper than a search of the whole right half plane.
Such a search still runs every few points, since a newcomer could arrive from anywhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.eigenproblem import Eigenproblem, is_harmless, pencil_at
from femtaxis.solvers.eigen.block_krylov import real_span, ritz_pairs
from femtaxis.solvers.eigen.rightmost import Rightmost, rightmost
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import fastest_rate
from femtaxis.solvers.nonlinear.arclength import Point

from .records import PointSpectrum
from .steady_curve import SteadyCurve

_SPARE = 4  # stable eigenvalues that are followed, so that each is known before it crosses
_CREDIBLE = 0.02  # the largest relative residual of a Ritz pair that is taken for an eigenpair
_SETTLED, _ROUGH = 0.01, 0.3  # errors of Re λ that leave no doubt of its sign, and that still make a seed
_SPURIOUS = 2e-3  # far to the right, a Ritz value with a larger relative residual may be no eigenvalue
_KEPT = 0.7  # the share of a leading vector that the new ones must span, or it has been lost
_OVERTAKEN = 0.1  # a search has found a newcomer if its first growth rate leads by this share
_ROUND_OFF = 1e-14  # of the fastest rate, in an eigenvalue


@dataclass(frozen=True)
class Estimates:
    """Eigenvalues with Im λ ≥ 0 by falling real part, their errors, and their scaled unit vectors."""

    values: NDArray
    errors: NDArray
    vectors: NDArray


class LocalProblem:
    """J v = λ M v at one point. The vectors of `near` are multiplied by ``scales``, which suit ``modes``."""

    def __init__(self, curve: SteadyCurve, x: NDArray, modes: NDArray | None = None) -> None:
        self._family, self._linear, self._x = curve.family, curve.linearize(x), x
        self.scales = np.ones((len(x) - 1, 1)) if modes is None else balanced_scales(curve, x, modes)
        self.noise = _ROUND_OFF * fastest_rate(self._linear)
        self._totals = np.linalg.qr(self._family.totals.T / self.scales)[0]

    @cached_property
    def pencil(self) -> Eigenproblem | None:
        """The problem in other variables, if a current is too strong or too long for `near`."""
        if is_harmless(system := self._family.system(self._x[0])):
            return None
        pencil = pencil_at(system, self._x[1:])
        return pencil if pencil.is_needed else None

    def search(self, count: int, previous: Rightmost | None) -> Rightmost:
        if self.pencil:
            return self.pencil.spectrum(count)
        family = self._family
        return rightmost(self._linear, totals=family.totals, count=count, previous=previous)

    def near(
        self, shift: complex, seeds: NDArray, most: int, keep: int, newcomers: int = 0
    ) -> Iterator[Estimates]:
        """Yield ever better estimates of up to ``keep`` eigenpairs about a shift."""
        mass, scales, totals = self._family.mass, self.scales, self._totals
        factors = self._linear.factor(shift, 1 / scales[:, 0])

        def inverse(vectors: NDArray) -> NDArray:
            images = scales * factors.solve(mass @ ((vectors - totals @ (totals.T @ vectors)) / scales))
            return images - totals @ (totals.T @ images)

        seeds = unit_columns(scales * seeds)
        seeds = seeds.astype(complex) if shift.imag else real_span(seeds)
        if newcomers:
            noise = np.random.default_rng(0).standard_normal((len(seeds), newcomers))
            seeds = np.hstack([seeds, unit_columns(inverse(noise))])
        for ritz in ritz_pairs(inverse, seeds, 4, most):
            sizes = np.abs(ritz.values)
            chosen = np.flatnonzero((ritz.residuals < _CREDIBLE * sizes) & (sizes > 1e-10 * sizes.max()))
            values, errors = shift + 1 / ritz.values[chosen], ritz.residuals[chosen] / sizes[chosen] ** 2
            is_real = np.abs(values.imag) <= (errors if shift.imag else 0) * 5 + 1e-7 / sizes[chosen]
            order = np.argsort(-values.real, kind="stable")
            order = order[(is_real | (values.imag > 0))[order]][:keep]
            vectors = ritz.vectors(chosen[order]).astype(complex)
            values = with_real_pairs(values[order], vectors, is_real[order])
            yield Estimates(values, errors[order], unit_columns(vectors))


class EigenvalueTracker:
    """Gives the spectrum at each point of one curve."""

    def __init__(self, curve: SteadyCurve) -> None:
        self._curve, self._rotations = curve, curve.rotations
        self._last_search: Rightmost | None = None

    def searched(self, point: Point, expected: int = 0) -> PointSpectrum:
        """Return the spectrum from a search that misses no unstable eigenvalue."""
        return self._searched(LocalProblem(self._curve, point.x), point, expected)

    def _searched(self, linear: LocalProblem, point: Point, expected: int) -> PointSpectrum:
        found = self._last_search = linear.search(expected + _SPARE, self._last_search)
        if found.unstable and found.unstable >= len(found.values) and found.unstable != expected:
            found = linear.search(found.unstable + _SPARE, found)
        upper = (found.values.imag >= 0) | (is_real := np.abs(found.values.imag) < 100 * linear.noise)
        vectors = found.vectors[:, upper]
        values = with_real_pairs(found.values[upper], vectors, is_real[upper])
        kept = self._counted(point, values, vectors)
        return _spectrum(linear, values[kept], vectors[:, kept])

    def is_complete(self, point: Point, spectrum: PointSpectrum) -> bool:
        """Tell whether a search of the whole right half plane finds nothing that ``spectrum`` lacks."""
        count = 1 + self._rotations.count + _SPARE * bool(self._rotations.count)
        found = self._last_search = LocalProblem(self._curve, point.x).search(count, self._last_search)
        rates = found.values.real[self._counted(point, found.values, found.vectors)]
        leading = spectrum.values.real.max(initial=-np.inf)
        has_newcomer = len(rates) > 0 and rates[0] > leading + _OVERTAKEN * abs(leading) + spectrum.noise
        return np.count_nonzero(rates > spectrum.noise) == spectrum.unstable and not has_newcomer

    def followed(self, point: Point, *neighbours: PointSpectrum) -> PointSpectrum:
        """Return the spectrum from those of nearby points, or from a search if they do not lead to it."""
        values = np.concatenate([known.values for known in neighbours])
        expected = max(known.unstable for known in neighbours)
        if len(values) < 2 or any(known.vectors is None for known in neighbours):
            return self.searched(point, expected)
        upper = values.imag >= 0
        seeds = np.hstack([known.vectors for known in neighbours])[:, upper]  # type: ignore[misc]
        values, linear = values[upper], LocalProblem(self._curve, point.x, seeds)
        if linear.pencil or any(known.is_ranked for known in neighbours):
            return self._searched(linear, point, expected)
        needed = unit_columns(linear.scales * seeds[:, values.real >= min(0, values.real.max())])
        shift = _shift_for(values)
        try:
            for found in linear.near(shift, seeds, 12, expected + 3 * _SPARE, newcomers=1):
                kept = self._counted(point, found.values, found.vectors / linear.scales)
                found = Estimates(found.values[kept], found.errors[kept], found.vectors[:, kept])
                count = np.count_nonzero(found.values.real > 0) + _SPARE
                settled = found.errors <= np.maximum(_SETTLED * np.abs(found.values.real), 100 * linear.noise)
                settled &= (found.values.real <= 0) | (
                    found.errors < _SPURIOUS * np.abs(found.values - shift)
                )
                if not settled[: count - _SPARE + 2].all() or len(found.values) < count - _SPARE + 2:
                    continue
                span = real_span(found.vectors)
                if (np.linalg.norm(span.T @ needed, axis=0) > _KEPT).all():
                    kept = np.flatnonzero(settled | (found.errors <= _ROUGH * np.abs(found.values.real)))
                    kept = kept[:count]
                    return _spectrum(linear, found.values[kept], found.vectors[:, kept] / linear.scales)
        except SingularError:
            pass
        return self.searched(point, expected)

    def _counted(self, point: Point, values: NDArray, vectors: NDArray) -> NDArray:
        return ~self._rotations.among(point.x[1:], self._curve.sizes(point.x), values, vectors)


def _spectrum(linear: LocalProblem, values: NDArray, vectors: NDArray) -> PointSpectrum:
    """Add the conjugates, and count."""
    pairs = values.imag > 0
    values, vectors = np.append(values, values[pairs].conj()), np.hstack([vectors, vectors[:, pairs].conj()])
    order = np.argsort(-values.real, kind="stable")
    noise = linear.noise + 1e-13 * float(np.median(np.abs(values))) if len(values) else 0.0
    unstable = int(np.count_nonzero(values.real > noise))
    return PointSpectrum(values[order], unstable, noise, vectors[:, order], linear.pencil is not None)


def balanced_scales(curve: SteadyCurve, x: NDArray, modes: NDArray) -> NDArray:
    """Return a column of scales that give each field a like share in the modes.

    The sizes of the fields would not do: a velocity at rest has none, yet carries half of a wave.
    """
    scales, width = np.sqrt(curve.weights(x)[1:, None]), curve.family.width
    shares = np.square(np.abs(scales * modes)).reshape(-1, width, modes.shape[1]).sum(axis=0)
    factors = np.ones(width)
    for _ in range(3):
        loads = (shares / (factors @ shares + 1e-300)).sum(axis=1)
        factors = 1 / (loads + 1e-10 * loads.max(initial=0) + 1e-300)
        factors /= factors.min()
    # A field that is absent from the modes must not have its round-off blown up.
    return scales * np.tile(np.sqrt(np.where(factors > 0.5e10, 1, factors)), len(scales) // width)[:, None]


def unit_columns(vectors: NDArray) -> NDArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)


def with_real_pairs(values: NDArray, vectors: NDArray, is_real: NDArray) -> NDArray:
    """Return the values without the imaginary parts that are only error, and make those vectors real.

    A double eigenvalue may come as a conjugate pair, whose real and imaginary parts are then its two vectors.
    """
    for k in np.flatnonzero(is_real):
        vector = vectors[:, k] * np.exp(-0.5j * np.angle(vectors[:, k] @ vectors[:, k]))
        is_second = values[k].imag < 0 and (values == values[k].conjugate()).any()
        vectors[:, k] = vector.imag if is_second else vector.real
    return np.where(is_real, values.real, values)


def _shift_for(values: NDArray) -> complex:
    """Aim to the right of the eigenvalues that matter most, at about the distance over which they spread."""
    values = values[np.argsort(-values.real)]
    spread = values.real[0] - values.real[-1] + 1e-3 * np.abs(values).max()
    leading = values[: np.count_nonzero(values.real > 0) + 2]
    right, low, high = max(values.real[0], 0.0), leading.imag.min(), leading.imag.max()
    if high > spread:
        return complex(right + 0.4 * max(high - low, spread), (low + high) / 2)
    return complex(right + 0.25 * spread + high)
