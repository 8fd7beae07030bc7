"""Advice for terms that the language lacks, but that are one line away. The manual's Recipes has each."""

import re
from collections.abc import Collection

from .names import resolved


def _recipe(title: str) -> str:
    return f'See the recipe "{title}" in the manual (docs/recipes.md).'


FOURTH_ORDER = (
    'Give the inner second derivative a field of its own: for lap(lap(u)), write lap(w) with "w": '
    f'"lap(u) - w" and elliptic=["w"]. {_recipe("A fourth-order equation as two")}'
)
NOT_IN_DIVERGENCE_FORM = (
    'Write the term as div(flux), or give the second derivative a field of its own, as in "w": "lap(u) - w" '
    f'with elliptic=["w"]. {_recipe("A term that is not in divergence form")}'
)
MANY_SPECIES = (
    "The language has no indices or sums: name the fields u1, u2, ... and let a Python loop write their "
    f"equations. {_recipe('Many similar species')}"
)
DRIFT = (
    "Write a drift -c*u_x as -div(c*u*vector(1)), with one entry for each coordinate, and u_xx as lap(u). "
    f"""The slope alone is dot(vector(1), grad(u)). {_recipe("A river's drift")}"""
)
_SUMS = ("sum", "Sum", "Σ", "prod")
_DERIVATIVES = re.compile(r"(d|D|partial)_?[xyz]{1,2}|diff|Derivative|partial")


def advice_for_name(name: str, known: Collection[str]) -> str | None:
    """Return the recipe for an unknown name such as u_x, u_xxxx or u_i."""
    if name in _SUMS:
        return MANY_SPECIES
    if name in ("dx", "dy", "dz"):
        return DRIFT
    if match := re.fullmatch(r"(.+?)_?([xyz]+)", name):
        if resolved(match[1], known) and ("_" in name or len(match[2]) > 1):
            return FOURTH_ORDER if len(match[2]) > 2 else DRIFT
    elif re.fullmatch(r".+_[ij]{1,2}", name):
        return MANY_SPECIES
    return None


def advice_for_call(name: str, is_indexed: bool) -> str | None:
    """Return the recipe for an unknown function such as dx(u) or sum(...), or for u[i]."""
    if is_indexed or name in _SUMS:
        return MANY_SPECIES
    if name in ("bilap", "biharmonic", "lap2"):
        return FOURTH_ORDER
    return DRIFT if _DERIVATIVES.fullmatch(name) else None


def advice_for_delay(name: str, call: str) -> str:
    """Return a sentence to add if a call reads like u(t - tau) or u(x, t - tau)."""
    is_earlier = re.search(r"[(\[,]\s*t\s*[-−]", call)
    return f" For {name} at the time t - tau, write delayed({name}, tau)." if is_earlier else ""
