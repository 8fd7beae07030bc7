"""The map of a coefficient c: the function m for which a change dc(x) changes the Lagrangian by ∫ m dc."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from femtaxis.discretize.habitat.habitat import capacity_of
from femtaxis.support.errors import FemtaxisError

from .density import Density, NodalMultipliers

_ACCURACY = 1e-11  # the mass matrix is well conditioned, so this takes some tens of steps


def coefficient_map(terms: list[NodalMultipliers], name: str) -> NDArray:
    """Return m at the nodes: the projection of ∂ℒ/∂c − div ∂ℒ/∂∇c, with what the walls add to it."""
    space, load, mesh = terms[0].space, np.zeros(terms[0].space.size), None
    for term in terms:
        density = Density(term, name)
        _check_totals(density, name)
        if term.model.forms and (term.is_low_order or name in term.read_by_forms):
            raise FemtaxisError(
                f"A map needs the typed equations, and a form may read {name}. Write its "
                f"change as c*shape with "
                "a number c, and read that in .parameters."
            )
        mesh = density.mesh
        load += sum(rule.load(density.variation.slopes(part)) for rule, part in density.parts())
    mass = space.mass_matrix()
    if mesh is None:
        mass, load = space.joined(mass), space.joining.T @ load
        return space.joining @ cg(mass, load, rtol=_ACCURACY, M=sparse.diags_array(1 / mass.diagonal()))[0]
    # A projection would ring at the habitat's edges. Take means, and restore the integral around each vertex.
    values, lift = space.with_twins(load) / space.with_twins(mesh.node_weights), space.from_vertices()
    lost, sizes = (space.with_twins(lift @ (lift.T @ a)) for a in (load - mass @ values, space.node_weights))
    return values + lift @ (lost[: lift.shape[1]] / sizes[: lift.shape[1]])


def _check_totals(density: Density, name: str) -> None:
    """A factor outside a divergence changes what is conserved, which the scheme then has to follow."""
    term, form = density.term, density.form
    if not term.is_conserving or term.is_low_order:
        return
    for i, component in enumerate(form.components):
        if any(part != 0 for part in density.variation.slopes(capacity_of(form, i))):
            raise FemtaxisError(
                f"The model conserves a total, but not once {name} varies from place to place, since it "
                f"stands outside a divergence in the equation of {component.field}. Write "
                f"div({name}*grad(...)) or lap({name}*...), whichever is meant."
            )
