"""A model on a domain as the family M y' = F(y, p), in one parameter or in the domain's scale."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize.arguments import SCALE, checked_parameter, checked_range
from femtaxis.discretize.habitat.habitat import Habitat, habitat_of
from femtaxis.discretize.spaces.space import space_of
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, limits_of
from femtaxis.results.state import State
from femtaxis.results.storage.comparison import Described
from femtaxis.results.storage.description import describe
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled, induced_sizes
from femtaxis.stability.steady import steady_system
from femtaxis.support.errors import FemtaxisError, warn

_OVERSHOOT = 2e-3  # of a field's size: a Galerkin solution may pass a bound by so much


class Family:
    """For ``"scale"``, F is divided by the growth of the measure, so M and the totals stay as they are.

    With the ``parameter`` None the family has one member.
    """

    #: The stored problem, if the model has only stored values of that one's functions.
    stands_for: Described | None = None

    def __init__(self, model: Model, domain: Domain, parameter: str | None, between: Any, order: int) -> None:
        if parameter is not None:
            parameter, own = checked_parameter(model, domain, parameter)
            if isinstance(model.parameters.get(parameter), str):  # such as "2*pi"
                model = model.with_parameters(**{parameter: own})
        self.parameter, self.between = parameter, checked_range(parameter, between)
        self.base = steady_system(model, domain, order)
        self.model, self.domain, self.order = model, domain, order
        for end in self.between:
            self.model_at(end)  # an end at which the model is invalid fails now, and not after hours
        if not self.base.is_lumped and self._meets_an_edge():
            self.base = Discretization(model, domain, order, "galerkin", lumped=True)
        self.span = abs(self.between[1] - self.between[0])
        self.size, self.width, self.held = self.base.size, self.base.width, self.base.held
        self.mass = self.base.mass.tocsr()
        self.system = lru_cache(maxsize=4)(self._system)
        shares = self.base.mass.scalar.diagonal()
        self._shares = shares / shares.sum() / self.width

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.model, self.domain, self.parameter, self.between, self.order
        return Family, arguments, {"stands_for": self.stands_for}

    def described(self) -> Described:
        return self.stands_for or describe(self.model, self.domain, any_scale=self.parameter == SCALE)

    def warn_if_stand_in(self) -> None:
        if self.stands_for:
            warn(
                "The stored branch has only tables or vertex values of its model's functions, so new "
                "solutions differ from the stored ones by the error of interpolating them. To solve with "
                "the original model, first call branch.resume(model=model)."
            )

    def model_at(self, value: float) -> Model:
        if self.parameter is None or self.parameter == SCALE:
            return self.model
        return self.model.with_parameters(**{self.parameter: float(value)})

    @cached_property
    def totals(self) -> NDArray:
        """The dense rows L of the totals that are conserved at every value of the parameter."""
        if self.parameter in (None, SCALE):
            return self.base.totals.toarray()
        low, high = self.between
        first, second = (self.system(low + (high - low) * share).totals.toarray() for share in (0.371, 0.816))
        if first.shape != second.shape or not np.allclose(first, second, rtol=1e-9, atol=0):
            raise FemtaxisError(
                f"The conserved totals change with {self.parameter}, so it is unclear what to hold along the "
                f"branch. Rescale a field so that {self.parameter} drops out of the total."
            )
        return first

    def rate(self, y: NDArray, value: float) -> NDArray:
        return self.system(value).rate(0.0, y) * self._shrinking(value)

    def jacobian(self, y: NDArray, value: float) -> sparse.csr_array:
        jacobian = self.system(value).jacobian(0.0, y).tocsr()
        jacobian.data *= self._shrinking(value)
        return jacobian

    def magnitude(self, value: float) -> float:
        """Return the size of the parameter, which does not vanish where a range passes through zero."""
        return max(abs(value), 0 if self.between[0] * self.between[1] > 0 else 0.1 * self.span)

    def neighbours(self, value: float) -> tuple[float, float]:
        """Return two values for a difference quotient at ``value``, on one side of it at an end."""
        low, high = sorted(self.between)
        step = min(1e-5 * self.magnitude(value), 0.1 * self.span)
        return value if value == low else value - step, value if value == high else value + step

    def slope(self, y: NDArray, value: float) -> NDArray:
        """Return ∂F/∂p."""
        if self.parameter is None:
            return np.zeros(self.size)
        below, above = self.neighbours(value)
        return (self.rate(y, above) - self.rate(y, below)) / (above - below)

    def state(self, y: NDArray, value: float, time: float = 0.0) -> State:
        space = self.system(value).space if self.parameter == SCALE else self.base.space
        return State(self.model_at(value), space, self.base.unpack(y), time)

    def is_orbit(self, x: NDArray) -> bool:
        """Tell the x of an `OrbitCurve` from that of a `SteadyCurve`, which is shorter."""
        return len(x) > 1 + self.size

    def own_sizes(self, y: NDArray, value: float) -> NDArray:
        """Return the size of each field, which is 0 if the field is nothing but round-off."""
        sizes = field_maxima(y, self.width)
        return sizes * (sizes > 1e-8 * induced_sizes(self.jacobian(y, value), y, self.width))

    def floored(self, sizes: NDArray, y: NDArray, value: float) -> NDArray:
        """Raise the sizes of fields at rest, such as a velocity, well above their round-off."""
        return np.maximum(sizes, 1e-4 * induced_sizes(self.jacobian(y, value), y, self.width))

    def per_unknown(self, sizes: NDArray) -> NDArray:
        return np.tile(filled(sizes), self.size // self.width)

    def weights(self, sizes: NDArray) -> NDArray:
        """Return the weights of the mean square over the domain and the fields, each relative to its size."""
        return np.outer(self._shares, filled(sizes) ** -2.0).ravel()

    def field_outside(self, y: NDArray, value: float, least: NDArray) -> str | None:
        """Name a field that is outside its bounds. One below a millionth of ``least`` counts as zero."""
        lower, upper = np.array(limits_of(self.system(value).model, self.base.form.dim)).T
        values = y.reshape(-1, self.width)
        excess = np.abs(values - np.clip(values, lower, upper)).max(axis=0)
        outside = excess > np.maximum(_OVERSHOOT * field_maxima(y, self.width), 1e-6 * filled(least))
        return self.base.form.components[outside.argmax()].field if outside.any() else None

    def _meets_an_edge(self) -> bool:
        """Tell whether the habitat needs the lattice at some value, and so for a smooth branch at all."""
        habitat = habitat_of(self.model, self.base.space)
        if habitat is None or self.parameter not in (SCALE, *habitat.parameters):
            return False
        low, high = self.between
        for value in low + (high - low) * np.array([0, 0.371, 0.816, 1]):
            domain = self.domain.scaled(float(value)) if self.parameter == SCALE else self.domain
            if Habitat(self.model_at(value), space_of(domain, self.order)).needs_lattice:
                return True
        return False

    def _system(self, value: float) -> Discretization:
        if self.parameter == SCALE:
            return Discretization(
                self.model, self.domain.scaled(float(value)), self.order, "galerkin", self.base.is_lumped
            )
        return self.base.with_parameters(**{self.parameter: float(value)}) if self.parameter else self.base

    def _shrinking(self, value: float) -> float:
        return float(value) ** -self.domain.dim if self.parameter == SCALE else 1.0
