"""Animals that move towards where they perceive more of their own kind."""

from typing import TYPE_CHECKING, Any

from .preset import build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

DEFAULTS = {"d": 1, "g": 2, "s": 0.5, "r": 0}


def nonlocal_aggregation(**parameters: Any) -> "Model":
    """Attraction at a distance (Mogilner and Edelstein-Keshet 1999; Potts and Lewis 2019).

    ::

        u_t = d Δu − ∇·(g u ∇(K∗u)) + r u (1 − u)

    K∗u is the mean of u with the weight exp(−distance²/2s²), so an even population stays even up to a wall.

    Defaults: d = 1, g = 2, s = 0.5, r = 0. With r = 0 and the mean density 1, the wave k grows above
    g = d exp(k² s²/2), which is 1.133148 on a ring of length 2π.
    """
    # Imported late, so that listing the presets loads nothing heavy.
    from femtaxis.equations.kernel import Kernel

    equations = {"u": "div(d*grad(u) - g*u*grad(convolve(K, u))) + r*u*(1 - u)"}
    kernels = {"K": Kernel("exp(-distance^2/(2*s^2))", reach="8*s", normalized=True)}
    return build("nonlocal_aggregation", equations, DEFAULTS, parameters, kernels=kernels)
