"""Tensors of rank two: their products, and the forms in which a parameter may give one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError

from .arguments import checked_value
from .calculus import inner
from .names import resolved
from .syntax import Node, parse

_AXES = "xyz"


class Tensor(tuple):
    """A tuple of rows. A plain tuple of vectors is the gradient of a vector, with one for each component."""


def contracted(a: tuple, b: tuple) -> Any:
    """Return a · b, where a is a vector or a `Tensor`. On the gradient of a vector w it is (a · ∇)w."""
    if isinstance(b, Tensor):
        columns = Tensor(zip(*b, strict=True))
        return (
            Tensor(contracted(columns, row) for row in a) if isinstance(a, Tensor) else contracted(columns, a)
        )
    if isinstance(b[0], tuple):
        return tuple(contracted(a, gradient) for gradient in b)
    return tuple(inner(row, b) for row in a) if isinstance(a, Tensor) else inner(a, b)


def checked_parameter_value(value: Any, label: str) -> Any:
    """Return what `checked_value` does, or for a tensor a tuple of rows with such entries."""
    if isinstance(value, Mapping):
        return {str(key): checked_parameter_value(part, f"{label} in {key!r}") for key, part in value.items()}
    if isinstance(value, np.ndarray) and value.ndim > 1:
        array = np.asarray(value) if isinstance(value, np.matrix) else value
        is_by_vertex = array.ndim == 3 and array.shape[1] == array.shape[2] <= len(_AXES)
        rows: Any = np.moveaxis(array, 0, -1) if is_by_vertex else array
        if not rows.shape[0] == rows.shape[1] <= len(_AXES):
            return checked_value(value, label)
    elif isinstance(value, list | tuple) and any(isinstance(row, list | tuple | np.ndarray) for row in value):
        rows = value
    else:
        return checked_value(value, label)
    if len(rows) > len(_AXES) or not all(hasattr(row, "__len__") and len(row) == len(rows) for row in rows):
        raise FemtaxisError(
            f"{label} is a list of lists, but no tensor. That has a row and a column for each coordinate, "
            "as [[2, 1], [1, 2]] has in 2D."
        )
    return tuple(
        tuple(checked_value(entry, f"{label}, in row {i + 1},") for entry in row)
        for i, row in enumerate(rows)
    )


def tensor_size(value: Any, parameters: Mapping[str, Any]) -> int:
    """Return the number of rows of a checked value, or 0 if it is no tensor."""
    if isinstance(value, dict):
        return max((tensor_size(part, parameters) for part in value.values()), default=0)
    if isinstance(value, str):
        known: dict[str, int] = {}

        def named(name: str) -> int:
            if (key := resolved(name, parameters)) is None:
                return 0
            others = {other: part for other, part in parameters.items() if other != key}  # ends a circle
            return known[key] if key in known else known.setdefault(key, tensor_size(parameters[key], others))

        return _size(parse(value, "a value by region"), named)
    return len(value) if isinstance(value, tuple) else 0


def _size(node: Node, named: Callable[[str], int]) -> int:
    if node.kind == "name":
        return named(node.value)
    if (node.kind, node.value) == ("call", "tensor"):
        return len(node.children)
    sizes = [_size(child, named) for child in node.children]
    if (node.kind, node.value) == ("call", "dot"):
        return min(sizes, default=0)
    return max(sizes, default=0) if node.kind in ("sum", "product") or node.value == "where" else 0


def with_tensors_as_texts(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Write each tensor that is given as data as a text, whose entries are parameters of their own."""
    values = dict(parameters)
    for name, value in parameters.items():
        if isinstance(value, tuple | dict) and (size := tensor_size(value, parameters)):
            keys = [[f"_{name}_{a}{b}" for b in _AXES[:size]] for a in _AXES[:size]]
            values[name] = f"tensor({', '.join(_vector(row) for row in keys)})"
            for i, j in np.ndindex(size, size):
                values[keys[i][j]] = _entry(value, i, j, size, parameters, name)
    return values


def _entry(value: Any, i: int, j: int, size: int, parameters: Mapping[str, Any], name: str) -> Any:
    """In a region that has a scalar, the tensor is isotropic."""
    if isinstance(value, dict):
        return {region: _entry(part, i, j, size, parameters, name) for region, part in value.items()}
    if not (own := tensor_size(value, parameters)):
        return value if i == j else 0.0
    if own != size:
        raise FemtaxisError(f"The parameter {name} has {own} rows in one region and {size} in another.")
    if isinstance(value, tuple):
        return value[i][j]
    left, right = (_vector([str(int(axis == k)) for axis in range(size)]) for k in (i, j))
    return f"dot({left}, dot({value}, {right}))"


def _vector(entries: list[str]) -> str:
    return f"vector({', '.join(entries)})"
