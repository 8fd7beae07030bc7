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
from .drift import DriftAdjoint
from .modal import ModalAdjoint, UniformAdjoint
from .operator import OperatorAdjoint

_SPLIT = 3  # times a threshold's error: so far the mesh may have moved its copies from it


def threshold_adjoint(marginal: MarginalState, error: float) -> Adjoint:
    distance = float(np.clip(_SPLIT * error, *np.multiply(REPEATED, abs(marginal.value))))
    is_nonlocal = bool(evolving_form(marginal.model, marginal.domain).derived)
    if not marginal.is_decoupled or (is_nonlocal and marginal.domain):
        return _by_operator(marginal, distance)
    if marginal.is_uniform:
        return UniformAdjoint(marginal, distance)
    has_vectors = coefficients_of(evolving_form(marginal.model, marginal.domain)).vector.any()
    return (_WithVectors if has_vectors and marginal.modes else ModalAdjoint)(marginal, distance)


def _by_operator(marginal: MarginalState, distance: float) -> Adjoint:
    problem = marginal.model, marginal.domain, marginal.parameter, marginal.value, marginal.span
    adjoint = OperatorAdjoint(*problem)
    system = Discretization(
        adjoint.model, adjoint.domain, marginal.order, "galerkin", marginal.is_lumped, marginal.assembly
    )
    y = marginal.steady(system)
    if (drift := DriftAdjoint(*problem)).solve(system, y, marginal.eigenvalue, not marginal.is_end):
        return drift
    if marginal.has_unit_mass:
        adjoint.start = lambda model: system.pack(guess_values(model, system.space, None))
    elif not marginal.is_decoupled:
        adjoint.start = lambda model: system.pack(marginal.start)
    adjoint.solve(system, y, marginal.eigenvalue, "end" if marginal.is_end else "crossing", None, distance)
    return adjoint


class _WithVectors(ModalAdjoint):
    """On a line, a vector field's mode is the slope of φ. The maps take that from the whole operator."""

    @cached_property
    def _whole(self) -> Adjoint:
        return _by_operator(self._marginal, REPEATED[0] * self.size)

    def habitat_terms(self, name: str) -> list[NodalMultipliers]:
        return [term.scaled(self.slope / self._whole.slope) for term in self._whole.habitat_terms(name)]
