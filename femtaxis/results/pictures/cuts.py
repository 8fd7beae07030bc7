"""Cuts through a solid. PyVista finds the triangles; it renders nothing here, so it needs no OpenGL."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.support.errors import FemtaxisError, unknown

_TOWARDS_CAMERA = (1, -1, 1)  # from matplotlib's usual viewpoint
_NUDGE = 1e-7  # of the domain's extent; a plane exactly on a wall or a layer of vertices may cut nothing


@dataclass(frozen=True)
class Cuts:
    """What to show of a solid. With neither planes nor isosurfaces, it is cut open."""

    planes: tuple[tuple[int, float], ...] = ()  # each an axis and a place on it
    levels: tuple[float, ...] | None = ()  # None spreads three over the colour scale

    def __bool__(self) -> bool:
        return self != Cuts()

    def levels_between(self, low: float, high: float) -> list[float]:
        return list(np.linspace(low, high, 5)[1:-1] if self.levels is None else self.levels)


def chosen_cuts(domain: Domain, slices: Any, isosurfaces: Any) -> Cuts:
    """Check the arguments ``slices=`` and ``isosurfaces=`` of a plot."""
    if slices is False and isosurfaces is False:
        return Cuts()
    if domain.dim != 3:
        raise FemtaxisError("slices= and isosurfaces= are for a solid. Leave them out for this domain.")
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    if isinstance(slices, bool):
        slices = dict(zip("xyz", (low + high) / 2, strict=True)) if slices else {}
    if not isinstance(slices, Mapping):
        raise FemtaxisError(f'slices must be True or a dict such as {{"z": [0, 1]}}, not {slices!r:.60}.')
    planes = []
    for name, places in slices.items():
        if name not in ("x", "y", "z"):
            raise unknown("axis", name, "xyz")
        axis = "xyz".index(name)
        for place in _numbers(places, f"The slices at {name}"):
            if not low[axis] <= place <= high[axis]:
                raise FemtaxisError(
                    f"The slice {name} = {place:g} misses the domain. "
                    f"Choose {name} between {low[axis]:g} and {high[axis]:g}."
                )
            planes.append((axis, place))
    if isinstance(isosurfaces, bool):
        return Cuts(tuple(planes), None if isosurfaces else ())
    return Cuts(tuple(planes), _numbers(isosurfaces, "isosurfaces"))


def _numbers(given: Any, role: str) -> tuple[float, ...]:
    numbers = np.ravel(np.array(given, dtype=object))
    real = int | float | np.integer | np.floating
    if not len(numbers) or not all(isinstance(each, real) and np.isfinite(each) for each in numbers):
        raise FemtaxisError(f"{role} must be a number or a list of numbers, not {given!r:.60}.")
    return tuple(map(float, numbers))


def sliced(domain: Domain, planes: tuple[tuple[int, float], ...]) -> tuple[NDArray, NDArray]:
    """Return the (n, 3, 3) triangles in which planes meet a solid, and the cell that holds each."""
    solid = _numbered(domain)
    return _joined([_slice(solid, axis, place) for axis, place in planes])


def cut_open(domain: Domain) -> tuple[NDArray, NDArray]:
    """Return the faces of a solid without the eighth of it that faces the camera, as `sliced` does."""
    import pyvista

    solid, facets = _numbered(domain), domain.boundary_facets
    middle = (domain.points.min(axis=0) + domain.points.max(axis=0)) / 2
    nearer = pyvista.PolyData.from_regular_faces(domain.points.copy(), facets.copy())
    nearer.cell_data["cell"] = domain.facet_cells(facets)

    def half(surface: Any, axis: int, near: bool) -> Any:
        normal = np.eye(3)[axis] * _TOWARDS_CAMERA[axis]
        return surface.clip(normal, origin=middle, invert=not near) if surface.n_cells else surface

    parts = []
    for axis in range(3):
        parts.append(half(nearer, axis, near=False))
        nearer = half(nearer, axis, near=True)
        face = _slice(solid, axis, middle[axis])
        parts.append(half(half(face, (axis + 1) % 3, near=True), (axis + 2) % 3, near=True))
    return _joined(parts)


def isosurface(grid: Any, values: NDArray, level: float) -> NDArray:
    """Return the (n, 3, 3) triangles on which the values at a PyVista grid's points equal a level."""
    grid.point_data["values"] = values
    return _triangles(grid.contour([level], scalars="values").triangulate())


def _numbered(domain: Domain) -> Any:
    solid = domain.to_pyvista()
    solid.clear_data()
    solid.cell_data["cell"] = np.arange(len(domain.cells))
    return solid


def _slice(solid: Any, axis: int, place: float) -> Any:
    low, high = np.reshape(solid.bounds, (3, 2))[axis]
    origin = np.array(solid.center)
    origin[axis] = place + _NUDGE * (high - low) * (1 if 2 * place < low + high else -1)
    return solid.slice("xyz"[axis], origin=origin)


def _triangles(surface: Any) -> NDArray:
    return (
        np.asarray(surface.points, float)[surface.regular_faces] if surface.n_cells else np.empty((0, 3, 3))
    )


def _joined(surfaces: list[Any]) -> tuple[NDArray, NDArray]:
    parts = [surface.triangulate() for surface in surfaces if surface.n_cells]
    if not parts:
        raise FemtaxisError("The slices pass between the pieces of the domain. Move them onto one.")
    return np.concatenate(list(map(_triangles, parts))), np.concatenate([p.cell_data["cell"] for p in parts])
