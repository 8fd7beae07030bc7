"""Keller and Segel (1970), with logistic growth: cells that follow a signal of their own making."""

from typing import TYPE_CHECKING, Any

from .preset import build, switch

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {"du": 1, "dv": 1, "chi": 8, "r": 1, "a": 1, "b": 1}


def keller_segel(*, M: float | None = None, elliptic: bool = False, **parameters: Any) -> "Model":
    """Cells u that climb the gradient of a signal v, which they produce (Keller and Segel 1970).

    ::

        u_t = du Δu − chi ∇·(u ∇v) + r u (1 − u)
        v_t = dv Δv + a u − b v

    ``M`` adds the factor 1 − u/M to the taxis and the bound u ≤ M. ``elliptic=True`` replaces v_t by 0.
    Defaults: du = dv = a = b = r = 1, chi = 8.
    """
    crowding = "" if M is None else "volume_filling(u, M)*"
    equations = {
        "u": f"div(du*grad(u)) - div(chi*{crowding}u*grad(v)) + r*u*(1 - u)",
        "v": "div(dv*grad(v)) + a*u - b*v",
    }
    defaults, upper = (DEFAULTS, None) if M is None else (DEFAULTS | {"M": M}, {"u": "M"})
    options, instant = {"M": M, "elliptic": elliptic}, ["v"] if switch("elliptic", elliptic) else []
    return build("keller_segel", equations, defaults, parameters, options, upper=upper, elliptic=instant)
