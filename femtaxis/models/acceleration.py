"""Mu, Tao and Wang (2024): predators that accelerate up the gradient of their prey."""

from typing import TYPE_CHECKING, Any

import numpy as np

from femtaxis.equations.boundary import Dirichlet

from .preset import build, choose
from .theorem import Facts, Hypothesis, Theorem, compare, relative_entropy, state_text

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


def acceleration(*, response: str = "holling1", growth: str = "logistic", **parameters: Any) -> "Model":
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
    predator, prey = kinetics(response, growth)
    equations = {
        "u": f"div(du*grad(u)) - div(u*w) + {predator}",
        "v": f"div(dv*grad(v)) + {prey}",
        "w": "div(dw*grad(w)) + gamma*grad(v)",
    }
    options, wall = {"response": response, "growth": growth}, [Dirichlet("w", 0)]
    return build("acceleration", equations, DEFAULTS, parameters, options, vectors=["w"], boundary=wall)


def theorems(facts: Facts) -> list[Theorem]:
    p, response = facts.p, facts.options["response"]
    saturating = response != "holling1"
    standing = [
        *facts.constants("du dv dw alpha mu eta K" + " lam" * saturating, "gamma"),
        Hypothesis("F′(0) > 0 (H3): the response is holling1 or holling2", response != "holling3"),
        Hypothesis("f/F > 0 at v = 0 (H4): the growth is logistic", facts.options["growth"] == "logistic"),
    ]
    covered = all(hypothesis.holds for hypothesis in standing)
    if saturating:
        standing.append(compare("f/F falls (H4): K ≤ lam", p.K, "≤", p.lam))
    poincare = facts.poincare_constant() if covered else np.nan
    # F at K; the least of F′/F² on [0, K + 1]; and the prey at which predators break even.
    appetite = p.K / (p.lam + p.K) if saturating else p.K
    c0 = (p.lam if saturating else 1) / (p.K + 1) ** 2
    v = p.lam * p.mu / (p.alpha - p.mu) if saturating else p.mu / p.alpha
    if not covered:
        appetite = v = np.nan
    u = p.eta * v * (1 - v / p.K) / p.mu

    def prey_term(weight: float, centre: float) -> tuple[float, str, float]:
        # The integral of 1 − F(centre)/F is a multiple of the relative entropy.
        return weight * (p.lam / (p.lam + centre) if saturating else 1), "v", centre

    needed = (u / (4 * p.du) + p.alpha * p.gamma**2 / (p.dv * c0 * p.mu)) * poincare**2 / 2
    weight = 2 * (p.gamma * poincare) ** 2 / (p.dv * p.dw * appetite * c0)
    coexistence = relative_entropy([(1, "u", u), prey_term(1, v)])
    prey_only = relative_entropy([prey_term(weight, p.K)])
    speed = ", exponentially" if p.alpha * appetite < p.mu else ""
    return [
        Theorem(
            "Theorem 1.2",
            [
                *standing,
                compare("alpha F(K) > mu", p.alpha * appetite, ">", p.mu),
                compare(
                    f"dw > (u*/(4 du) + alpha gamma²/(dv c0 mu)) C²/2, C = {poincare:.6g}  (1.10)",
                    p.dw,
                    ">",
                    needed if u > 0 else np.nan,
                ),
                *facts.present("uv"),
            ],
            f"The solution tends to {state_text(u, v, 0)}.",
            coexistence and f"{coexistence} + dot(w, w)",
        ),
        Theorem(
            "Theorem 1.3",
            [*standing, compare("alpha F(K) ≤ mu", p.alpha * appetite, "≤", p.mu), *facts.present("v")],
            f"The solution tends to {state_text(0, p.K, 0)}{speed}.",
            prey_only and f"{float(weight)!r}*u + {prey_only} + dot(w, w)",
        ),
    ]
