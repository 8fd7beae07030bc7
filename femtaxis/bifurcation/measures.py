"""One number for each solution, to draw or to tabulate."""

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.model import field_named
from femtaxis.support.errors import unknown

from .family import BranchFamily
from .orbit_curve import even_phases, series_of, waves

KINDS = ("min", "max", "mean")


def measured(family: BranchFamily, x: NDArray, field: str | None, kind: str) -> float:
    """Return a measure of a field over the domain, and over the period. A vector counts by its length."""
    if kind not in KINDS:
        raise unknown("measure", kind, KINDS)
    field = family.model.fields[0] if field is None else field_named(family.model, field)
    values = snapshots(family, x).reshape(-1, family.size // family.width, family.width)
    values = values[..., family.base.form.columns[field]]
    values = np.linalg.norm(values, axis=2) if field in family.model.vectors else values[..., 0]
    if kind == "mean":
        system = family.system(x[0]) if family.is_deforming else family.base
        weights = system.layout.summed(system.node_weights)
        return float(values.mean(axis=0) @ weights / weights.sum())
    return float(values.max() if kind == "max" else values.min())


def snapshots(family: BranchFamily, x: NDArray) -> NDArray:
    """Return the state as a single row, or an orbit as a row for each of many times."""
    if not family.is_orbit(x):
        return x[None, 1:]
    series = series_of(family, x)
    return waves(len(series) // 2, even_phases(64 + 4 * len(series))) @ series
