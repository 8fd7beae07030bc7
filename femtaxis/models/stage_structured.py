"""Sun and Wang (2020): prey that flee the adults of a stage-structured predator."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Polynomial

from .preset import build
from .theorem import Facts, Theorem, compare, state_text

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {"d": 1, "d1": 1, "a": 2, "b": 0.7, "r": 3, "eps": 0.5, "m": 1.2, "M": 10, "alpha": 60}


def stage_structured(**parameters: Any) -> "Model":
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
    return build("stage_structured", equations, DEFAULTS, parameters, upper={"w": "M"})


def theorems(facts: Facts) -> list[Theorem]:
    p = facts.p
    signs = facts.constants("d d1 a b r eps m M", "alpha")
    room = compare("M > a", p.M, ">", p.a)
    start = compare("max w0 ≤ M", facts.greatest_start("w"), "≤", p.M)
    persistence = compare("m < a b r", p.m, "<", p.a * p.b * p.r)
    u, w = (p.a * p.b * p.r - p.m) / (p.r * (p.b + p.m * p.eps)), p.m / (p.b * p.r)
    coexistence = [
        *signs,
        persistence,
        compare("m/(b r) < M", w, "<", p.M),
        compare("b ≤ eps (1 + m/(b r))", p.b, "≤", p.eps * (1 + w)),
    ]
    onset = _least_hopf_point(facts, u, w) if all(h.holds for h in coexistence) else np.nan
    positive, prey_only = state_text(u, p.m * u / p.b, w), state_text(0, 0, p.a)
    return [
        Theorem(
            "Theorem 2.2", [*signs, room, start], "The solution exists for ever and is bounded, with w ≤ M."
        ),
        Theorem(
            "Theorem 3.2(1), stability",
            [*coexistence, compare("alpha < min alpha_k", p.alpha, "<", onset)],
            f"{positive} is locally asymptotically stable.",
        ),
        Theorem(
            "Theorem 3.2(1), instability",
            [*coexistence, compare("alpha > min alpha_k", p.alpha, ">", onset)],
            f"{positive} is unstable.",
        ),
        Theorem(
            "Theorem 3.2(2)",
            coexistence,
            f"Periodic solutions branch from {positive} at each alpha_k that only one mode has. The least "
            f"alpha_k is {onset:.6g}.",
        ),
        Theorem(
            "Theorem 3.5(1), stability",
            [*signs, compare("m > a b r", p.m, ">", p.a * p.b * p.r)],
            f"{prey_only} is locally asymptotically stable.",
        ),
        Theorem("Theorem 3.5(1), instability", [*signs, persistence], f"{prey_only} is unstable."),
        Theorem(
            "Theorem 3.5(2)",
            [*signs, room, start, *facts.present("w"), compare("m > M b r", p.m, ">", p.M * p.b * p.r)],
            f"The solution tends to {prey_only}.",
        ),
    ]


def _least_hopf_point(facts: Facts, u: float, w: float) -> float:
    """Return the least alpha at which A B = C for some mode, with λ³ + A λ² + B λ + C its polynomial."""
    p, mu = facts.p, Polynomial([0, 1])
    adults, young, prey = p.d * mu + p.m, p.d * mu + 1, p.d1 * mu + w
    predators, feeding = adults * young - p.m, p.r * u * w
    a = adults + young + prey
    b = predators + (adults + young) * prey + p.eps * feeding
    c_without_taxis = predators * prey + (p.eps * adults + p.b) * feeding
    margin = a * b - c_without_taxis
    # margin/μ is convex, so the least over the spectrum lies next to the least over all μ.
    best = (margin.deriv() * mu - margin).roots().real.max()
    modes = np.array(facts.eigenvalues_around(best))
    return (margin(modes) / modes).min() / (p.b * feeding * (1 - w / p.M))
