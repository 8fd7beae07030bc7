"""Boundary conditions. Where none is given, the total flux through the wall is zero."""

import copy
from collections.abc import Iterable, Sized
from dataclasses import KW_ONLY, dataclass
from typing import Any

from femtaxis.support.errors import FemtaxisError

from .names import normalized


@dataclass(frozen=True)
class BoundaryCondition:
    """``on`` is a boundary's name or several; without it the condition holds on the whole wall.

    Where two conditions for one field share a facet, the later one holds.
    """

    field: str
    value: Any
    _: KW_ONLY
    on: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.field, str):
            raise FemtaxisError(f"A boundary condition starts with a field's name, not with {self.field!r}.")
        object.__setattr__(self, "field", normalized(self.field))
        if isinstance(self.value, Sized):
            # Or changing the user's array later would change the copies of a model.
            object.__setattr__(self, "value", copy.copy(self.value))
        if self.on is not None:
            several = isinstance(self.on, Iterable) and not isinstance(self.on, str)
            names = tuple(map(str, self.on if several else [self.on]))
            if not names:
                raise FemtaxisError("on= names no boundary. Leave it out for the whole wall.")
            object.__setattr__(self, "on", names)


class Dirichlet(BoundaryCondition):
    """Hold a field at a value, a number or an expression in x, y, z, t and the parameters.

    ``Dirichlet("u", 0, on="left")`` is a lethal edge. A vector field takes 0 or ``"vector(a, b)"``.
    ``on`` is a boundary's name or several; without it the condition holds on the whole wall.
    """


class Flux(BoundaryCondition):
    """Give the inward total flux of a field: for u_t = div F + ..., it is F · n with n pointing outward.

    It may depend on the fields, so ``Flux("v", "-2*v", on="right")`` is the Robin wall ∂v/∂n + 2v = 0.
    ``on`` is a boundary's name or several; without it the condition holds on the whole wall.
    """
