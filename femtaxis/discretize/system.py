"""A model on a domain as the system M y' = F(t, y), the one seam between equations and solvers."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from math import comb
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.domains.domain import Domain
from femtaxis.equations.averages import Averager
from femtaxis.equations.delays import delays_of, without_delays
from femtaxis.equations.model import Model, have_same_structure, limits_of, local_model, numbers_of, values_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import T
from femtaxis.runtime.native import IS_COMPILED
from femtaxis.runtime.threads import side_by_side
from femtaxis.runtime.vectors import fill_zero, weighted_difference
from femtaxis.solvers.linear.blocks import BlockMatrix, Mass
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.solvers.linear.multigrid import aggregated
from femtaxis.solvers.time.history import History
from femtaxis.support.errors import FemtaxisError, unknown, warn
from femtaxis.support.limits import check_memory

from . import weak_form
from .compartments import Compartments, total_rows
from .currents.currents import Currents
from .currents.transport import drifting
from .derived.fields import Coupling, DerivedFields
from .derived.levels import ZeroMeans
from .forms.terms import FormTerm
from .habitat.medium import forget_functions
from .kernels.terms import QuadratureTerm, RateTerm, Term
from .rate_terms import RateTerms
from .schemes.kirchhoff import degenerate
from .spaces.layout import Layout
from .spaces.sampling import form_on
from .spaces.space import Space, check_order, space_of
from .spaces.walls import HeldValues, governed_facets, warn_of_false_walls

_ASSEMBLIES = ("compiled", "scikit-fem")
_EMPTY = 1e-6  # of a field's peak: below this, a diffusivity that vanishes with the field makes a front


class Discretization:
    """The vector y holds all components at one node, then at the next, in the solver's order of the nodes.

    M has empty rows for elliptic fields and for ``held`` (Dirichlet) unknowns, whose rows read F = g − y.
    M is diagonal if the system ``is_lumped``: in the bounded scheme, on the low-order mesh, or where
    ``lumped`` asks for that mesh, so that all systems of a family have the same M.

    With ``derived`` fields, such as mean(u), the terms are those of the local model, which has them as
    further components. They are no part of y, and what passes through them is J's applied part.
    """

    def __init__(
        self,
        model: Model,
        domain: Domain,
        order: int = 1,
        scheme: str | None = None,
        lumped: bool = False,
        assembly: str | None = None,
    ) -> None:
        check_order(domain, order)
        self.model, self.domain, self.form = model, domain, form_on(model, domain)
        self.scheme = _chosen_scheme(scheme, order, assembly)
        self.assembly = checked_assembly(assembly) if IS_COMPILED else "scikit-fem"
        self.width = len(self.form.components)
        _check_size(domain, order, self.width)
        self.space = space_of(domain, order)
        self.size = len(self.space.distinct) * self.width
        self.layout = _prepared_layout(self.space, self.width, with_edges=self.scheme == "bounded")
        self.pattern = self.layout.pattern
        self._shares = self.pattern.shares * self.width
        self._facets = governed_facets(model, self.form, self.space)
        warn_of_false_walls(model, self.form, domain)
        walls = [(k, facets) for k, facets in enumerate(self._facets) if len(facets)]
        held = [(self.form.conditions[k], facets) for k, facets in walls if self.form.conditions[k].dirichlet]
        self._held_values = HeldValues(self.space, self.layout, self.width, held)
        self.held = self._held_values.mask
        self._parabolic = np.array([not c.elliptic for c in self.form.components])
        forget_functions(self.space)
        self._assemble(model, lumped)
        if self.assembly == "compiled" and (failure := _compiler_failure(self._terms)):
            warn(
                f"The compiled kernels could not be built ({failure}), so scikit-fem assembles the model, "
                "which is slower."
            )
            self.assembly = "scikit-fem"
            self._assemble(model, lumped)

    def for_model(self, model: Model, domain: Domain) -> "Discretization":
        """Return the system of another model or domain, with the same choices."""
        # The bounded scheme is interpreted only as a fallback, which the new system finds for itself.
        assembly = self.assembly if self.scheme == "galerkin" else None
        return Discretization(model, domain, self.space.order, self.scheme, self.is_lumped, assembly)

    def starting_from(self, values: NDArray) -> "Discretization":
        """Return the system for a run from these values: of low order, if diffusion degenerates in them."""
        sizes = np.abs(values[:, list(degenerate(self.form))])
        if self.is_lumped or not (sizes.min(axis=0) <= _EMPTY * sizes.max(axis=0)).any():
            return self
        system = copy.copy(self)
        system._assemble(self.model, lumped=True)
        return system

    def remembering(self, history: History) -> "Discretization":
        """Return the system whose delays read a history. In any other they are nil, as in a steady state."""
        assert self.derived
        system, free = copy.copy(self), [(-np.inf, np.inf)] * self.width
        system._bind(self.model)
        limits = limits_of(self.model, self.form.dim) if self.scheme == "bounded" else free
        system.derived, system._remembers = self.derived.remembering(history, limits), True
        return system

    def with_parameters(self, /, **values: Any) -> "Discretization":
        """Return the system with other parameters. It numbers the unknowns alike and shares what it can."""
        model = self.model.with_parameters(**values)
        if not have_same_structure(model, self.model):
            return self.for_model(model, self.domain)
        system = copy.copy(self)
        changed = {
            name for name, value in values_of(model).items() if _differs(value, values_of(self.model)[name])
        }
        suits_forms = not self.forms or changed.isdisjoint(self.forms.parameters)
        if suits_forms and (
            changed.isdisjoint(self._rate_terms.fixed_parameters)
            or self._rate_terms.suits(local_model(model))
        ):
            system._bind(model)
        else:
            system._assemble(model, self.is_lumped)
        return system

    def _assemble(self, model: Model, lumped: bool) -> None:
        local, space, layout = local_model(model), self.space, self.layout
        form = form_on(local, self.domain)
        inflows = {k: f for k, f in enumerate(self._facets) if len(f) and not form.conditions[k].dirichlet}
        held, is_compiled = self.unpack(self.held), self.assembly == "compiled"
        held, is_bounded = np.pad(held, [(0, 0), (0, len(self.form.derived))]), self.scheme == "bounded"
        self._rate_terms = terms = RateTerms(
            local, space, layout, self.scheme, inflows, held, lumped, is_compiled
        )
        self.forms = FormTerm(local, space, layout, is_bounded, terms.is_low_order) if model.forms else None
        self._terms, self.is_lumped, self.node_weights = terms.terms, terms.is_lumped, terms.node_weights
        self.stepped_cells = terms.stepped_cells
        self.has_cut_cells, self.has_edges = terms.has_cut_cells, terms.has_edges
        self._season: list[float] = []
        self.currents = None
        #: The components that get the treatment of currents, which knows only the typed diffusion.
        self.drifting = () if self.forms and self.forms.diffusing & {*drifting(form)} else drifting(form)
        if self.drifting and not terms.is_fitted:
            self.currents = Currents(
                form, space, layout, self._facets, held, is_bounded, terms.has_steps, is_compiled
            )
        if self.is_lumped:
            mass = sparse.diags_array(self.node_weights, format="csr")
        else:
            mass = space.mass_matrix() if is_compiled else weak_form.matrices(space, weak_form.mass)[0]
        self.mass = Mass(layout.renumbered(mass), ~self.held.reshape(-1, self.width) & self._parabolic)
        self._lumped_mass = self.mass.diagonal() if self.is_lumped else None
        self.derived = (
            DerivedFields(model, space, layout, self.mass.scalar, is_bounded) if self.form.derived else None
        )
        self._bind(model)
        self.rate_cost = sum(term.rate_cost for term in self._with_forms())
        self.jacobian_cost = sum(term.jacobian_cost for term in self._with_forms())

    def pack(self, values: NDArray) -> NDArray:
        """Return y for (nodes, components) values in the space's order."""
        return self.layout.pack(np.asarray(values))

    def unpack(self, y: NDArray) -> NDArray:
        return self.layout.unpack(y)

    def levelled(self, y: NDArray) -> NDArray:
        """Return y without the profiles that the habitat imposes on it: w = u/ρ, times the mean of ρ."""
        shapes = self._rate_terms.shapes
        return y if shapes is None else y * self.pack((shapes.mean(axis=0) / shapes)[:, : self.width])

    def rate(self, t: float, y: NDArray) -> NDArray:
        out = np.zeros(self.size)
        self.add_rate(t, self._checked(y), out)
        return out

    def add_rate(self, t: float, y: NDArray, out: NDArray) -> None:
        """Add F(t, y) to ``out``, but overwrite the held rows."""
        self._add_terms(self._terms_at(t), t, y, out)

    def residual(self, t: float, y: NDArray, shift: float, base: NDArray, out: NDArray) -> None:
        """Set ``out`` to F(t, y) − shift·M (y − base), the equation of an implicit step."""
        shares, terms = self._shares, self._terms_at(t)
        if self._lumped_mass is not None:
            weighted_difference(shares, -shift, self._lumped_mass, y, base, out)
        elif not self.derived and isinstance(cells := terms[0], QuadratureTerm):
            fill_zero(shares, out)
            cells.add_residual(self._constants_at(t), y, shift * self._parabolic, base, out)
            terms = terms[1:]
        else:
            out[:] = (
                -shift * (self.mass.scalar @ (y - base).reshape(-1, self.width) * self.mass.evolving).ravel()
            )
        self._add_terms(terms, t, y, out)

    def _add_terms(self, terms: list[RateTerm], t: float, y: NDArray, out: NDArray) -> None:
        if self.derived:
            wide = self.widened(t, y)
            self._add_local(terms, t, wide, rates := np.zeros(len(wide)))
            out += self.derived.narrowed(rates).ravel()
            if self._zero_means:
                self._zero_means.add_rate(y, out)
        else:
            self._add_local(terms, t, y, out)
        if len(held := self._held_values.unknowns):
            out[held] = self._held_values.at(t) - y[held]

    def _add_local(self, terms: list[RateTerm], t: float, y: NDArray, out: NDArray) -> None:
        for term in terms:
            term.add_rate(self._constants_at(t), y, out)
        if self.currents:
            self.currents.add_rate(self._constants_at(t), y, out)

    def widened(self, t: float, y: NDArray, arguments: NDArray | None = None) -> NDArray:
        """Return the y of the local model. (nodes, derived) ``arguments`` receive those of its new fields."""
        if not self.derived:
            return self._checked(y)
        return self.derived.widened(
            t, self._checked(y), partial(self._add_local, self._terms_at(t)), arguments
        )

    def jacobian(self, t: float, y: NDArray, out: BlockMatrix | None = None) -> BlockMatrix:
        """Return the sparse part of J, which leaves out what passes through derived fields."""
        if self.derived:
            return self.coupling(t, y, out)[0]
        if out is None:
            out = BlockMatrix.zeros(self.pattern, self.width)
        else:
            fill_zero(
                self.pattern.indptr[self.pattern.shares].astype(np.int64) * self.width**2, out.blocks.ravel()
            )
        self._add_jacobian(t, self._checked(y), out)
        out.clear_rows(self._held_values.unknowns, -1.0)
        return out

    def _add_jacobian(self, t: float, wide: NDArray, out: BlockMatrix) -> None:
        for term in self._terms_at(t):
            term.add_jacobian(self._constants_at(t), wide, out)
        if self.currents:
            self.currents.add_jacobian(self._constants_at(t), wide, out)

    def coupling(self, t: float, y: NDArray, out: BlockMatrix | None = None) -> tuple[BlockMatrix, Coupling]:
        """Return the sparse part of J, and the chain rule through the derived fields."""
        assert self.derived
        wide, out = (
            self._local_jacobian(t, self.widened(t, y)),
            out or BlockMatrix.zeros(self.pattern, self.width),
        )
        out.blocks[:] = self.derived.own_blocks(wide)
        if self._zero_means:
            self._zero_means.add_jacobian(out)
        out.clear_rows(self._held_values.unknowns, -1.0)
        return out, Coupling(self.derived, wide, self.held, self._zero_means and self._zero_means.operator())

    def _local_jacobian(self, t: float, wide: NDArray) -> BlockMatrix:
        out = BlockMatrix.zeros(self.pattern, len(wide) // self.pattern.nodes)
        self._add_jacobian(t, wide, out)
        return out

    def linearize(self, t: float, y: NDArray, out: BlockMatrix | None = None) -> Linearization:
        if not self.derived:
            return Linearization(self.jacobian(t, y, out), self.mass)
        matrix, coupling = self.coupling(t, y, out)
        return Linearization(matrix, self.mass, None if coupling.is_sparse else coupling.operator())

    def bare_jacobian(self, y: NDArray, t: float = 0.0) -> sparse.csr_array:
        """Return the Jacobian without `Currents`, and as if no value were held."""
        wide = self.widened(t, y)
        out = BlockMatrix.zeros(self.pattern, len(wide) // self.pattern.nodes)
        for term in self._with_forms():
            term.add_jacobian(self._constants_at(t), wide, out)
        return BlockMatrix(self.pattern, self.derived.own_blocks(out) if self.derived else out.blocks).tocsr()

    def hold(self, t: float, y: NDArray) -> None:
        if len(held := self._held_values.unknowns):
            y[held] = self._held_values.at(t)

    def prolongations(self) -> Iterator[sparse.csr_array]:
        order = self.layout.order
        vertices = order[order < len(self.domain.points)]
        linear = space_of(self.domain, 1)
        vertices = np.searchsorted(linear.distinct, vertices)
        if self.space.order > 1:
            yield self.space.from_vertices()[order] @ linear.joining[:, vertices]
        yield from aggregated(linear.joined(linear.stiffness_matrix())[vertices][:, vertices])

    @cached_property
    def conserved(self) -> list[NDArray]:
        """For each separate piece, the (totals, components) weights c that make Σ c_i ∫C_i u_i constant."""
        if self.derived and not self.space.pieces.any():
            return [self._overall]
        return [weights[:, : self.width] for weights in self._compartments().conserved(self.space.pieces)]

    @cached_property
    def _overall(self) -> NDArray:
        """The same for all pieces together, between which derived fields may move an amount."""
        return self._overall_with(self._symmetric)

    def _overall_with(self, symmetric: list[str]) -> NDArray:
        return self._compartments().overall(self._averager(symmetric))[:, : self.width]

    @cached_property
    def totals(self) -> sparse.csr_array:
        """The rows l for which l · y is constant: for each total, one on each piece or fenced part."""
        passages = self._rate_terms.passages
        parts = self._compartments().fenced(passages) if passages else [(self.space.pieces, self.conserved)]
        overall = self._overall if self.derived and (passages or self.space.pieces.any()) else ()
        totals = total_rows(parts, overall, self.layout.order, self.width)
        totals.data *= self.stores.ravel()[totals.indices]
        return totals

    @property
    def stores(self) -> NDArray:
        """(nodes, components) in the solver's order: what a unit of each unknown adds to ∫ C u."""
        capacities = (
            np.ones(self.width)
            if self._rate_terms.capacities is None
            else self._rate_terms.capacities[:, : self.width]
        )
        return self.layout.summed(self.node_weights[:, None] * capacities)

    def _compartments(self) -> Compartments:
        balances = (
            self.forms.balanced(self._rate_terms.balances) if self.forms else (self._rate_terms.balances, [])
        )
        if not self._remembers and delays_of(self.form):  # what is passed on with a delay is then kept too
            steady = tuple(b and (b[0], without_delays(b[1], self.form)) for b in balances[0])
            balances = steady, balances[1]
        return Compartments(self._local, self.space, self._facets, *balances)

    def _averager(self, symmetric: list[str]) -> Averager:
        assert self.derived
        return self.derived.averager(
            self._rate_terms.balances[self.width :], numbers_of(self.model), symmetric
        )

    @cached_property
    def _zero_means(self) -> ZeroMeans | None:
        floating = self._compartments().floating(self._averager([])) if self.model.elliptic else []
        if not floating:
            return None
        if self.space.pieces.any():
            raise FemtaxisError(
                f"The equation of {self.form.components[floating[0]].field} has no solution on separate "
                "pieces: its source adds up to zero over the whole domain, but with no-flux walls it must do "
                "so on each piece. Take one piece at a time, or give the field a decay term."
            )
        with np.errstate(all="ignore"):
            ones = np.ones(self.pattern.nodes * (self.width + len(self.form.derived)))
            return ZeroMeans(
                floating, self.width, self.mass.scalar, self.domain, self._local_jacobian(0.0, ones)
            )

    def _bind(self, model: Model) -> None:
        self.model, numbers, self._remembers = model, numbers_of(model), False
        self._constants = np.array([0.0, *(numbers[symbol] for symbol in self.form.numbers)])
        self._local = local = local_model(model)
        self._terms = [term.bound_to(local) for term in self._terms]
        self.forms = self.forms and self.forms.bound_to(local)
        self.currents = self.currents and self.currents.bound_to(local)
        if self.derived:
            self._symmetric = self.derived.exchanging()
            if self._symmetric and len(self._overall_with(self._symmetric)) == len(self._overall_with([])):
                self._symmetric = []
            self.derived = self.derived.bound_to(model, self._symmetric)
        self._held_values = copy.copy(self._held_values)
        self._held_values.bind(model, self._rate_terms.held_means)
        for name in ("conserved", "totals", "_overall", "_zero_means"):
            vars(self).pop(name, None)

    def _terms_at(self, t: float) -> list[RateTerm]:
        if seasons := self._rate_terms.seasons:
            numbers = numbers_of(self.model) | {T: np.float64(t)}
            if (season := [float(compute(part, numbers)) for part in seasons]) != self._season:
                self._terms = [term.bound_to(self._local) for term in self._rate_terms.at(t)]
                self._season = season
        return self._with_forms()

    def _with_forms(self) -> list[RateTerm]:
        return [*self._terms, self.forms] if self.forms else [*self._terms]

    def _constants_at(self, t: float) -> NDArray:
        self._constants[0] = t
        return self._constants

    def _checked(self, y: NDArray) -> NDArray:
        # The compiled loops check no index.
        if y.shape != (self.size,):
            raise ValueError(f"y has the shape {y.shape}, not ({self.size},)")
        return np.require(y, float, ["C", "W"])


def _differs(value: Any, other: Any) -> bool:
    if isinstance(value, dict) and isinstance(other, dict):
        return value.keys() != other.keys() or any(_differs(value[name], other[name]) for name in value)
    return value != other if isinstance(value, float | str) else value is not other


def _prepared_layout(space: Space, width: int, with_edges: bool) -> Layout:
    """Find the layout, and meanwhile have the space work out the measures that it keeps."""
    tasks = [
        lambda: (Layout(space, width), space.pieces),
        lambda: (space.node_weights, space.edge_sums if with_edges else None),
    ]
    return side_by_side(tasks, entries=space.cell_nodes.size)[0][0]


def _check_size(domain: Domain, order: int, width: int) -> None:
    """Refuse a system that cannot fit in memory, before any of it is built."""
    unknowns = len(domain.points) * order**domain.dim * width
    couplings = len(domain.cells) * comb(order + domain.dim, order) ** 2 / (3 if order == 1 else 1.5)
    needed = couplings * (12 * width**2 + 60) + 250 * unknowns
    check_memory(needed, f"A system of about {unknowns:.2g} unknowns", "Use a coarser mesh or a lower order.")


def _compiler_failure(terms: Sequence[RateTerm]) -> Exception | None:
    try:
        for term in terms:
            assert isinstance(term, Term)
            _ = term.code.values
    except (RuntimeError, OSError) as error:
        return error
    return None


def checked_assembly(assembly: object) -> str:
    if assembly is None or (isinstance(assembly, str) and assembly in _ASSEMBLIES):
        return assembly or "compiled"
    raise unknown("assembly", assembly, _ASSEMBLIES)


def _chosen_scheme(scheme: str | None, order: int, assembly: str | None) -> str:
    if checked_assembly(assembly) == "scikit-fem":
        if scheme == "bounded":
            raise FemtaxisError(
                'assembly="scikit-fem" is the Galerkin scheme. Leave out either it or scheme="bounded".'
            )
        scheme = "galerkin" if scheme is None else scheme
    if scheme is None:
        return "bounded" if order == 1 else "galerkin"
    if scheme not in ("bounded", "galerkin"):
        raise unknown("scheme", scheme, ("bounded", "galerkin"))
    if scheme == "bounded" and order > 1:
        raise FemtaxisError(f'The bounded scheme has order 1 only. For order={order}, use scheme="galerkin".')
    return scheme
