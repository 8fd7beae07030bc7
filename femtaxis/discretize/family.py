"""The system at each value of one parameter: M y' = F(y, p).

The parameter is a number of the model, or it is geometric and changes the domain, as "scale" and the
parameters of a deformed domain do.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.domains.domain import Domain
from femtaxis.domains.formulas import spelling
from femtaxis.equations.model import Model, parameter_named
from femtaxis.solvers.linear.linearization import Linearization, with_parameter_derivative
from femtaxis.support.arguments import two_ends
from femtaxis.support.errors import FemtaxisError, FoldedMeshError, unknown

from .arguments import as_number, autonomous_form, checked_form
from .system import Discretization

SCALE = "scale"
#: Shares of a range at which nothing special is likely to happen, as it may at an end or in the middle.
GENERIC_SHARES = 0.371, 0.816
_DIFFERENCE = 1e-5  # relative step of a central difference in p: about the cube root of the round-off
_FOLD_SAMPLES = 32  # a mesh that folds hardly ever unfolds again, so few are enough
_FOLD_TOLERANCE = 1e-7  # of the way to a fold: the digits that a message shows
_SHORT_OF_FOLD = 1e-3  # of that way: here the flattest cell still has a thousandth of its size
_KEPT_SYSTEMS = 4  # a value, its two neighbours in a difference, and the value before


def checked_parameter(
    model: Model, domain: Domain | None, name: Any, has_seasons: bool = False
) -> tuple[str, float]:
    """Return the own spelling and the present value of a parameter that is to be varied."""
    form = (checked_form if has_seasons else autonomous_form)(model, domain)
    if isinstance(name, str) and name == SCALE:
        if domain is None:
            raise FemtaxisError('"scale" dilates a domain. Give one instead of None.')
        return SCALE, 1.0
    shape = {} if domain is None else domain.parameters
    if own := spelling(name, shape):
        if spelling(own, model.parameters):
            raise FemtaxisError(
                f"Both the model and the domain have a parameter {own}, so it is unclear which to vary. "
                "Rename the domain's."
            )
        return own, shape[own]
    try:
        name = parameter_named(model, name)
    except FemtaxisError:
        raise unknown("parameter", name, [*model.parameters, *shape, SCALE]) from None
    value = as_number(model.parameters[name], f"the parameter {name}", model, form)
    if value is None:
        raise FemtaxisError(
            f"The parameter {name} is not a single number, and replacing it by one would lose its variation. "
            f'Write it with a factor, as in "c*(1 + x)", and vary that; or first make {name} a number.'
        )
    return name, value


def checked_range(parameter: str | None, between: Any) -> tuple[float, float]:
    """Return the two ends of ``between``."""
    ends = two_ends(between)
    if parameter == SCALE and min(ends) <= 0:
        raise FemtaxisError(f"A scale must be positive, so between cannot be {ends}. Try (0.1, 10).")
    return ends


def is_geometric(domain: Domain | None, parameter: str | None) -> bool:
    """Tell whether a parameter belongs to the domain, and not to the model."""
    return domain is not None and (parameter == SCALE or parameter in domain.parameters)


def is_deforming(domain: Domain | None, parameter: str | None) -> bool:
    """Tell whether a parameter is one of a deformed domain, and so may change more than its size."""
    return parameter != SCALE and is_geometric(domain, parameter)


def _reach(domain: Any, parameter: str, start: float, stop: float) -> tuple[float, FoldedMeshError | None]:
    """Return how far a parameter can go from ``start`` towards ``stop``, and the fold that ends it, if any.

    A fold at ``start`` itself is raised.
    """

    def fold_at(value: float) -> FoldedMeshError | None:
        try:
            domain.with_parameters(**{parameter: value})
        except FoldedMeshError as fold:
            return fold
        return None

    if fold := fold_at(start):
        raise fold
    good = start
    for bad in np.linspace(start, stop, _FOLD_SAMPLES + 1)[1:].tolist():
        if fold := fold_at(bad):
            while abs(bad - good) > _FOLD_TOLERANCE * max(
                abs(good - start), _FOLD_TOLERANCE * abs(stop - start)
            ):
                middle = (good + bad) / 2
                good, bad, fold = (good, middle, found) if (found := fold_at(middle)) else (middle, bad, fold)
            return good - _SHORT_OF_FOLD * (good - start), fold
        good = bad
    return stop, None


def valid_range(
    domain: Any, parameter: str | None, between: tuple[float, float]
) -> tuple[tuple[float, float], dict[float, FoldedMeshError]]:
    """Return the part of a range that the domain reaches from its own value, and the fold at each new end."""
    if parameter is None or not is_deforming(domain, parameter):
        return between, {}
    own = min(max(domain.parameters[parameter], min(between)), max(between))
    (start, _), (stop, _) = ends = [
        _reach(domain, parameter, own, end) if end != own else (own, None) for end in between
    ]
    folds = {end: fold for end, fold in ends if fold}
    if start == stop:
        raise folds[start]
    return (start, stop), folds


def setting(model: Model, domain: Any, parameter: str | None, value: float) -> tuple[Model, Any]:
    """Return the model and the domain, which may be None, at one value of a parameter."""
    if is_geometric(domain, parameter):
        if parameter == SCALE:
            return model, domain if value == 1 else domain.scaled(float(value))
        return model, domain.with_parameters(**{str(parameter): float(value)})
    return model if parameter is None else model.with_parameters(**{parameter: float(value)}), domain


class Family:
    """The systems that differ from ``base`` in one parameter, over the range ``between``.

    All have the order, scheme and assembly of ``base``, and number their unknowns alike. Where a geometric
    parameter changes the measure of the domain, the equations are divided by its growth, so that a dilation
    leaves M and the totals as they are. Any other deformation changes both: see `mass_at` and `totals_at`.
    With the ``parameter`` None, the family has one member.
    """

    def __init__(self, base: Discretization, parameter: str | None, between: tuple[float, float]) -> None:
        self.base, self.parameter, self.between = base, parameter, between
        self.model, self.domain, self.order = base.model, base.domain, base.space.order
        self.size, self.width, self.held = base.size, base.width, base.held
        self.span = abs(between[1] - between[0])
        self.is_geometric = is_geometric(base.domain, parameter)
        self.is_deforming = is_deforming(base.domain, parameter)
        #: ``system(value)`` is the `Discretization` at a value, with its own measure.
        self.system = lru_cache(maxsize=_KEPT_SYSTEMS)(self._system)

    def model_at(self, value: float) -> Model:
        return self.model if self.is_geometric else setting(self.model, self.domain, self.parameter, value)[0]

    def domain_at(self, value: float) -> Domain:
        return (
            setting(self.model, self.domain, self.parameter, value)[1] if self.is_geometric else self.domain
        )

    def value_at(self, share: float) -> float:
        """Return the value at a share of the way through the range."""
        return self.between[0] + (self.between[1] - self.between[0]) * share

    @cached_property
    def totals(self) -> NDArray:
        """The dense rows L of the totals that are conserved at every value of the parameter."""
        if self.parameter is None or self.is_geometric:
            return self.base.totals.toarray()
        first, second = (self.system(self.value_at(share)).totals.toarray() for share in GENERIC_SHARES)
        if first.shape != second.shape or not np.allclose(first, second, rtol=1e-9, atol=0):
            raise FemtaxisError(
                f"The conserved totals change with {self.parameter}, so it is unclear what to hold along the "
                f"branch. Rescale a field so that {self.parameter} drops out of the total."
            )
        return first

    def totals_at(self, value: float) -> NDArray:
        """Return the rows L(p). A constant L(p) y holds the mean density on each piece of the domain."""
        if not (self.is_deforming and len(self.totals)):
            return self.totals
        rows = self.system(value).totals.toarray()
        if rows.shape != self.totals.shape:
            raise FemtaxisError(
                f"The number of conserved totals changes with {self.parameter}, at {value:.6g}."
            )
        signs = np.sign(self.base.stores).ravel()  # some nodes of high order have negative weights
        return rows * (np.abs(self.totals) @ signs / (np.abs(rows) @ signs))[:, None]

    def mass_at(self, value: float) -> sparse.csr_array:
        """Return M(p), as `linearize` does."""
        return (
            self.system(value).mass.tocsr() / self._growth(value)
            if self.is_deforming
            else self.base.mass.tocsr()
        )

    def mass_slope(self, y: NDArray, value: float) -> NDArray:
        """Return (∂M/∂p) y, for a vector or each column of an array."""
        return self._in_parameter(lambda at: self.mass_at(at) @ y, value) if self.is_deforming else 0 * y

    def totals_slope(self, y: NDArray, value: float) -> NDArray:
        """Return (∂L/∂p) y."""
        if not (self.is_deforming and len(self.totals)):
            return np.zeros(len(self.totals))
        return self._in_parameter(lambda at: self.totals_at(at) @ y, value)

    def with_totals(self, y: NDArray, value: float, levels: NDArray) -> NDArray:
        """Return the state nearest to y with L(p) y = ``levels``, if a deformation can have changed that."""
        if not (self.is_deforming and len(self.totals)):
            return y
        rows = self.totals_at(value)
        return y + rows.T @ np.linalg.solve(rows @ rows.T, levels - rows @ y)

    def rate(self, y: NDArray, value: float) -> NDArray:
        """Return F(y, p)."""
        return self.system(value).rate(0.0, y) / self._growth(value)

    def linearize(self, y: NDArray, value: float) -> Linearization:
        """Return J, M and ∂F/∂p at (y, p). The last is only worked out when it is asked for."""
        linear, growth = self.system(value).linearize(0.0, y), self._growth(value)
        slope = partial(self._slope, y.copy(), value) if self.parameter else None
        if growth == 1:
            return with_parameter_derivative(linear, slope)
        applied = linear.applied_part and linear.applied_part / growth
        return Linearization(linear.sparse_part / growth, linear.mass / growth, applied, slope)

    def magnitude(self, value: float) -> float:
        """Return the size of the parameter, which does not vanish where a range passes through zero."""
        return max(abs(value), 0 if self.between[0] * self.between[1] > 0 else 0.1 * self.span)

    def neighbours(self, value: float) -> tuple[float, float]:
        """Return two values for a difference quotient at ``value``, on one side of it at an end."""
        low, high = sorted(self.between)
        step = min(_DIFFERENCE * self.magnitude(value), 0.1 * self.span)
        return value if value == low else value - step, value if value == high else value + step

    def _system(self, value: float) -> Discretization:
        base = self.base
        if self.is_geometric:
            there = setting(self.model, self.domain, self.parameter, value)
            try:
                return base.for_model(*there)
            except FemtaxisError as error:  # such as a shore beyond the edge of a map
                if self.is_deforming and type(error) is FemtaxisError:
                    raise FemtaxisError(f"At {self.parameter} = {value:.6g}: {error}") from error
                raise
        return base.with_parameters(**{self.parameter: float(value)}) if self.parameter else base

    def _slope(self, y: NDArray, value: float) -> NDArray:
        return self._in_parameter(partial(self.rate, y), value)

    def _in_parameter(self, function: Callable[[float], NDArray], value: float) -> NDArray:
        below, above = self.neighbours(value)
        return (function(above) - function(below)) / (above - below)

    def _growth(self, value: float) -> float:
        return self.system(value).domain.measure / self.domain.measure if self.is_geometric else 1.0
