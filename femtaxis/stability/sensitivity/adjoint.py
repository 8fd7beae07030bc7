"""What the adjoints by modes and by the whole operator share: from the Lagrangian to the derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import as_number, checked_form
from femtaxis.discretize.family import SCALE, is_geometric, setting
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.support.errors import FemtaxisError

from .density import NodalMultipliers
from .shore import shore_density

_STEP = 1e-5  # of a parameter, in a central difference: about the cube root of the round-off
_WIDE = 1e-2  # of the parameter: the step of the secants that the slope of a crossing is compared with
_FLAT, _STEEP = 0.02, 50  # times those secants: between these, the growth rate crosses zero with a slope
_NEAR_ZERO = 1e-4  # of the range: so small a value says nothing of the parameter's size
#: Crossings that are closer than the error of the mesh count as one, within these shares of the parameter.
REPEATED = 1e-5, 1e-3


class Adjoint(ABC):
    """``model`` and ``domain``, which may be None, are without the ``value`` of the ``parameter``."""

    multiplicity = 1

    def __init__(self, model: Model, domain: Any, parameter: str, value: float, span: float) -> None:
        self.parameter, self.value, self.span = parameter, value, span
        self.size = abs(value) if abs(value) > _NEAR_ZERO * span else _WIDE * span
        self._given = (
            setting(model, None, parameter, value)[0] if not is_geometric(domain, parameter) else model
        )
        self._unmoved, self._derivatives = domain, {parameter: -1.0}
        self.model, self.domain = self.setting(parameter, 0.0)

    @abstractmethod
    def lagrangian(self, name: str, change: float) -> float:
        """Return L when a parameter, which may be the bifurcation's own, is changed by so much."""

    @abstractmethod
    def habitat_terms(self, name: str) -> list[NodalMultipliers]:
        """Return the terms of L as functions on the domain, for the map of a coefficient."""

    @abstractmethod
    def shore_terms(self) -> list[NodalMultipliers]:
        """Return those for the shore."""

    @abstractmethod
    def spread(self, name: str) -> NDArray:
        """Return the derivative of each crossing of a repeated eigenvalue."""

    @cached_property
    def shore(self) -> tuple[NDArray, bool]:
        """The `shore_density` of L."""
        return shore_density(self.shore_terms(), self.domain)

    def destroys(self, name: str) -> bool:
        """Tell whether a change of a parameter breaks the two branches of a branch point apart."""
        return False

    def destroys_locally(self, name: str) -> bool:
        """Tell whether a change in one place does so, as a rule."""
        return name in self.numbers and math.isnan(self.derivative(name))

    @cached_property
    def numbers(self) -> dict[str, float]:
        """The value of each parameter that is a number."""
        form = checked_form(self.model, self.domain)
        values = {
            name: as_number(value, f"the parameter {name}", self.model, form)
            for name, value in self.model.parameters.items()
        }
        numbers = {name: value for name, value in values.items() if value is not None}
        if self.domain is None:
            return numbers
        for name in numbers.keys() & self.domain.parameters.keys():
            raise FemtaxisError(
                f"Both the model and the domain have a parameter {name}. Rename the domain's."
            )
        return numbers | self.domain.parameters | {SCALE: 1.0}

    def setting(self, name: str, change: float, offset: float = 0.0) -> tuple[Model, Domain]:
        """Return the model and the domain with one parameter changed, and the own one moved by ``offset``."""
        model, domain, value = self._given, self._unmoved, self.value + offset
        if name == self.parameter:
            value += change
        elif change:
            model, domain = setting(model, domain, name, self.numbers[name] + change)
        if value == self.value and not is_geometric(domain, self.parameter):
            return model, domain
        return setting(model, domain, self.parameter, value)

    def step(self, name: str) -> float:
        return _STEP * self.magnitude(name)

    def rate(self, name: str) -> float:
        """Return the derivative of L."""
        return float(difference(lambda change: self.lagrangian(name, change), self.step(name)))

    def magnitude(self, name: str) -> float:
        return self.size if name == self.parameter else abs(self.numbers.get(name, 0.0)) or 1.0

    def uniform(self, name: str) -> float:
        """Return what the map of a coefficient must integrate to, or NaN if that is not known."""
        return self.derivative(name) if name in self.numbers else math.nan

    @cached_property
    def slope(self) -> float:
        """L_p, by which the derivatives of L are divided."""
        name, wide = self.parameter, _WIDE * self.size
        slope, secants = self.rate(name), [0.0]
        for change in (wide, -wide):
            with suppress(FemtaxisError):
                secants.append(abs(self.lagrangian(name, change) - self.lagrangian(name, 0.0)) / wide)
        widest = np.nanmax(secants) or abs(slope)
        if not _FLAT * widest < abs(slope) < _STEEP * widest:
            how = (
                "jumps across zero"
                if abs(slope) > widest
                else "only touches zero, or passes it with no slope"
            )
            raise FemtaxisError(
                f"The crossing at {name} = {self.value:.8g} is degenerate: as {name} changes, "
                f"the growth rate "
                f"{how}. So the place has no derivative. Change the other parameters by finite steps, or use "
                "ft.stability_boundary."
            )
        return slope

    def derivative(self, name: str) -> float:
        """Return d value / d name, or NaN if the bifurcation does not survive the change."""
        if name not in self._derivatives:
            slope = self.rate(name)
            self._derivatives[name] = math.nan if self.destroys(name) else float(-slope / self.slope + 0.0)
        return self._derivatives[name]


def difference(function: Callable[[float], Any], step: float) -> Any:
    """Return the slope at 0 by a central difference, or from the one side on which the function exists."""

    def at(change: float) -> Any:
        with suppress(FemtaxisError):
            if np.isfinite(value := function(change)).all():
                return value
        return None

    above, below = at(step), at(-step)
    if above is not None and below is not None:
        return (above - below) / (2 * step)
    near, step = (below, -step) if above is None else (above, step)
    if near is None or (far := at(2 * step)) is None:
        return math.nan
    return (4 * near - far - 3 * function(0.0)) / (2 * step)
