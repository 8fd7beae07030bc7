"""Find the cell that holds a point."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .geometry import per_cell

_BATCH = 4096  # points at once, which bounds the memory for their candidate cells
_LARGEST = 1e150  # its square is still a float
# The following are fractions of a cell's radius, so they hold in any units.
_INSIDE = 1e-13  # round-off
_ON_WALL = 1e-6  # a point typed with six or seven digits
_OFF_SURFACE = 0.25  # leaves room for the smooth surface that the flat triangles stand for
_SEARCH = 1.5  # a cell's radius, and room for a point off a surface or a curved wall


class Locator:
    """A search structure over the cells of a mesh.

    Most points lie in a cell with one of the nearest centres. For the others, every cell that can reach the
    point is tried; cells are grouped by size so that this stays cheap on graded meshes.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray, wall_radius: float | None) -> None:
        self._points, self._cells, self._wall_radius = points, cells, wall_radius
        self._centres = per_cell(lambda corners: corners.mean(axis=1), points, cells)
        self._radii = per_cell(_radii, points, cells)
        self._round_off = 16 * np.finfo(float).eps * np.abs(points).max()
        self._tree = KDTree(self._centres, balanced_tree=False)

    def __call__(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each target's cell, or -1, and its barycentric coordinates there, or NaN."""
        found = np.full(len(targets), -1)
        weights = np.full((len(targets), self._cells.shape[1]), np.nan)
        finite = np.flatnonzero((np.abs(targets) < _LARGEST).all(axis=1))
        for start in range(0, len(finite), _BATCH):
            left = finite[start : start + _BATCH]
            for search in (self._among_nearest, self._among_all):
                if len(left):
                    hits, cells, coordinates = search(targets[left])
                    found[left[hits]], weights[left[hits]] = cells, coordinates
                    left = left[found[left] < 0]
        return found, weights

    @cached_property
    def _size_classes(self) -> list[tuple[np.ndarray, KDTree]]:
        level = np.floor(np.log2(self._radii / self._radii.min()))
        classes = [np.flatnonzero(level == value) for value in np.unique(level)]
        return [(members, KDTree(self._centres[members], balanced_tree=False)) for members in classes]

    def _among_nearest(self, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        count = min(len(self._cells), self._cells.shape[1])
        cells = self._tree.query(targets, count, distance_upper_bound=_SEARCH * self._radii.max())[1].ravel()
        owners = np.repeat(np.arange(len(targets)), count)
        real = cells < len(self._cells)
        return self._best(targets, owners[real], cells[real], lenient=False)

    def _among_all(self, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        tree = KDTree(targets)
        owners, cells = [], []
        for members, centres in self._size_classes:
            reach = _SEARCH * self._radii[members]
            pairs = tree.sparse_distance_matrix(centres, reach.max(), output_type="ndarray")
            pairs = pairs[pairs["v"] <= reach[pairs["j"]]]
            owners.append(pairs["i"])
            cells.append(members[pairs["j"]])
        return self._best(targets, np.concatenate(owners), np.concatenate(cells), lenient=True)

    def _best(
        self, targets: np.ndarray, owners: np.ndarray, cells: np.ndarray, lenient: bool
    ) -> tuple[np.ndarray, ...]:
        """Among the pairs of a target and a cell, return for each target the closest acceptable one."""
        corners = self._points[self._cells[cells]]
        weights, height, overshoot = _nearest_in_cell(corners, targets[owners])
        tolerance = self._round_off + self._radii[cells] * (_ON_WALL if lenient else _INSIDE)
        gap = np.hypot(height, overshoot)
        accepted = gap <= tolerance
        if lenient and self._wall_radius is not None:
            accepted |= np.linalg.norm(targets[owners], axis=1) <= self._wall_radius + tolerance
        elif lenient:
            accepted |= (height <= _OFF_SURFACE * self._radii[cells]) & (overshoot <= height)
        ranked = np.flatnonzero(accepted)[np.argsort(gap[accepted], kind="stable")]
        hits, first = np.unique(owners[ranked], return_index=True)
        return hits, cells[ranked[first]], weights[ranked[first]]


def _radii(corners: np.ndarray) -> np.ndarray:
    return np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max(axis=1)


def _nearest_in_cell(corners: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return barycentric coordinates clamped to the cell, and distances off its plane and past its sides."""
    edges, offsets = corners[:, 1:] - corners[:, :1], targets - corners[:, 0]
    dim, frame = edges.shape[1], edges
    if dim < edges.shape[2]:
        normals = np.cross(edges[:, 0], edges[:, 1])
        frame = np.concatenate([edges, (normals / np.linalg.norm(normals, axis=1)[:, None])[:, None]], axis=1)
    local = np.linalg.solve(frame.transpose(0, 2, 1), offsets[:, :, None])[:, :, 0]
    weights = np.column_stack([1 - local[:, :dim].sum(axis=1), local[:, :dim]]).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    overshoot = np.linalg.norm(np.einsum("ij,ijk->ik", weights[:, 1:] - local[:, :dim], edges), axis=1)
    return weights, np.abs(local[:, dim:]).sum(axis=1), overshoot
