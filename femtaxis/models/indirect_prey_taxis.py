"""Mu, Tao and Wang (2024), system 1.11: predators that follow a signal left by their prey."""

from typing import TYPE_CHECKING, Any

from .acceleration import DEFAULTS, kinetics
from .preset import build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model


def indirect_prey_taxis(
    *, response: str = "holling1", growth: str = "logistic", **parameters: Any
) -> "Model":
    """Predators u that climb a potential phi, which their prey v produce (Mu, Tao and Wang 2024).

    ::

        u_t   = du Δu − ∇·(u ∇phi) + alpha u F(v) − mu u
        v_t   = dv Δv + f(v) − alpha u F(v)
        phi_t = dw Δphi + gamma v + lambda0 − decay phi

    The options and defaults are those of `acceleration`, with lambda0 = 0 and decay = 0.1. The paper has
    decay = 0, where phi drifts and there is no equilibrium.
    """
    predator, prey = kinetics(response, growth)
    equations = {
        "u": f"div(du*grad(u)) - div(u*grad(phi)) + {predator}",
        "v": f"div(dv*grad(v)) + {prey}",
        "phi": "div(dw*grad(phi)) + gamma*v + lambda0 - decay*phi",
    }
    defaults, options = DEFAULTS | {"lambda0": 0, "decay": 0.1}, {"response": response, "growth": growth}
    return build("indirect_prey_taxis", equations, defaults, parameters, options)
