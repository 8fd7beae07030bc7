"""Klausmeier (1999): bands of vegetation that climb a dry hillside."""

from typing import TYPE_CHECKING, Any

from .preset import build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {"a": 2, "m": 0.54, "v": 50, "d": 1}


def klausmeier(**parameters: Any) -> "Model":
    """Plants n and the water w that runs down a slope, whose top is at large x (Klausmeier 1999).

    ::

        n_t = Δn + w n² − m n
        w_t = ∇·(d ∇w) + ∂(v w)/∂x + a − w − w n²

    Defaults: the rainfall a = 2, the plants' loss m = 0.54, the water's speed v = 50 and its diffusion d = 1.
    The paper has d = 0, and for grass m = 0.45 and v = 182.5. It is meant for a periodic domain.
    """
    equations = {"n": "lap(n) + w*n**2 - m*n", "w": "div(d*grad(w) + v*w*grad(x)) + a - w - w*n**2"}
    return build("klausmeier", equations, DEFAULTS, parameters, upper={"n": None, "w": None})
