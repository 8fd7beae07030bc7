"""What the theorems of a preset may ask about a model on a mesh."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.wavelength import warn_if_unresolved
from femtaxis.discretize.spaces.elements import quadrature
from femtaxis.discretize.spaces.sampling import Sampler, Sites, cell_sites, form_on
from femtaxis.discretize.spaces.space import space_of
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, numbers_of, values_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import T, Where
from femtaxis.models.theorem import Facts, ValueRange
from femtaxis.simulation.initial import initial_values

from .laplacian import laplacian_of
from .reproduction import reproduction_number
from .spectrum import spectrum


class MeshFacts(Facts):
    """The `Facts` of a model on a mesh."""

    def __init__(
        self, model: Model, options: dict[str, Any], domain: Domain, initial: Any, assembly: str
    ) -> None:
        self._model, self._domain, self._form = model, domain, form_on(model, domain)
        self.options, self.dimension, self._assembly = options, domain.dim, assembly
        self.p = SimpleNamespace(**{name: self._constant(name) for name in model.parameters})
        self.initial = None if initial is None else self._summarised(initial)

    def positive_equilibria(self) -> list[dict[str, float]]:
        return [state for state in self._model.equilibria() if min(state.values()) > 0]

    def summary(self, expression: str) -> ValueRange:
        value = self._form.expression(expression, "a parameter")
        if value.has(Where) or value.free_symbols & {T, *self._form.unknowns, *self._form.stepped}:
            return ValueRange(math.nan, math.nan, math.nan)
        points, weights = quadrature(self.dimension, 3)
        sampler = Sampler(
            self._model, cell_sites(self._domain, np.vstack([points, np.eye(self.dimension + 1)]))
        )
        samples = sampler.expression(value).reshape(len(self._domain.cells), -1)
        mean = np.average(samples[:, : len(weights)] @ weights, weights=self._domain.cell_measures)
        return _summary(samples, mean)

    def eigenvalues_around(self, mu: float) -> list[float]:
        warn_if_unresolved(self._domain, 2, mu, "the least stable mode", fewest=3)
        laplacian = laplacian_of(self._domain, 2)
        laplacian.explore(mu)
        return list(laplacian.values)

    def poincare_constant(self) -> float:
        return 1 / math.sqrt(spectrum(self._domain, 1, dirichlet=True).values[0])

    def reproduction_number(self, transmission: str, recovery: str, diffusion: float) -> float:
        rates = {"transmission": self._standalone(transmission), "recovery": self._standalone(recovery)}
        return reproduction_number(self._domain, diffusion=diffusion, assembly=self._assembly, **rates)

    def _constant(self, name: str) -> np.float64:
        value, numbers = values_of(self._model)[name], numbers_of(self._model)
        if isinstance(value, str):
            expression = self._form.expression(value, f"the parameter {name}")
            value = compute(expression, numbers) if expression.free_symbols <= numbers.keys() else None
        return np.float64(value if isinstance(value, float) else math.nan)

    def _standalone(self, name: str) -> Any:
        """Return a parameter in a form that needs no model: a text may name the other parameters."""
        value, domain = values_of(self._model)[name], self._domain
        if not isinstance(value, str):
            return value

        def sampled(*coordinates: NDArray) -> NDArray:
            sites = Sites(domain, *domain.locate(np.column_stack(coordinates)))
            return Sampler(self._model, sites).value(value, f"the parameter {name}")

        return sampled

    def _summarised(self, initial: Any) -> dict[str, ValueRange]:
        space = space_of(self._domain, getattr(initial, "order", 1))
        values = initial_values(self._model, space, initial, None, 0)
        return {
            field: _summary(values[:, k], np.average(values[:, k], weights=space.node_weights))
            for field, (k, *_) in self._form.columns.items()
            if field not in self._model.vectors
        }


def _summary(samples: NDArray, mean: float) -> ValueRange:
    # Clipped, so that the mean of a constant is that constant to the last bit.
    return ValueRange(samples.min(), np.clip(mean, samples.min(), samples.max()), samples.max())
