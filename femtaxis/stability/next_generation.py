"""R0 of a compartment model: the spectral radius of the next-generation operator (Wang and Zhao 2012).

At the disease-free state the infected obey M v' = (F − V) v, where F holds the new infections. R0 is the
largest eigenvalue of V⁻¹ F. So it is also the factor by which F must be divided to make that state neutral.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from femtaxis.diagnostics.differentiability import check_slopes
from femtaxis.discretize.eigenproblem import Eigenproblem, pencil_at
from femtaxis.discretize.spaces.sampling import Sampler, describe_point, node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, field_named, with_equations
from femtaxis.equations.symbols import derivative
from femtaxis.results.state import State
from femtaxis.solvers.linear.linearization import Linearization, diagonal_block, fastest_rate
from femtaxis.support.errors import FemtaxisError, warn

from .base_state import Guess
from .disease_free import disease_free_state, infected_fields
from .operator import leading_eigenpairs, leading_eigenvalue, next_order
from .steady import computing, steady_from

_DENSE_SIZE = 150  # unknowns, up to which LAPACK is faster than ARPACK
_ROUGH, _TOLERANCE = 1e-3, 1e-11  # of ARPACK's first estimate, and of the result
_BEYOND = 1.01  # times that estimate: a shift here spreads out the eigenvalues that slow diffusion crowds
_WIDEST_BRACKET = 40  # of log R0, from its first estimate
_NEUTRAL = 3e-8  # the tolerance of log R0 within that bracket
_CHECKED_MOMENTS = 12  # at most, of a period
_ROUND_OFF = 1e-11  # relative
_ROUGH_MODE = 0.2  # of its peak: a mode that changes more between two nodes is checked at another order
_COARSE = 0.01  # if two orders differ by more than this share of R0, there is a warning

NEVER_RECOVER = (
    "Without the terms in infections=, the infected still do not die out, so R0 is infinite. Give every term "
    "of new infections, and let the infected recover or die everywhere."
)


def checked_radius(problem_at: Callable[[int], "NextGeneration"], order: int) -> float:
    """Return R0 at the ``order``, and compare it with another if its mode is rough."""
    problem = problem_at(order)
    problem.check()
    value, roughness = problem.radius()
    if roughness > _ROUGH_MODE * order:
        other = next_order(problem.system)
        if abs((finer := problem_at(other).radius()[0]) - value) > _COARSE * value:
            warn(
                f"The mesh is too coarse for the infected: R0 is {value:.4g} at order {order} and "
                f"{finer:.4g} at order {other}. Refine it where transmission peaks."
            )
    return value


class Moment(NamedTuple):
    """The disease-free state at one time, with its weight in a mean over the seasons."""

    time: float
    weight: float
    y: NDArray


class NextGeneration:
    """The model with its new infections multiplied by a factor, at the disease-free state."""

    def __init__(
        self, model: Model, domain: Domain, infections: Any, state: Guess, assembly: str | None, order: int
    ) -> None:
        self._terms = terms = _checked_infections(model, infections)
        self._extra = "extra"
        while self._extra in {*model.parameters, *model.fields}:
            self._extra += "_"
        scaled = {f: f"({model.equations[f]}) + {self._extra}*({text})" for f, text in terms.items()}
        widened = with_equations(model, model.equations | scaled, {self._extra: 0.0})
        self._plain = Discretization(model, domain, order, "galerkin", assembly=assembly)
        self.system = Discretization(widened, domain, order, "galerkin", assembly=assembly)
        self._check_terms()
        self._hosts: tuple[Discretization, NDArray] | None = None
        self._moments = self._disease_free(state)
        self._fields = self._transmitting(list(terms))
        self._own = np.flatnonzero(np.isin(np.arange(self.system.size) % self.system.width, self._fields))

    def check(self) -> None:
        """Refuse terms of the wrong sign or with no slope, and warn if the hosts would leave their state."""
        system, moments = self._plain, self._moments
        for time, _, y in moments[:: 1 + len(moments) // _CHECKED_MOMENTS]:
            self._check_signs(time, system.unpack(y))
            if check_slopes(State(system.model, system.space, system.unpack(y), time), system.form):
                break
        if self._hosts:
            with suppress(FemtaxisError, ArithmeticError), computing():
                found = leading_eigenpairs(pencil_at(*self._hosts), 1)
                if (growth := leading_eigenvalue(found).real) > 0:
                    warn(
                        f"The disease-free state is itself unstable, with the growth rate {growth:.3g}. The "
                        "hosts would leave it, so R0 need not say whether the disease invades. Give another "
                        "state=, or use ft.simulate."
                    )

    def radius(self) -> tuple[float, float]:
        """Return R0, and the largest change of its mode within a cell."""
        if not len(self._fields):
            return 0.0, 0.0
        with computing():
            return self._radius()

    def _disease_free(self, state: Guess) -> list[Moment]:
        absent, reached = infected_fields(self._plain, list(self._terms), [0.0])
        values = disease_free_state(self._plain, absent, reached, state, self._host_values)
        return [Moment(0.0, 1.0, self.system.pack(values))]

    def _host_values(self, hosts: Discretization, guess: Guess) -> NDArray:
        self._hosts = hosts, steady_from(hosts, guess)
        return hosts.unpack(self._hosts[1])

    def _radius(self) -> tuple[float, float]:
        transitions = self._pencil(0.0)
        found = leading_eigenpairs(transitions, 1)
        if not found.values[0].real < -found.noise:
            raise FemtaxisError(NEVER_RECOVER)
        with suppress(ArpackError):
            if transitions.logarithms is None:
                return self._by_iteration()
        # In a strong current V⁻¹ F is ill-conditioned, but the growth rate is known in other variables.
        value = neutral_divisor(lambda k: leading_eigenpairs(self._pencil(k), 1).values[0].real, 1.0, 2.0)
        is_smooth = transitions.logarithms is not None and transitions.roughness <= _ROUGH_MODE
        return value, 0.0 if is_smooth else math.inf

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

        value, mode = largest(0.0, np.ones(size), _ROUGH)
        value, mode = largest(1 / (_BEYOND * value), mode, _TOLERANCE) if value else (value, mode)
        return float(value), self._roughness(mode)

    def _roughness(self, mode: NDArray) -> float:
        cells = mode.reshape(-1, len(self._fields))[self.system.layout.position[self.system.space.cell_nodes]]
        return float(np.ptp(cells, axis=1).max() / (mode.max() or 1))

    def _at(self, factor: float) -> Discretization:
        return self.system.with_parameters(**{self._extra: factor - 1})

    def _linear(self, factor: float) -> Linearization:
        return diagonal_block(self._mean(factor), self._own)

    def _mean(self, factor: float) -> Linearization:
        system, total, applied = self._at(factor), 0, None
        for time, weight, y in self._moments:
            linear = system.linearize(time, y)
            total = total + weight * linear.sparse_part
            if (part := linear.applied_part) is not None:
                applied = weight * part if applied is None else applied + weight * part
        return Linearization(total, system.mass, applied)

    def _pencil(self, factor: float) -> Eigenproblem:
        whole = pencil_at(self._at(factor), self._moments[0].y)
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
        without, whole = (self._mean(k).jacobian @ probes for k in (0.0, 1.0))
        if not np.isfinite(whole).all():
            raise FemtaxisError(
                "The equations cannot be linearised at the disease-free state: a derivative is NaN or "
                "infinite there. Look for a division by zero, and give state= a positive value for the hosts."
            )
        acts, infects = (m.reshape(-1, width, width).any(axis=0) for m in (without, whole - without))
        leads = np.isfinite(shortest_path(sparse.csr_array((acts | infects).T)))  # from the row to the column
        first = [column for field in targets for column in columns[field]]
        return np.flatnonzero(leads[first].any(axis=0) & leads[:, infects.any(axis=0)].any(axis=1))

    def _check_terms(self) -> None:
        """Refuse a product of fields that the equation has with another sign, or a smaller number."""
        form, extra = self.system.form, sympy.Symbol(self._extra)
        for own in (c for c in form.components if c.field in self._terms):
            parts = own.source.subs(extra, 0), derivative(own.source, extra)
            present, named = (part.as_coefficients_dict() for part in parts)
            for product, number in named.items():
                is_contact = len(product.free_symbols & form.unknowns) > 1
                if is_contact and product in present and present[product] / number < 1 - _ROUND_OFF:
                    raise FemtaxisError(
                        f"The equation of {own.field} does not contain {self._terms[own.field]!r} with that "
                        "sign and size. Name the field that the newly infected enter, and give the term as "
                        "it stands in that equation."
                    )

    def _check_signs(self, time: float, values: NDArray) -> None:
        """F must not be negative, and nor may the passage from one compartment to another."""
        system, terms = self._at(0.0), self._terms
        sampler, form = Sampler(system.model, node_sites(system.space)), system.form
        sampler.set_flat_fields(values.T)
        scale = _ROUND_OFF * fastest_rate(
            diagonal_block(system.linearize(time, system.pack(values)), self._own)
        )
        for a in (form.components[i] for i in self._fields if form.components[i].field in terms):
            term = derivative(a.source, sympy.Symbol(self._extra))
            for b in (form.components[i] for i in self._fields):
                new, rest = (
                    sampler.expression(derivative(part, b.symbol), time) for part in (term, a.source)
                )
                if new.min() < -scale:
                    place = describe_point(sampler.sites.points[new.argmin()])
                    raise FemtaxisError(f"The new infections {terms[a.field]!r} are negative at {place}.")
                if b is not a and (rest < -scale - _ROUND_OFF * new)[new > 0].any():
                    raise FemtaxisError(
                        f"The equation of {a.field} does not contain all of {terms[a.field]!r}: without it, "
                        f"{b.field} would remove {a.field}. Give the term as it stands in the equation."
                    )


def neutral_divisor(growth: Callable[[float], float], start: float, ratio: float) -> float:
    """Return the R with ``growth(1/R)`` = 0. Its bracket grows from ``start``, at first by the ``ratio``."""

    @cache
    def at(logarithm: float) -> float:
        return float(growth(math.exp(-logarithm) / start))

    near, far = 0.0, math.copysign(math.log(ratio), at(0.0))
    while at(near) * at(far) > 0:
        if abs(far) > _WIDEST_BRACKET:
            if far > 0:
                raise FemtaxisError(NEVER_RECOVER)
            return 0.0
        # Downwards the infections grow, and too much of them is costly to resolve.
        near, far = far, 2 * far if far > 0 else max(2 * far, far - 1)
    return start * math.exp(brentq(at, near, far, xtol=_NEUTRAL))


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
