"""The term that a model's forms add to the rate, on the quadrature that suits the scheme.

With a lumped mass matrix they are taken at the nodes, as typed sources are. A loss that vanishes with the
density then keeps it from becoming negative.
"""

from functools import lru_cache

import numpy as np
import skfem
from numpy.typing import NDArray

from femtaxis.equations.arguments import form_name
from femtaxis.equations.model import Model, lacks_forms, limits_of
from femtaxis.equations.symbols import ONE, ZERO
from femtaxis.support.errors import warn

from ..compartments import Balances
from ..habitat.habitat import Habitat
from ..habitat.medium import Medium, MediumSampler, Rule
from ..schemes.scikit_fem import cut_cell_basis
from ..spaces.bases import basis_on
from ..spaces.layout import Layout
from ..spaces.sampling import form_on
from ..spaces.space import Space
from ..weak_form import WeakTerm
from .integrand import UserIntegrand
from .limiter import Limiter
from .probes import Probe, trial_fields

_BALANCED = 1e-10  # of the terms of a sum of sources: so little is round-off


class FormTerm(WeakTerm):
    """``parameters`` are those that went into its quadrature, so that a change of one needs a new term."""

    integrand: UserIntegrand

    def __init__(
        self, model: Model, space: Space, layout: Layout, is_bounded: bool, is_low_order: bool
    ) -> None:
        form = form_on(model, space.domain)
        formulas = tuple(part for parts in form.form_inputs.values() for part in parts)
        if is_bounded or is_low_order:
            habitat = Habitat(model, space, formulas) if is_low_order else None
            medium = habitat.medium if habitat else Medium(model, space, formulas)
            integrand, basis = _at_nodes(medium, habitat, is_bounded)
        else:
            medium = Medium(model, space, formulas)
            basis, values = cut_cell_basis(medium)
            integrand = UserIntegrand(values.sampler, basis.dx.shape[1], values)
        super().__init__(integrand, basis, layout, len(form.components))
        self.parameters, self._limits = medium.parameters(formulas), limits_of(model, form.dim)
        #: The components that a form spreads. The treatment of currents would take them for much sharper.
        self.diffusing: set[int] = set()
        if lacks_forms(model):  # a loaded branch needs its system to be read, and is refused only a rate
            return
        integrand.check(0.0, fields := next(trial_fields(integrand, self._limits)))
        list(integrand.values(0.0, fields))
        self.diffusing = Probe(model, space.domain).diffusing(None if is_bounded else space.order)
        rough = [n for n in sorted(integrand.read & form.form_inputs.keys()) if _is_rough(medium, n)]
        if integrand.with_flux and rough:
            warn(
                f"The parameter {rough[0]} changes within the cells, and the form "
                f"{form_name(model.forms[form.components[min(integrand.with_flux)].field])} has a flux. In a "
                "form's flux it acts by its plain mean, which misses barriers and edges. Type that flux in "
                "the equation, or use a mesh that follows the edges."
            )

    def balanced(self, balances: Balances) -> tuple[Balances, list[NDArray]]:
        """Return the balances with the forms, and rows r: a conserved total's weights c have r · c = 0.

        What a form takes from one field it, or a typed term, may give to another. Such sources are compared
        on trial states, and all others stay symbolic.
        """
        rows, totals = self._unbalanced_sources()
        fed = np.isin(np.arange(len(balances)), list(self.integrand.with_source))
        tried = fed | totals[totals[:, fed].any(axis=1)].any(axis=0)
        return tuple(
            balance if not is_tried else (ONE, ZERO) if balance and balance[0] == 1 else None
            for balance, is_tried in zip(balances, tried, strict=True)
        ), [row * tried for row in rows]

    def _unbalanced_sources(self) -> tuple[list[NDArray], NDArray]:
        """Return the sources at a few points, and the weights whose sums vanish at all that were tried."""
        integrand, width = self.integrand, len(self._limits)
        rows, totals = [], np.eye(width)
        for fields in trial_fields(integrand, self._limits):
            typed, added = (
                integrand.typed([c.source for c in integrand.form.components], 0.0, fields),
                np.zeros(fields[:, 0].shape),
            )
            for i, parts in integrand.values(0.0, fields):
                added[i] = parts[0]
            sources, gross = (
                part.reshape(width, -1) for part in (typed + added, np.abs(typed) + np.abs(added))
            )
            is_real = np.abs(sources) > _BALANCED * gross  # which NaN is not
            sources, gross = np.where(is_real, sources, 0), np.where(is_real, gross, 0)
            while len(totals):
                excess = np.abs(totals @ sources) / (np.abs(totals) @ gross + 1e-300)
                total, point = np.unravel_index(excess.argmax(), excess.shape)
                if excess[total, point] < _BALANCED:
                    break
                rows.append(sources[:, point])
                sums = totals @ rows[-1]
                totals = np.delete(totals - np.outer(sums / sums[total], totals[total]), total, axis=0)
        return rows, totals


def _at_nodes(
    medium: Medium, habitat: Habitat | None, is_bounded: bool
) -> tuple[UserIntegrand, skfem.CellBasis]:
    """Return one point for each corner of a linear element, and of each phase in a rough one."""
    corners = medium.space.domain.dim + 1
    rule = (
        habitat.source_rule if habitat else Rule(medium, np.eye(corners), np.full(corners, 1 / corners), {})
    )
    samples, nodes, weights = rule.hats
    owners, phases = rule.owners[samples], medium.phases(medium.space.order)
    simplices = rule.mesh.cells[owners]
    places, shares = 1.0 * (simplices == nodes[:, None]), weights / rule.mesh.sizes[owners]
    basis = basis_on(rule.mesh.points, simplices, 1, simplices, (places[:, None], shares[:, None]))
    sites = rule.values.sampler.sites.subset(samples)
    values = MediumSampler(medium, sites, phases.values[:, samples[samples < len(phases.owners)]], {})

    @lru_cache(maxsize=1)
    def profiles(t: float) -> NDArray:
        assert habitat
        habitat.set_time(t)
        return (
            np.array([rule.values(shape)[samples] for shape in habitat.plan.profiles])
            / habitat.profile_means[nodes].T
        )

    integrand = UserIntegrand(
        values.sampler, 1, values, profiles if habitat and habitat.has_profiles else None
    )
    integrand.limiter = Limiter(rule.mesh.points, simplices, nodes) if is_bounded else None
    return integrand, basis


def _is_rough(medium: Medium, name: str) -> bool:
    return any(medium.rough_cells(part).any() for part in medium.form.form_inputs[name])
