"""The system at each pair of values of two parameters."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.family import SCALE, Family, is_deforming, is_geometric, setting
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.results.storage.comparison import Described
from femtaxis.results.storage.description import describe

from ..family import BranchFamily
from .records import FIRST, SECOND, CurveProblem

_KEPT_SYSTEMS = 8  # a point and its neighbours in the first and second differences
_SHAPES = 16  # along a curve, under which a map is stored: they span the others but for a pixel
_PROBE = 0.05  # of the first parameter: a range in which to see whether it moves an edge or a total


class Plane:
    """All systems number their unknowns alike. The methods take an x, and read only its parameters."""

    def __init__(self, problem: CurveProblem, domain: Domain) -> None:
        first, second = problem.parameters
        model, value, choices = problem.model, problem.start[FIRST], (problem.order, problem.assembly)
        #: The family along the second parameter.
        self.family = family = BranchFamily(model, domain, second, problem.between, *choices)
        near = value, value + _PROBE * problem.magnitudes(problem.start)[FIRST]
        self._across = BranchFamily(family.model, domain, first, near, *choices)
        self._base = (self._across if self._across.base.is_lumped else family).base
        self._names = {SECOND: second, FIRST: first}
        self._geometric = [place for place, name in self._names.items() if is_geometric(domain, name)]
        self._is_deforming = any(is_deforming(domain, name) for name in problem.parameters)
        self._shaped = lru_cache(_KEPT_SYSTEMS)(self._shape)
        self._systems = lru_cache(_KEPT_SYSTEMS)(self._system)

    @property
    def shapes(self) -> BranchFamily:
        """The family that shows which symmetries the domain keeps."""
        return self._across if self._across.is_deforming else self.family

    def system(self, x: NDArray) -> Discretization:
        return self._systems(float(x[SECOND]), float(x[FIRST]))

    def totals(self, x: NDArray) -> NDArray:
        """Return the rows L for which L y is the mean density of a conserved total on a piece."""
        if not (self._is_deforming and len(self._totals)):
            return self._totals
        system = self._shaped(*map(float, x[self._geometric]))
        return _as_means(system.totals.toarray(), system)

    def member(self, x: NDArray) -> BranchFamily:
        """Return the system as a family of one, which is what the tools for a branch take."""
        return _Member(self.family, self.system(x), self.totals(x))

    def described(self, points: list[NDArray]) -> Described:
        """Return the problem as it is stored, with its maps under the shapes that some points have."""
        points = points[:: 1 + len(points) // _SHAPES] + points[-1:] if self._is_deforming else []
        shapes = [self._domain(*map(float, x[self._geometric])) for x in points]
        return describe(self._base.model, self._base.domain, SCALE in self._names.values(), shapes)

    @cached_property
    def _totals(self) -> NDArray:
        _ = self._across.totals  # which refuses weights that change
        return _as_means(Family(self._base, self.family.parameter, self.family.between).totals, self._base)

    def _domain(self, *values: float) -> Domain:
        model, domain = self._base.model, self._base.domain
        for place, value in zip(self._geometric, values, strict=True):
            domain = setting(model, domain, self._names[place], value)[1]
        return domain

    def _shape(self, *values: float) -> Discretization:
        return self._base.for_model(self._base.model, self._domain(*values)) if values else self._base

    def _system(self, *values: float) -> Discretization:
        """A new shape costs a new assembly, so it is shared by all values of the model's parameter."""
        system = self._shaped(*(values[place] for place in self._geometric))
        numbers = {name: values[place] for place, name in self._names.items() if place not in self._geometric}
        return system.with_parameters(**numbers) if numbers else system


class _Member(BranchFamily):
    def __init__(self, like: BranchFamily, system: Discretization, totals: NDArray) -> None:
        vars(self).update(vars(like))
        Family.__init__(self, system, None, like.between)
        self.mass, self.totals = system.mass.tocsr(), totals


def _as_means(rows: NDArray, system: Discretization) -> NDArray:
    """Divide by the measure of each piece. Some nodes of a high order have negative weights."""
    return rows / (np.abs(rows) @ np.sign(system.stores.ravel()))[:, None]
