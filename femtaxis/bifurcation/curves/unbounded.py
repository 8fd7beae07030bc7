"""Curves on an unbounded habitat, where every μ ≥ 0 is a mode and the state is constant.

A wave is critical where d = Π (λ_i(μ) − iω) = 0, and is the first to be so where Re ∂λ/∂μ = 0 as well. The
uniform mode obeys the kinetics alone, so its curves are those of a mesh of one short cell.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from femtaxis.domains.domain import Domain
from femtaxis.domains.shapes import interval
from femtaxis.equations.dispersion import DispersionRelation, round_off
from femtaxis.equations.model import Model, numbers_of
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.nonlinear.stationary import filled
from femtaxis.stability.base_state import evolving_form
from femtaxis.stability.delayed_modes import modal_coefficients
from femtaxis.support.errors import FemtaxisError

from ..records import PointSpectrum
from .locus import MOST_ITERATIONS, Locus, progress_of
from .meshed import MeshedLocus
from .records import FIRST, FREQUENCY, HEAD, SECOND, CriticalPoint, CurveProblem, CurveSample, Obstacle

MU = HEAD  #: the place of μ in the x of a wave; the fields follow it
_IN_MU, _IN_OTHERS = 1e-4, 1e-5  # relative steps of the differences
_LEAST_MU = 0.3  # of its first value: no smaller a μ is measured against
_SAME_PEAK, _NEAR_PEAK = 1e-2, 1.0  # distances between modes, in log μ and in relative frequency
_SHORT = 1e2  # the μ of the short cell, over the largest at which diffusion balances reaction
_KEPT_RELATIONS = 8  # a point and its neighbours in the differences


class ConstantStates:
    """The constant state and its dispersion relation at each x, whose last entries are a guess of it."""

    def __init__(self, model: Model, parameters: tuple[str, str], start: NDArray, values: NDArray) -> None:
        self.coefficients, self._given = modal_coefficients(evolving_form(model, None)), numbers_of(model)
        self._symbols = dict(zip((FIRST, SECOND), map(sympy.Symbol, parameters), strict=True))
        self._masses = self.coefficients.totals(self.numbers(start), values) @ values
        drift = self.coefficients.relation(self.numbers(start), values, self.totals(start, values)).drift
        self._has_drift = drift is not None and bool(drift.any())

    def numbers(self, x: NDArray) -> dict[sympy.Symbol, float]:
        return self._given | {symbol: float(x[place]) for place, symbol in self._symbols.items()}

    def totals(self, x: NDArray, values: NDArray) -> NDArray:
        return self.coefficients.totals(self.numbers(x), values)

    def is_degenerate(self, x: NDArray, values: NDArray) -> bool:
        return len(self.totals(x, values)) != len(self._masses)

    def solved(self, x: NDArray, guess: NDArray) -> NDArray:
        totals = self.totals(x, guess)
        if len(totals) != len(self._masses):
            raise FemtaxisError("The number of conserved totals changes there.")
        values = self.coefficients.root(self.numbers(x), guess, totals, self._masses)
        if values is None:
            raise SingularError
        return values

    def relation(self, x: NDArray, values: NDArray) -> DispersionRelation:
        relation = self.coefficients.relation(self.numbers(x), values, self.totals(x, values))
        if relation.drift is not None and not self._has_drift and relation.drift.any():
            raise FemtaxisError("A current makes the modes travel. Start from a threshold that has one.")
        return relation


class WaveLocus(Locus):
    """x is (second parameter, first parameter, ω, μ, fields)."""

    is_strict = False  # a peak may rise out of the flank of another

    def __init__(self, problem: CurveProblem) -> None:
        super().__init__(problem)
        self._states = ConstantStates(
            problem.model, problem.parameters, problem.start, problem.start[MU + 1 :]
        )
        # In a current the eigenvalues are not in pairs, and the critical one may be −iω.
        relation = self._states.relation(problem.start, problem.start[MU + 1 :])
        self._is_mirrored = relation.eigenvalues(problem.start[MU])[0].imag < 0
        self._unknowns = [
            SECOND,
            FIRST,
            *[FREQUENCY] * (problem.kind == "hopf"),
            *[MU] * (problem.wave == "peak"),
        ]

    def weights(self, x: NDArray) -> NDArray:
        sizes = filled(np.maximum(self.problem.least_sizes, np.abs(x[MU + 1 :])))
        return np.concatenate(
            [self.problem.head_weights(x), [(3 * self._size_of_mu(x)) ** -2], sizes**-2 / len(sizes)]
        )

    def newton(self, guess: NDArray, normal: NDArray) -> CriticalPoint | None:
        x, weights, previous = guess.copy(), self.weights(guess), math.inf
        for _ in range(MOST_ITERATIONS):
            x[MU + 1 :] = self._states.solved(x, x[MU + 1 :])
            defects, directions, slopes = self._linearized(x)
            matrix = np.vstack([slopes, directions @ normal])
            rights = np.array([[*-defects, normal @ (guess - x)], [*0 * defects, 1]]).T
            rows = np.abs(matrix).max(axis=1, keepdims=True)
            step, tangent = np.linalg.solve(matrix / rows, rights / rows).T @ directions
            x, length = x + step, math.sqrt(weights @ step**2)
            if (is_done := progress_of(length, previous)) is not None:
                break
            previous = length
        return CriticalPoint(x, tangent / math.sqrt(self.weights(x) @ tangent**2)) if is_done else None

    def examined(self, point: CriticalPoint, near: CurveSample | None) -> CurveSample:
        x = point.x
        relation = self._states.relation(x, x[MU + 1 :])
        sample = CurveSample(point, _other_modes(relation, x[MU], x[FREQUENCY], self.problem.wave == "limit"))
        if self.problem.kind != "hopf":
            values = relation.eigenvalues(x[MU])
            sample.tests["bogdanov-takens"] = float(np.delete(values, np.abs(values).argmin()).prod().real)
        return sample

    def partners(self, first: CurveSample, second: CurveSample) -> dict[int, int]:
        return _paired(first.spectrum, second.spectrum)

    def obstacle(self, x: NDArray) -> Obstacle | None:
        values = x[MU + 1 :]
        if x[MU] <= 0:
            return Obstacle("bound", "The critical wavenumber falls to zero.")
        if not self._states.coefficients.is_within_bounds(self._states.numbers(x), values):
            return Obstacle("bound", "The constant state passes a bound.")
        if self._states.relation(x, values).is_ill_posed:
            return Obstacle("bound", "Beyond, the model diffuses backward and is ill-posed.")
        return None

    def state(self, x: NDArray) -> Any:
        return dict(zip(self.problem.model.fields, x[MU + 1 :].tolist(), strict=True))

    def is_degenerate(self, x: NDArray) -> bool:
        return self._states.is_degenerate(x, x[MU + 1 :])

    def _size_of_mu(self, x: NDArray) -> float:
        return max(abs(x[MU]), _LEAST_MU * self.problem.start[MU])

    def _linearized(self, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the equations' values, a short step in each unknown, and the changes that those make."""

        @lru_cache(_KEPT_RELATIONS)
        def at(*parameters: float) -> tuple[NDArray, DispersionRelation]:
            values = self._states.solved(np.array(parameters), x[MU + 1 :])
            return values, self._states.relation(np.array(parameters), values)

        def defects(x: NDArray) -> NDArray:
            step = _IN_MU * self._size_of_mu(x)
            values = at(*x[:FREQUENCY])[1].eigenvalues(x[MU] + np.array([0, step, -step]))
            gaps = (values.conj() if self._is_mirrored else values) - 1j * x[FREQUENCY]
            (product, ahead, behind), in_rate = gaps.prod(axis=1), np.poly(-gaps[0])[-2]
            if self.problem.kind == "hopf":
                return np.array([product.real, product.imag, ((ahead - behind) * in_rate.conjugate()).real])
            return np.array([product, ahead - behind]).real

        inward = math.copysign(1, np.mean(self.problem.between) - x[SECOND])
        sizes = [
            *self.problem.magnitudes(x) * (inward, 1),
            self.problem.start[FREQUENCY],
            self._size_of_mu(x),
        ]
        directions = (_IN_OTHERS * np.eye(MU + 1, len(x)) * np.array(sizes)[:, None])[self._unknowns]
        here = defects(x)
        changes = np.array([defects(x + direction) - here for direction in directions]).T
        for direction in directions:
            direction[MU + 1 :] = at(*(x + direction)[:FREQUENCY])[0] - at(*x[:FREQUENCY])[0]
        return here[: len(directions) - 1], directions, changes[: len(directions) - 1]


class UniformLocus(MeshedLocus):
    """The state is that of the `short_cell`, and the other modes come from the dispersion relation."""

    is_strict = False

    def __init__(self, problem: CurveProblem) -> None:
        values = self._constants(problem.start)
        self._states = ConstantStates(problem.model, problem.parameters, problem.start, values)
        super().__init__(problem, short_cell(self._states.relation(problem.start, values)))

    def others(self, point: CriticalPoint, unstable: int) -> PointSpectrum:
        return _other_modes(self._states.relation(point.x, self._constants(point.x)), 0.0, point.x[FREQUENCY])

    def partners(self, first: CurveSample, second: CurveSample) -> dict[int, int]:
        return _paired(first.spectrum, second.spectrum)

    def are_copies(self, sample: CurveSample, first: int, second: int) -> bool:
        return False

    def is_resolved(self, sample: CurveSample, mode: int) -> bool:
        return True

    def state(self, x: NDArray) -> Any:
        return dict(zip(self.problem.model.fields, self._constants(x).tolist(), strict=True))

    @staticmethod
    def _constants(x: NDArray) -> NDArray:
        return x[HEAD:].reshape(2, -1).mean(axis=0)


def short_cell(relation: DispersionRelation) -> Domain:
    """Return an interval of one cell, whose only other mode, with μ = 12/length², is far from critical."""
    if relation.drift is not None and relation.drift.any():
        raise FemtaxisError("With a current, the uniform mode needs a domain. Give a short periodic one.")
    if relation.direction is not None:
        raise FemtaxisError(
            "With a tensor or a current, the uniform mode needs a domain. Give a periodic one."
        )
    if any(getattr(relation, "kernels", ())):
        raise FemtaxisError("With a kernel, the uniform mode needs a domain. Give a periodic one.")
    length = math.sqrt(12 / (_SHORT * relation.typical_mu.max()))
    return interval(length, size=length)


def _other_modes(
    relation: DispersionRelation, mu: float, frequency: float, is_limit: bool = False
) -> PointSpectrum:
    """Return the uniform modes and the peaks, without the own. The one row of ``vectors`` has their μ."""
    modes = [(0.0, value) for value in relation.uniform_eigenvalues if value.imag >= 0]
    if not mu:
        modes.remove(min(modes, key=lambda mode: abs(mode[1] - 1j * frequency)))
    # The limit μ → 0 is the uniform mode or is neutral, unless a mean tells the two apart.
    for peak in (peak for peak in relation.peaks if peak.mu > 0 or relation.jumps_at_zero):
        place = relation.finite(peak.mu)
        is_beyond = is_limit and (peak.mu - mu) * (mu - relation.typical_mu[0]) > 0
        if not mu or (abs(math.log(place / mu)) > _SAME_PEAK and not is_beyond):
            value = relation.eigenvalues(place)[0]
            modes.append((place, complex(value.real, abs(value.imag))))
    modes += [(place, value.conjugate()) for place, value in modes if value.imag > 0]
    modes.sort(key=lambda mode: -mode[1].real)
    values = np.array([value for _, value in modes], dtype=complex)
    noise = float(round_off(relation.eigenvalues(max([mu, *(place for place, _ in modes)]) or 1.0)))
    places = np.array([[place for place, _ in modes]])
    return PointSpectrum(values, int(np.count_nonzero(values.real > noise)), noise, places)


def _paired(first: PointSpectrum, second: PointSpectrum) -> dict[int, int]:
    assert first.vectors is not None
    assert second.vectors is not None
    here, there = first.values[:, None], second.values
    moves = np.abs(np.log((first.vectors.T + 1e-300) / (second.vectors + 1e-300)))
    changes = np.abs(here - there) / (np.abs(here).max(initial=0) + np.abs(there).max(initial=0) + 1e-300)
    rows, columns = linear_sum_assignment(np.minimum(moves, 2 * _NEAR_PEAK) + changes)
    return {int(i): int(j) for i, j in zip(rows, columns, strict=True) if moves[i, j] < _NEAR_PEAK}
