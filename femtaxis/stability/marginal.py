"""The problem that a threshold came from: the state at the edge of stability, and its critical eigenvalue."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.family import Family, setting
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.solvers.eigen.two_sided import eigentriples

from .steady import computing, steady_system


@dataclass(frozen=True, eq=False)
class MarginalState:
    """It holds numbers only: no system and no factors.

    ``model`` and ``domain`` are as the search got them, so `setting` must still give them the ``value``.
    """

    model: Model
    domain: Domain | None
    order: int
    assembly: str | None
    parameter: str
    between: tuple[float, float]
    value: float
    values: NDArray  #: the steady state: (fields,) if the modes decouple, and (nodes, components) otherwise
    eigenvalue: complex  #: iω, with ω ≥ 0
    mu: float | None  #: where the modes decouple, as the search has it: for "scale", on the unscaled domain
    is_end: bool  #: whether the state ends here, at a fold or on another state; it is then just short of that
    start: NDArray  #: shaped like ``values``: the state that the search took its totals from,
    has_unit_mass: bool  #: unless that was the default one, which has the mean density 1 whatever the weights
    is_lumped: bool = False  #: as `Discretization` has it
    is_uniform: bool = False  #: whether the modes decouple, and the critical one is the uniform one
    #: The eigenvalues of the Laplacian at and near ``mu``, and their (count, nodes) modes, if it has any.
    modes: tuple[NDArray, NDArray] | None = None

    @property
    def is_decoupled(self) -> bool:
        return self.values.ndim == 1

    @property
    def span(self) -> float:
        return abs(self.between[1] - self.between[0])

    def setting(self) -> tuple[Model, Domain]:
        """Return the model and the domain, which may be None, at the threshold."""
        return setting(self.model, self.domain, self.parameter, self.value)

    def family(self) -> Family:
        """Return the systems along the parameter. This needs a domain."""
        assert self.domain is not None
        model = setting(self.model, self.domain, self.parameter, self.value)[0]
        system = steady_system(model, self.domain, self.order, self.assembly)
        return Family(system, self.parameter, self.between)

    def steady(self, system: Discretization) -> NDArray:
        """Return the state as the y of a system of this order on this mesh."""
        if not self.is_decoupled:
            return system.pack(self.values)
        values = np.zeros((system.space.size, system.width))
        values[:, [columns[0] for columns in system.form.columns.values()]] = self.values
        return system.pack(values)

    def mode(self, system: Discretization) -> NDArray:
        """Return the critical eigenvector of the system at the threshold, at the cost of a factorisation."""
        with computing():
            linear = system.linearize(0.0, self.steady(system))
            return eigentriples(linear, system.totals.toarray(), self.eigenvalue, 1).right[:, 0]
