"""Evaluate users' formulas of position on a mesh."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femtaxis.support.errors import FemtaxisError

from .geography import geographic_arguments
from .geometry import per_cell, place

if TYPE_CHECKING:
    from .domain import Domain

#: Text in x, y and z, or a function of the coordinate arrays or of lon and lat.
Formula = str | Callable[..., ArrayLike]


def values_at(
    formula: Formula, domain: "Domain", points: np.ndarray, *, condition: bool = False
) -> np.ndarray:
    """Return a formula's value at each point: a number, or a truth value if it is a condition."""
    if isinstance(formula, str):
        # Imported late, since it loads SymPy.
        from femtaxis.equations.expressions import evaluate, evaluate_condition

        return evaluate_condition(formula, points) if condition else evaluate(formula, points)
    if not callable(formula):
        raise FemtaxisError(f'Give text such as "x < 0.1" or a function of the coordinates, not {formula!r}.')
    try:
        values = np.asarray(formula(*(geographic_arguments(formula, domain, points) or points.T)))
    except (TypeError, ValueError) as error:
        raise FemtaxisError(
            f"The function failed on the arrays {', '.join('xyz'[: points.shape[1]])}: {error}. It must take "
            "one array for each coordinate, and join conditions with & and |."
        ) from error
    if values.shape not in ((), (len(points),)) or values.dtype.kind not in ("b" if condition else "iuf"):
        raise FemtaxisError(
            f"The function must return one {'truth value' if condition else 'number'} for each of the "
            f"{len(points)} points, not an array of {values.dtype.name} with shape {values.shape}."
        )
    return np.broadcast_to(values, len(points))


def select(condition: Formula, domain: "Domain", simplices: np.ndarray, kind: str) -> np.ndarray:
    """Return the indices of the simplices whose midpoints meet the condition; refuse to select none."""
    if not len(simplices):
        raise FemtaxisError("The domain is a closed surface, so it has no boundary to name.")
    # Averaging offsets keeps a coordinate exact when all corners share it, so "x <= 0.1" finds that wall.
    midpoints = per_cell(
        lambda corners: corners[:, 0] + (corners - corners[:, :1]).mean(axis=1), domain.points, simplices
    )
    chosen = np.flatnonzero(values_at(condition, domain, midpoints, condition=True))
    if not len(chosen):
        raise FemtaxisError(
            f"No {kind} meets the condition {condition!r}. It is tested at their midpoints, which lie "
            f"between {place(midpoints.min(axis=0))} and {place(midpoints.max(axis=0))}."
        )
    return chosen
