"""Wu, Wang and Shi (2018), section 5: an epidemic in which the susceptible avoid the infected."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .preset import NON_NEGATIVE, build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {"d": 1, "xi": 1, "beta": 2, "gamma": 1}


def sis(**parameters: Any) -> Model:
    """Infected u, and susceptible v that avoid them (Wu, Wang and Shi 2018). The total u + v is conserved.

    ::

        u_t = d Δu + beta u v/(u + v) − gamma u
        v_t = Δv + xi ∇·(v ∇u) − beta u v/(u + v) + gamma u

    The incidence is 0 where u + v = 0. Defaults: d = xi = 1, beta = 2, gamma = 1.
    """
    incidence = "where(u + v > 0, beta*u*v/(u + v), 0)"
    equations = {
        "u": f"div(d*grad(u)) + {incidence} - gamma*u",
        "v": f"lap(v) + div(xi*v*grad(u)) - {incidence} + gamma*u",
    }
    return build("sis", equations, DEFAULTS, parameters, bounds=dict.fromkeys("uv", NON_NEGATIVE))
