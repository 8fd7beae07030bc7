"""Stability from the whole linearised operator, for all that does not split into modes."""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.integrals import _fields_at
from femtaxis.discretize.sampling import Sampler, Sites, describe_point, node_sites
from femtaxis.discretize.system import System
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import derivative
from femtaxis.errors import FemtaxisError
from femtaxis.results.state import State
from femtaxis.solvers.eigen_rightmost import Crowded, Rightmost, rightmost

from ..arguments import SCALE
from ..steady import solve_steady
from .accuracy import wall_factor
from .base_state import BaseState
from .crossing import first_crossing, samples
from .family import Change, Family
from .following import Followed
from .relation import ill_posed, without_elliptic
from .resolution import warn_if_coarse

_WATCHED = 4  # eigenvalues whose rise and fall between two samples is noticed
_TOLERANCE = 1e-8
_LARGEST_COMPARISON = {1: math.inf, 2: 300_000, 3: 40_000}  # unknowns


def leading_eigenpairs(
    system: System, values: NDArray, count: int, previous: Rightmost | None = None, quick: bool = False
) -> Rightmost:
    matrices = system.jacobian(0.0, system.pack(values)).tocsr(), system.mass.tocsr()
    options = {"totals": system.totals, "all_unstable": False, "previous": previous, "quick": quick}
    try:
        found = rightmost(*matrices, count=count, **options)
    except Crowded:
        if count == 1:
            raise
        found = rightmost(*matrices, count=1, **options)
    if not len(found.values):
        raise FemtaxisError("The boundary conditions hold every node, so nothing can move. Use a finer mesh.")
    return found


def leading_eigenvalue(found: Rightmost) -> complex:
    """Return the rightmost eigenvalue without its round-off, which can split a double one into a pair."""
    first = found.values[0]
    oscillates = abs(first.imag) > 1e3 * found.noise + 1e-8 * found.shift
    return complex(first.real if abs(first.real) > found.noise else 0, abs(first.imag) if oscillates else 0)


def refuse_backward_diffusion(state: State, where: str = "") -> None:
    """Look at the diffusion matrix in the middle of each cell, along each edge from its first vertex."""
    domain = state.domain
    cells = np.arange(0, len(domain.cells), 1 + len(domain.cells) // 50_000)
    middle = np.full((1, domain.dim + 1), 1 / (domain.dim + 1))
    sampler = Sampler(state.model, Sites(domain, cells, np.repeat(middle, len(cells), axis=0)))
    components = sampler.form.components
    sampler.known |= _fields_at(sampler, state._space, state.values, cells, middle, sampler.form.slopes)
    edges = domain.points[domain.cells[cells, 1:]] - domain.points[domain.cells[cells, :1]]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    matrices = np.zeros((len(cells), domain.dim, len(components), len(components)))
    for i, j, a, b in np.ndindex(len(components), len(components), sampler.form.dim, sampler.form.dim):
        if (entry := derivative(components[i].flux[a], components[j].gradient[b])) != 0:
            matrices[:, :, i, j] += sampler.expression(entry)[:, None] * edges[:, :, a] * edges[:, :, b]
    elliptic = np.array([component.elliptic for component in components])
    spreads = np.linalg.eigvals(without_elliptic(np.nan_to_num(matrices), elliptic))
    worst = spreads.real.min(axis=(1, 2))
    if worst.min() < -1e-7 * np.abs(spreads).max():
        raise ill_posed(f"{where}near {describe_point(sampler.sites.points[worst.argmin()])}")


class CoupledFamily(Family):
    """``base`` is the state where the parameter is ``origin``."""

    def __init__(
        self,
        model: Model,
        domain: Domain,
        order: int,
        parameter: str,
        span: float,
        origin: float,
        base: BaseState,
    ) -> None:
        super().__init__(parameter, span)
        self._model = model if parameter == SCALE else model.with_parameters(**{parameter: origin})
        self._domain, self._order = domain, order
        self._system = System(self._model, domain, order, scheme="galerkin")
        self._states = Followed(self._solve, parameter, origin, base.values, base.magnitude, 1e-6 * span)
        self._leading: dict[float, Rightmost] = {}
        self._searched: list[float] = []  # the values at which the whole plane of λ was searched
        self._count = _WATCHED

    def is_stable(self, value: float) -> bool:
        refuse_backward_diffusion(self._state(value), f"at {self.parameter} = {value:.6g}, ")
        return bool(self._rates(value)[0] <= 0)

    def error(self, change: Change) -> float:
        """Compare with the next order, or where that is out of reach with the last, which overestimates."""
        value, coarse = change.value, self._state(change.value)
        step = 1e-3 * (min(self.span, abs(value)) or self.span)
        others = [known for known in self._leading if known != value]
        other = min(others, key=lambda known: abs(math.log(abs(known - value) / step)))
        slope = (self._rates(other)[0] - self._rates(value)[0]) / (other - value)
        dim, order = self._domain.dim, self._order
        affordable = coarse.values.size * (1 + 1 / order) ** dim < _LARGEST_COMPARISON[dim]
        order += 1 if order == 1 or (order < 4 and affordable) else -1
        system = System(coarse.model, coarse.domain.scaled(wall_factor(coarse.domain)), order, "galerkin")
        sites = node_sites(system.space)
        values = coarse._space.interpolate(coarse.values, sites.cells, sites.barycentric)
        try:
            values = system.unpack(solve_steady(system, system.pack(values)))
        except FemtaxisError:
            return math.nan  # at a fold, the other order may have no state here
        growth = leading_eigenpairs(system, values, 1, self._leading[value]).values[0].real
        shift = abs((growth - self._leading[value].values[0].real) / slope) if slope else math.inf
        return float(shift + _TOLERANCE * abs(value))

    def check_resolution(self, value: float) -> bool:
        return warn_if_coarse(self._state(value))

    def _first_change(self, start: float, stop: float) -> Change | None:
        is_stable = self._rates(start)[0] <= 0
        self._count = _WATCHED if is_stable else 1

        def rates(value: float) -> NDArray:
            return self._rates(value) if is_stable else -self._rates(value)[:1]

        points = samples(start, stop, 24 if self._system.size < 3000 else 12, 3, 2)
        value = first_crossing(rates, points, _TOLERANCE, thorough=False)
        if value is None:
            return None
        self.is_stable(value)
        return self._slowest(value)

    def _slowest(self, value: float) -> Change:
        self._rates(value)
        return Change(value, leading_eigenvalue(self._leading[value]))

    def _rates(self, value: float) -> NDArray:
        if value not in self._leading:
            nearest = min(self._leading, key=lambda known: abs(known - value), default=None)
            # Next to a whole search, it is enough to follow the eigenvalues that it found.
            quick = any(abs(known - value) < 0.01 * min(self.span, abs(value)) for known in self._searched)
            previous = None if nearest is None else self._leading[nearest]
            state = self._states.at(value)
            self._leading[value] = leading_eigenpairs(self._at(value), state, self._count, previous, quick)
            self._searched += [] if quick else [value]
        found = self._leading[value]
        return np.append(found.values.real - found.noise, [-np.inf] * _WATCHED)[:_WATCHED]

    def _at(self, value: float) -> System:
        if self.parameter == SCALE:
            return System(self._model, self._domain.scaled(value), self._order, scheme="galerkin")
        return self._system.with_parameters(**{self.parameter: value})

    def _state(self, value: float) -> State:
        system = self._at(value)
        return State(system.model, system.space, self._states.at(value))

    def _solve(self, value: float, guess: NDArray) -> NDArray | None:
        system = self._at(value)
        try:
            return system.unpack(solve_steady(system, system.pack(guess)))
        except FemtaxisError:
            return None
