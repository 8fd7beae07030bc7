"""Sun and Wang (2020): prey that flee the adults of a stage-structured predator."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .preset import NON_NEGATIVE, build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {"d": 1, "d1": 1, "a": 2, "b": 0.7, "r": 3, "eps": 0.5, "m": 1.2, "M": 10, "alpha": 60}


def stage_structured(**parameters: Any) -> Model:
    """Mature predators u, immature predators v, and prey 0 ≤ w ≤ M that flee u (Sun and Wang 2020).

    ::

        u_t = d Δu + b v − m u
        v_t = d Δv + r u w − v
        w_t = d1 Δw + alpha ∇·((1 − w/M) w ∇u) + (a − w) w − eps v w − u w

    Defaults: d = d1 = 1, a = 2, b = 0.7, r = 3, eps = 0.5, m = 1.2, M = 10, alpha = 60.
    """
    equations = {
        "u": "div(d*grad(u)) + b*v - m*u",
        "v": "div(d*grad(v)) + r*u*w - v",
        "w": "div(d1*grad(w)) + div(alpha*volume_filling(w, M)*w*grad(u)) + (a - w)*w - eps*v*w - u*w",
    }
    bounds = {"u": NON_NEGATIVE, "v": NON_NEGATIVE, "w": (0, "M")}
    return build("stage_structured", equations, DEFAULTS, parameters, bounds=bounds)
