"""The curve of a bifurcation on a mesh, with the test functions of its special points (Kuznetsov 2004)."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from femtaxis.discretize.rotations import Rotations
from femtaxis.discretize.translations import Slides
from femtaxis.domains.domain import Domain
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import fastest_rate
from femtaxis.solvers.nonlinear.arclength import Point
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled
from femtaxis.stability.operator import check_well_posed
from femtaxis.support.errors import FemtaxisError

from ..crossings import partners
from ..eigenvalues import EigenvalueTracker, LocalProblem
from ..normal_form import NormalForm
from ..records import Event, PointSpectrum, Sample
from ..resolution import Resolution
from ..steady_curve import SteadyCurve
from .augmented import DIFFERENCE, Iterate, Metric
from .currents import CarriedMode, carried_mode, is_skew, substituted
from .locus import MOST_ITERATIONS, Locus, progress_of
from .plane import Plane
from .records import FREQUENCY, HEAD, Borders, CriticalPoint, CurveProblem, CurveSample, Obstacle

_FRESH, _FAST = 1e-4, 1e-2  # after a Newton step so short, and so much shorter, the derivatives still serve
_KEPT = 0.85  # the least cosine between the modes of neighbouring points; with less it is another mode
_OWN = 0.7  # the least share of an eigenvector that the own modes span, if it is one of them
_CRITICAL = 1e-3  # of the eigenvalues at hand: the own one is nearer to iω, even beside a Jordan block
_MOST_COPIES = 6  # eigenvalues that a first search makes room for: a triple Hopf point has so many
_LEAST_ERROR, _MOST_ERROR = 1e-7, 1e-2  # of a wavenumber: that of the solvers, and what distinct modes exceed
_UNRESOLVED = 0.3  # a mode with a larger error in its wavenumber is the mesh's own
_SPLITTING = 3  # the mesh parts the copies of a mode by up to so many times its error
# A mesh's asymmetry, as a share of the pattern: so many times its error, within these limits.
_ASYMMETRY, _ASYMMETRIES = 10, (1e-4, 2e-2)
_NOISE = 1e-6, 1e-9  # in a cubic coefficient: of the frequency, and of the fastest rate
_OFF_CURVE, _ABSENT = 1e-2, 1e-8  # a relative shift of the parameters; a coupling that is round-off there


class MeshedLocus(Locus):
    def __init__(self, problem: CurveProblem, domain: Domain | None = None) -> None:
        super().__init__(problem)
        domain = problem.domain if domain is None else domain
        assert domain is not None
        self.plane = Plane(problem, domain)
        self._family = self.plane.family
        self._tracker: EigenvalueTracker | None = None
        self._last_carried: tuple[NDArray | None, CarriedMode | None] = None, None

    @cached_property
    def rotations(self) -> Rotations:
        return Rotations(self.plane.shapes)

    def sizes(self, x: NDArray) -> NDArray:
        return filled(np.maximum(self.problem.least_sizes, field_maxima(x[HEAD:], self._family.width)))

    def weights(self, x: NDArray) -> NDArray:
        return np.append(self.problem.head_weights(x), self._family.weights(self.sizes(x)))

    def metric(self, x: NDArray) -> Metric:
        return Metric(self.plane, x, self.sizes(x))

    def newton(self, guess: NDArray, normal: NDArray) -> CriticalPoint | None:
        assert self.anchor.modes
        x, weights, metric, previous = guess.copy(), self.weights(guess), self.metric(guess), math.inf
        right, left, neutral = self.anchor.modes
        near = Borders(metric.orthonormal(right), metric.orthonormal(left, is_left=True), neutral)
        still_serve, carried = False, self._carried()
        for number in range(MOST_ITERATIONS):
            iterate = Iterate(self.problem, self.plane, x, near, metric, carried)
            if not still_serve:
                reduced = iterate.reduced()
            step, tangent = iterate.step(reduced, normal, normal @ (guess - x))
            length = math.sqrt(weights @ step**2)
            if (is_done := progress_of(length, previous)) is not None:
                break
            still_serve = number > 0 and length < min(_FRESH, _FAST * previous) and right.shape[1] == 1
            x, previous = x + step, length
        likeness = iterate.carried.likeness if iterate.carried else 1.0
        if not (carried and iterate.carried and carried.fields == iterate.carried.fields):
            likeness = 1 / self._norm(metric, iterate.mode)
        if not is_done or likeness < _KEPT:
            return None
        x, (imperfection, gaps) = x + step, iterate.shares(reduced)
        tangent /= math.sqrt(self.weights(x) @ tangent**2)
        return CriticalPoint(x, tangent, self._without_parted(x, iterate.modes(), gaps), imperfection)

    def examined(self, point: CriticalPoint, near: CurveSample | None) -> CurveSample:
        assert point.modes
        x, sizes, mode = point.x, self.sizes(point.x), point.modes.right[:, 0]
        resolution = Resolution(self.plane.member(x))
        others = self.others(point, near.spectrum.unstable if near else 0)
        is_steep = resolution.is_too_steep(x[HEAD:], sizes, 0.0) or (
            substituted(self.plane.system(x), x[HEAD:]) is None
            and resolution.is_mode_too_steep(mode / mode[np.abs(mode).argmax()], sizes, 0.0)
        )
        return CurveSample(point, others, is_steep, self._tests(point), self.wavenumber(x, mode)[1])

    def spectrum(self, x: NDArray, expected: int) -> PointSpectrum:
        """Return all modes that grow and a few more, but for those that only turn the pattern."""
        curve = self._steady_curve(x)
        self._tracker = self._tracker or EigenvalueTracker(curve)
        self._tracker.curve = curve
        return self._tracker.searched(_on_branch(x), expected)

    def modes_like(self, x: NDArray, mode: NDArray) -> Borders:
        """Return first borders at a bifurcation: its mode, the copies of that, and the neutral modes."""
        metric, found = self.metric(x), self.spectrum(x, _MOST_COPIES)
        assert found.vectors is not None
        vectors = found.vectors if x[FREQUENCY] else found.vectors.real
        own = self._spanned(x, found, metric.orthonormal(mode[:, None]))[:1]
        copies = [k for k in range(len(found.values)) if len(own) and self.are_alike(x, found, own[0], k)]
        right = metric.orthonormal(vectors[:, copies] if len(copies) > 1 else mode[:, None])
        right = right @ np.linalg.qr(metric.dual(right).T @ mode[:, None], mode="complete")[0]
        neutral = Slides(self.plane.system(x), x[HEAD:]).modes(x[None, HEAD:])[:, 0].T
        if self.rotations.count:
            every = LocalProblem(self._steady_curve(x), _on_branch(x).x).search(
                len(found.values) + self.rotations.count, None
            )
            neutral = self.rotations.spanned(x[HEAD:], self.sizes(x), every.values, every.vectors)
        return Borders(right, right.conj() / metric.units[:, None] ** 2, neutral)

    def others(self, point: CriticalPoint, unstable: int) -> PointSpectrum:
        """Return the `spectrum` without the curve's own modes."""
        assert point.modes
        x, own = point.x, point.modes.right
        if self.rotations.count and not x[FREQUENCY]:  # the mesh may mix them with those that turn a pattern
            own = self.metric(x).orthonormal(np.hstack([own, point.modes.neutral]))
        found = self.spectrum(x, unstable + own.shape[1] * (1 + bool(x[FREQUENCY])))
        assert found.vectors is not None
        kept = np.ones(len(found.values), dtype=bool)
        if not len(places := self._spanned(x, found, own)[: own.shape[1]]):
            raise FemtaxisError("The critical mode is not among the leading eigenvalues there.")
        if (
            abs(found.values[places[0]] - 1j * x[FREQUENCY])
            > _CRITICAL * np.abs(found.values).max() + found.noise
        ):
            raise FemtaxisError("The mode ceases to be critical: a current may make it travel.")
        for place in places:
            kept[place] = False
            if found.values[place].imag:
                kept[
                    np.where(kept, np.abs(found.values - found.values[place].conjugate()), np.inf).argmin()
                ] = False
        values = found.values[kept]
        unstable = int(np.count_nonzero(values.real > found.noise))
        return replace(found, values=values, vectors=found.vectors[:, kept], unstable=unstable)

    def partners(self, first: CurveSample, second: CurveSample) -> dict[int, int]:
        if not (len(first.spectrum.values) and len(second.spectrum.values)):
            return {}
        samples = (Sample(_on_branch(each.point.x), each.spectrum) for each in (first, second))
        return partners(self._steady_curve(first.point.x), *samples)

    def obstacle(self, x: NDArray) -> Obstacle | None:
        member = self.plane.member(x)
        if field := member.field_outside(x[HEAD:], 0.0, self.problem.least_sizes):
            return Obstacle(
                "bound", f"The field {field} passes its bound. If it only overshoots, refine the mesh."
            )
        if slides := Slides(system := member.base, y := x[HEAD:]):
            velocity = slides.velocity(system.rate(0.0, y), system.linearize(0.0, y))
            if velocity is not None:
                return Obstacle("no convergence", "Beyond, the pattern travels and is not steady.")
        try:
            if not member.model.forms:
                check_well_posed(member.base, member.state(x[HEAD:], 0.0))
        except FemtaxisError:
            return Obstacle("bound", "Beyond, the model diffuses backward and is ill-posed.")
        return None

    def state(self, x: NDArray) -> Any:
        return self.plane.member(x).state(x[HEAD:], 0.0)

    def wavenumber(self, x: NDArray, mode: NDArray) -> tuple[float, float]:
        """Return the μ of a mode, and the relative error that the mesh gives it."""
        mu, error = Resolution(self.plane.member(x)).wavenumber(mode, self.sizes(x), 0.0)
        return mu, float(np.clip(error, _LEAST_ERROR, _MOST_ERROR))

    def are_alike(self, x: NDArray, spectrum: PointSpectrum, first: int, second: int) -> bool:
        """Tell whether two modes have one wavenumber and one eigenvalue, to within the error of the mesh."""
        assert spectrum.vectors is not None
        (mu, error), (other, _) = (self.wavenumber(x, spectrum.vectors[:, k]) for k in (first, second))
        gap, scale = abs(spectrum.values[first] - spectrum.values[second]), np.abs(spectrum.values).max()
        is_near = abs(mu - other) <= error * mu and gap <= _SPLITTING * error * scale
        return bool(is_near or gap <= _LEAST_ERROR * scale) and not spectrum.is_ranked

    def are_copies(self, sample: CurveSample, first: int, second: int) -> bool:
        return self.are_alike(sample.point.x, sample.spectrum, first, second)

    def is_resolved(self, sample: CurveSample, mode: int) -> bool:
        assert sample.spectrum.vectors is not None
        x, vector = sample.point.x, sample.spectrum.vectors[:, mode]
        resolution, sizes = Resolution(self.plane.member(x)), self.sizes(x)
        if sample.spectrum.is_ranked:  # the mode was found in other variables, in which it is smooth
            return True
        is_steep = resolution.is_mode_too_steep(vector, sizes, 0.0)
        return not is_steep and resolution.wavenumber(vector, sizes, 0.0)[1] < _UNRESOLVED

    def is_one_way(self, sample: CurveSample) -> bool:
        assert sample.point.modes
        x, width, sizes = sample.point.x.copy(), self._family.width, self.sizes(sample.point.x)
        x[:FREQUENCY] += _OFF_CURVE * self.problem.magnitudes(x) * (math.e / 3, 1)
        jacobian, units = self.plane.system(x).linearize(0.0, x[HEAD:]).jacobian, self.metric(x).units
        probe = units * np.random.default_rng(0).uniform(1, 2, len(units))
        acts = np.array(
            [
                field_maxima(jacobian @ (probe * (np.arange(len(probe)) % width == k)), width)
                for k in range(width)
            ]
        )
        labels = connected_components(acts > _ABSENT * acts.max(axis=0), connection="strong")[1]
        right, left = (field_maxima(modes[:, 0], width) for modes in sample.point.modes[:2])
        return bool(labels[(right / sizes).argmax()] != labels[(left * sizes).argmax()])

    def is_perfect(self, sample: CurveSample, start: CurveSample) -> bool:
        """A mesh can break only the symmetry of a pattern, and only in the fields that feel the mode."""
        if (imperfection := sample.point.imperfection) <= max(
            _LEAST_ERROR, _SPLITTING * start.point.imperfection
        ):
            return True
        assert sample.point.modes
        x, width, sizes = sample.point.x, self._family.width, self.sizes(sample.point.x)
        values, feeling = (
            x[HEAD:].reshape(-1, width),
            field_maxima(sample.point.modes.left[:, 0], width) * sizes,
        )
        amplitude = (values.std(axis=0) / sizes) @ feeling / feeling.sum()
        error = max(sample.mesh_error, self.wavenumber(x, (values - values.mean(axis=0)).ravel())[1])
        return bool(imperfection <= amplitude * np.clip(_ASYMMETRY * error, *_ASYMMETRIES))

    def is_degenerate(self, x: NDArray) -> bool:
        return self.plane.system(x).totals.shape[0] > len(self.plane.totals(x))

    def _carried(self) -> CarriedMode | None:
        """Return the anchor's mode in the variables for a strong current, if there is one."""
        x = self.anchor.x
        if self._last_carried[0] is not x:
            pencil = substituted(self.plane.system(x), x[HEAD:])
            self._last_carried = x, carried_mode(pencil, 1j * x[FREQUENCY], None) if pencil else None
        return self._last_carried[1]

    def _without_parted(self, x: NDArray, modes: Borders, gaps: NDArray) -> Borders:
        """The second parameter may part the copies of a mode. Then only the first to grow is followed."""
        if len(gaps) == 1:
            return modes
        mu, errors = np.transpose([self.wavenumber(x, mode) for mode in modes.right.T])
        allowed, extent = _SPLITTING * errors[0], np.ptp(self.plane.system(x).domain.points)
        kept = (gaps <= allowed) & (np.abs(mu - mu[0]) <= allowed * max(mu[0], 1 / extent**2))
        return Borders(modes.right[:, kept], modes.left[:, kept], modes.neutral)

    def _spanned(self, x: NDArray, spectrum: PointSpectrum, modes: NDArray) -> NDArray:
        """Return the places of the eigenvectors that lie among some modes, from the nearest to iω on."""
        assert spectrum.vectors is not None
        metric = self.metric(x)
        lengths = np.array([self._norm(metric, vector) for vector in spectrum.vectors.T])
        shares = np.linalg.norm(metric.dual(modes).T @ spectrum.vectors, axis=0) / lengths
        gaps = np.abs(spectrum.values - 1j * x[FREQUENCY])
        is_own = (shares > _OWN) | spectrum.is_ranked
        if not is_own.any():  # beside a Jordan block, eigenvectors are much less sure than eigenvalues
            is_own = gaps < _MOST_ERROR * gaps.max()
        places = np.flatnonzero(is_own & (spectrum.values.imag >= 0))
        return places[np.argsort(gaps[places])]

    def _steady_curve(self, x: NDArray) -> SteadyCurve:
        curve = SteadyCurve(self.plane.member(x), self.problem.least_sizes, _on_branch(x).x)
        curve.rotations = self.rotations
        return curve

    def _tests(self, point: CriticalPoint) -> dict[str, float]:
        """A cusp has uᵀ B(q, q) = 0, a Bogdanov–Takens point uᵀ M q = 0, and a Bautin point Re c = 0."""
        assert point.modes
        x, system, (right, left, _) = point.x, self.plane.system(point.x), point.modes
        if is_skew(substituted(system, x[HEAD:])):
            return {}
        if self.problem.kind == "hopf":
            event = Event("hopf", _on_branch(x), abs(x[FREQUENCY]), right.shape[1], right)
            try:
                cubic = max(
                    np.real(NormalForm(self.plane.member(x), event, self.sizes(x)).cubics()), default=0.0
                )
            except SingularError:
                return {}
            noise = np.dot(_NOISE, (event.frequency, fastest_rate(system.linearize(0.0, x[HEAD:]))))
            return {"bautin": float(cubic)} if abs(cubic) > noise else {}
        mode, adjoint, measure = right[:, 0], left[:, 0], system.domain.measure
        tests = {"bogdanov-takens": float(adjoint @ (system.mass.tocsr() @ mode)) / measure}
        if self.problem.kind == "fold":
            ahead, behind = (
                system.linearize(0.0, x[HEAD:] + step * mode) for step in (DIFFERENCE, -DIFFERENCE)
            )
            tests["cusp"] = float(adjoint @ (ahead.jacobian @ mode - behind.jacobian @ mode)) / measure
        return tests

    @staticmethod
    def _norm(metric: Metric, mode: NDArray) -> float:
        return math.sqrt(abs(metric.dual(mode[:, None])[:, 0] @ mode))


def _on_branch(x: NDArray) -> Point:
    """Return a point of the family of one member, whose parameter means nothing."""
    return Point(x[FREQUENCY:], np.eye(1, len(x) - FREQUENCY)[0])
