"""Periodic states that are the same everywhere. Each mode μ then obeys a' = (J(t) − μ D(t)) a by itself."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.discretize.system import Discretization
from femtaxis.equations.coefficients import coefficients_of
from femtaxis.equations.dispersion import DispersionRelation, ill_posed
from femtaxis.equations.model import numbers_of
from femtaxis.equations.symbols import T
from femtaxis.solvers.nonlinear.shooting import Path
from femtaxis.solvers.time.radau import WEIGHTS, Collocation, Solve, highest_terms, transfer_matrices
from femtaxis.support.arrays import without_elliptic
from femtaxis.support.errors import FemtaxisError

from ..laplacian import Laplacian
from ..modes import fastest_mode
from .problem import Floquet, SeasonalProblem

_LARGEST_BATCH = 2e6  # entries of the stages' matrices
_SPREAD = 10.0 ** np.linspace(-1.5, 1.5, 7)  # about each typical μ: where a band of growth is looked for


@dataclass(frozen=True, eq=False)
class FloquetRelation(DispersionRelation):
    """Its eigenvalues are Floquet exponents. ``reaction`` and ``diffusion`` are only the means in time."""

    reactions: NDArray  # (steps, stages, fields, fields), as is the next
    diffusions: NDArray
    lengths: NDArray

    def eigenvalues(self, mu: ArrayLike) -> NDArray:
        mu = np.asarray(mu, dtype=float)
        batches = np.array_split(mu.ravel(), 1 + int(4 * mu.size * self.reactions.size / _LARGEST_BATCH))
        found = [self._exponents(*self.monodromy(self.transfers(batch))) for batch in batches]
        return np.concatenate(found).reshape(*mu.shape, np.count_nonzero(~self.elliptic))

    @cached_property
    def uniform_eigenvalues(self) -> NDArray:
        matrix, logarithm = self.monodromy(self.transfers(np.zeros(1), is_uniform=True))
        return self._exponents(self.free.T @ matrix @ self.free, logarithm)[0]

    @cached_property
    def free(self) -> NDArray:
        """An orthonormal basis of the uniform disturbances that keep the totals and leave velocities at 0."""
        fixed = np.vstack([self.totals, np.diag(self.vector)[self.vector]])[:, ~self.elliptic]
        return np.linalg.svd(fixed)[2][np.linalg.matrix_rank(fixed) if len(fixed) else 0 :].T

    def transfers(self, mu: NDArray, is_uniform: bool = False) -> NDArray:
        jacobians = self.reactions - np.multiply.outer(mu, self.diffusions)
        if is_uniform:
            jacobians[..., self.vector, :] = -np.eye(len(self.vector))[self.vector]
        return transfer_matrices(np.diag(1.0 * ~self.elliptic), jacobians, self.lengths)

    def monodromy(self, transfers: NDArray) -> tuple[NDArray, NDArray]:
        """Return the product of the steps on the evolving fields, and the logarithm of a factor on it."""
        matrices = transfers[:, :, -1][..., ~self.elliptic, :][..., ~self.elliptic]
        logarithms = np.zeros(len(matrices))
        while matrices.shape[1] > 1:
            even = matrices.shape[1] // 2 * 2
            matrices = np.hstack([matrices[:, 1:even:2] @ matrices[:, :even:2], matrices[:, even:]])
            sizes = np.abs(matrices).max(axis=(2, 3), keepdims=True) + 1e-300
            matrices, logarithms = matrices / sizes, logarithms + np.log(sizes).sum(axis=(1, 2, 3))
        return matrices[:, 0], logarithms

    def _exponents(self, matrices: NDArray, logarithms: NDArray) -> NDArray:
        multipliers = np.linalg.eigvals(matrices).astype(complex)
        exponents = np.log(np.abs(multipliers) + 1e-300) + logarithms[:, None] + 1j * np.angle(multipliers)
        return np.sort(exponents / self.lengths.sum())[:, ::-1]

    def _possible_changes(self) -> NDArray:
        """Resonance with the seasons opens bands that the means do not show, so sample more finely."""
        scales = np.log10(self.typical_mu)
        return np.append(
            super()._possible_changes(), 10 ** np.arange(scales.min() - 1, scales.max() + 1, 0.1)
        )


class UniformProblem(SeasonalProblem):
    """y has a value for each field. The modes are those of the ``laplacian`` dilated by ``scale``, or all."""

    most_periods = 300

    def __init__(
        self, system: Discretization, period: Any, start: float, laplacian: Laplacian | None, scale: float = 1
    ) -> None:
        super().__init__(system, period, start)
        self.laplacian, self._scale = laplacian, scale
        self._coefficients, self._numbers = coefficients_of(system.form), numbers_of(system.model)
        self._vector = self._coefficients.vector
        self.width, self.mass = len(self._vector), np.diag(1.0 * ~self._coefficients.elliptic)
        self.collocation = Collocation(self.mass)

    def rates(self, times: NDArray, stages: NDArray) -> NDArray:
        return self._coefficients.rates_along(self._numbers | {T: times}, stages)

    def jacobians(self, times: NDArray, stages: NDArray) -> list[NDArray]:
        reactions = self._coefficients.matrices_along(self._numbers | {T: times}, stages)[0]
        reactions[:, self._vector] = 0
        return list(reactions)

    def factor(self, t: float, y: NDArray, shifts: NDArray) -> list[Solve]:
        jacobian = np.nan_to_num(self.jacobians(np.array([t]), y[None])[0])
        try:
            return [partial(np.matmul, np.linalg.inv(jacobian - shift * self.mass)) for shift in shifts]
        except np.linalg.LinAlgError as error:
            raise ArithmeticError from error

    def preconditioner(self, path: Path) -> Solve:
        return np.copy

    def values(self, y: NDArray) -> NDArray:
        return np.tile(y, (self.system.space.size, 1))

    def relation(self, path: Path) -> FloquetRelation:
        times = np.concatenate([step.times for step in path.steps])
        matrices = self._coefficients.matrices_along(self._numbers | {T: times}, np.concatenate(path.stages))
        if not np.isfinite(matrices).all():
            raise FemtaxisError(
                "The equations cannot be linearised about the periodic state: a derivative is NaN or "
                "infinite there. Look for a division by zero, or a root or logarithm of zero."
            )
        reactions, diffusions = matrices.reshape(2, len(path.steps), -1, self.width, self.width)
        diffusions /= self._scale**2
        lengths = np.array([step.length for step in path.steps])
        means = (np.tensordot(np.outer(lengths / path.period, WEIGHTS), m) for m in (reactions, diffusions))
        kinds = self._coefficients.elliptic, self._vector, self.system.conserved[0]
        return FloquetRelation(next(means), next(means), *kinds, reactions, diffusions, lengths)

    def _local_rates(self, path: Path) -> NDArray:
        relation = self.relation(path)
        self._refuse_ill_posed(path, relation)
        mu = np.append(0, np.outer(np.quantile(relation.typical_mu, [0, 0.5, 1]), _SPREAD))
        frozen = relation.reactions[:, 1:3] - np.multiply.outer(mu, relation.diffusions[:, 1:3])
        rates = np.linalg.eigvals(without_elliptic(frozen, relation.elliptic))
        rates[1:] *= rates[1:].real > 0  # short waves may turn ever faster, and still be damped
        return rates.swapaxes(0, 1).reshape(len(path.steps), -1)

    def _leading(self, path: Path, residual: float) -> tuple[Floquet, NDArray]:
        relation = self.relation(path)
        fastest = fastest_mode(relation, self.laplacian)
        is_uniform, mu = fastest.is_discrete and fastest.mu == 0, np.array([relation.finite(fastest.mu)])
        exponents = relation.uniform_eigenvalues if is_uniform else relation.eigenvalues(mu)[0]
        transfers = relation.transfers(mu * (not is_uniform), is_uniform)
        basis = relation.free if is_uniform else np.eye(len(exponents))
        multipliers, vectors = np.linalg.eig(basis.T @ relation.monodromy(transfers)[0][0] @ basis)
        mode, rough = np.zeros(self.width, complex), []
        mode[~relation.elliptic] = basis @ vectors[:, np.abs(multipliers).argmax()]
        for transfer in transfers[0]:
            stages = transfer @ mode
            rough.append([*highest_terms(mode, stages), stages[-1]])
            mode = stages[-1] / (np.abs(stages[-1]).max() or 1.0)
        return Floquet(path, exponents, 0.0, None, fastest.mu, fastest.is_discrete), np.array(rough)

    def _refuse_ill_posed(self, path: Path, relation: FloquetRelation) -> None:
        """The steps would damp short waves that grow, so look at the time when diffusion is least."""
        reactions, diffusions = (m[:, 1] for m in (relation.reactions, relation.diffusions))
        least = np.linalg.eigvals(without_elliptic(diffusions, relation.elliptic)).real.min(axis=1)
        k = least.argmin()
        frozen = reactions[k], diffusions[k], relation.elliptic, relation.vector, relation.totals
        if least[k] < 0 and DispersionRelation(*frozen).is_ill_posed:
            raise ill_posed(f"at t = {path.steps[k].times[1]:.6g}")


def has_uniform_modes(system: Discretization) -> bool:
    """Tell whether each elliptic field of a uniform state follows from the others, without its diffusion."""
    coefficients = coefficients_of(system.form)
    generic = np.random.default_rng(0).uniform(0.1, 0.5, (1, len(coefficients.elliptic)))
    numbers = numbers_of(system.model) | {T: np.array([1 / math.e])}
    reaction = coefficients.matrices_along(numbers, generic)[0, 0]
    return bool(np.linalg.det(reaction[coefficients.elliptic][:, coefficients.elliptic]) != 0)
