"""Shigesada, Kawasaki and Teramoto (1979): competitors that disperse faster when crowded."""

from typing import TYPE_CHECKING, Any

from .preset import build, switch

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DIFFUSION_DEFAULTS = {"d1": 0.02, "d2": 0.02, "d11": 0, "d12": 3, "d21": 0, "d22": 0}
KINETIC_DEFAULTS = {"r1": 5, "a1": 3, "b1": 1, "r2": 2, "a2": 3, "b2": 1}
POTENTIAL_DEFAULTS = {"U": "x", "e1": 1, "e2": 1}


def skt(*, potential: bool = False, **parameters: Any) -> "Model":
    """Two competitors with self- and cross-diffusion (Shigesada, Kawasaki and Teramoto 1979).

    ::

        u_t = Δ((d1 + d11 u + d12 v) u) + (r1 − a1 u − b1 v) u
        v_t = Δ((d2 + d21 u + d22 v) v) + (r2 − b2 u − a2 v) v

    ``potential=True`` adds the paper's drift down an environmental potential, e1 ∇·(u ∇U) and e2 ∇·(v ∇U),
    with U = x and e1 = e2 = 1. The paper is J. Theor. Biol. 79, 83–99.

    Defaults: d1 = d2 = 0.02, d12 = 3, d11 = d21 = d22 = 0, r1 = 5, r2 = 2, a1 = a2 = 3, b1 = b2 = 1.
    """
    equations = {
        "u": "lap((d1 + d11*u + d12*v)*u) + (r1 - a1*u - b1*v)*u",
        "v": "lap((d2 + d21*u + d22*v)*v) + (r2 - b2*u - a2*v)*v",
    }
    defaults: dict[str, Any] = DIFFUSION_DEFAULTS | KINETIC_DEFAULTS
    if switch("potential", potential):
        equations["u"] += " + div(e1*u*grad(U))"
        equations["v"] += " + div(e2*v*grad(U))"
        defaults |= POTENTIAL_DEFAULTS
    return build("skt", equations, defaults, parameters, {"potential": potential}, unused=POTENTIAL_DEFAULTS)
