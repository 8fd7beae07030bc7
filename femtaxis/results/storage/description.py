"""A model and its domain as plain data: JSON, and arrays that the JSON names. Nothing is pickled."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.sampling import Sampler, Sites, region_choice
from femtaxis.domains.domain import Domain
from femtaxis.domains.repair import checked
from femtaxis.equations.boundary import BoundaryCondition, Dirichlet, Flux
from femtaxis.equations.model import Model
from femtaxis.equations.parameters import checked_value
from femtaxis.errors import FemtaxisError

_CONDITIONS = {"dirichlet": Dirichlet, "flux": Flux}


def describe(model: Model, domain: Domain) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Return the entries "model" and "domain" of a run's record, and their arrays."""
    describer = _Describer(model, domain)
    return {"model": describer.of_model(), "domain": describer.of_domain()}, describer.arrays


def restore(description: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> tuple[Model, Domain]:
    """Undo `describe`. Functions and maps come back as their values at the vertices."""

    def value(entry: Any) -> Any:
        if isinstance(entry, list):
            return tuple(map(value, entry))
        if not isinstance(entry, dict):
            return entry
        if "array" in entry:
            return arrays[entry["array"]]
        return {name: value(part) for name, part in entry["by_region"].items()}

    model, domain = description["model"], description["domain"]
    names = ({name: arrays[key] for name, key in domain[kind].items()} for kind in ("boundaries", "regions"))
    # No repairs: the stored values belong to exactly this numbering.
    mesh = checked(arrays["points"], arrays["cells"], *names)
    restored = Model(
        model["equations"],
        parameters={name: value(entry) for name, entry in model["parameters"].items()},
        boundary=[
            _CONDITIONS[c["kind"]](c["field"], value(c["value"]), on=c["on"]) for c in model["boundary"]
        ],
        **{key: model[key] for key in ("bounds", "vectors", "elliptic", "name")},
    )
    if preset := model["preset"]:
        restored._preset = (preset["name"], preset["options"])
    return restored, Domain._assembled(mesh, domain["crs"], domain["scale"], domain["wall_radius"])


def has_samples(entry: Any) -> bool:
    """Tell whether a description holds a function or map, which `restore` can only approximate."""
    if isinstance(entry, dict):
        return "sampled_from" in entry or any(map(has_samples, entry.values()))
    return isinstance(entry, list) and any(map(has_samples, entry))


class _Describer:
    def __init__(self, model: Model, domain: Domain) -> None:
        self.model, self.domain = model, domain
        self.arrays = {"points": domain.points, "cells": domain.cells}

    def of_domain(self) -> dict[str, Any]:
        domain = self.domain
        return {
            "boundaries": {name: self._stored(facets) for name, facets in domain.boundaries.items()},
            "regions": {name: self._stored(cells) for name, cells in domain.regions.items()},
            "crs": domain.crs,
            "scale": domain.scale,
            "wall_radius": domain._wall_radius,
        }

    def of_model(self) -> dict[str, Any]:
        model, everywhere = self.model, np.ones(self.domain.cells.shape, dtype=bool)
        return {
            "name": None if model.name is None else str(model.name),
            "preset": model._preset and {"name": model._preset[0], "options": model._preset[1]},
            "equations": model.equations,
            "parameters": {name: self._value(value, everywhere) for name, value in model.parameters.items()},
            "bounds": {
                field: [float(bound) if isinstance(bound, Real) else bound for bound in pair]
                for field, pair in model.bounds.items()
            },
            "vectors": list(model.vectors),
            "elliptic": list(model.elliptic),
            "boundary": [self._condition(condition) for condition in model.boundary],
        }

    def _condition(self, condition: BoundaryCondition) -> dict[str, Any]:
        on_wall = np.isin(self.domain.cells, self.domain.boundary_facets_named(condition.on))

        def entry(value: Any) -> Any:
            return self._value(checked_value(value, "A boundary value"), on_wall)

        listed = self.model._field(condition.field) in self.model.vectors and isinstance(
            condition.value, tuple | list
        )
        return {
            "kind": "dirichlet" if isinstance(condition, Dirichlet) else "flux",
            "field": condition.field,
            "value": [entry(part) for part in condition.value] if listed else entry(condition.value),
            "on": condition.on and list(condition.on),
        }

    def _value(self, value: Any, corners: NDArray) -> Any:
        """Describe a value that matters only at the chosen (cells, dim + 1) corners."""
        if isinstance(value, float | str):
            return value
        if isinstance(value, np.ndarray):
            return {"array": self._stored(value)}
        if isinstance(value, dict):
            owner = region_choice(value, self.domain, "a value by region")[:, None]
            parts = {name: self._value(value[name], corners & (owner == k)) for k, name in enumerate(value)}
            return {"by_region": parts}
        source = value.path.name if hasattr(value, "path") else getattr(value, "__name__", "function")
        return {"array": self._stored(self._sampled(value, corners)), "sampled_from": str(source)}

    def _sampled(self, value: Any, corners: NDArray) -> NDArray:
        """Return vertex values, zero where the value does not matter and so need not be defined."""
        domain, values = self.domain, np.zeros(len(self.domain.points))
        vertices, first = np.unique(domain.cells[corners], return_index=True)
        if not len(vertices):
            return values
        cells, local = (indices[first] for indices in np.nonzero(corners))
        sites, label = Sites(domain, cells, np.eye(domain.dim + 1)[local]), "a function or map to be stored"
        with suppress(FemtaxisError):
            values[vertices] = Sampler(self.model, sites).value(value, label)
            return values
        # A function such as sin(x)/x may fail on a vertex although it is fine wherever the solver needs it.
        values[vertices] = Sampler(self.model, sites.nudged()).value(value, label)
        return values

    def _stored(self, array: NDArray) -> str:
        key = f"array_{len(self.arrays)}"
        self.arrays[key] = array
        return key
