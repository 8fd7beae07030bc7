"""The sensitivity of a bifurcation of steady states."""

from femtaxis.discretize.arguments import refuse_delays
from femtaxis.stability.sensitivity.drift import DriftAdjoint
from femtaxis.stability.sensitivity.operator import OperatorAdjoint
from femtaxis.stability.sensitivity.result import Sensitivity
from femtaxis.stability.steady import computing
from femtaxis.support.errors import FemtaxisError, warn

from .family import BranchFamily
from .records import Event


def bifurcation_sensitivity(family: BranchFamily, event: Event) -> Sensitivity:
    x, parameter = event.point.x, family.parameter
    if family.is_orbit(x) or parameter is None:
        raise FemtaxisError(
            f"sensitivity() is for bifurcations of steady states, and this {event.kind} point is one of "
            "periodic orbits. Follow the orbits again with a parameter changed, and take the difference."
        )
    if event.kind not in ("fold", "branch", "hopf"):
        raise FemtaxisError(
            f"sensitivity() is for folds, branch points and Hopf points, not for {event.kind}."
        )
    refuse_delays(family.model, "The sensitivity of a bifurcation")
    family.check_stand_ins()
    if not event.exact:
        warn(
            f"The mesh breaks the symmetry that the {event.kind} point near {parameter} = {x[0]:.5g} "
            "needs, so its sensitivity is only as good as its place. Refine the mesh to check it."
        )
    problem = family.model, family.domain, parameter, float(x[0]), family.span
    state = family.system(x[0]), x[1:], 1j * event.frequency
    with computing():
        if (drift := DriftAdjoint(*problem)).solve(*state, event.kind != "fold" and event.multiplicity == 1):
            return Sensitivity(drift)
        adjoint = OperatorAdjoint(*problem)
        adjoint.solve(*state, event.kind, event.modes)
        return Sensitivity(adjoint)
