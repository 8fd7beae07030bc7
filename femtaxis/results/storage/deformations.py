"""The deformation of a domain as plain data, so that a loaded domain still has its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.deformation import CoordinateMap, Deformation, Dilation, ShoreShift, Subdivision

_KINDS: dict[str, Any] = {
    "map": CoordinateMap,
    "shore": ShoreShift,
    "dilation": Dilation,
    "subdivision": Subdivision,
}


def described_deformation(deformation: Deformation, store: Callable[[NDArray], str]) -> dict[str, Any]:
    """``store`` keeps an array and returns its name."""

    def entry(value: Any) -> Any:
        return {"array": store(value)} if isinstance(value, np.ndarray) else value

    names = {kind: name for name, kind in _KINDS.items()}
    steps = [
        {"kind": names[type(step)]} | {field.name: entry(getattr(step, field.name)) for field in fields(step)}
        for step in deformation.steps
    ]
    start, radius = store(deformation.start), deformation.wall_radius
    return {"start": start, "wall_radius": radius, "steps": steps, "values": dict(deformation.values)}


def restored_deformation(entry: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Deformation:
    def value(part: Any) -> Any:
        return arrays[part["array"]] if isinstance(part, dict) else part

    steps = tuple(
        _KINDS[step["kind"]](**{key: value(part) for key, part in step.items() if key != "kind"})
        for step in entry["steps"]
    )
    return Deformation(arrays[entry["start"]], entry["wall_radius"], steps).declaring(entry["values"])


def same_deformation(was: Mapping[str, Any], now: Mapping[str, Any], varied: str | None) -> bool:
    """Compare the texts and the numbers, apart from ``varied``. The arrays show in the mesh itself."""

    def plain(entry: Mapping[str, Any]) -> list[Any]:
        steps = entry.get("steps", ())
        parts = [
            "".join(str(part).split())
            for step in steps
            for part in step.values()
            if not isinstance(part, dict)
        ]
        return [parts, {**entry.get("values", {}), varied: None}]

    return plain(was) == plain(now)
