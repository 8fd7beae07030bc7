"""The curve of periodic orbits, by harmonic balance: ω M dy/dτ = F(y, p) for a Fourier series in τ = ωt.

x = (p, log ω, y₀, a₁, b₁, a₂, b₂, ...) stands for y = y₀ + Σ a_k cos kτ + b_k sin kτ. Newton's equations are
solved by GMRES. The mean Jacobian leaves the harmonics uncoupled, so it preconditions them with one sparse LU
each, and nothing of the size of the whole orbit is ever factored.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from femtaxis.discretize.translations import Slides
from femtaxis.equations.model import limits_of
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.solvers.nonlinear.arclength import Point, aligned, with_unit_tangent
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import TooLargeError, memory_limit

from .family import BranchFamily

_TOLERANCE = 1e-7  # of an orbit, in the norm of the curve: well below the truncation of its series
_TAIL = 1e-4  # the last two harmonics' share of the oscillation
_TROUGH_TAIL = 1e-3  # and of a population at its lowest, from which it must recover at the right time
_NEGLIGIBLE = 1e-11  # harmonics so small are round-off
_MOST_HARMONICS = 100  # for each round of an orbit. One that needs more is all but homoclinic.
_KRYLOV_VECTORS, _RESTARTS = 150, 4  # GMRES needs many where J varies much over the period
_STEP_ACCURACY, _TANGENT_ACCURACY = 1e-4, 1e-5  # of GMRES. Newton's method mends a step, but not a tangent.
_MOST_ITERATIONS, _MOST_GROWTH = (
    10,
    1.5,
)  # of Newton's method and its steps; beyond, a shorter step is cheaper
_OVERRATED = 3  # so much of the accuracy may be lost without harm
_COLLAPSED = 0.2  # of the guess's amplitude: a smaller solution has fallen onto the steady state
_DAMPING = 0.01  # of ω. It keeps the preconditioner regular at a Hopf point, and keeps the conserved totals.


def period_of(x: NDArray) -> float:
    return 2 * math.pi / math.exp(x[1])


def series_of(family: BranchFamily, x: NDArray) -> NDArray:
    """Return the rows y₀, a₁, b₁, ..."""
    return x[2:].reshape(-1, family.size)


def waves(harmonics: int, phases: NDArray) -> NDArray:
    """Return the matrix that takes the rows y₀, a₁, b₁, ... to y at these phases."""
    angles = np.outer(phases, np.arange(1, harmonics + 1))
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(phases), -1)
    return np.column_stack([np.ones(len(phases)), pairs])


def even_phases(count: int) -> NDArray:
    return 2 * np.pi * np.arange(count) / count


def derivative(series: NDArray) -> NDArray:
    """Return the rows of dy/dτ."""
    orders, result = np.arange(1, len(series) // 2 + 1)[:, None], np.zeros_like(series)
    result[1::2], result[2::2] = orders * series[2::2], -orders * series[1::2]
    return result


def doubled(family: BranchFamily, x: NDArray) -> NDArray:
    """Return the same orbit, gone round twice."""
    series = series_of(family, x)
    twice = np.zeros((2 * len(series) - 1, family.size))
    twice[0], twice[3::4], twice[4::4] = series[0], series[1::2], series[2::2]
    return np.concatenate([[x[0], x[1] - math.log(2)], twice.ravel()])


class OrbitCurve:
    """``least_sizes`` keep the norm from dwelling on a field that dies out.

    ``through`` is a state (p, y), whose mean densities are kept where a deformation would change them.
    """

    def __init__(self, family: BranchFamily, least_sizes: NDArray, through: NDArray | None = None) -> None:
        self.levels: NDArray | None = None
        if through is not None and family.is_deforming and len(family.totals):
            self.levels = family.totals_at(through[0]) @ through[1:]
        self.family, self.least_sizes = family, least_sizes
        self.is_too_sharp = False  # whether the last failure was for want of harmonics
        bytes_each = 16 * family.size * _KRYLOV_VECTORS + 1000 * family.mass.nnz
        self._most_harmonics = 0.5 * memory_limit() / bytes_each

    def series(self, x: NDArray) -> NDArray:
        return series_of(self.family, x)

    def snapshots(self, x: NDArray, phases: NDArray | None = None) -> NDArray:
        series = self.series(x)
        return waves(len(series) // 2, even_phases(2 * len(series)) if phases is None else phases) @ series

    def sizes(self, x: NDArray) -> NDArray:
        return np.maximum(self.least_sizes, field_maxima(x[2:], self.family.width))

    def weights(self, x: NDArray) -> NDArray:
        mean = self.family.weights(self.sizes(x))
        return np.concatenate(
            [[self.family.span**-2, 0.25], mean, np.tile(mean / 2, len(self.series(x)) - 1)]
        )

    def slides(self, x: NDArray) -> Slides:
        """Return those of a standing wave, which can be shifted in space as well as in time."""
        return Slides(self.family.system(x[0]), self.series(x), derivative(self.series(x)))

    def amplitude(self, x: NDArray) -> float:
        return math.sqrt(self.powers(x).sum())

    def powers(self, x: NDArray) -> NDArray:
        """Return the mean square of each harmonic, from the first on."""
        start = 2 + self.family.size
        return (self.weights(x)[start:] * x[start:] ** 2).reshape(-1, 2 * self.family.size).sum(axis=1)

    def odd_amplitude(self, x: NDArray) -> float:
        """Return the distance from a steady state or from an orbit of half the period."""
        return math.sqrt(self.powers(x)[::2].sum())

    def rounds(self, x: NDArray) -> int:
        """Return how often the orbit nearly repeats itself within its period: its strongest harmonic."""
        return int(self.powers(x).argmax()) + 1

    def correct(self, guess: NDArray, normal: NDArray) -> Point | None:
        """Solve, and add harmonics until the last ones are negligible."""
        guess, normal = aligned(guess, normal)
        self.is_too_sharp = False
        try:
            while (solved := self._newton(guess, normal)) is not None:
                x, linear = solved
                series = self.series(x)
                if self._is_resolved(x):
                    right = np.zeros(len(x))
                    right[0] = 1
                    return with_unit_tangent(self, x, linear(right, _TANGENT_ACCURACY))
                more = 2 * self.rounds(x) + len(series) // 6
                if len(series) // 2 + more > min(_MOST_HARMONICS * self.rounds(x), self._most_harmonics):
                    self.is_too_sharp = True
                    break
                guess, normal = aligned(np.pad(x, (0, 2 * more * self.family.size)), normal)
        except TooLargeError:
            raise
        except (SingularError, FemtaxisError):  # the latter for a parameter beyond what the model allows
            pass
        return None

    def _is_resolved(self, x: NDArray) -> bool:
        """Tell whether the last harmonics are small, also against a population at its lowest."""
        family, units = self.family, filled(self.sizes(x))
        sizes, levels = (
            np.abs(rows).reshape(len(rows), -1, family.width).max(axis=1) / units
            for rows in (self.series(x), self.snapshots(x))
        )
        densities = np.array(limits_of(family.system(x[0]).model, family.base.form.dim))[:, 0] == 0
        allowed = np.minimum(
            _TAIL * sizes[1:].max(), np.where(densities, _TROUGH_TAIL * levels.min(axis=0), np.inf)
        )
        # Of an orbit that goes round m times only every m-th harmonic need be large, and its errors have m
        # rounds in which to grow.
        rounds = self.rounds(x)
        return bool((sizes[-4 * rounds :].max(axis=0) <= allowed / rounds**2 + _NEGLIGIBLE).all())

    def _newton(
        self, guess: NDArray, normal: NDArray
    ) -> tuple[NDArray, Callable[[NDArray, float], NDArray]] | None:
        weights, x, previous = self.weights(guess), guess.copy(), math.inf
        # The phase is fixed by moving at right angles to a shift in time.
        rows = np.array([normal, weights * np.append([0, 0], derivative(self.series(guess)))])
        balance = _Balance(self, guess, rows)
        for _ in range(_MOST_ITERATIONS):
            linear = balance.newton_solver(x)
            step = linear(np.append(rows @ (guess - x), -balance.residual(x)), _STEP_ACCURACY)
            length = math.sqrt(weights @ step**2)
            if not length < min(1.0, _MOST_GROWTH * previous):
                return None
            x, previous = x + step, length
            # The next step would be shorter by the accuracy of this solve, or by the square law.
            if length * max(10 * _STEP_ACCURACY, length / (self.amplitude(x) + 1e-300)) < 0.1 * _TOLERANCE:
                if balance.travels(x):
                    return None
                return (x, linear) if self.amplitude(x) > _COLLAPSED * self.amplitude(guess) else None
        return None


class _Balance:
    """The equations for a fixed number of harmonics, below two ``rows`` of linear conditions on x.

    For each way in which the orbit can slide, a step has one more condition, and a speed as one more unknown.
    """

    def __init__(self, curve: OrbitCurve, guess: NDArray, rows: NDArray) -> None:
        self._curve, self._family, self._rows = curve, curve.family, rows
        harmonics = len(curve.series(guess)) // 2
        # With 3K + 1 samples, products of two fields have no aliases.
        self._synthesis = waves(harmonics, even_phases(3 * harmonics + 1))
        self._analysis = self._synthesis.T / np.square(self._synthesis).sum(axis=0)[:, None]
        self._scales = np.sqrt(curve.weights(guess))
        self._factors: list[Any] = []
        self._slides = slides = curve.slides(guess)
        self._speeds = np.full(len(slides), 2)  # their places in a step
        if slides:
            phases = np.pad(slides.rows, ((0, 0), (2, 0)))
            self._rows = np.insert(np.vstack([rows, phases]), self._speeds, 0, axis=1)
            inertia = np.linalg.norm(self._inertia(guess, curve.series(guess)))
            self._scales = np.insert(self._scales, 2, np.linalg.norm(slides.columns, axis=0) / inertia)

    def travels(self, x: NDArray) -> bool:
        """Tell whether a solution repeats itself only in a moving frame."""
        if not self._slides:
            return False
        linear = self._family.linearize(self._curve.series(x)[0], x[0])
        return self._slides.velocity(self.residual(x), linear) is not None

    def residual(self, x: NDArray) -> NDArray:
        series = self._curve.series(x)
        rates = [self._family.rate(y, x[0]) for y in self._synthesis @ series]
        balance = self._analysis @ np.array(rates) - self._inertia(x, series)
        if (levels := self._curve.levels) is not None:
            balance[0] -= self._relaxation(x) @ (self._family.totals_at(x[0]) @ series[0] - levels)
        return balance.ravel()

    def newton_solver(self, x: NDArray) -> Callable[[NDArray, float], NDArray]:
        """Return the solver of Newton's equations at x, for a right-hand side and a relative tolerance."""
        family, rows, scales, series = self._family, self._rows, self._scales, self._curve.series(x)
        samples = self._synthesis @ series
        linears = [family.linearize(y, x[0]) for y in samples]
        jacobians = [linear.jacobian for linear in linears]
        if not self._factors:
            self._factor(linears, x)
        slopes = self._analysis @ np.array([linear.parameter_derivative for linear in linears])
        slopes -= math.exp(x[1]) * family.mass_slope(derivative(series).T, x[0]).T
        totals, relaxation = (
            family.totals_at(x[0]),
            None if self._curve.levels is None else self._relaxation(x),
        )
        if relaxation is not None:
            slopes[0] -= relaxation @ family.totals_slope(series[0], x[0])
        mass = math.exp(x[1]) * linears[0].mass
        columns = np.column_stack([slopes.ravel(), -self._inertia(x, series).ravel(), self._slides.columns])
        count = columns.shape[1]
        images = np.column_stack([self._uncoupled(column) for column in columns.T])
        # A parameter may act on the oscillation only by moving the mean, as a constant supply does.
        moved = images[: family.size, 0].copy()
        response = self._analysis @ np.array([jacobian @ moved for jacobian in jacobians])
        images[family.size :, 0] = self._uncoupled((slopes - response).ravel())[family.size :]
        complement = rows[:, :count] - rows[:, count:] @ images
        if not np.isfinite(complement).all() or np.linalg.det(complement) == 0:
            raise SingularError

        def preconditioned(right: NDArray) -> NDArray:
            fields = self._uncoupled(right[count:])
            head = np.linalg.solve(complement, right[:count] - rows[:, count:] @ fields)
            return scales * np.append(head, fields - images @ head)

        def product(scaled: NDArray) -> NDArray:
            step = scaled / scales
            change = step[count:].reshape(series.shape)
            rates = np.array([j @ v for j, v in zip(jacobians, self._synthesis @ change, strict=True)])
            balance = (self._analysis @ rates - (mass @ derivative(change).T).T).ravel() + columns @ step[
                :count
            ]
            if relaxation is not None:
                balance[: family.size] -= relaxation @ (totals @ change[0])
            return preconditioned(np.append(rows @ step, balance))

        def solve(right: NDArray, tolerance: float) -> NDArray:
            if not np.isfinite(right := preconditioned(np.insert(right, self._speeds, 0))).all():
                raise SingularError
            operator = LinearOperator((len(right), len(right)), product, dtype=float)
            scaled, size = None, np.linalg.norm(right)
            while True:
                allowed = max(tolerance * size, 1e-12)
                scaled, failed = gmres(
                    operator, right, scaled, rtol=0, atol=allowed, restart=_KRYLOV_VECTORS, maxiter=_RESTARTS
                )
                if failed:
                    raise SingularError
                # Beside a doubling the mean Jacobian overrates the solution, and so the error allowed.
                before, size = size, np.linalg.norm(scaled)
                if not _OVERRATED * size < before:
                    return np.delete(scaled / scales, slice(2, count))

        return solve

    def _inertia(self, x: NDArray, series: NDArray) -> NDArray:
        return math.exp(x[1]) * (self._family.mass_at(x[0]) @ derivative(series).T).T

    def _relaxation(self, x: NDArray) -> NDArray:
        """Return columns that draw the mean to its totals, at the rate that the preconditioner assumes.

        F changes no total, so the balance holds only where this term vanishes.
        """
        totals = self._family.totals_at(x[0])
        return _DAMPING * math.exp(x[1]) * (self._family.mass_at(x[0]) @ np.linalg.pinv(totals))

    def _factor(self, linears: list[Linearization], x: NDArray) -> None:
        """Leave an applied part of J to GMRES, unless it is needed to keep a total in the mean."""
        count, mass = len(linears), linears[0].mass
        mean = whole = Linearization(sum(each.sparse_part for each in linears) / count, mass)
        if len(self._family.totals) and (
            parts := [each.applied_part for each in linears if each.applied_part]
        ):
            applied = LinearOperator(
                mass.shape, lambda v: sum(part @ v for part in parts) / count, dtype=float
            )
            whole = Linearization(mean.sparse_part, mass, applied)
        units, frequency = self._family.per_unknown(self._curve.sizes(x)), math.exp(x[1])
        self._factors = [
            (mean if k else whole).factor(frequency * (_DAMPING + 1j * k), units)
            for k in range(len(self._analysis) // 2 + 1)
        ]

    def _uncoupled(self, right: NDArray) -> NDArray:
        series = right.reshape(len(self._analysis), -1)
        result = np.empty_like(series)
        result[0] = self._factors[0].solve(series[0])
        for k, factors in enumerate(self._factors[1:], 1):
            wave = factors.solve(series[2 * k - 1] - 1j * series[2 * k])
            result[2 * k - 1], result[2 * k] = wave.real, -wave.imag
        return result.ravel()
