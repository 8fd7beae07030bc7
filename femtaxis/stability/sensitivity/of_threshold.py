"""Choose the adjoint for a threshold: that of the route by which it was found."""

from functools import cached_property

import numpy as np

from femtaxis.discretize.system import Discretization
from femtaxis.equations.coefficients import coefficients_of

from ..base_state import evolving_form
from ..marginal import MarginalState
from ..steady import guess_values
from .adjoint import REPEATED, Adjoint
from .density import NodalMultipliers
from .modal import ModalAdjoint, UniformAdjoint
from .operator import OperatorAdjoint


def threshold_adjoint(marginal: MarginalState, error: float) -> Adjoint:
    """``error`` is that of the threshold. The mesh may have split a repeated crossing by as much."""
    distance = float(np.clip(error, *np.multiply(REPEATED, abs(marginal.value))))
    is_nonlocal = bool(evolving_form(marginal.model, marginal.domain).derived)
    if not marginal.is_decoupled or (is_nonlocal and marginal.domain):
        return _by_operator(marginal, distance)
    if marginal.is_uniform:
        return UniformAdjoint(marginal, distance)
    has_vectors = coefficients_of(evolving_form(marginal.model, marginal.domain)).vector.any()
    return (_WithVectors if has_vectors and marginal.modes else ModalAdjoint)(marginal, distance)


def _by_operator(marginal: MarginalState, distance: float) -> OperatorAdjoint:
    adjoint = OperatorAdjoint(
        marginal.model, marginal.domain, marginal.parameter, marginal.value, marginal.span
    )
    system = Discretization(
        adjoint.model, adjoint.domain, marginal.order, "galerkin", marginal.is_lumped, marginal.assembly
    )
    if marginal.has_unit_mass:
        adjoint.start = lambda model: system.pack(guess_values(model, system.space, None))
    elif not marginal.is_decoupled:
        adjoint.start = lambda model: system.pack(marginal.start)
    kind = "end" if marginal.is_end else "crossing"
    adjoint.solve(system, marginal.steady(system), marginal.eigenvalue, kind, None, distance)
    return adjoint


class _WithVectors(ModalAdjoint):
    """On a line, a vector field's mode is the slope of φ. The maps take that from the whole operator."""

    @cached_property
    def _whole(self) -> OperatorAdjoint:
        return _by_operator(self._marginal, REPEATED[0] * self.size)

    def habitat_terms(self, name: str) -> list[NodalMultipliers]:
        return [term.scaled(self.slope / self._whole.slope) for term in self._whole.habitat_terms(name)]
