"""The basic reproduction number, and its quotient for an SIS epidemic (Allen, Bolker, Lou and Nevai 2008)."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from femtaxis.discretize.habitat.habitat import habitat_of
from femtaxis.discretize.spaces.elements import quadrature
from femtaxis.discretize.spaces.sampling import Sampler, cell_sites, describe_point
from femtaxis.discretize.spaces.space import Space, space_of
from femtaxis.discretize.system import Discretization, checked_assembly
from femtaxis.domains.domain import Domain
from femtaxis.equations.arguments import checked_value
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import T
from femtaxis.solvers.linear.direct import SymmetricFactors
from femtaxis.support.errors import FemtaxisError, warn

from .base_state import Guess
from .next_generation import NextGeneration, checked_radius
from .seasons.generations import SeasonalGeneration
from .seasons.search import has_seasons
from .steady import steady_system

_ROUND_OFF = 1e-12  # relative
_BRACKET_STEP, _BRACKET_RANGE = 3, 50  # in log d; the range spans more than double precision can tell apart
_TOLERANCE = 1e-11  # of log d
_SWAMPED = 1e14  # with diffusion so much faster, recovery is lost in its round-off
_COARSE = 0.01  # if two orders differ by more than this share of R0, there is a warning
_DENSE_SIZE = 100  # nodes, up to which LAPACK is faster than ARPACK
_ABOVE_CEILING = 1e-6  # the shift's relative distance from max β/γ, which keeps its matrix definite
_FAR_CEILING = 1e3  # times the well-mixed R0: a shift so far off would not help
_ARPACK = {"tol": 1e-8, "maxiter": 500}  # the Rayleigh quotient has the square of the mode's error


def reproduction_number(
    domain: Domain,
    *,
    transmission: Any = None,
    recovery: Any = None,
    diffusion: Any = None,
    model: Model | None = None,
    infections: Mapping[str, str] | None = None,
    state: Guess = None,
    period: float | str | None = None,
    order: int = 2,
    assembly: str | None = None,
) -> float:
    """Return the basic reproduction number. The disease persists if R0 > 1.

    Parameters
    ----------
    transmission, recovery, diffusion
        β, γ and d of an SIS epidemic with no-flux walls, each anything that a parameter may be. Then
        R0 = sup ∫ β φ² / ∫ (d |∇φ|² + γ φ²).
    model, infections
        Instead of those, any compartment model, and by field the terms of its equations that are new
        infections. R0 is then the spectral radius of the next-generation operator.
    state
        A `State` or a dict by field, from which the model's disease-free state is solved for. By default,
        the state at which the hosts settle without the disease.
    period
        That of a model's coefficients that repeat in t. R0 is then the number by which the new infections
        must be divided for the infected to hold their own from one period to the next.

    Examples
    --------
    >>> from femtaxis.domains import interval
    >>> rates = {"transmission": "1 + 0.8*cos(pi*x)", "recovery": 1.2}
    >>> round(reproduction_number(interval(1, size=0.02), diffusion=0.1, **rates), 5)
    1.04637
    >>> seir = Model({"S": "1 - S - 3*S*I", "E": "3*S*I - 1.5*E", "I": "lap(I) + E - 0.8*I"})
    >>> round(reproduction_number(interval(1, size=0.5), model=seir, infections={"E": "3*S*I"}), 9)
    2.5
    """
    given = [value is not None for value in (transmission, recovery, diffusion, model, infections)]
    if model is not None and not any(given[:3]):
        problem = model, domain, infections, state, assembly
        if has_seasons(model, domain, period):
            return checked_radius(partial(SeasonalGeneration, *problem, period=period), order)
        steady_system(model, domain, order, assembly)  # which refuses the time
        return checked_radius(partial(NextGeneration, *problem), order)
    if not all(given[:3]) or any(given[3:]) or state is not None or period is not None:
        raise FemtaxisError(
            "Give either transmission, recovery and diffusion, or model and infections. Only the latter take "
            "state and period."
        )
    quotient = _RayleighQuotient(space_of(domain, order), assembly, transmission, recovery, diffusion)
    value = quotient.largest()
    quotient.check_resolution(value)
    return value


def critical_diffusion(
    domain: Domain, *, transmission: Any, recovery: Any, order: int = 2, assembly: str | None = None
) -> float | None:
    """Return the diffusion of the infected at which R0 = 1. The disease persists below it.

    R0 falls from max β/γ to ∫β / ∫γ as the diffusion grows. If 1 is not between those, the result is None.
    """
    quotient = _RayleighQuotient(space_of(domain, order), assembly, transmission, recovery, 1.0)
    if not quotient.well_mixed < 1 - _ROUND_OFF or quotient.ceiling <= 1:
        return None

    def excess(exponent: float) -> float:
        return quotient.largest(math.exp(exponent)) - 1

    low = high = math.log(domain.measure ** (2 / domain.dim) * quotient.fastest)
    while excess(high) > 0:
        high += _BRACKET_STEP
    while excess(low) < 0:
        low -= _BRACKET_STEP
        if low < high - _BRACKET_RANGE:
            raise FemtaxisError(
                "Transmission exceeds recovery only in places smaller than the cells. Refine the mesh."
            )
    value = math.exp(brentq(excess, low, high, xtol=_TOLERANCE))
    quotient.check_resolution(1.0, value)
    return value


class _RayleighQuotient:
    """The matrices of ∫ β φ², ∫ γ φ² and ∫ d |∇φ|²."""

    def __init__(
        self, space: Space, assembly: str | None, transmission: Any, recovery: Any, diffusion: Any
    ) -> None:
        self._space, self._given = space, (transmission, recovery, diffusion)
        domain, self._assembly = space.domain, checked_assembly(assembly)
        points, weights = quadrature(domain.dim, min(space.order + 1, 4))
        sampler = Sampler(Model({"infected": "0"}), cell_sites(domain, points))
        beta, gamma, d = (
            _sampled(sampler, value, name)
            for name, value in zip(("transmission", "recovery", "diffusion"), self._given, strict=True)
        )
        # Three fields that do not interact have the three matrices as their Jacobian.
        model = Model(
            {"gain": "beta*gain", "loss": "gamma*loss", "spread": "div(d*grad(spread))"},
            parameters=dict(zip(("beta", "gamma", "d"), self._given, strict=True)),
        )
        habitat = habitat_of(model, space)
        if self._assembly == "scikit-fem" or (habitat and (habitat.needs_low_order or habitat.medium.rough)):
            system = Discretization(model, domain, space.order, "galerkin", assembly=assembly)
            jacobian = system.jacobian(0.0, np.zeros(system.size)).tocsr()
            rows = 3 * system.layout.position[space.distinct]
            matrices = [sign * jacobian[rows + k][:, rows + k] for k, sign in enumerate((1, 1, -1))]
            beta, gamma, d = (
                np.append(seen, habitat.rule.values(habitat.form.expression(name, name)) if habitat else [])
                for name, seen in (("beta", beta), ("gamma", gamma), ("d", d))
            )
        else:
            matrices = [
                space.mass_matrix((points, weights * rate.reshape(-1, len(weights))))
                for rate in (beta, gamma)
            ]
            matrices.append(space.stiffness_matrix((points, weights * d.reshape(-1, len(weights)))))
            matrices = list(map(space.joined, matrices))
        pieces = space.pieces[space.distinct]
        gains, losses = (np.bincount(pieces, matrix.sum(axis=1)) for matrix in matrices[:2])
        if not losses.all() or not (d + gamma).all():
            raise FemtaxisError(
                "The recovery is zero throughout a part of the domain that the infected cannot leave, "
                "so R0 is infinite. Give a positive recovery."
            )
        self.well_mixed, self.fastest = float((gains / losses).max()), float(max(beta.max(), gamma.max()))
        self.ceiling = float((beta / gamma).max()) if gamma.all() else math.inf
        self._least_diffusion = float(d.min())
        banded = reverse_cuthill_mckee(matrices[0], symmetric_mode=True)
        self._gain, self._loss, self._spread = (matrix[banded][:, banded] for matrix in matrices)
        self._pieces = pieces[banded]

    def largest(self, factor: float = 1.0) -> float:
        """Return R0 with the diffusion multiplied by ``factor``."""
        if self.well_mixed == 0 or self.ceiling <= self.well_mixed * (1 + _ROUND_OFF):
            return self.well_mixed
        spread = factor * self._spread
        if spread.diagonal().sum() > _SWAMPED * self._loss.diagonal().sum():
            return self.well_mixed
        mode = self._principal_mode(spread + self._loss)
        # Diffusion ignores constants. Leaving them out keeps its round-off from swamping the recovery.
        ripple = mode - (np.bincount(self._pieces, mode) / np.bincount(self._pieces))[self._pieces]
        return float(mode @ (self._gain @ mode) / (ripple @ (spread @ ripple) + mode @ (self._loss @ mode)))

    def check_resolution(self, value: float, factor: float = 1.0) -> None:
        """Compare with another order, if the infected recover before they have crossed a cell."""
        space = self._space
        reach = math.sqrt(factor * self._least_diffusion / self.fastest) if self.fastest else math.inf
        if reach < space.domain.quality.max_edge / space.order:
            order = space.order + 1 if space.order < 4 else 3
            quotient = _RayleighQuotient(space_of(space.domain, order), self._assembly, *self._given)
            if abs((other := quotient.largest(factor)) - value) > _COARSE * value:
                warn(
                    f"The mesh is too coarse for so little diffusion: R0 is {value:.4g} at order "
                    f"{space.order} and {other:.4g} at order {order}. Refine it where transmission peaks."
                )

    def _principal_mode(self, removal: sparse.csr_array) -> NDArray:
        size = removal.shape[0]
        if size <= _DENSE_SIZE:
            return linalg.eigh(self._gain.toarray(), removal.toarray())[1][:, -1]
        # Slow diffusion crowds the eigenvalues under max β/γ, and a shift there spreads them out again.
        shift = self.ceiling * (1 + _ABOVE_CEILING) if self.ceiling < _FAR_CEILING * self.well_mixed else None
        factors = SymmetricFactors(removal if shift is None else self._gain - shift * removal)
        inverse = LinearOperator(removal.shape, factors.solve, dtype=float)
        options = {"Minv": inverse} if shift is None else {"sigma": shift, "OPinv": inverse}
        try:
            return eigsh(self._gain, 1, removal, v0=np.ones(size), **_ARPACK, **options)[1][:, 0]
        except ArpackError as error:
            raise FemtaxisError(
                "R0 did not converge, as happens when the diffusion is too small for the mesh. "
                "As the diffusion vanishes, R0 tends to the largest transmission/recovery."
            ) from error


def _sampled(sampler: Sampler, value: Any, name: str) -> NDArray:
    label = f"the {name}"
    value = checked_value(value, f"The {name}")
    if isinstance(value, str) and T in sampler.form.expression(value, label).free_symbols:
        raise FemtaxisError(
            f"The {name} depends on t, but must be constant in time. For seasons, give "
            "ft.reproduction_number a model, its infections and the period."
        )
    values = sampler.value(value, label)
    if values.min() < -_ROUND_OFF * values.max():
        place = describe_point(sampler.sites.points[values.argmin()])
        raise FemtaxisError(f"The {name} is {values.min():.3g} at {place}. It cannot be negative.")
    return np.maximum(values, 0)
