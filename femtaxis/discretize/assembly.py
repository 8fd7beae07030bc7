"""Choose how a model's coefficients are treated on a space, and build its terms accordingly."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, values_of
from femtaxis.equations.symbols import ONE, T

from .compartments import Balances
from .habitat.ambiguities import warn_of_doubts
from .habitat.habitat import Habitat, habitat_of
from .habitat.inflows import LumpedWall, rough_wall
from .habitat.medium import Ground
from .habitat.terms import HabitatTerms
from .kernels.terms import Term
from .schemes import bounded, galerkin
from .spaces.layout import Layout
from .spaces.sampling import form_on
from .spaces.space import Space
from .spaces.walls import HeldMeans


class Assembly:
    """Coefficients are taken point by point, by the "shares" of a cell, or by their means on the "lattice".

    ``inflows`` has the facets of each Flux condition, and ``held`` marks the (nodes, components) of the
    Dirichlet ones. With ``lumped``, the Galerkin scheme gives way to the lattice even if it need not.
    """

    def __init__(
        self, model: Model, space: Space, layout: Layout, scheme: str, inflows: dict[int, NDArray],
        held: NDArray, lumped: bool,
    ) -> None:  # fmt: skip
        self._space, self._layout, self._scheme, self._inflows = space, layout, scheme, inflows
        self._form = form = form_on(model, space.domain)
        self._lumped = lumped
        habitat, walls = self._habitat(model), self._walls(model)
        self._way = self._way_for(habitat)
        self._is_pointwise = self._way == "pointwise" and not any(wall.rough for wall in walls.values())
        self.is_lumped = scheme == "bounded" or self._way == "lattice"
        lattice = habitat if self._way == "lattice" else None
        self.has_steps = bool(lattice and lattice.sharp)
        #: The lattice has fitted fluxes in the Galerkin scheme, and for a sharp feature in no profile.
        self.is_fitted = lattice is not None and (
            scheme == "galerkin" or bool(lattice.sharp.difference(*lattice.plan.absorbed))
        )
        self.node_weights = space.node_weights
        #: The parameters that decide the way, or went into means.
        self.surveyed = set(habitat.parameters) if habitat else set()
        #: For each component, C and C · source in C u_t = div(flux) + C · source, if it has that form.
        self.balances: Balances = tuple((ONE, c.source) for c in form.components)
        #: If there are barriers, the pairs of nodes between which each component can move.
        self.passages: list[NDArray] = []
        #: See `Habitat`.
        self.held_means: HeldMeans | None = None
        self.capacities: NDArray | None = None
        self.shapes: NDArray | None = None
        self.stepped_cells = np.zeros(len(space.domain.cells), dtype=bool)

        self._lattice: HabitatTerms | None = None
        if habitat and self._way == "lattice":
            self.terms = self._on_lattice(habitat, held)
        elif habitat and self._way == "shares":
            self.terms = galerkin.rough_cell_terms(habitat.ground, layout)
            self.surveyed |= habitat.ground.parameters(self.terms[0].code.program.coefficients)
        elif scheme == "bounded":
            self.terms = bounded.cell_terms(form, space, layout, held)
        else:
            self.terms = galerkin.cell_terms(form, space, layout)
        if habitat:
            warn_of_doubts(habitat, self._lattice.conduction if self._lattice else None)
        self._inflows_by_kind = {
            k: rough_wall(walls[k], f) if k in walls else (f, None) for k, f in inflows.items()
        }
        self.terms += self._wall_terms()
        for k, wall in walls.items():
            self.surveyed |= wall.parameters(form.conditions[k].values.values())
        #: The functions of time that went into means. Whenever one changes, `at` has new terms.
        self.seasons: list[sympy.Expr] = _seasons(form) if self._lattice else []
        if self.seasons:
            self.surveyed |= set(values_of(model))  # the terms keep their samples, which hold the model
            self.passages = []
        else:
            self._lattice = None  # and with it go the samples

    def at(self, time: float) -> list[Term]:
        assert self._lattice
        terms = self._lattice.at(time) + self._wall_terms()
        self.shapes = self._lattice.shapes
        return terms

    def _wall_terms(self) -> list[Term]:
        terms = []
        for k, (smooth, rough) in self._inflows_by_kind.items():
            terms += [self._wall_term(k, smooth)] if len(smooth) else []
            terms += [self._rough_wall_term(k, rough)] if rough else []
        return terms

    def suits(self, model: Model) -> bool:
        """Tell whether the terms need only be sampled again for other values of the `surveyed` parameters."""
        return (
            self._is_pointwise
            and self._way_for(self._habitat(model)) == "pointwise"
            and not any(wall.rough for wall in self._walls(model).values())
        )

    def _habitat(self, model: Model) -> Habitat | None:
        is_forced = self._lumped and self._scheme == "galerkin"
        return Habitat(model, self._space) if is_forced else habitat_of(model, self._space)

    def _walls(self, model: Model) -> dict[int, Ground]:
        values = {k: self._form.conditions[k].values.values() for k in self._inflows}
        varying = [k for k in values if any(value.free_symbols & self._form.places for value in values[k])]
        return {k: Ground(model, self._space, values[k]) for k in varying}

    def _way_for(self, habitat: Habitat | None) -> str:
        if habitat is None:
            return "pointwise"
        if self._scheme == "bounded":
            return "pointwise" if habitat.is_even else "lattice"
        if self._lumped or habitat.needs_lattice:
            return "lattice"
        return "shares" if habitat.ground.rough else "pointwise"

    def _on_lattice(self, habitat: Habitat, held: NDArray) -> list[Term]:
        self._lattice = HabitatTerms(habitat, self._layout, held, self._scheme == "bounded")
        self.surveyed, self.passages = self._lattice.parameters, self._lattice.passages
        self.node_weights = habitat.ground.lattice(self._space.order).node_weights
        self.shapes, self.stepped_cells = habitat.shapes, habitat.stepped_cells()
        if any(transport.weight != 1 for law in habitat.laws.laws for transport in law.transports):
            self.capacities, self.balances = habitat.capacities, habitat.balances
        values = [value for c in self._form.conditions if c.dirichlet for value in c.values.values()]
        if habitat.is_shaped and any(value.free_symbols & self._form.places for value in values):
            self.held_means = habitat.held_means
            self.surveyed = self.surveyed | habitat.ground.parameters(values)
        return list(self._lattice.terms)

    def _wall_term(self, condition: int, facets: NDArray) -> Term:
        if self._lattice:
            return self._lattice.wall_term(condition, facets)
        scheme = bounded if self._scheme == "bounded" else galerkin
        return scheme.wall_term(self._form, self._space, self._layout, condition, facets)

    def _rough_wall_term(self, condition: int, wall: LumpedWall) -> Term:
        if self._lattice:
            return self._lattice.rough_wall_term(condition, self._inflows[condition], wall)
        code = galerkin.wall_code(self._form, condition, 1)
        values = [wall.values(coefficient) for coefficient in code.program.coefficients]
        return Term(code, self._layout, wall.nodes[:, None], lambda: wall.sizes, values)


def _seasons(form: Form) -> list[sympy.Expr]:
    def functions_of_time(part: sympy.Expr) -> list[sympy.Expr]:
        if part.has(T) and part.free_symbols.isdisjoint(form.places):
            return [part]
        return [found for argument in part.args for found in functions_of_time(argument)]

    return [part for symbol in form.laws.seasonal for part in functions_of_time(form.laws.meanings[symbol])]
