"""Periodic states whose modes do not decouple, and the monodromy operator of the whole system."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize.eigenproblem import pencil_at
from femtaxis.discretize.system import Discretization
from femtaxis.discretize.translations import Slides
from femtaxis.simulation.local_kinetics import LocalKinetics
from femtaxis.solvers.eigen.multipliers import largest_multipliers
from femtaxis.solvers.eigen.rightmost import rightmost
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.solvers.nonlinear.shooting import LinearizedFlow, Path
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled
from femtaxis.solvers.time.radau import Collocation, Solve
from femtaxis.support.errors import FemtaxisError

from .problem import ROUGH_RESIDUAL, Floquet, SeasonalProblem

_LEAST_SHIFT = 1e-3 * math.e  # times 1/period: it keeps the mean Jacobian's factors finite
_MOST_NODES = 200  # at which the local kinetics are looked at
_PRODUCTS = 0.03  # the error of the steps' iterations, as a share of the multiplier's residual
_WIDEST = 300  # the range of the logarithm of a weight, within which squares stay finite


class UnevenProblem(SeasonalProblem):
    most_periods = 60

    def __init__(self, system: Discretization, period: Any, start: float) -> None:
        super().__init__(system, period, start)
        self.width, self.mass = system.width, system.mass.tocsr()
        self.collocation, self._moving = Collocation(self.mass), self.mass.diagonal() > 0
        self.hint: NDArray | None = None  #: the leading mode of a similar problem
        if not self._moving.any():
            raise FemtaxisError(
                "The boundary conditions hold every node, so nothing can move. Use a finer mesh."
            )

    def rates(self, times: NDArray, stages: NDArray) -> NDArray:
        return np.array([self.system.rate(t, y) for t, y in zip(times.tolist(), stages, strict=True)])

    def jacobians(self, times: NDArray, stages: NDArray) -> list[Any]:
        return [self.system.linearize(t, y).jacobian for t, y in zip(times.tolist(), stages, strict=True)]

    def factor(self, t: float, y: NDArray, shifts: NDArray) -> list[Solve]:
        linear = Linearization(self.system.linearize(t, y).sparse_part, self.mass)  # the steps iterate anyway
        return [linear.factor(shift, self._units(y)).solve for shift in shifts]

    def preconditioner(self, path: Path) -> Solve:
        return self._preconditioner(self._mean(path), _LEAST_SHIFT / self.period)

    def values(self, y: NDArray) -> NDArray:
        return self.system.unpack(y)

    def _local_rates(self, path: Path) -> NDArray:
        evolving = [i for i, c in enumerate(self.system.form.components) if not c.elliptic]
        kinetics, rates = LocalKinetics(self.system, evolving), []
        for step, stages in zip(path.steps, path.stages, strict=True):
            kinetics.sampler.set_flat_fields(stages[1].reshape(-1, self.width).T)
            entries = kinetics.entries(step.times[1], slice(None))
            spread = np.arange(0, entries.shape[1], 1 + entries.shape[1] // _MOST_NODES)
            nodes = np.concatenate([spread, entries.argmin(axis=1), entries.argmax(axis=1)])
            rates.append(np.linalg.eigvals(kinetics.jacobians(entries[:, nodes])).ravel())
        return np.array(rates)

    def _leading(self, path: Path, residual: float) -> tuple[Floquet, NDArray]:
        """Work with w = weights·v, in which the fields have one size and a current's modes are level."""
        weights = 1 / self._units(np.array([stages[-1] for stages in path.stages]))
        if (logarithms := self._substitution(path)) is not None:
            weights *= np.exp(np.minimum(logarithms.max() - logarithms, _WIDEST))
        into, back = sparse.diags_array(weights), sparse.diags_array(1 / weights)
        mean = self._mean(path)
        mean = Linearization(into @ mean.sparse_part @ back, into @ self.mass @ back)
        totals = self.system.totals.toarray() / weights
        starts = [] if self.hint is None else [weights * self.hint.real, weights * self.hint.imag]
        shift = _LEAST_SHIFT / self.period
        with suppress(FemtaxisError, ArithmeticError):  # the mean seasons only speed the search
            found = rightmost(mean, totals=sparse.csr_array(totals), count=2, all_unstable=False)
            starts += [*found.vectors[:, :2].real.T, *found.vectors[:, :2].imag.T]
            shift = found.values[0].real + max(shift, float(np.ptp(found.values[:2].real)))
        is_known = residual < ROUGH_RESIDUAL
        starts += [] if is_known else [np.random.default_rng(0).normal(0.3, 1, len(weights))]
        monodromy, moving = (
            LinearizedFlow(self, path, weights, _PRODUCTS * residual / len(path.steps)),
            self._moving[:, None],
        )

        def scaled(columns: NDArray) -> tuple[NDArray, float]:
            images, logarithm = monodromy(back @ columns)
            return into @ images * moving, logarithm

        # A pattern that can slide has the multiplier 1 for each way. A period clears the mode of its ripple.
        for slide in Slides(self.system, path.start).modes(path.start[None]):
            totals = np.vstack([totals, scaled(into @ slide.T * moving)[0].T])
        precondition = self._preconditioner(mean, shift)
        multipliers = largest_multipliers(
            scaled,
            np.array(starts).T * moving,
            totals,
            lambda r: precondition(r) * moving,
            residual,
            is_known,
        )
        self.hint = mode = multipliers.vectors[:, 0] / weights
        rough: list[NDArray] = []
        monodromy(np.column_stack([mode.real, mode.imag]) if mode.imag.any() else mode.real[:, None], rough)
        exponents = multipliers.logarithms[:1] / self.period
        error = max(multipliers.residuals[0], _PRODUCTS * residual) / self.period
        return Floquet(path, exponents, error, mode), np.linalg.norm(rough, axis=-1)

    def _substitution(self, path: Path) -> NDArray | None:
        with suppress(FemtaxisError, ArithmeticError):
            return pencil_at(self.system, path.start).logarithms
        return None

    def _mean(self, path: Path) -> Linearization:
        parts = (
            self.system.linearize(step.times[1], stages[1]).sparse_part * (step.length / self.period)
            for step, stages in zip(path.steps, path.stages, strict=True)
        )
        return Linearization(sum(parts), self.mass)

    def _preconditioner(self, mean: Linearization, shift: float) -> Solve:
        """Slow modes have (I − exp(T (J − shift)))⁻¹ ≈ −(T (J − shift))⁻¹, and fast ones have I."""
        try:
            factors = mean.factor(shift)
        except ArithmeticError:
            return np.copy
        return lambda v: v - factors.solve(mean.mass @ v) / self.period

    def _units(self, values: NDArray) -> NDArray:
        return np.tile(filled(field_maxima(values, self.width)), self.system.size // self.width)
