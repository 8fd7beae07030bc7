"""A model and its domain as plain data: JSON, and arrays that the JSON names. Nothing is pickled."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.forms.probes import signature
from femtaxis.discretize.spaces.sampling import Sampler, Sites, cell_sites, region_choice
from femtaxis.discretize.spaces.tabulated import CellTable, tabulate
from femtaxis.domains.domain import (
    Domain,
    arrays_of,
    deformation_of,
    regions_named,
    unchecked_domain,
    wall_radius_of,
)
from femtaxis.domains.maps.map import Map, packed
from femtaxis.domains.mesh_arrays import MeshArrays
from femtaxis.domains.repair import checked
from femtaxis.domains.selection import smallest_region
from femtaxis.equations.arguments import checked_value, form_name
from femtaxis.equations.boundary import BoundaryCondition, Dirichlet, Flux
from femtaxis.equations.derived import KINDS
from femtaxis.equations.kernel import Kernel
from femtaxis.equations.model import Model, field_named, lacks_forms, mark_as_preset, preset_of
from femtaxis.support.errors import FemtaxisError

from .deformations import described_deformation, restored_deformation
from .restored import StoredForm, StoredFunction, StoredMap

# The keys that version 2 of the format added.
_SINCE_2 = ("map", "table", "owners")
#: The names of the arrays that hold pixels and tables begin with this. They compress well.
DETAIL = "detail"
_POINTS_AT_ONCE = 500_000
_LABEL = "a function or map to be stored"
_CONDITIONS = {"dirichlet": Dirichlet, "flux": Flux}


def describe(
    model: Model, domain: Domain, any_scale: bool = False, shapes: Sequence[Domain] = ()
) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Return the entries "model" and "domain" of a run's record, and their arrays.

    With ``any_scale``, they also serve for the domain scaled by any factor. They also serve for the
    ``shapes``, which are the domain at other values of its parameters.
    """
    describer = _Describer(model, domain, any_scale, shapes)
    return {"model": describer.of_model(), "domain": describer.of_domain()}, describer.arrays


def restore(description: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> tuple[Model, Domain]:
    """Undo `describe`. Maps come back as their part under the domain, and functions as tables."""

    def value(entry: Any) -> Any:
        if isinstance(entry, list):
            return tuple(map(value, entry))
        if not isinstance(entry, dict):
            return entry
        if "map" in entry:
            return StoredMap(entry["sampled_from"], with_arrays(entry["map"], arrays), arrays[entry["array"]])
        if "table" in entry:
            table = CellTable(**with_arrays(entry["table"], arrays))
            return StoredFunction(entry["sampled_from"], domain, table, arrays[entry["array"]])
        if "array" in entry:
            return arrays[entry["array"]]
        parts = {name: value(part) for name, part in entry["by_region"].items()}
        return _with_owners(parts, owners(entry, description, arrays), domain)

    model, place = description["model"], description["domain"]
    names = ({name: arrays[key] for name, key in place[kind].items()} for kind in ("boundaries", "regions"))
    # No repairs: the stored values belong to exactly this numbering.
    mesh = checked(arrays["points"], arrays["cells"], *names)
    mesh = replace(mesh, periodic=tuple((first, second) for first, second in place.get("periodic", ())))
    deformation = restored_deformation(place["deformation"], arrays) if "deformation" in place else None
    domain = unchecked_domain(mesh, place["crs"], place["scale"], place["wall_radius"], deformation)
    restored = Model(
        model["equations"],
        parameters={name: value(entry) for name, entry in model["parameters"].items()},
        boundary=[
            _CONDITIONS[c["kind"]](c["field"], value(c["value"]), on=c["on"]) for c in model["boundary"]
        ],
        forms={field: StoredForm(**entry) for field, entry in model.get("forms", {}).items()},
        kernels={name: Kernel(**entry) for name, entry in model.get("kernels", {}).items()},
        **{key: model[key] for key in ("bounds", "vectors", "elliptic", "name")},
    )
    if preset := model["preset"]:
        mark_as_preset(restored, preset["name"], preset["options"])
    return restored, domain


def with_arrays(entry: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> dict[str, Any]:
    """Return the entry of a map or table with its arrays in place of their names."""
    return {key: arrays[part["array"]] if isinstance(part, dict) else part for key, part in entry.items()}


def owners(
    entry: Mapping[str, Any], description: Mapping[str, Any], arrays: Mapping[str, NDArray]
) -> NDArray:
    """Return for each cell the position of the region that holds there in a value by region, or -1."""
    if "owners" in entry:
        return arrays[entry["owners"]]
    # Either the regions do not overlap, or this is version 1, where the last one held.
    owner, regions = np.full(len(arrays["cells"]), -1), description["domain"]["regions"]
    for position, name in enumerate(entry["by_region"]):
        if name in regions:
            owner[arrays[regions[name]]] = position
    return owner


def format_of(description: Mapping[str, Any]) -> int:
    """Return the oldest version that holds a described model, so that older releases read what they can."""
    model = description["model"]
    texts = [
        *model["equations"].values(),
        *model["parameters"].values(),
        *(c["value"] for c in model["boundary"]),
    ]
    is_nonlocal = "kernels" in model or re.search(rf"\b({'|'.join(KINDS)})\s*[(\[]", str(texts))
    is_new = (
        "forms" in model or is_nonlocal or any(key in entry for entry in _values(model) for key in _SINCE_2)
    )
    is_new = is_new or any(isinstance(entry, list) for entry in _leaves(model["parameters"]))  # a tensor
    return 2 if is_new or {"periodic", "deformation"} & description["domain"].keys() else 1


def has_samples(model: Any) -> bool:
    """Tell whether a described model has a function or map that `restore` can only approximate."""
    return any("sampled_from" in entry and "map" not in entry for entry in _values(model))


def _values(model: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the entries of all values that are neither numbers nor texts."""
    waiting = [*model["parameters"].values(), *(condition["value"] for condition in model["boundary"])]
    while waiting:
        entry = waiting.pop()
        if isinstance(entry, list):
            waiting += entry
        elif isinstance(entry, dict):
            waiting += entry.get("by_region", {}).values()
            yield entry


def _leaves(entries: Mapping[str, Any]) -> Iterator[Any]:
    for entry in entries.values():
        yield from (
            _leaves(entry["by_region"]) if isinstance(entry, dict) and "by_region" in entry else [entry]
        )


def _with_owners(parts: dict[str, Any], owner: NDArray, domain: Domain) -> dict[str, Any]:
    """Return a dict by region that means what the stored one meant."""
    if np.array_equal(owner, _smallest(parts, domain)):
        return parts
    # The last region held. One dict within another says so in a way that does not rely on the order.
    nested = parts.get("default", next(iter(parts.values())))
    for name in filter(domain.regions.__contains__, parts):
        nested = {name: parts[name], "default": nested}
    return nested


def _smallest(parts: dict[str, Any], domain: Domain) -> NDArray:
    return smallest_region(regions_named(domain, parts), domain.cell_measures)


def _overlaid(shapes: Sequence[Domain]) -> Domain:
    """Return the cells of several shapes of one domain as a single mesh, to tell what ground they cover."""
    first = shapes[0]
    cells = np.vstack([first.cells + k * len(first.points) for k in range(len(shapes))])
    return unchecked_domain(
        MeshArrays(np.vstack([shape.points for shape in shapes]), cells), first.crs, first.scale
    )


class _Describer:
    def __init__(self, model: Model, domain: Domain, any_scale: bool, shapes: Sequence[Domain]) -> None:
        self._ground = _overlaid([domain, *shapes]) if shapes else domain
        self.model, self.domain, self.any_scale = model, domain, any_scale
        self.arrays = {"points": domain.points, "cells": domain.cells}

    def of_domain(self) -> dict[str, Any]:
        domain, deformation = self.domain, deformation_of(self.domain)
        entry: dict[str, Any] = {
            "boundaries": {name: self._stored(facets) for name, facets in domain.boundaries.items()},
            "regions": {name: self._stored(cells) for name, cells in domain.regions.items()},
            "crs": domain.crs,
            "scale": domain.scale,
            "wall_radius": wall_radius_of(domain),
        }
        if pairs := arrays_of(domain).periodic:
            entry["periodic"] = list(map(list, pairs))
        if deformation:
            entry["deformation"] = described_deformation(deformation, self._stored)
        return entry

    def of_model(self) -> dict[str, Any]:
        model, everywhere = self.model, np.ones(self.domain.cells.shape, dtype=bool)
        preset = preset_of(model)
        kernels = {
            name: {"formula": k.formula, "reach": k.reach, "normalized": k.normalized}
            for name, k in model.kernels.items()
        }
        return (
            {
                "name": None if model.name is None else str(model.name),
                "preset": preset and {"name": preset[0], "options": preset[1]},
                "equations": model.equations,
                "parameters": {
                    name: self._value(value, everywhere, True) for name, value in model.parameters.items()
                },
                "bounds": {
                    field: [float(bound) if isinstance(bound, Real) else bound for bound in pair]
                    for field, pair in model.bounds.items()
                },
                "vectors": list(model.vectors),
                "elliptic": list(model.elliptic),
                "boundary": [self._condition(condition) for condition in model.boundary],
            }
            | ({"forms": self._forms()} if model.forms else {})
            | ({"kernels": kernels} if kernels else {})
        )

    def _forms(self) -> dict[str, Any]:
        forms, found = self.model.forms, [] if lacks_forms(self.model) else signature(self.model, self.domain)
        return {
            field: {"name": form_name(form), "signature": getattr(form, "signature", found)}
            for field, form in forms.items()
        }

    def _condition(self, condition: BoundaryCondition) -> dict[str, Any]:
        on_wall = np.isin(self.domain.cells, self.domain.boundary_facets_named(condition.on))

        def entry(value: Any) -> Any:
            return self._value(checked_value(value, "A boundary value"), on_wall, False)

        is_vector = field_named(self.model, condition.field) in self.model.vectors
        listed = is_vector and isinstance(condition.value, tuple | list)
        return {
            "kind": "dirichlet" if isinstance(condition, Dirichlet) else "flux",
            "field": condition.field,
            "value": [entry(part) for part in condition.value] if listed else entry(condition.value),
            "on": condition.on and list(condition.on),
        }

    def _value(self, value: Any, corners: NDArray, in_cells: bool) -> Any:
        """Describe a value that matters only at the chosen (cells, dim + 1) corners, and perhaps between."""
        if isinstance(value, float | str):
            return value
        if isinstance(value, tuple):
            return [self._value(part, corners, in_cells) for part in value]
        if isinstance(value, np.ndarray):
            return {"array": self._stored(value)}
        if isinstance(value, dict):
            return self._by_region(value, corners, in_cells)
        source = value.path.name if hasattr(value, "path") else getattr(value, "__name__", "function")
        entry: dict[str, Any] = {
            "array": self._stored(self._sampled(value, corners)),
            "sampled_from": str(source),
        }
        if isinstance(value, Map):
            if corners.any():
                entry["map"] = self._details(packed(value, self._ground, self.any_scale))
        elif isinstance(value, StoredFunction) and value.belongs_to(self.domain):
            entry |= {"table": self._details(vars(value.table)), "stand_in": True}
        elif in_cells and corners.any():
            # A function need not be defined where the solver never asks for it.
            with suppress(FemtaxisError):
                table = tabulate(partial(self._in_cells, value), self.domain, np.flatnonzero(corners[:, 0]))
                entry["table"] = self._details(vars(table))
        return entry

    def _by_region(self, parts: dict[str, Any], corners: NDArray, in_cells: bool) -> dict[str, Any]:
        owner = region_choice(parts, self.domain, "a value by region")[:, None]
        entries = {
            name: self._value(parts[name], corners & (owner == k), in_cells) for k, name in enumerate(parts)
        }
        smallest = _smallest(parts, self.domain)
        if sum(map(len, regions_named(self.domain, parts).values())) == np.count_nonzero(smallest >= 0):
            return {"by_region": entries}
        return {"by_region": entries, "owners": self._stored(smallest, DETAIL)}

    def _in_cells(self, value: Any, cells: NDArray, barycentric: NDArray) -> NDArray:
        values = []
        for part in np.array_split(cells, len(cells) * len(barycentric) // _POINTS_AT_ONCE + 1):
            sites = cell_sites(self.domain, barycentric, part)
            values.append(Sampler(self.model, sites.nudged()).value(value, _LABEL))
        return np.concatenate(values).reshape(len(cells), -1)

    def _sampled(self, value: Any, corners: NDArray) -> NDArray:
        """Return vertex values, zero where the value does not matter and so need not be defined."""
        domain, values = self.domain, np.zeros(len(self.domain.points))
        vertices, first = np.unique(domain.cells[corners], return_index=True)
        if not len(vertices):
            return values
        cells, local = (indices[first] for indices in np.nonzero(corners))
        sites = Sites(domain, cells, np.eye(domain.dim + 1)[local])
        with suppress(FemtaxisError):
            values[vertices] = Sampler(self.model, sites).value(value, _LABEL)
            return values
        # A function such as sin(x)/x may fail on a vertex although it is fine wherever the solver needs it.
        values[vertices] = Sampler(self.model, sites.nudged()).value(value, _LABEL)
        return values

    def _details(self, parts: dict[str, Any]) -> dict[str, Any]:
        return {
            key: {"array": self._stored(part, DETAIL)} if isinstance(part, np.ndarray) else part
            for key, part in parts.items()
        }

    def _stored(self, array: NDArray, kind: str = "array") -> str:
        key = f"{kind}_{len(self.arrays)}"
        self.arrays[key] = array
        return key
