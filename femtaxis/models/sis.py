"""Wu, Wang and Shi (2018), section 5: an epidemic in which the susceptible avoid the infected."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .preset import build
from .theorem import Facts, Theorem, ValueRange, compare, relative_entropy, state_text

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {"d": 1, "xi": 1, "beta": 2, "gamma": 1}
_CONSTANT = 1e-9  # a relative spread that is only the round-off of sampling


def sis(**parameters: Any) -> "Model":
    """Infected u, and susceptible v that avoid them (Wu, Wang and Shi 2018). The total u + v is conserved.

    ::

        u_t = d Δu + beta u v/(u + v) − gamma u
        v_t = Δv + xi ∇·(v ∇u) − beta u v/(u + v) + gamma u

    The incidence is 0 where u + v = 0. Defaults: d = xi = 1, beta = 2, gamma = 1.
    """
    incidence = "where(u + v > 0, beta*u*v/(u + v), 0)"
    equations = {
        "u": f"div(d*grad(u)) + {incidence} - gamma*u",
        "v": f"lap(v) + div(xi*v*grad(u)) - {incidence} + gamma*u",
    }
    return build("sis", equations, DEFAULTS, parameters)


def theorems(facts: Facts) -> list[Theorem]:
    p = facts.p
    beta, gamma = facts.summary("beta"), facts.summary("gamma")
    standing = [
        *facts.constants("d", "xi"),
        compare("continuous beta(x), gamma(x) > 0", np.minimum(beta.least, gamma.least), ">", 0),
    ]
    usable = all(hypothesis.holds for hypothesis in standing)
    ratio = facts.summary("beta/gamma") if usable else ValueRange(np.nan, np.nan, np.nan)
    r0 = facts.reproduction_number("beta", "gamma", p.d) if usable else np.nan
    density = np.nan if facts.initial is None else facts.initial["u"].mean + facts.initial["v"].mean
    r = np.float64(ratio.mean)
    proportional = compare(
        "beta/gamma is a constant r: its spread", ratio.greatest / r - ratio.least / r, "<", _CONSTANT
    )
    u, v = density * (r - 1) / r, density / r
    # From the proof's matrix Π. The paper's (5.6) does not follow from it, and the Q of its (2.10) is not
    # always a bound on u.
    ceiling = 2 * np.sqrt(p.d * (r - 1)) / p.xi
    healthy, endemic = state_text(0, density), state_text(u, v)
    if facts.initial is None:
        healthy, endemic = (
            "(0, mean of u0 + v0)",
            f"{state_text((r - 1) / r, 1 / r)} times the mean of u0 + v0",
        )
    return [
        Theorem(
            "Proposition 5.1(1)",
            [*standing, compare("R0 < 1", r0, "<", 1)],
            f"The disease dies out: the solution tends to {healthy}.",
        ),
        Theorem(
            "Proposition 5.1(2)",
            standing,
            f"R0 never rises with d. It goes from {ratio.greatest:.6g} as d → 0 to "
            f"{np.float64(beta.mean) / gamma.mean:.6g} as d → ∞, and is {r0:.6g} here.",
        ),
        Theorem(
            "Proposition 5.1(3)",
            [
                *standing,
                compare("mean beta < mean gamma", beta.mean, "<", gamma.mean),
                # The paper leaves this out. Without it R0 < 1 for every d.
                compare("max beta/gamma > 1", ratio.greatest, ">", 1),
            ],
            "There is a critical d: R0 > 1 below it and R0 < 1 above it.",
        ),
        Theorem(
            "Proposition 5.1(4)",
            [*standing, compare("mean beta > mean gamma", beta.mean, ">", gamma.mean)],
            "R0 > 1 for every d.",
        ),
        Theorem(
            "Proposition 5.2",
            [
                *standing,
                proportional,
                compare("r > 1", r, ">", 1),
                *facts.stays_below("u", None if facts.initial is None else u, ceiling, "2 √(d (r − 1))/xi"),
                *facts.present("u"),
            ],
            f"The solution tends to {endemic}.",
            relative_entropy([(1, "u", u), (1, "v", v)]) if proportional.holds else None,
        ),
    ]
