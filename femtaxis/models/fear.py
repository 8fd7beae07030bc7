"""Wang and Zou (2018): prey that flee their predators and pay for it with fewer births."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .preset import NON_NEGATIVE, build, choose, switch

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

# The prey eaten in unit time, u P v.
PREDATION = {
    "linear": "p*u*v",
    "holling2": "p*u*v/(1 + q*u)",
    "ratio": "where(b2*v + u > 0, b1*u*v/(b2*v + u), 0)",
    "beddington": "p*u*v/(1 + q1*u + q2*v)",
}
# fmt: off
DEFAULTS = {
    "linear": {
        "du": 1, "dv": 2, "alpha": 0.5, "k0": 1, "r0": 5, "d": 0.2, "a": 1,
        "m1": 0.3, "m2": 1, "c": 0.5, "M": 10, "p": 0.5,
    },
    "holling2": {
        "du": 0.02119, "dv": 1.531, "alpha": 8, "k0": 0.01, "r0": 0.8696, "d": 0.1827, "a": 0.6338,
        "m1": 0.0072, "m2": 0.9816, "c": 0.2645, "M": 10, "p": 6.395, "q": 4.333,
    },
    "ratio": {
        "du": 0.0113, "dv": 4.7804, "alpha": 5.1571, "k0": 0, "r0": 6.1885, "d": 4.0730, "a": 0.8481,
        "m1": 1.6615, "m2": 0, "c": 0.9130, "M": 10, "b1": 4.5677, "b2": 1.4380,
    },
    "beddington": {
        "du": 0.0324, "dv": 3.7446, "alpha": 0.01, "k0": 1, "r0": 0.3558, "d": 0.0832, "a": 0.0106,
        "m1": 0.4901, "m2": 0, "c": 0.4780, "M": 100, "p": 0.6313, "q1": 0.4418, "q2": 0.3188,
    },
}
# fmt: on


def fear(*, response: str = "holling2", taxis: bool = True, **parameters: Any) -> Model:
    """Prey 0 ≤ u ≤ M that flee predators v, at a cost in births (Wang and Zou 2018).

    ::

        u_t = du Δu + alpha ∇·((1 − u/M) u ∇v) + r0 u/(1 + k0 alpha v) − d u − a u² − u P v
        v_t = dv Δv + v (−m1 − m2 v + c u P)

    ``response`` sets P, and with it the defaults: ``"linear"`` p, ``"holling2"`` p/(1 + q u), ``"ratio"``
    b1/(b2 v + u) or ``"beddington"`` p/(1 + q1 u + q2 v). ``taxis=False`` keeps the cost without the flight.
    """
    predation = choose("response", response, PREDATION)
    flight = " + div(alpha*volume_filling(u, M)*u*grad(v))" if switch("taxis", taxis) else ""
    equations = {
        "u": f"div(du*grad(u)){flight} + r0*u/(1 + k0*alpha*v) - d*u - a*u**2 - {predation}",
        "v": f"div(dv*grad(v)) - m1*v - m2*v**2 + c*{predation}",
    }
    return build(
        "fear",
        equations,
        DEFAULTS[response],
        parameters,
        options={"response": response, "taxis": bool(taxis)},
        unused=set().union(*DEFAULTS.values()),
        bounds={"u": (0, "M"), "v": NON_NEGATIVE},
    )
