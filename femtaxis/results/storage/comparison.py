"""Whether a stored result belongs to a model and a mesh.

Only what the stored format holds is compared, so the answer does not depend on the release that wrote it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Described = tuple[Mapping[str, Any], Mapping[str, NDArray]]  # as `describe` returns it

# Two machines' maths libraries differ in the last digits of a function's values, or of a disk's points.
_ROUNDING = 1e-11
_PARTS = {
    "vectors": "other vector fields",
    "elliptic": "other elliptic fields",
    "bounds": "other bounds",
    "boundary": "other boundary conditions",
}


def difference(stored: Described, wanted: Described, varied: str | None = None) -> str | None:
    """Say what the stored problem has that the wanted one has not, apart from the parameter ``varied``."""
    (old, old_arrays), (new, new_arrays) = stored, wanted

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, list) and isinstance(b, list):
            return len(a) == len(b) and all(map(same, a, b))
        if not (isinstance(a, dict) and isinstance(b, dict)):
            return bool(a == b)
        if isinstance(a.get("array"), str) and isinstance(b.get("array"), str):
            # A function's values at the vertices do not stand for the function between them.
            is_stand_in = "sampled_from" in a and "sampled_from" not in b
            return not is_stand_in and _close(old_arrays[a["array"]], new_arrays[b["array"]])
        # Where regions overlap, the last one holds.
        in_order = list(a.get("by_region") or ()) == list(b.get("by_region") or ())
        return in_order and a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)

    if not all(_close(old_arrays[key], new_arrays[key]) for key in ("points", "cells")):
        return "a different mesh"
    for kind in ("boundaries", "regions"):
        was, now = old["domain"][kind], new["domain"][kind]
        if was.keys() != now.keys() or not all(_close(old_arrays[was[n]], new_arrays[now[n]]) for n in was):
            return f"a different mesh (other named {kind})"
    was, now = old["model"], new["model"]
    if _equations(was) != _equations(now):
        return "a different model (other equations)"
    for name in was["parameters"] | now["parameters"]:
        a, b = was["parameters"].get(name), now["parameters"].get(name)
        if name != varied and not same(a, b):
            is_plain = isinstance(a, float | str) and isinstance(b, float | str)
            return f"a different model ({f'{name} = {a!r}, not {b!r}' if is_plain else f'another {name}'})"
    return next(
        (f"a different model ({_PARTS[key]})" for key in _PARTS if not same(was[key], now[key])), None
    )


def _equations(model: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return them in the order of the fields, which is that of the stored values."""
    return [(field, "".join(text.split())) for field, text in model["equations"].items()]


def _close(a: NDArray, b: NDArray) -> bool:
    return a.shape == b.shape and bool(np.abs(a - b).max(initial=0) <= _ROUNDING * np.abs(a).max(initial=0))
