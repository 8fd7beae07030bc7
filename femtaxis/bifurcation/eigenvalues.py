"""Follow the leading eigenvalues from one steady state to the next.

From the eigenvectors of its neighbours, Davidson's method needs a few solves where a search of the whole
right half plane needs hundreds. Such a search still runs every few points, since a newcomer could arrive
from anywhere.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import NDArray

from femtaxis.discretize.delayed_problem import SHORT_WAVES_GROW
from femtaxis.discretize.eigenproblem import Eigenproblem, is_harmless, pencil_at
from femtaxis.equations.delays import delays_of
from femtaxis.solvers.eigen.abscissa import estimate_abscissa
from femtaxis.solvers.eigen.block_krylov import real_span, ritz_pairs
from femtaxis.solvers.eigen.davidson import Davidson, RitzPairs
from femtaxis.solvers.eigen.rightmost import ODDS, Rightmost, rightmost
from femtaxis.solvers.eigen.shift_invert import ROUGH, ReducedPencil
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import fastest_rate
from femtaxis.solvers.linear.subspace import Subspace
from femtaxis.solvers.nonlinear.arclength import Point
from femtaxis.solvers.nonlinear.stationary import filled
from femtaxis.support.errors import warn

from .records import PointSpectrum
from .steady_curve import SteadyCurve

_SPARE = 4  # stable eigenvalues that are followed, so that each is known before it crosses
_SHARP = 2  # of those, so many must be settled
_SETTLED, _ROUGH = 0.04, 0.3  # errors of Re λ that leave no doubt of its sign, and that still make a seed
_KEPT = 0.7  # the share of a leading vector that the new ones must span, or it has been lost
_OVERTAKEN = 0.1  # a search has found a newcomer if its first growth rate leads by this share
_ROUND_OFF = 1e-14  # of the fastest rate, in an eigenvalue
_BEST = 100  # times the round-off: no iteration is asked for a smaller error
_LEEWAY = 0.6  # of the distance from the best shift to the spectrum: factors for a shift so near still serve
_REFRESHED = 0.3  # the share of new noise in the vector that looks for newcomers, at each point
_ABSENT = 1e-10  # a field with a smaller share in the modes must not have its round-off blown up
_LEAST_DEFLATED = 1000  # unknowns. With fewer, a search costs little.
_CLEARING_SHIFT = 5  # times the last eigenvalue that is followed. From 3 to 30 cost about the same.
_CLEAR = 2e-3  # of |λ|: nearer to the axis, the error of the deflated modes could change the sign of Re λ
_LEAST_SHIFT = 1e-5  # of the fastest rates: it keeps factors in single precision regular
_BLOCK, _DEPTH = 3, 12  # of the first estimates: enough for a triple eigenvalue, and for about ten in all
_UNSETTLED = (
    1e3  # times the error allowed at zero: so far apart are copies of a Ritz value, until they converge
)
ALIKE = 0.45  # the least overlap of two vectors of one eigenvalue; those of a triple one mix freely


class LocalProblem:
    """J v = λ M v at one point."""

    def __init__(self, curve: SteadyCurve, x: NDArray) -> None:
        self._curve, self._family, self.linear, self._x = curve, curve.family, curve.linearize(x), x
        self._totals = curve.family.totals_at(x[0])
        self.noise = _ROUND_OFF * fastest_rate(self.linear)
        # The neutral modes of a pattern that can slide are left out, like those of the totals.
        neutral, pull = curve.slides(x).neutral(self.linear, self._totals)
        self._totals, self.noise = np.vstack([self._totals, neutral]), self.noise + pull

    @cached_property
    def pencil(self) -> Eigenproblem | None:
        """The problem in other variables, if a current is too strong or too long for the plain matrices.

        Or that with delays. The eigenvalues of either are searched for at every point, and not followed.
        """
        system = self._family.system(self._x[0])
        if is_harmless(system) and not delays_of(system.form):
            return None
        pencil = pencil_at(system, self._x[1:])
        if pencil.delays and pencil.delays.limit.real > 0:
            warn(SHORT_WAVES_GROW)
        return pencil if pencil.is_needed or pencil.delays else None

    def search(self, count: int, previous: Rightmost | None) -> Rightmost:
        if self.pencil:
            return self.pencil.spectrum(count)
        return rightmost(self.linear, totals=self._totals, count=count, previous=previous)

    def estimates(self, shift: float | None = None) -> tuple[NDArray, NDArray]:
        """Return the credible Ritz pairs of a short block Arnoldi run, up to the spare ones."""
        pencil, is_first = self._reduced, shift is None
        shift = shift or float(np.median(pencil.reaction_rates(self._family.width))) / 2
        shift = max(shift, _LEAST_SHIFT * pencil.typical)
        inverse = pencil.inverse(shift, ROUGH)

        def deflated(vectors: NDArray) -> NDArray:
            return inverse(vectors - pencil.fixed.T @ (pencil.fixed @ vectors))

        noise = np.random.default_rng(0).standard_normal((pencil.size, _BLOCK))
        ritz = next(ritz_pairs(deflated, deflated(noise), _DEPTH, _DEPTH))
        values = shift + 1 / ritz.values
        chosen = np.flatnonzero((ritz.residuals < _ROUGH * np.abs(ritz.values)) & (values.imag >= 0))
        chosen = chosen[np.argsort(-values[chosen].real)][
            : np.count_nonzero(values[chosen].real > 0) + _SPARE
        ]
        if is_first and 0 < (size := np.abs(values[chosen]).max(initial=0)) < shift / 2:
            return self.estimates(size)  # from afar, they were a cluster
        return values[chosen], pencil.outward(inverse.whole(ritz.vectors(chosen)))

    @cached_property
    def _reduced(self) -> ReducedPencil:
        return ReducedPencil(self.linear, self._totals)

    def others(self, spectrum: PointSpectrum) -> NDArray | None:
        """Estimate the rightmost eigenvalues beyond the settled ones, if it is sure that they decay.

        With the known modes deflated, no eigenvalue need converge to clear the right half plane.
        """
        pencil, values = self._reduced, spectrum.values
        known = seeds_of(spectrum)[:, : np.count_nonzero((values.real > 0) & (values.imag >= 0)) + _SHARP]
        scale = max(_CLEARING_SHIFT * abs(values[-1]), _LEAST_SHIFT * pencil.typical)
        found = estimate_abscissa(pencil, _SPARE, scale, pencil.radius, known, ODDS)
        if found is None or not found[1] or (found[0].values.real > -_CLEAR * np.abs(found[0].values)).any():
            return None
        return found[0].values

    def subspace(self, modes: NDArray) -> Subspace:
        """Return the span of some modes, in units that give each field a like share in them."""
        units = self._family.per_unknown(balanced_sizes(self._curve, self._x, modes))
        space = Subspace(self.linear, units, self._totals, leaks=len(self._totals) > len(self._family.totals))
        space.extend(modes)
        return space


class EigenvalueTracker:
    """Gives the spectrum at each point of one curve."""

    def __init__(self, curve: SteadyCurve) -> None:
        self.curve, self._rotations = curve, curve.rotations
        self._last_search: Rightmost | None = None
        self._davidson, self._random = Davidson(), np.random.default_rng(0)
        self._may_deflate = curve.family.size >= _LEAST_DEFLATED and not self._rotations.count
        self._probe = np.zeros(curve.family.size)  # see `_probed`

    def searched(self, point: Point, expected: int) -> PointSpectrum:
        """Return the spectrum from a search that misses no unstable eigenvalue."""
        return self._searched(LocalProblem(self.curve, point.x), point, expected)

    def started(self, point: Point) -> PointSpectrum:
        """Return what `searched` does. If that costs more, refine estimates and rule out the rest."""
        problem = LocalProblem(self.curve, point.x)
        if self._may_deflate and not problem.pencil:
            with suppress(SingularError, LinAlgError):
                values, seeds = problem.estimates()
                if len(values) > _SHARP and (found := self._continued(problem, point, values, seeds, ())):
                    rest = problem.others(found)
                    if (
                        rest is not None
                        and (rest.real < found.values.real[found.unstable] * (1 - _OVERTAKEN)).all()
                    ):
                        return found
        return self._searched(problem, point, 0)

    def _searched(self, linear: LocalProblem, point: Point, expected: int) -> PointSpectrum:
        found = self._last_search = linear.search(expected + _SPARE, self._last_search)
        if found.unstable and found.unstable >= len(found.values) and found.unstable != expected:
            found = linear.search(found.unstable + _SPARE, found)
        upper = (found.values.imag >= 0) | (is_real := np.abs(found.values.imag) < _BEST * linear.noise)
        vectors = found.vectors[:, upper]
        values = with_real_pairs(found.values[upper], vectors, is_real[upper])
        kept = self._counted(point, values, vectors)
        return _spectrum(linear, values[kept], vectors[:, kept])

    def is_complete(self, point: Point, spectrum: PointSpectrum) -> bool:
        """Tell whether a search of the whole right half plane finds nothing that ``spectrum`` lacks."""
        problem, leading = LocalProblem(self.curve, point.x), spectrum.values.real.max(initial=-np.inf)
        limit = leading + _OVERTAKEN * abs(leading) + spectrum.noise
        may_deflate = self._may_deflate and len(spectrum.values) > 1 and not spectrum.is_ranked
        if may_deflate and (others := problem.others(spectrum)) is not None and (others.real <= limit).all():
            return True
        count = 1 + self._rotations.count + _SPARE * bool(self._rotations.count)
        found = self._last_search = problem.search(count, self._last_search)
        rates = found.values.real[self._counted(point, found.values, found.vectors)]
        return np.count_nonzero(rates > spectrum.noise) == spectrum.unstable and not (rates[:1] > limit).any()

    def followed(
        self, point: Point, neighbours: Sequence[PointSpectrum], earlier: Sequence[PointSpectrum] = ()
    ) -> PointSpectrum:
        """Return the spectrum from those of nearby points, or from a search if they do not lead to it.

        The vectors of ``earlier`` points only help to extrapolate.
        """
        problem = LocalProblem(self.curve, point.x)
        values = np.concatenate([known.values[known.values.imag >= 0] for known in neighbours])
        if len(values) > 1 and not any(known.is_ranked for known in neighbours) and not problem.pencil:
            seeds = np.hstack([seeds_of(known) for known in neighbours])
            with suppress(SingularError, LinAlgError):
                if spectrum := self._continued(problem, point, values, seeds, earlier):
                    return spectrum
        return self._searched(problem, point, max(known.unstable for known in neighbours))

    def eigenpair(
        self, point: Point, mode: NDArray, seeds: NDArray, tolerance: Callable[[NDArray], NDArray]
    ) -> tuple[complex, NDArray] | None:
        """Return the eigenpair that continues a mode, with an error that depends on the value."""
        problem = LocalProblem(self.curve, point.x)
        space = problem.subspace(seeds)
        target = unit_columns(space.project(mode))[:, 0]

        width = _UNSETTLED * tolerance(np.zeros(1))[0]

        def tolerances(values: NDArray, mixtures: NDArray) -> NDArray:
            allowed, own = tolerance(values), mixtures[: len(target)]
            best = np.abs(target.conj() @ own).argmax()
            # The vectors of a multiple eigenvalue are any that span its space.
            is_copy = np.abs(values - values[best]) <= allowed[best] + width
            overlap = np.linalg.norm(np.linalg.qr(mixtures[:, is_copy])[0][: len(target)].conj().T @ target)
            return np.where(is_copy & (overlap > ALIKE), allowed, np.nan)

        self._davidson.aim(space, self._davidson.shift, np.inf)
        found = self._davidson.solve(space, space.size, tolerances)
        if found is None or not len(found.values):
            return None
        values, vectors = _without_false_pairs(found, problem.noise)
        if len(values) == 1:
            return complex(values[0]), vectors
        shares = np.linalg.lstsq(vectors / space.units[:, None], mode / space.units[:, None])[0]
        return complex(values[np.abs(shares).argmax()]), vectors @ shares

    def _continued(
        self,
        problem: LocalProblem,
        point: Point,
        old: NDArray,
        seeds: NDArray,
        earlier: Sequence[PointSpectrum],
    ) -> PointSpectrum | None:
        space, shift = problem.subspace(seeds), _shift_for(old)
        self._davidson.aim(space, shift, _LEEWAY * np.abs(old - shift).min())
        known = space.size
        space.extend(np.hstack([*map(seeds_of, earlier), self._probed(space)]))
        extra = self._rotations.count

        def tolerances(values: NDArray, _: NDArray) -> NDArray:
            beyond = np.arange(len(values)) - np.count_nonzero(values.real > 0) - extra
            allowed = np.where(beyond < _SHARP, _SETTLED, _ROUGH) * np.abs(values.real)
            return np.where(beyond < _SPARE, np.maximum(allowed, _BEST * problem.noise), np.nan)

        if (found := self._davidson.solve(space, known, tolerances)) is None:
            return None
        values, vectors = _without_false_pairs(found, problem.noise)
        if np.count_nonzero(values.real <= 0) < _SHARP + extra:
            return None
        leading = unit_columns(space.project(seeds[:, old.real >= min(0, old.real.max())]))
        if (np.linalg.norm(real_span(space.project(vectors)).T @ leading, axis=0) <= _KEPT).any():
            return None
        kept = self._counted(point, values, vectors)
        return _spectrum(problem, values[kept], vectors[:, kept])

    def _probed(self, space: Subspace) -> NDArray:
        """Go on with inverse iteration outside the known modes, so that the next shows itself as it nears."""
        noise = space.units * self._random.standard_normal(len(space.units))
        probe = self._probe + _REFRESHED * noise / np.sqrt(len(noise))
        probe = self._davidson.factors.solve(space.linear.mass @ (probe - space.expand(space.project(probe))))
        probe = probe - space.expand(space.project(probe))
        self._probe = (probe.real + probe.imag) / (np.linalg.norm(probe / space.units) or 1.0)
        return probe[:, None]

    def _counted(self, point: Point, values: NDArray, vectors: NDArray) -> NDArray:
        return ~self._rotations.among(point.x[1:], self.curve.sizes(point.x), values, vectors)


def _spectrum(linear: LocalProblem, values: NDArray, vectors: NDArray) -> PointSpectrum:
    """Add the conjugates, and count."""
    pairs = values.imag > 0
    values, vectors = np.append(values, values[pairs].conj()), np.hstack([vectors, vectors[:, pairs].conj()])
    order = np.argsort(-values.real, kind="stable")
    noise = linear.noise + 1e-13 * float(np.median(np.abs(values))) if len(values) else 0.0
    unstable = int(np.count_nonzero(values.real > noise))
    vectors = (vectors if pairs.any() else vectors.real).T[order].T
    return PointSpectrum(values[order], unstable, noise, vectors, linear.pencil is not None)


def seeds_of(spectrum: PointSpectrum) -> NDArray:
    """Return the vectors without their conjugates."""
    assert spectrum.vectors is not None
    return spectrum.vectors[:, spectrum.values.imag >= 0]


def balanced_sizes(curve: SteadyCurve, x: NDArray, modes: NDArray) -> NDArray:
    """Return a size for each field that gives them all a like share in the modes.

    The sizes of the state would not do: a velocity at rest has none, yet carries half of a wave.
    """
    sizes, factors = filled(curve.sizes(x)), np.ones(curve.family.width)
    squares = np.square(np.abs(modes.T)).reshape(modes.shape[1], -1, len(sizes))
    shares = (curve.family.shares @ squares / sizes**2).T
    for _ in range(3):
        loads = (shares / (factors @ shares + 1e-300)).sum(axis=1)
        factors = 1 / (loads + _ABSENT * loads.max(initial=0) + 1e-300)
        factors /= factors.min()
    return sizes / np.sqrt(np.where(factors > 0.5 / _ABSENT, 1, factors))


def balanced_scales(curve: SteadyCurve, x: NDArray, modes: NDArray) -> NDArray:
    """Return the column that turns modes into vectors whose length is their norm in the `balanced_sizes`."""
    return np.sqrt(curve.family.weights(balanced_sizes(curve, x, modes)))[:, None]


def _without_false_pairs(found: RitzPairs, noise: float) -> tuple[NDArray, NDArray]:
    """Return values and vectors, with a pair whose frequency is only error as a double real eigenvalue."""
    is_false = (found.values.imag > 0) & (found.values.imag <= found.errors + _BEST * noise)
    if not is_false.any():
        return found.values, found.vectors
    twice = np.repeat(np.arange(len(is_false)), 1 + is_false)
    values, vectors = found.values[twice], found.vectors[:, twice]
    values = np.where(np.diff(twice, prepend=-1), values, values.conj())
    vectors[:, values.imag < 0] = vectors[:, values.imag < 0].conj()
    return with_real_pairs(values, vectors, is_false[twice]), vectors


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
    """Aim between the growing modes and the imaginary axis, in a gap of the spectrum.

    With μ the next eigenvalue beyond these, the error of λ falls fastest where |σ − μ| is about |λ − μ|.
    """
    values = values[np.argsort(-values.real)]
    leading = values[: np.count_nonzero(values.real > 0) + _SHARP]
    right, low, high = max(values.real[0], 0.0), leading.imag.min(), leading.imag.max()
    left = min(values.real[-1], 0.0) - 1e-3 * np.abs(values).max()
    if high > right - left:
        return complex(right + 0.4 * max(high - low, right - left), (low + high) / 2)
    ideal = left + np.sqrt(-left * (right - left)) - 0.25 * left + high
    shifts = ideal * np.array([1, 1.3, 0.7, 1.7])
    gaps = np.abs(shifts[:, None] - values).min(axis=1)
    return complex(shifts[np.minimum(gaps, 0.4 * ideal).argmax()])
