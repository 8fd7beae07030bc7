"""Wu, Wang and Shi (2018), system 1.1: predators that pursue their prey."""

from typing import TYPE_CHECKING, Any

from .predator_taxis import KINETIC_DEFAULTS, PREDATOR_KINETICS, PREY_KINETICS
from .preset import build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model


def prey_taxis(**parameters: Any) -> "Model":
    """Predators u that climb the gradient of their prey v (Wu, Wang and Shi 2018).

    ::

        u_t = Δu − chi ∇·(u ∇v) + B u v/(h + v) − k u − l u²
        v_t = d Δv + E v (1 − v/N) − B u v/(h + v)

    Defaults: E = B = N = 1, h = 0.3, k = 0.2, l = 0.5, d = chi = 1.
    """
    equations = {
        "u": f"lap(u) - div(chi*u*grad(v)) + {PREDATOR_KINETICS}",
        "v": f"div(d*grad(v)) + {PREY_KINETICS}",
    }
    defaults = KINETIC_DEFAULTS | {"d": 1, "chi": 1}
    return build("prey_taxis", equations, defaults, parameters)
