"""Whether a stored result belongs to a model and a mesh.

Only what the stored format holds is compared, so the answer does not depend on the release that wrote it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .deformations import same_deformation
from .description import owners, with_arrays

Described = tuple[Mapping[str, Any], Mapping[str, NDArray]]  # as `describe` returns it

# Two machines' maths libraries differ in the last digits of a function's values, or of a disk's points.
_ROUNDING = 1e-11
_FORM_ROUNDING = 1e-8  # a signature is a sum in which terms cancel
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
        if "array" in a and "array" in b:
            # A function's stored values do not stand for the function itself.
            if _is_original(a) and not _is_original(b):
                return False
            # Version 1 has only the vertex values.
            details = [
                (with_arrays(a[key], old_arrays), with_arrays(b[key], new_arrays))
                for key in {"map", "table"} & a.keys() & b.keys()
            ]
            is_same_kind = bool(details) or not {"map", "table"} & a.keys()
            at_vertices = _close(old_arrays[a["array"]], new_arrays[b["array"]])
            return at_vertices and is_same_kind and all(_same_details(*pair) for pair in details)
        if "by_region" in a and "by_region" in b:
            (first, old_owner), (second, new_owner) = _by_cell(a, stored), _by_cell(b, wanted)
            pairs = np.unique(old_owner * len(second) + new_owner)
            return all(same(first[pair // len(second)], second[pair % len(second)]) for pair in pairs)
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)

    if not all(_close(old_arrays[key], new_arrays[key]) for key in ("points", "cells")):
        return "a different mesh"
    for kind in ("boundaries", "regions"):
        was, now = old["domain"][kind], new["domain"][kind]
        if was.keys() != now.keys() or not all(_close(old_arrays[was[n]], new_arrays[now[n]]) for n in was):
            return f"a different mesh (other named {kind})"
    if old["domain"].get("periodic") != new["domain"].get("periodic"):
        return "a different mesh (other periodic walls)"
    # Two deformations may agree at the present value and nowhere else.
    was, now = (each["domain"].get("deformation", {}) for each in (old, new))
    if varied in was.get("values", {}) and not same_deformation(was, now, varied):
        return "a different mesh (another deformation)"
    was, now = old["model"], new["model"]
    if _equations(was) != _equations(now):
        return "a different model (other equations)"
    for name in was["parameters"] | now["parameters"]:
        a, b = was["parameters"].get(name), now["parameters"].get(name)
        if name != varied and not same(a, b):
            is_plain = isinstance(a, float | str) and isinstance(b, float | str)
            return f"a different model ({f'{name} = {a!r}, not {b!r}' if is_plain else f'another {name}'})"
    if was.get("kernels") != now.get("kernels"):
        return "a different model (other kernels)"
    if not _same_forms(was.get("forms", {}), now.get("forms", {}), varied is not None):
        return "a different model (other forms)"
    return next(
        (f"a different model ({_PARTS[key]})" for key in _PARTS if not same(was[key], now[key])), None
    )


def _same_forms(was: Mapping[str, Any], now: Mapping[str, Any], is_varied: bool) -> bool:
    """Compare what they give on trial states, so that code may be reworded. Failing that, compare names."""
    pairs = [(was[field], now[field]) for field in was.keys() & now.keys()]
    return was.keys() == now.keys() and all(
        np.allclose(a["signature"][is_varied:], b["signature"][is_varied:], rtol=_FORM_ROUNDING, atol=0)
        if a["signature"] and b["signature"]
        else a["name"] == b["name"]
        for a, b in pairs
    )


def _equations(model: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return them in the order of the fields, which is that of the stored values."""
    return [(field, "".join(text.split())) for field, text in model["equations"].items()]


def _by_cell(entry: Any, described: Described) -> tuple[list[Any], NDArray]:
    """Return the values within a value by region, however deeply nested, and which holds in each cell."""
    choice = np.zeros(len(described[1]["cells"]), dtype=np.int64)
    if not (isinstance(entry, dict) and "by_region" in entry):
        return [entry], choice
    values: list[Any] = []
    owner = owners(entry, *described)
    for position, (name, part) in enumerate(entry["by_region"].items()):
        inner, inner_choice = _by_cell(part, described)
        holds = (owner == position) | ((owner < 0) & (name == "default"))
        choice[holds] = len(values) + inner_choice[holds]
        values += inner
    return values, choice


def _is_original(entry: Mapping[str, Any]) -> bool:
    return "sampled_from" in entry and "stand_in" not in entry


def _same_details(a: Mapping[str, Any], b: Mapping[str, Any]) -> bool:
    if "pixels" in a and "pixels" in b:
        a, b = _shared_pixels(a, b), _shared_pixels(b, a)
    # Each version of PROJ words a coordinate system in its own way. Another system shows at the vertices.
    return a.keys() == b.keys() and all(
        _close(a[key], b[key]) if isinstance(a[key], np.ndarray) else a[key] == b[key]
        for key in a.keys() - {"crs"}
    )


def _shared_pixels(raster: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """Cut a raster down to the pixels that the other has too. Both hold all that the domain needs."""
    low = np.subtract(other["first"], raster["first"])
    (left, top), (right, bottom) = low.clip(0), (low + other["pixels"].shape[::-1]).clip(0)
    return {**raster, "first": None, "pixels": raster["pixels"][top:bottom, left:right]}


def _close(a: NDArray, b: NDArray) -> bool:
    """Tell whether arrays agree to rounding, with their gaps (NaN) in the same places."""
    if a.shape != b.shape or not np.array_equal(np.isnan(a), np.isnan(b)):
        return False
    a, b = (np.nan_to_num(array.astype(float), copy=False) for array in (a, b))
    return bool(np.abs(a - b).max(initial=0) <= _ROUNDING * np.abs(a).max(initial=0))
