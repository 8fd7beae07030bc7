"""Wu, Wang and Shi (2018): prey that flee a predator with a saturating appetite."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .preset import NON_NEGATIVE, build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

KINETIC_DEFAULTS = {"E": 1, "B": 1, "N": 1, "h": 0.3, "k": 0.2, "l": 0.5}
PREDATOR_KINETICS = "B*u*v/(h + v) - k*u - l*u**2"
PREY_KINETICS = "E*v*(1 - v/N) - B*u*v/(h + v)"


def predator_taxis(*, sensitivity: str = "v", **parameters: Any) -> Model:
    """Predators u, and prey v that flee them (Wu, Wang and Shi 2018).

    ::

        u_t = d Δu + B u v/(h + v) − k u − l u²
        v_t = Δv + xi ∇·(q ∇u) + E v (1 − v/N) − B u v/(h + v)

    ``sensitivity`` is q, any expression such as ``"v/(1 + 2*u)**2"``.
    Defaults: E = B = N = 1, h = 0.3, k = 0.2, l = 0.5, d = 400, xi = 200.
    """
    from femtaxis.equations.syntax import parse

    # Parsed alone first, so that its brackets cannot pair with those of the equation.
    text = str(sensitivity)
    factor = text if parse(text, "the sensitivity").kind == "name" else f"({text})"
    equations = {
        "u": f"div(d*grad(u)) + {PREDATOR_KINETICS}",
        "v": f"lap(v) + div(xi*{factor}*grad(u)) + {PREY_KINETICS}",
    }
    return build(
        "predator_taxis",
        equations,
        KINETIC_DEFAULTS | {"d": 400, "xi": 200},
        parameters,
        options={"sensitivity": text},
        bounds=dict.fromkeys("uv", NON_NEGATIVE),
    )
