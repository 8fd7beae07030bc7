"""The Jacobian of the sources node by node, with the elliptic fields eliminated: A − B D⁺ C."""

import math
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.forms.integrand import UserIntegrand
from femtaxis.discretize.forms.probes import uniform_fields
from femtaxis.discretize.spaces.sampling import Sampler, node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.equations.delays import delays_of
from femtaxis.equations.symbols import derivative


class LocalKinetics:
    """Those of the components ``kept``, at the values that were last given to the `sampler`."""

    def __init__(self, system: Discretization, kept: list[int]) -> None:
        self._system, self._count = system, len(kept)
        components = system.form.components
        self._components = [components[i] for i in kept] + [c for c in components if c.elliptic]

    def set_state(self, t: float, y: NDArray) -> None:
        """Give the `sampler` the values of y, and those of its derived fields."""
        system = self._system
        self.sampler.set_flat_fields(y.reshape(-1, system.width).T)
        if system.derived:
            derived = system.widened(t, y).reshape(system.pattern.nodes, -1).T[system.width :]
            self.sampler.known.update(zip((f.symbol for f in system.form.derived), derived, strict=True))

    def entries(self, t: float, nodes: NDArray | slice) -> NDArray:
        """Return (entries, nodes), before the elimination."""
        entries = np.array([self.sampler.expression(slope, t)[nodes] for slope in self._slopes], dtype=float)
        if self._system.forms:
            entries += self._form_slopes(t)[:, nodes]
        entries[~np.isfinite(entries)] = 0
        return entries

    def jacobians(self, entries: NDArray) -> NDArray:
        """Return (nodes, kept, kept)."""
        size, k = len(self._components), self._count
        whole = entries.T.reshape(-1, size, size)
        if size == k:
            return whole
        return whole[:, :k, :k] - whole[:, :k, k:] @ np.linalg.pinv(whole[:, k:, k:]) @ whole[:, k:, :k]

    def _form_slopes(self, t: float) -> NDArray:
        form, count = self._system.form, self._system.pattern.nodes
        integrand = UserIntegrand(Sampler(self._system.model, self.sampler.sites), 1)
        slopes = np.zeros((len(form.symbols), len(form.symbols), count))
        for i, j, block in integrand.slopes(
            t, uniform_fields(integrand, map(self.sampler.known.get, form.symbols))
        ):
            slopes[i, j] = block[0, 0, :, 0]
        kept = [form.symbols.index(c.symbol) for c in self._components]
        return slopes[np.ix_(kept, kept)].reshape(-1, count)

    @cached_property
    def sampler(self) -> Sampler:
        system = self._system
        return Sampler(system.model, node_sites(system.space).subset(system.layout.order))

    @cached_property
    def _slopes(self) -> list[sympy.Expr]:
        slopes = []
        for row in self._components:
            for column in self._components:
                earlier = [f.symbol for f in delays_of(self._system.form) if f.argument == column.symbol]
                slope = sympy.Add(*(derivative(row.source, symbol) for symbol in (column.symbol, *earlier)))
                if row is column and row.elliptic and slope == 0:
                    # Without decay it is held down by its diffusion, about as the longest wave is.
                    wavenumber = math.pi / np.ptp(self._system.space.nodes, axis=0).max()
                    slope = -(wavenumber**2) * derivative(row.flux[0], row.gradient[0])
                slopes.append(slope)
        return slopes
