"""Choose how a model's coefficients are treated on a space, and build its terms accordingly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, values_of
from femtaxis.equations.symbols import ONE, T

from .compartments import Balances
from .habitat.ambiguities import warn_of_ambiguities
from .habitat.cut_cells import cut_cell_terms, rough_wall, smooth_wall
from .habitat.habitat import Habitat, habitat_of
from .habitat.medium import Medium
from .habitat.terms import HabitatTerms
from .kernels.interpreter import InterpretedTerm
from .kernels.terms import RateTerm, Term
from .schemes import bounded, galerkin, scikit_fem
from .schemes.anisotropy import check_tensors
from .spaces.layout import Layout
from .spaces.sampling import form_on
from .spaces.space import Space
from .spaces.walls import HeldMeans


class RateTerms:
    """Coefficients are taken point by point, by the "phases" of a cell, or by means on the "low order" mesh.

    ``inflows`` has the facets of each Flux condition, and ``held`` marks the (nodes, components) of the
    Dirichlet ones. With ``lumped``, the Galerkin scheme gives way to that mesh even if it need not.
    Unless they are ``compiled``, the terms are those of `weak_form`, or else interpreted.
    """

    def __init__(
        self, model: Model, space: Space, layout: Layout, scheme: str, inflows: dict[int, NDArray],
        held: NDArray, lumped: bool, compiled: bool,
    ) -> None:  # fmt: skip
        self._space, self._layout, self._scheme, self._inflows = space, layout, scheme, inflows
        self._form = form = form_on(model, space.domain)
        self._lumped, self._is_compiled = lumped, compiled
        self._galerkin: Any = galerkin if compiled else scikit_fem
        check_tensors(model, space.domain)
        habitat, walls = self._habitat(model), self._walls(model)
        self._treatment = self._treatment_for(habitat)
        self._is_pointwise = self._treatment == "pointwise" and not any(wall.rough for wall in walls.values())
        #: Whether a coefficient has edges within cells, and whether it has any that stay with the ground.
        self.has_cut_cells = bool(habitat and habitat.medium.rough)
        jumps = habitat.medium.jumps if habitat else ()
        self.has_edges = self.has_cut_cells or any(part not in form.stepped for part in jumps)
        self.is_lumped = scheme == "bounded" or self._treatment == "low order"
        low_order = habitat if self._treatment == "low order" else None
        self.is_low_order = low_order is not None
        self.has_steps = bool(low_order and low_order.sharp)
        #: The low-order mesh has fitted fluxes in the Galerkin scheme, and for a sharp feature in no profile.
        self.is_fitted = low_order is not None and (
            scheme == "galerkin" or bool(low_order.sharp.difference(*low_order.plan.absorbed))
        )
        self.node_weights = space.node_weights
        #: The parameters that decide the treatment, or went into means.
        self.fixed_parameters = set(habitat.parameters) if habitat else set()
        #: For each component, C and C · source in C u_t = div(flux) + C · source, if it has that form.
        self.balances: Balances = tuple((ONE, c.source) for c in form.components)
        #: If there are barriers, the pairs of nodes between which each component can move.
        self.passages: list[NDArray] = []
        #: See `Habitat`.
        self.held_means: HeldMeans | None = None
        self.capacities: NDArray | None = None
        self.shapes: NDArray | None = None
        self.stepped_cells = np.zeros(len(space.domain.cells), dtype=bool)

        self._low_order: HabitatTerms | None = None
        self.terms: Sequence[RateTerm]
        if low_order:
            self.terms = self._low_order_terms(low_order, held)
        elif habitat and self._treatment == "phases":
            make = cut_cell_terms if compiled else scikit_fem.cut_cell_terms
            self.terms = make(habitat.medium, layout)
            self.fixed_parameters |= habitat.medium.parameters(scikit_fem.coefficients_of(form))
        elif scheme == "bounded":
            self.terms = bounded.cell_terms(form, space, layout, held)
        else:
            self.terms = self._galerkin.cell_terms(form, space, layout)
        if habitat:
            warn_of_ambiguities(habitat, self._low_order.conduction if self._low_order else None)
        self._inflows_by_phase = {
            k: rough_wall(walls[k], f) if k in walls else (f, None) for k, f in inflows.items()
        }
        self.terms = self._with_walls(self.terms)
        for k, wall in walls.items():
            self.fixed_parameters |= wall.parameters(form.conditions[k].values.values())
        #: The functions of time that went into means. Whenever one changes, `at` has new terms.
        self.seasons: list[sympy.Expr] = _seasons(form) if self._low_order else []
        if self.seasons:
            # The terms keep their samples, which hold the model.
            self.fixed_parameters |= set(values_of(model))
            self.passages = []
        else:
            self._low_order = None  # and with it go the samples

    def at(self, time: float) -> list[RateTerm]:
        assert self._low_order
        terms = self._with_walls(self._low_order.at(time))
        self.shapes = self._low_order.habitat.profile_means
        return terms

    def _with_walls(self, cell_terms: Sequence[RateTerm]) -> list[RateTerm]:
        """Return all terms, ready to run."""
        terms, habitat = list(cell_terms), self._low_order.habitat if self._low_order else None
        for k, (smooth, rough) in self._inflows_by_phase.items():
            if len(smooth) and self.is_lumped:
                terms.append(smooth_wall(self._space, smooth).term(self._form, self._layout, k, habitat))
            elif len(smooth):
                terms.append(self._galerkin.wall_term(self._form, self._space, self._layout, k, smooth))
            if rough:
                terms.append(rough.term(self._form, self._layout, k, habitat))
        return [InterpretedTerm(t) if isinstance(t, Term) and not self._is_compiled else t for t in terms]

    def suits(self, model: Model) -> bool:
        """Tell whether the terms need only be sampled again for other values of the `fixed_parameters`."""
        return (
            self._is_pointwise
            and self._treatment_for(self._habitat(model)) == "pointwise"
            and not any(wall.rough for wall in self._walls(model).values())
        )

    def _habitat(self, model: Model) -> Habitat | None:
        is_forced = self._lumped and self._scheme == "galerkin"
        return Habitat(model, self._space) if is_forced else habitat_of(model, self._space)

    def _walls(self, model: Model) -> dict[int, Medium]:
        values = {k: self._form.conditions[k].values.values() for k in self._inflows}
        varying = [k for k in values if any(value.free_symbols & self._form.places for value in values[k])]
        return {k: Medium(model, self._space, values[k]) for k in varying}

    def _treatment_for(self, habitat: Habitat | None) -> str:
        if habitat is None:
            return "pointwise"
        if self._scheme == "bounded":
            return "pointwise" if habitat.is_even else "low order"
        if self._lumped or habitat.needs_low_order:
            return "low order"
        return "phases" if habitat.medium.rough else "pointwise"

    def _low_order_terms(self, habitat: Habitat, held: NDArray) -> list[Term]:
        self._low_order = HabitatTerms(habitat, self._layout, held, self._scheme == "bounded")
        self.fixed_parameters, self.passages = self._low_order.parameters, self._low_order.passages
        self.node_weights = habitat.medium.mesh.node_weights
        self.shapes, self.stepped_cells = habitat.profile_means, habitat.stepped_cells()
        if any(transport.weight != 1 for law in habitat.laws.laws for transport in law.transports):
            self.capacities, self.balances = habitat.capacities, habitat.balances
        values = [value for c in self._form.conditions if c.dirichlet for value in c.values.values()]
        if habitat.has_profiles and any(value.free_symbols & self._form.places for value in values):
            self.held_means = habitat.held_means
            self.fixed_parameters = self.fixed_parameters | habitat.medium.parameters(values)
        return list(self._low_order.terms)


def _seasons(form: Form) -> list[sympy.Expr]:
    def functions_of_time(part: sympy.Expr) -> list[sympy.Expr]:
        if part.has(T) and part.free_symbols.isdisjoint(form.places):
            return [part]
        return [found for argument in part.args for found in functions_of_time(argument)]

    return [part for symbol in form.laws.seasonal for part in functions_of_time(form.laws.meanings[symbol])]
