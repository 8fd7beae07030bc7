"""R0 of a compartment model: the spectral radius of the next-generation operator (Wang and Zhao 2012).

At the disease-free state the infected obey M v' = (F − V) v, where F holds the new infections. R0 is the
largest eigenvalue of V⁻¹ F. So it is also the factor by which F must be divided to make that state neutral.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from femtaxis.discretize.arguments import autonomous_form
from femtaxis.discretize.eigenproblem import Eigenproblem, pencil_at
from femtaxis.discretize.spaces.sampling import Sampler, describe_point, node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, field_named, with_equations
from femtaxis.equations.symbols import derivative
from femtaxis.solvers.linear.linearization import Linearization, diagonal_block, fastest_rate
from femtaxis.support.errors import FemtaxisError, warn

from .base_state import Guess
from .disease_free import disease_free_state, infected_fields
from .operator import leading_eigenpairs, next_order
from .steady import computing, steady_system

_DENSE_SIZE = 150  # unknowns, up to which LAPACK is faster than ARPACK
_ROUGH, _TOLERANCE = 1e-3, 1e-11  # of ARPACK's first estimate, and of the result
_BEYOND = 1.01  # times that estimate: a shift here spreads out the eigenvalues that slow diffusion crowds
_MOST_DOUBLINGS = 60  # of a bracket for R0
_ROUND_OFF = 1e-11  # relative
_ROUGH_MODE = 0.2  # of its peak: a mode that changes more between two nodes is checked at another order
_COARSE = 0.01  # if two orders differ by more than this share of R0, there is a warning


def next_generation_number(
    model: Model, domain: Domain, infections: Any, state: Guess, order: int, assembly: str | None
) -> float:
    autonomous_form(model, domain)
    terms = _checked_infections(model, infections)
    problem = _NextGeneration(model, domain, terms, state, order, assembly)
    value, roughness = problem.radius()
    if roughness > _ROUGH_MODE * order:
        other = next_order(problem.system)
        finer = _NextGeneration(model, domain, terms, state, other, assembly).radius()[0]
        if abs(finer - value) > _COARSE * value:
            warn(
                f"The mesh is too coarse for the infected: R0 is {value:.4g} at order {order} and "
                f"{finer:.4g} at order {other}. Refine it where transmission peaks."
            )
    return value


class _NextGeneration:
    """The model with its new infections multiplied by a factor, at the disease-free state."""

    def __init__(
        self, model: Model, domain: Domain, terms: dict[str, str], state: Guess, order: int,
        assembly: str | None,
    ) -> None:  # fmt: skip
        self._extra = "extra"
        while self._extra in {*model.parameters, *model.fields}:
            self._extra += "_"
        scaled = {f: f"({model.equations[f]}) + {self._extra}*({text})" for f, text in terms.items()}
        self.system = steady_system(
            with_equations(model, model.equations | scaled, {self._extra: 0.0}), domain, order, assembly
        )
        plain = steady_system(model, domain, order, assembly)
        absent, reached = infected_fields(plain, list(terms))
        self._values = disease_free_state(plain, absent, reached, state)
        self._y = self.system.pack(self._values)
        self._fields = self._transmitting(list(terms))
        self._own = np.flatnonzero(np.isin(np.arange(self.system.size) % self.system.width, self._fields))
        self._check_signs(terms)

    def radius(self) -> tuple[float, float]:
        """Return R0, and the largest change of its mode within a cell."""
        if not len(self._fields):
            return 0.0, 0.0
        with computing():
            transitions = self._pencil(0.0)
            found = leading_eigenpairs(transitions, 1)
            if not found.values[0].real < -found.noise:
                raise FemtaxisError(
                    "Without the terms in infections=, the infected still do not die out, so R0 is infinite. "
                    "Give every term of new infections, and let the infected recover or die everywhere."
                )
            if transitions.logarithms is None:
                return self._by_iteration()
            return self._by_neutrality(), math.inf if transitions.roughness > _ROUGH_MODE else 0.0

    def _by_iteration(self) -> tuple[float, float]:
        without, whole = self._linear(0.0), self._linear(1.0)
        new, size = whole.jacobian - without.jacobian, len(self._own)

        def largest(factor: float, start: NDArray, tolerance: float) -> tuple[float, NDArray]:
            """(V − k F)⁻¹ F has the eigenvalue 1/(1/R0 − k)."""
            solve = (self._linear(factor) if factor else without).factor().solve
            if size <= _DENSE_SIZE:
                values, vectors = np.linalg.eig(-solve(new @ np.eye(size)))
            else:
                operator = LinearOperator((size, size), lambda v: -solve(new @ v), dtype=float)
                values, vectors = eigs(operator, 1, v0=start, tol=tolerance)
            k = (np.abs(values) + _ROUGH * values.real).argmax()  # of ±R0, as with a vector, the positive one
            gain = values[k].real if factor else abs(values[k])
            return gain / (1 + factor * gain), np.abs(vectors[:, k])

        try:
            value, mode = largest(0.0, np.ones(size), _ROUGH)
            value, mode = largest(1 / (_BEYOND * value), mode, _TOLERANCE) if value else (value, mode)
        except ArpackError:
            return self._by_neutrality(), math.inf
        cells = mode.reshape(-1, len(self._fields))[self.system.layout.position[self.system.space.cell_nodes]]
        return float(value), float(np.ptp(cells, axis=1).max() / (mode.max() or 1))

    def _by_neutrality(self) -> float:
        """In a strong current V⁻¹ F is ill-conditioned, but the growth rate is known in other variables."""

        @cache
        def growth(logarithm: float) -> float:
            return float(leading_eigenpairs(self._pencil(math.exp(-logarithm)), 1).values[0].real)

        step = math.log(2) if growth(0.0) > 0 else -math.log(2)
        for k in range(_MOST_DOUBLINGS):
            if growth(k * step) * growth((k + 1) * step) <= 0:
                return math.exp(brentq(growth, k * step, (k + 1) * step, xtol=math.sqrt(_ROUND_OFF) / 100))
        return 0.0

    def _at(self, factor: float) -> Discretization:
        return self.system.with_parameters(**{self._extra: factor - 1})

    def _linear(self, factor: float) -> Linearization:
        return diagonal_block(self._at(factor).linearize(0.0, self._y), self._own)

    def _pencil(self, factor: float) -> Eigenproblem:
        whole = pencil_at(self._at(factor), self._y)
        none = sparse.csr_array((0, len(self._own)))
        return Eigenproblem(
            diagonal_block(whole.linear, self._own), none, len(self._fields), whole.logarithms, whole.centre,
            roughness=whole.roughness,
        )  # fmt: skip

    def _transmitting(self, targets: list[str]) -> NDArray:
        """Return the components on a chain from a new infection to the next."""
        width, columns = self.system.width, self.system.form.columns
        probes = np.random.default_rng(0).uniform(1, 2, self.system.size)[:, None] * np.tile(
            np.eye(width), (self.system.size // width, 1)
        )
        without, whole = (self._at(k).linearize(0.0, self._y).jacobian @ probes for k in (0.0, 1.0))
        if not np.isfinite(whole).all():
            raise FemtaxisError(
                "The equations cannot be linearised at the disease-free state: a derivative is NaN or "
                "infinite there. Look for a division by zero, and give state= a positive value for the hosts."
            )
        acts, infects = (m.reshape(-1, width, width).any(axis=0) for m in (without, whole - without))
        leads = np.isfinite(shortest_path(sparse.csr_array((acts | infects).T)))  # from the row to the column
        first = [column for field in targets for column in columns[field]]
        return np.flatnonzero(leads[first].any(axis=0) & leads[:, infects.any(axis=0)].any(axis=1))

    def _check_signs(self, terms: dict[str, str]) -> None:
        """F must not be negative, and nor may the passage from one compartment to another."""
        system = self._at(0.0)
        sampler, form = Sampler(system.model, node_sites(system.space)), system.form
        sampler.set_flat_fields(self._values.T)
        scale = _ROUND_OFF * fastest_rate(self._linear(0.0)) if len(self._fields) else 0.0
        for a in (form.components[i] for i in self._fields if form.components[i].field in terms):
            term = derivative(a.source, sympy.Symbol(self._extra))
            for b in (form.components[i] for i in self._fields):
                new, rest = (sampler.expression(derivative(part, b.symbol)) for part in (term, a.source))
                if new.min() < -scale:
                    place = describe_point(sampler.sites.points[new.argmin()])
                    raise FemtaxisError(f"The new infections {terms[a.field]!r} are negative at {place}.")
                if b is not a and (rest < -scale - _ROUND_OFF * new)[new > 0].any():
                    raise FemtaxisError(
                        f"The equation of {a.field} does not contain all of {terms[a.field]!r}: without it, "
                        f"{b.field} would remove {a.field}. Give the term as it stands in the equation."
                    )


def _checked_infections(model: Model, infections: Any) -> dict[str, str]:
    if not (
        isinstance(infections, Mapping)
        and infections
        and all(isinstance(t, str) for t in infections.values())
    ):
        raise FemtaxisError(
            'infections names the terms of new infections by the field that they enter, as in {"E": '
            f'"beta*S*I"}}, not {infections!r:.60}.'
        )
    terms = {field_named(model, field): text for field, text in infections.items()}
    for field in terms:
        if field in model.vectors:
            raise FemtaxisError(f"{field} is a vector field, and cannot count the infected.")
    with_equations(model, model.equations | terms, {})  # so that an error shows the user's own text
    return terms
