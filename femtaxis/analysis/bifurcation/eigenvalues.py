"""Follow the leading eigenvalues from one steady state to the next.

The eigenvectors of a neighbour make that several times cheaper than a search of the whole right half plane.
Such a search still runs every few points, since a newcomer could arrive from anywhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.arclength import Point
from femtaxis.solvers.block_krylov import real_span, ritz_pairs
from femtaxis.solvers.bordered import Factors, SingularError, fastest_rate
from femtaxis.solvers.eigen_rightmost import Rightmost, rightmost

from .records import Spectrum
from .steady_curve import SteadyCurve

_GUARDS = 4  # stable eigenvalues that are followed, so that each is known before it crosses
_CREDIBLE = 0.02  # the largest relative residual of a Ritz pair that is taken for an eigenpair


@dataclass(frozen=True)
class Estimates:
    """Eigenvalues with Im λ ≥ 0 by falling real part, their errors, and their scaled unit vectors."""

    values: NDArray
    errors: NDArray
    vectors: NDArray


class Linearisation:
    """J v = λ M v at one point. ``scales`` · v has the curve's norm as its plain length."""

    def __init__(self, curve: SteadyCurve, x: NDArray) -> None:
        self._family, self._jacobian = curve.family, curve.jacobian(x)
        self.scales = np.sqrt(curve.weights(x)[1:, None])
        self.noise = 1e-14 * fastest_rate(self._jacobian, self._family.mass)
        self._totals = np.linalg.qr(self._family.totals.T / self.scales)[0]

    def search(self, count: int, previous: Rightmost | None) -> Rightmost:
        family = self._family
        return rightmost(self._jacobian, family.mass, totals=family.totals, count=count, previous=previous)

    def near(self, shift: complex, seeds: NDArray, most: int, keep: int, newcomers: int = 0) -> Iterator[Estimates]:
        """Yield ever better estimates of up to ``keep`` eigenpairs about a shift."""
        mass, scales, totals = self._family.mass, self.scales, self._totals
        factors = Factors(self._jacobian - (shift if shift.imag else shift.real) * mass, 1 / scales[:, 0])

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


class Follower:
    """Gives the spectrum at each point of one curve."""

    def __init__(self, curve: SteadyCurve) -> None:
        self._curve = curve
        self._last_search: Rightmost | None = None

    def searched(self, point: Point, expected: int = 0) -> Spectrum:
        """Return the spectrum from a search that misses no unstable eigenvalue."""
        linear = Linearisation(self._curve, point.x)
        found = self._last_search = linear.search(expected + _GUARDS, self._last_search)
        if found.unstable and found.unstable >= len(found.values) and found.unstable != expected:
            found = linear.search(found.unstable + _GUARDS, found)
        upper = (found.values.imag >= 0) | (is_real := np.abs(found.values.imag) < 100 * linear.noise)
        vectors = found.vectors[:, upper]
        values = with_real_pairs(found.values[upper], vectors, is_real[upper])
        return self._spectrum(point, linear, values, vectors)

    def is_complete(self, point: Point, spectrum: Spectrum) -> bool:
        """Tell whether a search of the whole right half plane finds nothing that ``spectrum`` lacks."""
        found = self._last_search = Linearisation(self._curve, point.x).search(1, self._last_search)
        return np.count_nonzero(found.values.real > spectrum.noise) == spectrum.unstable and (
            not len(found.values)
            or found.values[0].real <= spectrum.values[0].real + 0.1 * abs(spectrum.values[0].real) + spectrum.noise
        )

    def followed(self, point: Point, *neighbours: Spectrum) -> Spectrum:
        """Return the spectrum from those of nearby points, or from a search if they do not lead to it."""
        values = np.concatenate([known.values for known in neighbours])
        expected = max(known.unstable for known in neighbours)
        if len(values) < 2 or any(known.vectors is None for known in neighbours):
            return self.searched(point, expected)
        upper, linear = values.imag >= 0, Linearisation(self._curve, point.x)
        seeds = np.hstack([known.vectors for known in neighbours])[:, upper]  # type: ignore[misc]
        values = values[upper]
        needed = unit_columns(linear.scales * seeds[:, values.real >= min(0, values.real.max())])
        try:
            for found in linear.near(_shift_for(values), seeds, 12, expected + 3 * _GUARDS, newcomers=1):
                count = np.count_nonzero(found.values.real > 0) + _GUARDS
                settled = found.errors <= np.maximum(0.01 * np.abs(found.values.real), 100 * linear.noise)
                if not settled[: count - _GUARDS + 2].all() or len(found.values) < count - _GUARDS + 2:
                    continue
                span = real_span(found.vectors)
                if (np.linalg.norm(span.T @ needed, axis=0) > 0.7).all():
                    kept = np.flatnonzero(settled | (found.errors <= 0.3 * np.abs(found.values.real)))
                    kept = kept[:count]
                    return self._spectrum(point, linear, found.values[kept], found.vectors[:, kept] / linear.scales)
        except SingularError:
            pass
        return self.searched(point, expected)

    def _spectrum(self, point: Point, linear: Linearisation, values: NDArray, vectors: NDArray) -> Spectrum:
        """Add the conjugates, and count."""
        pairs = values.imag > 0
        values, vectors = np.append(values, values[pairs].conj()), np.hstack([vectors, vectors[:, pairs].conj()])
        order = np.argsort(-values.real, kind="stable")
        noise = linear.noise + 1e-9 * float(np.median(np.abs(values))) if len(values) else 0.0
        return Spectrum(values[order], int(np.count_nonzero(values.real > noise)), noise, vectors[:, order])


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
