"""Wu, Wang and Shi (2018): prey that flee a predator with a saturating appetite."""

from typing import TYPE_CHECKING, Any

import numpy as np

from femtaxis.equations.syntax import parse

from .preset import build
from .theorem import Facts, Hypothesis, Theorem, compare, relative_entropy, state_text

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

KINETIC_DEFAULTS = {"E": 1, "B": 1, "N": 1, "h": 0.3, "k": 0.2, "l": 0.5}
PREDATOR_KINETICS = "B*u*v/(h + v) - k*u - l*u**2"
PREY_KINETICS = "E*v*(1 - v/N) - B*u*v/(h + v)"


def predator_taxis(*, sensitivity: str = "v", **parameters: Any) -> "Model":
    """Predators u, and prey v that flee them (Wu, Wang and Shi 2018).

    ::

        u_t = d Δu + B u v/(h + v) − k u − l u²
        v_t = Δv + xi ∇·(q ∇u) + E v (1 − v/N) − B u v/(h + v)

    ``sensitivity`` is q, any expression such as ``"v/(1 + 2*u)**2"``.
    Defaults: E = B = N = 1, h = 0.3, k = 0.2, l = 0.5, d = 400, xi = 200.
    """
    # Parsed alone first, so that its brackets cannot pair with those of the equation.
    text = str(sensitivity)
    factor = text if parse(text, "the sensitivity").kind == "name" else f"({text})"
    equations = {
        "u": f"div(d*grad(u)) + {PREDATOR_KINETICS}",
        "v": f"lap(v) + div(xi*{factor}*grad(u)) + {PREY_KINETICS}",
    }
    defaults = KINETIC_DEFAULTS | {"d": 400, "xi": 200}
    return build("predator_taxis", equations, defaults, parameters, {"sensitivity": text})


def theorems(facts: Facts) -> list[Theorem]:
    """In the paper's terms c = 1, Φ(v) = B v/(h + v), and ψ(v) = E (N − v)(h + v)/(B N)."""
    p = facts.p
    standing = [
        Hypothesis("the sensitivity is v", facts.options["sensitivity"].strip() == "v"),
        *facts.constants("d E B N h k"),
        compare("h < N, so that ψ has a hump (H6)", p.h, "<", p.N),
    ]
    found = _constant_mortality(facts, standing)
    crowding = [*standing, compare("l > 0", p.l, ">", 0)]
    covered = all(hypothesis.holds for hypothesis in crowding)
    states = facts.positive_equilibria() if covered else []
    if not states:
        exists = Hypothesis("there is a positive equilibrium", False if covered else None)
        unknown = np.float64("nan")
        return found + _crowded_predators(facts, [*crowding, exists], unknown, unknown, "")
    for state in states:
        label = f" at {state_text(*state.values())}" if len(states) > 1 else ""
        found += _crowded_predators(facts, crowding, state["u"], state["v"], label)
    return found


def _constant_mortality(facts: Facts, standing: list[Hypothesis]) -> list[Theorem]:
    p = facts.p
    standing = [
        *standing,
        compare("xi ≥ 0", p.xi, "≥", 0),
        compare("l = 0", p.l, "=", 0),
        compare("k < B, so that λ = k h/(B − k) > 0", p.k, "<", p.B),
    ]
    v = p.k * p.h / (p.B - p.k)
    u = p.E * (p.N - v) * (p.h + v) / (p.B * p.N)
    coexistence, hump = compare("λ < N", v, "<", p.N), (p.N - p.h) / 2
    positive, prey_only = state_text(u, v), state_text(0, p.N)
    # The proof's matrix Λ is definite while xi u is less than this. The paper's (1.6) puts N for u, but N
    # bounds the prey, and nothing in the proof keeps the predators below it.
    strength = 2 * np.sqrt(p.d * u * p.B / (p.h * p.k))
    attraction = [
        *standing,
        compare("λ > N − h", v, ">", p.N - p.h),
        coexistence,
        compare("xi < 2 √(d B ψ(λ)/(h k))/N  (1.6)", p.xi, "<", strength / p.N),
        *facts.stays_below("u", u, strength / p.xi, "2 √(d B ψ(λ)/(h k))/xi"),
        *facts.present("uv"),
    ]
    functional = relative_entropy([(1, "u", u), (p.h / (p.h + v), "v", v)]) if p.l == 0 else None
    cycles = [*standing, compare("λ < (N − h)/2", v, "<", hump)]
    return [
        Theorem("Theorem 1.3(1), extinction", standing, "(0, 0) is unstable."),
        Theorem(
            "Theorem 1.3(1), prey alone",
            [*standing, compare("λ > N", v, ">", p.N)],
            f"{prey_only} is locally asymptotically stable.",
        ),
        Theorem("Theorem 1.3(1), invasion", [*standing, coexistence], f"{prey_only} is unstable."),
        Theorem(
            "Theorem 1.3(1), coexistence",
            [*standing, compare("λ > (N − h)/2", v, ">", hump), coexistence],
            f"{positive} is locally asymptotically stable.",
        ),
        Theorem("Theorem 1.3(3)", cycles, f"{positive} is unstable, and there is a uniform periodic orbit."),
        Theorem("Theorem 4.1 = 1.3(2)", attraction, f"The solution tends to {positive}.", functional),
    ]


def _crowded_predators(
    facts: Facts, standing: list[Hypothesis], u: float, v: float, label: str
) -> list[Theorem]:
    p = facts.p
    response, response_slope = p.B * v / (p.h + v), p.B * p.h / (p.h + v) ** 2
    nullcline_slope = p.E * (p.N - p.h - 2 * v) / (p.B * p.N)
    # The Jacobian of the kinetics is [[a, b], [−Φ, d]].
    a, b, d = -p.l * u, u * response_slope, nullcline_slope * response
    determinant = a * d + b * response
    limit = np.minimum(p.l * u / response, response_slope / p.l)
    standing = [*standing, compare("ψ′(λ) < min(l ψ/Φ, Φ′/l)  (4.22)", nullcline_slope, "<", limit)]
    anywhere, here = np.array(facts.turing_limits(a + p.d * d, p.d, determinant)) / (v * b)
    damping = b * v * p.xi - a
    least_diffusion = np.inf if d <= 0 else np.nan
    if d > 0 and damping > 0 and determinant > 0:
        best = determinant * d / (determinant + np.sqrt(determinant * (determinant + damping * d)))
        mu = np.array(facts.eigenvalues_around(best))
        least_diffusion = np.where(mu >= d, np.inf, (damping * mu + determinant) / (mu * (d - mu))).min()
    state = state_text(u, v)
    return [
        Theorem(f"Theorem 4.2(1){label}", standing, f"{state} is stable to uniform disturbances."),
        Theorem(
            f"Theorem 4.2(2) = 1.4(1){label}",
            [*standing, compare("xi > its bound for every domain  (4.23)", p.xi, ">", anywhere)],
            f"{state} is locally asymptotically stable on every domain.",
        ),
        Theorem(
            f"Theorem 4.2(3){label}",
            [
                *standing,
                compare("xi > −l/(λ Φ′(λ))  (4.24)", p.xi, ">", a / (v * b)),
                compare("d > its least critical value  (4.25)", p.d, ">", least_diffusion),
            ],
            f"{state} is unstable.",
        ),
        Theorem(
            f"Theorem 4.2(4) = 1.4(2){label}",
            [*standing, compare("xi < max xi_j  (4.26)", p.xi, "<", here)],
            f"{state} is unstable.",
        ),
        Theorem(
            f"Theorem 1.4(3){label}",
            [*standing, Hypothesis("every eigenvalue is simple", True if facts.dimension == 1 else None)],
            f"Steady patterns branch from {state} at each xi_j that only one mode has. The greatest xi_j is "
            f"{here:.6g}.",
        ),
    ]
