"""Periodic states whose modes do not decouple, and the monodromy operator of the whole system."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize.eigenproblem import mean_substitution
from femtaxis.discretize.system import Discretization
from femtaxis.discretize.translations import Slides
from femtaxis.simulation.local_kinetics import LocalKinetics
from femtaxis.solvers.eigen.multipliers import largest_multipliers
from femtaxis.solvers.eigen.rightmost import rightmost
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.solvers.nonlinear.shooting import LinearizedFlow, Path, field_units
from femtaxis.solvers.time.radau import Collocation, Solve, Step
from femtaxis.support.errors import FemtaxisError

from .problem import ROUGH_RESIDUAL, Floquet, SeasonalProblem

_LEAST_SHIFT = 1e-3 * math.e  # times 1/period: it keeps the mean Jacobian's factors finite
_MOST_NODES = 200  # at which the local kinetics are looked at
_PRODUCTS = 0.03  # the error of the steps' iterations, as a share of the multiplier's residual
_WIDEST = 300  # the range of the logarithm of a weight, within which squares stay finite


class UnevenProblem(SeasonalProblem):
    """Only the unknowns ``disturbed`` count in its exponents. The others must not act on those."""

    most_periods = 60

    def __init__(
        self, system: Discretization, period: Any, start: float, disturbed: NDArray | None = None
    ) -> None:
        super().__init__(system, period, start)
        self._is_whole = disturbed is None  # otherwise no total or slide is left out
        self._disturbed = np.ones(system.size, bool) if disturbed is None else disturbed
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
        linear = self.system.linearize(t, y)
        # The steps iterate anyway, and short ones make up for the applied part, unless it has no time scale.
        if not self.is_elliptic.any():
            linear = Linearization(linear.sparse_part, self.mass)
        return [linear.factor(shift, field_units(self, y[None])).solve for shift in shifts]

    def preconditioner(self, path: Path) -> Solve:
        return self._preconditioner(self._mean(path), _LEAST_SHIFT / self.period)

    def slides(self, y: NDArray, steps: Sequence[Step]) -> NDArray:
        times = tuple(float(step.times[1]) for step in steps)
        return Slides(self.system, y, times=times).modes(y[None])[:, 0].T

    def values(self, y: NDArray) -> NDArray:
        return self.system.unpack(y)

    def _local_rates(self, path: Path) -> NDArray:
        evolving = np.flatnonzero(self._disturbed[: self.width] & ~self.is_elliptic).tolist()
        kinetics, rates = LocalKinetics(self.system, evolving), []
        for step, stages in zip(path.steps, path.stages, strict=True):
            kinetics.sampler.set_flat_fields(stages[1].reshape(-1, self.width).T)
            entries = kinetics.entries(step.times[1], slice(None))
            spread = np.arange(0, entries.shape[1], 1 + entries.shape[1] // _MOST_NODES)
            nodes = np.concatenate([spread, entries.argmin(axis=1), entries.argmax(axis=1)])
            rates.append(np.linalg.eigvals(kinetics.jacobians(entries[:, nodes])).ravel())
        return np.array(rates)

    def _leading(self, path: Path, residual: float) -> tuple[Floquet, NDArray | None]:
        """Work with w = weights·v, in which the fields have one size and a current's modes are level."""
        mean, weights = self._mean(path), 1 / field_units(self, np.array([s[-1] for s in path.stages]))
        if (logarithms := self._substitution(path, mean)) is not None:
            weights *= np.exp(np.minimum(logarithms.max() - logarithms, _WIDEST))
        own = self._disturbed
        into, back = (sparse.diags_array(w, format="csr")[own] for w in (weights, 1 / weights))
        back = back.T
        mean = Linearization(into @ mean.sparse_part @ back, into @ self.mass @ back)
        totals = (self.system.totals @ back).toarray()[: None if self._is_whole else 0]
        starts = [] if self.hint is None else [into @ self.hint.real, into @ self.hint.imag]
        shift = _LEAST_SHIFT / self.period
        with suppress(FemtaxisError, ArithmeticError):  # the mean seasons only speed the search
            found = rightmost(mean, totals=sparse.csr_array(totals), count=2, all_unstable=False)
            starts += [*found.vectors[:, :2].real.T, *found.vectors[:, :2].imag.T]
            shift = found.values[0].real + max(shift, float(np.ptp(found.values[:2].real)))
        is_known = residual < ROUGH_RESIDUAL
        starts += [] if is_known else [np.random.default_rng(0).normal(0.3, 1, own.sum())]
        monodromy = LinearizedFlow(self, path, weights, _PRODUCTS * residual / len(path.steps), own)
        moving = self._moving[own, None]

        def scaled(columns: NDArray) -> tuple[NDArray, float]:
            images, logarithm = monodromy(back @ columns)
            return into @ images * moving, logarithm

        # A pattern that can slide has the multiplier 1 for each way. A period clears the mode of its ripple.
        for slide in Slides(self.system, path.start).modes(path.start[None]):
            totals = np.vstack([totals, scaled(into @ slide.T * moving)[0].T])
        # Slides are neutral, so the other multipliers are those of the quotient by them.
        slides = into @ self.slides(path.start, path.steps)[:, : None if self._is_whole else 0]
        slides = scaled(slides)[0] if slides.size else slides  # a period clears the mesh's ripple
        precondition = self._preconditioner(mean, shift)
        multipliers = largest_multipliers(
            scaled,
            np.array(starts).T * moving,
            np.vstack([totals, slides.T]),
            lambda r: precondition(r) * moving,
            residual,
            is_known,
        )
        vector = multipliers.vectors[:, 0]
        if slides.size:
            parts, logarithm = scaled(np.column_stack([vector.real, vector.imag]))
            shares = np.linalg.lstsq(slides, parts)[0] @ [1, 1j] * np.exp(logarithm)
            vector = vector + slides @ shares / np.expm1(multipliers.logarithms[0])
        self.hint = mode = back @ vector
        error = max(multipliers.residuals[0], _PRODUCTS * residual) / self.period
        result = Floquet(path, multipliers.logarithms[:1] / self.period, error, mode)
        if is_known:
            return result, None
        rough: list[NDArray] = []
        monodromy(np.column_stack([mode.real, mode.imag]) if mode.imag.any() else mode.real[:, None], rough)
        return result, np.linalg.norm(rough, axis=-1)

    def _substitution(self, path: Path, mean: Linearization) -> NDArray | None:
        moments = [(step.times[1], step.length / self.period) for step in path.steps]
        with suppress(FemtaxisError, ArithmeticError):
            return mean_substitution(self.system, path.start, mean, moments)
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
