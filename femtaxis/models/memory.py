"""Shi, Wang, Wang and Yan (2020), Diffusive spatial movement with memory. J. Dyn. Diff. Equ. 32, 979–1002."""

from typing import TYPE_CHECKING, Any

from .preset import build

if TYPE_CHECKING:
    from femtaxis.equations.model import Model


def memory(**parameters: Any) -> "Model":
    """Animals u that move by the density that they remember (Shi, Wang, Wang and Yan 2020).

    ::

        u_t = D1 Δu + D2 ∇·(u ∇u(t − tau)) + r u (1 − u/K)

    They leave the places that were crowded if D2 > 0, and seek them if D2 < 0. For any tau > 0, u = K is
    stable if |D2| K < D1, and unstable to ever shorter waves if |D2| K > D1.

    Defaults: D1 = r = K = tau = 1, D2 = 0.9.
    """
    equations = {"u": "div(D1*grad(u)) + div(D2*u*grad(delayed(u, tau))) + r*u*(1 - u/K)"}
    return build("memory", equations, {"D1": 1, "D2": 0.9, "r": 1, "K": 1, "tau": 1}, parameters)
