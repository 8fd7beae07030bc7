"""A space as other programs can show it: straight cells between its nodes, and arrays of three components."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.spaces.sampling import form_on
from femtaxis.discretize.spaces.simplices import local_nodes, split
from femtaxis.discretize.spaces.space import Space
from femtaxis.domains.geometry import in_3d
from femtaxis.equations.model import Model, field_named


@cache
def subdivision(dim: int, order: int) -> NDArray:
    """Return the simplices that `split` a cell, as rows of the element's nodes, and oriented like it."""
    parts = split(dim, order)
    simplices, flipped = local_nodes(parts, order), np.linalg.det(parts) < 0
    simplices[flipped, :2] = simplices[flipped, 1::-1]
    return simplices


class Grid:
    """The points are the space's nodes in order, so the fields' arrays hold a state in full."""

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.space, self.domain = model, space, space.domain
        self.columns = form_on(model, space.domain).columns
        self.width = sum(map(len, self.columns.values()))

    def chosen(self, field: str | None) -> list[str]:
        """Return the one field that a user has named, or else all."""
        return list(self.model.fields) if field is None else [field_named(self.model, field)]

    def pick(self, field: str, values: NDArray) -> NDArray:
        """Return one field from an array whose last axis runs over all components."""
        field = field_named(self.model, field)
        columns = self.columns[field]
        return values[..., columns if field in self.model.vectors else columns[0]]

    def magnitude(self, field: str, values: NDArray) -> NDArray:
        """Return a scalar field, or the length of a vector field, at every node."""
        picked = self.pick(field, values)
        return picked if picked.ndim == 1 else np.linalg.norm(picked, axis=1)

    def label(self, field: str) -> str:
        """Return the name of a field's `magnitude`."""
        return f"|{field}|" if field in self.model.vectors else field

    def size_of(self, field: str) -> str:
        """Return the expression of a field's `magnitude`."""
        return f"sqrt(dot({field}, {field}))" if field in self.model.vectors else field

    def labels(self) -> list[str]:
        """Return a name for each component: that of a scalar field, or w.x, w.y and w.z for a vector w."""
        return [
            f"{field}.{axis}" if field in self.model.vectors else field
            for field, columns in self.columns.items()
            for axis in "xyz"[: len(columns)]
        ]

    def points(self) -> NDArray:
        return in_3d(self.space.nodes)

    def cells(self) -> NDArray:
        dim = self.domain.dim
        cells = self.space.cell_nodes[:, subdivision(dim, self.space.order)].reshape(-1, dim + 1)
        return cells.astype("<i4" if cells.size < 2**31 else "<i8")

    def regions(self) -> dict[str, NDArray]:
        """Return a 0/1 cell array for each region, named as in a mesh file."""
        domain, masks = self.domain, {}
        for name, cells in domain.regions.items():
            mask = np.zeros((len(domain.cells), self.space.order**domain.dim), dtype=np.uint8)
            mask[cells] = 1
            masks[f"region:{name}"] = mask.ravel()
        return masks

    def fields(self, values: NDArray) -> dict[str, NDArray]:
        """Return (nodes,) for each scalar field and (nodes, 3) for each vector field."""
        return {
            field: in_3d(values[:, columns]) if field in self.model.vectors else values[:, columns[0]].copy()
            for field, columns in self.columns.items()
        }

    def values(self, fields: dict[str, NDArray]) -> NDArray:
        """Undo `fields`."""
        parts = [fields[name].reshape(self.space.size, -1)[:, : len(c)] for name, c in self.columns.items()]
        return np.hstack(parts)
