"""How well shaped the cells of a mesh are."""

from dataclasses import dataclass

import numpy as np

from . import geometry

_THIN = 20  # degrees: about the least angle that Delaunay refinement guarantees


@dataclass(frozen=True)
class Quality:
    """Edge lengths and angles. Angles are in degrees, dihedral for tetrahedra, and None in 1D."""

    min_edge: float
    mean_edge: float
    max_edge: float
    min_angle: float | None = None
    max_angle: float | None = None
    thin_fraction: float | None = None  #: the share of cells with an angle under 20°

    def __str__(self) -> str:
        text = f"edges {self.min_edge:.4g} to {self.max_edge:.4g} (mean {self.mean_edge:.4g})"
        if self.thin_fraction is None:
            return text
        return (
            f"{text}, angles {self.min_angle:.1f}° to {self.max_angle:.1f}°, "
            f"{100 * self.thin_fraction:.2f} % of cells with an angle under 20°"
        )


def measure_quality(points: np.ndarray, cells: np.ndarray) -> Quality:
    """Summarise the cells. An edge counts towards the mean once for each cell that has it."""
    lengths = geometry.per_cell(geometry.edge_lengths, points, cells)
    edges = float(lengths.min()), float(lengths.mean()), float(lengths.max())
    if cells.shape[1] == 2:
        return Quality(*edges)
    angles = geometry.per_cell(geometry.angles, points, cells)
    thin = angles.min(axis=1) < _THIN
    return Quality(*edges, float(angles.min()), float(angles.max()), float(thin.mean()))
