"""Wang and Zou (2018): prey that flee their predators and pay for it with fewer births."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .preset import build, choose, switch
from .theorem import Facts, Hypothesis, Theorem, compare, relative_entropy, state_text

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


def fear(*, response: str = "holling2", taxis: bool = True, **parameters: Any) -> "Model":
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
    options, unused = {"response": response, "taxis": bool(taxis)}, set().union(*DEFAULTS.values())
    return build("fear", equations, DEFAULTS[response], parameters, options, unused=unused, upper={"u": "M"})


def theorems(facts: Facts) -> list[Theorem]:
    p, response = facts.p, facts.options["response"]
    own = " ".join(name for name in DEFAULTS[response] if name in ("p", "q", "q1", "q2", "b1", "b2"))
    standing = [
        *facts.constants(f"du dv r0 a m1 c M {own}", "d alpha k0 m2"),
        compare("M > (r0 − d)/a  (10)", p.M, ">", (p.r0 - p.d) / p.a),
    ]
    start = compare("max u0 ≤ M", facts.greatest_start("u"), "≤", p.M)
    found = [
        Theorem("Theorem 3.2", [*standing, start], "The solution exists for ever and is bounded, with u ≤ M.")
    ]
    # Without the flight, every proof holds with 0 for alpha in the flux.
    flight = p.alpha if facts.options["taxis"] else 0.0
    no_pattern = "No pattern: a constant state that is stable to uniform disturbances is stable to all."
    if response == "linear":
        found += [
            Theorem("Proposition 1", standing, no_pattern),
            _attraction(facts, [*standing, start], flight),
        ]
    if response == "holling2":
        found.append(Theorem("Proposition 2", [*standing, compare("m2 = 0", p.m2, "=", 0)], no_pattern))
    if response == "ratio":
        found += _ratio_dependent_patterns(facts, standing, flight)
    return found


def _attraction(facts: Facts, standing: list[Hypothesis], flight: float) -> Theorem:
    p = facts.p
    # The predators at equilibrium solve r0/(1 + cost v) = loss + slope v.
    cost, loss, slope = p.k0 * p.alpha, p.d + p.a * p.m1 / (p.c * p.p), p.p + p.a * p.m2 / (p.c * p.p)
    middle = slope + cost * loss
    v = 2 * (p.r0 - loss) / (middle + np.sqrt(middle**2 + 4 * cost * slope * (p.r0 - loss)))
    u, ceiling = (p.m1 + p.m2 * v) / (p.c * p.p), (p.c * p.p * p.M - p.m1) / p.m2
    hypotheses = [
        *standing,
        compare("m2 > 0", p.m2, ">", 0),
        compare("r0 > d + a m1/(c p)  (38)", p.r0, ">", loss),
        compare("c p M > m1", p.c * p.p * p.M, ">", p.m1),
        compare(
            "4 du dv v̄ > c alpha² ū v*²  (42)", 4 * p.du * p.dv * v, ">", p.c * u * (flight * ceiling) ** 2
        ),
        compare(
            "min(a, m2/c) > r0 k0 alpha/(2 + 2 k0 alpha v̄)  (42)",
            np.minimum(p.a, p.m2 / p.c),
            ">",
            p.r0 * cost / (2 + 2 * cost * v),
        ),
        compare("max v0 ≤ v* = (c p M − m1)/m2", facts.greatest_start("v"), "≤", ceiling),
        *facts.present("uv"),
    ]
    functional = relative_entropy([(1, "u", u), (1 / p.c, "v", v)])
    return Theorem("Theorem 4.2", hypotheses, f"The solution tends to {state_text(u, v)}.", functional)


def _ratio_dependent_patterns(facts: Facts, standing: list[Hypothesis], flight: float) -> list[Theorem]:
    p = facts.p
    share = p.m1 / (p.c * p.b1)  # u/(b2 v + u) at equilibrium
    growth, predation = p.r0 - p.d, p.b1 * (1 - share) / p.b2
    standing = [
        *standing,
        compare("m2 = 0", p.m2, "=", 0),
        compare("k0 = 0", p.k0, "=", 0),
        compare("c b1 > m1  (69)", p.c * p.b1, ">", p.m1),
        compare("r0 − d > (c b1 − m1)/(c b2)  (69)", growth, ">", predation),
        compare(
            "r0 − d > its bound for stable kinetics  (72)",
            growth,
            ">",
            predation * (1 + share - p.b2 * p.m1 / p.b1),
        ),
    ]
    u = (growth - predation) / p.a if all(hypothesis.holds for hypothesis in standing) else np.nan
    v = u * (1 - share) / (share * p.b2)
    f_u, f_v = predation * share - p.a * u, -p.b1 * share**2
    g_u, g_v = p.c * predation * (1 - share), -p.m1 * (1 - share)
    limits = facts.turing_limits(f_u * p.dv + g_v * p.du, p.du * p.dv, f_u * g_v - f_v * g_u)
    anywhere, here = np.array(limits) / (g_u * (1 - u / p.M) * u)
    return [
        Theorem(
            "Proposition 3",
            [*standing, compare("alpha < its bound for every domain  (73)", flight, "<", anywhere)],
            f"A band of wavelengths grows from {state_text(u, v)}, so a pattern may form.",
        ),
        Theorem(
            "Proposition 3, on this domain",
            [*standing, compare("alpha < the greatest critical value of a mode  (77)", flight, "<", here)],
            f"{state_text(u, v)} is unstable to a pattern.",
        ),
    ]
