"""Mu, Tao and Wang (2024): predators that accelerate up the gradient of their prey."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .preset import NON_NEGATIVE, build, choose

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {
    "du": 0.1,
    "dv": 0.1,
    "dw": 0.1,
    "alpha": 0.3,
    "mu": 0.14,
    "gamma": 1,
    "eta": 1,
    "K": 1,
    "lam": 1,
    "kappa": 2,
    "L": 0.2,
}
RESPONSES = {
    "holling1": "v",
    "holling2": "v/(lam + v)",
    "holling3": "abs(v)**kappa/(lam**kappa + abs(v)**kappa)",  # a solver may try v just below 0
}
GROWTHS = {"logistic": "eta*v*(1 - v/K)", "allee": "eta*v*(1 - v/K)*(v/L - 1)"}


def kinetics(response: str, growth: str) -> tuple[str, str]:
    """Return the sources of the predator and of the prey."""
    predation = f"alpha*u*{choose('response', response, RESPONSES)}"
    return f"{predation} - mu*u", f"{choose('growth', growth, GROWTHS)} - {predation}"


def acceleration(*, response: str = "holling1", growth: str = "logistic", **parameters: Any) -> Model:
    """Predators u whose velocity w, a vector, is driven by the gradient of prey v (Mu, Tao and Wang 2024).

    ::

        u_t = du Δu − ∇·(u w) + alpha u F(v) − mu u
        v_t = dv Δv + f(v) − alpha u F(v)
        w_t = dw Δw + gamma ∇v,    w = 0 on the boundary

    ``response`` sets F: ``"holling1"`` v, ``"holling2"`` v/(lam + v) or ``"holling3"``
    v^kappa/(lam^kappa + v^kappa). ``growth`` sets f: ``"logistic"`` eta v (1 − v/K), or ``"allee"``, the same
    times (v/L − 1). Defaults: du = dv = dw = 0.1, alpha = 0.3, mu = 0.14, gamma = eta = K = lam = 1,
    kappa = 2, L = 0.2.
    """
    from femtaxis.equations.boundary import Dirichlet

    predator, prey = kinetics(response, growth)
    equations = {
        "u": f"div(du*grad(u)) - div(u*w) + {predator}",
        "v": f"div(dv*grad(v)) + {prey}",
        "w": "div(dw*grad(w)) + gamma*grad(v)",
    }
    return build(
        "acceleration",
        equations,
        DEFAULTS,
        parameters,
        options={"response": response, "growth": growth},
        bounds=dict.fromkeys("uv", NON_NEGATIVE),
        vectors=["w"],
        boundary=[Dirichlet("w", 0)],
    )
