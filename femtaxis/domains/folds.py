"""Tell whether moved vertices still make a mesh."""

from collections.abc import Mapping

import numpy as np

from femtaxis.support.errors import FoldedMeshError

from . import geometry


def check_unfolded(
    points: np.ndarray, cells: np.ndarray, before: np.ndarray, values: Mapping[str, float]
) -> None:
    """Raise a `FoldedMeshError` unless the ``points`` make a mesh, as those ``before`` did."""
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise FoldedMeshError(dict(values), "is NaN or infinite", geometry.place(before[finite.argmin()]))
    sizes = geometry.per_cell(geometry.signed_measures, points, cells)
    bad = (sizes <= 0) | geometry.per_cell(geometry.are_flat, points, cells)
    if bad.any():
        worst = np.flatnonzero(bad)[sizes[bad].argmin()]
        raise FoldedMeshError(dict(values), "folds a cell", geometry.place(before[cells[worst]].mean(axis=0)))
