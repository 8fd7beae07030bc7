"""The positions of a mesh's vertices as a function of parameters: a start, and steps that move it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from femtaxis.support.errors import FemtaxisError, FoldedMeshError, unknown

from .folds import check_unfolded
from .formulas import checked_numbers, mapped, shifts, spelling
from .geometry import midpoints_of

Values = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class CoordinateMap:
    """Each point goes where a text such as ``"vector(L*x, y/L)"`` says."""

    text: str

    def __call__(self, points: np.ndarray, values: Values) -> np.ndarray:
        return mapped(self.text, points, values)


@dataclass(frozen=True, eq=False)
class Dilation:
    factor: float

    def __call__(self, points: np.ndarray, values: Values) -> np.ndarray:
        return points * self.factor


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The vertices of a refined or extruded mesh: each lies at an offset from the mean of its parents."""

    parents: np.ndarray
    offsets: np.ndarray

    def __call__(self, points: np.ndarray, values: Values) -> np.ndarray:
        result = self.offsets.copy()
        result[:, : points.shape[1]] += points[self.parents].mean(axis=1)
        return result


@dataclass(frozen=True, eq=False)
class ShoreShift:
    """Each of the ``facets`` moves outwards by its ``choice`` of the ``texts``, or stays if that is -1."""

    texts: Sequence[str]
    choice: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    joined: np.ndarray
    ranks: np.ndarray  #: found once, so that what counts as a corner does not jump as earlier steps move it
    #: the facets between regions, which stay on the ground
    borders: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    border_ranks: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

    def __call__(self, points: np.ndarray, values: Values) -> np.ndarray:
        from .shore import shore_mover  # loads SciPy

        distances, midpoints = np.zeros(len(self.facets)), midpoints_of(points[self.facets])
        for k, text in enumerate(self.texts):
            distances[self.choice == k] = shifts(text, midpoints[self.choice == k], values)
        if not distances.any():
            return points
        if not np.isfinite(distances).all():  # only there, so that the place can be named
            is_lost = np.isin(np.arange(len(points)), self.facets[~np.isfinite(distances)])
            return np.where(is_lost[:, None], np.nan, points)
        if self not in _MOVERS or not np.array_equal(_MOVERS[self][0], points):
            # The earlier steps must have left a mesh.
            check_unfolded(points, self.cells, self.facets, np.nan_to_num(points), values)
            mesh, borders = (self.cells, self.facets, self.joined), self.borders.reshape(-1, points.shape[1])
            _MOVERS[self] = points, shore_mover(points, *mesh, self.ranks, borders, self.border_ranks)
        return _MOVERS[self][1](distances)

    def dragging_borders(self) -> ShoreShift:
        """Return the step that lets the regions move along."""
        if self not in _DRAGGING:
            _DRAGGING[self] = replace(self, borders=self.borders[:0], border_ranks=self.border_ranks[:0])
        return _DRAGGING[self]


# Factors cannot be pickled, so they are kept beside their step, with the points that they belong to.
_MOVERS: WeakKeyDictionary[ShoreShift, tuple[np.ndarray, Any]] = WeakKeyDictionary()
_DRAGGING: WeakKeyDictionary[ShoreShift, ShoreShift] = WeakKeyDictionary()

Step = CoordinateMap | Dilation | Subdivision | ShoreShift


@dataclass(frozen=True, eq=False)
class Deformation:
    """``wall_radius`` is that of the undeformed domain, whose vertices are ``start``."""

    start: np.ndarray
    wall_radius: float | None = None
    steps: tuple[Step, ...] = ()
    values: dict[str, float] = field(default_factory=dict)

    def points(self) -> np.ndarray:
        points = self.start
        for step in self.steps:
            points = step(points, self.values)
        return points

    def check(self, points: np.ndarray, cells: np.ndarray, facets: np.ndarray, before: np.ndarray) -> None:
        """Do `check_unfolded` on the deformation's ``points``, and say so if a border is to blame."""
        try:
            check_unfolded(points, cells, facets, before, self.values)
        except FoldedMeshError as error:
            steps = tuple(
                step.dragging_borders() if isinstance(step, ShoreShift) and len(step.borders) else step
                for step in self.steps
            )
            if steps == self.steps:
                raise
            try:
                check_unfolded(replace(self, steps=steps).points(), cells, facets, before, self.values)
            except FoldedMeshError:
                raise error from None
            _, fault, place, _ = error.args
            raise FoldedMeshError(
                error.values,
                f"has the border of a region in its way, and {fault}",
                place,
                " Borders stay in place, unless the region is named after the shore is shifted.",
            ) from None

    def then(self, step: Step) -> Deformation:
        return replace(self, steps=(*self.steps, step))

    def declaring(self, parameters: Any) -> Deformation:
        """Return the deformation with more parameters. One that it has may be repeated, but not changed."""
        values = dict(self.values)
        for name, value in checked_numbers(parameters).items():
            if values.setdefault(known := spelling(name, values) or name, value) != value:
                raise FemtaxisError(
                    f"The domain already has the parameter {known} = {values[known]:g}. To share it, "
                    "leave it out of parameters=. To change it, use with_parameters."
                )
        return replace(self, values=values)

    def at(self, changes: Mapping[str, Any]) -> Deformation:
        for name in changes:
            if spelling(name, self.values) is None:
                raise unknown("parameter of the domain", name, self.values)
        named = {str(spelling(name, self.values)): value for name, value in checked_numbers(changes).items()}
        return replace(self, values=self.values | named)

    def refined(self, edges: np.ndarray, walls: np.ndarray) -> Deformation:
        """Add a vertex to each edge, before the last maps, so that it follows a wall that they bend.

        ``walls`` tells which edges lie on the outside.
        """
        cut = len(self.steps)
        while cut and isinstance(self.steps[cut - 1], CoordinateMap | Dilation):
            cut -= 1
        before = self.steps[:cut]
        plain = replace(self, steps=tuple(step for step in before if isinstance(step, Subdivision))).points()
        count = len(plain)
        offsets = np.zeros((count + len(edges), plain.shape[1]))
        if self.wall_radius and not any(isinstance(step, CoordinateMap | Dilation) for step in before):
            chords = plain[edges[walls]].mean(axis=1)
            bulge = self.wall_radius / np.linalg.norm(chords, axis=1, keepdims=True) - 1
            offsets[count + np.flatnonzero(walls)] = bulge * chords
        parents = np.vstack([np.arange(count).repeat(2).reshape(-1, 2), edges])
        return replace(self, steps=(*before, Subdivision(parents, offsets), *self.steps[cut:]))

    def extruded(self, columns: np.ndarray, heights: np.ndarray) -> Deformation:
        """Put each new vertex at a fixed height over one of the old."""
        step = Subdivision(columns[:, None], heights[:, None] * np.array([0.0, 0.0, 1.0]))
        return replace(self, wall_radius=None).then(step)
