"""The Domain: a mesh of simplices with named boundaries and regions."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from femtaxis.support.arguments import positive, whole
from femtaxis.support.errors import FemtaxisError, unknown
from femtaxis.support.report import html_table

from . import geometry, selection, topology
from .arguments import as_points, check_cell_count, part_name
from .crs import is_plain, project
from .deformation import CoordinateMap, Deformation, Dilation, ShoreShift
from .extrude import depths_under, extrude
from .mesh_arrays import MeshArrays, oriented, to_pyvista, to_skfem
from .quality import Quality, measure_quality
from .refine import halved_edges, refine
from .repair import checked, checked_facets, repaired, trimmed
from .seams import Seam, find_seams, off_seams, twin_pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .locate import Locator


class Domain:
    """An immutable mesh of intervals, triangles or tetrahedra. Triangles in 3D form a surface.

    Unused vertices and repeated cells are dropped, flipped cells are turned over, and a z that is zero
    everywhere is left out. Otherwise vertices and cells keep their order.

    Parameters
    ----------
    points
        (n, 1|2|3) coordinates.
    cells
        (m, dim + 1) vertex indices, from 0.
    boundaries
        For each name, the (k, dim) vertex indices of facets.
    regions
        For each name, cell indices.
    crs
        The coordinate system of the points, such as ``"EPSG:4326"``. They then become kilometres.

    Examples
    --------
    >>> Domain([[0, 0], [2, 0], [0, 1]], [[0, 1, 2]], boundaries={"base": [[0, 1]]}).measure
    1.0
    """

    points: np.ndarray  #: (n, 1|2|3) coordinates
    cells: np.ndarray  #: (m, dim + 1) vertex indices
    boundaries: Mapping[str, np.ndarray]  #: name -> (k, dim) vertices of facets, which may be interior
    regions: Mapping[str, np.ndarray]  #: name -> sorted cell indices
    #: WKT of the projected system, or None. A point lies at ``point / scale`` kilometres in that system.
    crs: str | None
    scale: float  #: the product of the factors given to `scaled`
    _wall_radius: float | None
    _deformation: Deformation | None
    _periodic: tuple[tuple[str, str], ...]

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        boundaries: Mapping[str, ArrayLike] | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        crs: Any = None,
    ) -> None:
        names = ({} if parts is None else parts for parts in (boundaries, regions))
        mesh, system = trimmed(checked(points, cells, *names)), None
        if crs is not None and not is_plain(crs):
            # Cells are judged only in the plane: in degrees they seem to fold at the antimeridian or a pole.
            kilometres, system = project(mesh.points, crs)
            mesh = replace(mesh, points=kilometres)
        self.__setstate__((repaired(mesh), system, 1.0, None))

    def __getstate__(self) -> tuple[Any, ...]:
        return arrays_of(self), self.crs, self.scale, self._wall_radius, self._deformation

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        mesh, crs, scale, wall_radius = state[:4]
        vars(self).update(
            points=_frozen(mesh.points),
            cells=_frozen(mesh.cells),
            boundaries=MappingProxyType({name: _frozen(rows) for name, rows in mesh.boundaries.items()}),
            regions=MappingProxyType({name: _frozen(rows) for name, rows in mesh.regions.items()}),
            crs=crs,
            scale=scale,
            _wall_radius=wall_radius,
            _deformation=state[4] if len(state) > 4 else None,  # the first release pickled four
            _periodic=mesh.periodic,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Domain cannot be changed; methods such as with_boundary return a new one.")

    def __repr__(self) -> str:
        kind = "surface" if self.is_surface else f"{self.dim}D"
        return (
            f"<Domain: {kind}, {len(self.points)} vertices, {len(self.cells)} cells, "
            f"measure {self.measure:.6g}, boundaries {list(self.boundaries)}, regions {list(self.regions)}"
            + "".join(f", {first} joined to {second}" for first, second in self._periodic)
            + "".join(f", {name} = {value:g}" for name, value in self.parameters.items())
            + ">"
        )

    def _repr_html_(self) -> str:
        rows = {
            "vertices": len(self.points),
            "cells": len(self.cells),
            ("length", "area", "volume")[self.dim - 1]: self.measure,
            "boundaries": ", ".join(self.boundaries) or "none named",
            "regions": ", ".join(self.regions) or "none named",
        }
        if self._periodic:
            rows["periodic"] = ", ".join(map(" = ".join, self._periodic))
        return html_table(
            "Surface" if self.is_surface else f"{self.dim}D domain", (rows | self.parameters).items()
        )

    @property
    def parameters(self) -> dict[str, float]:
        """A copy of the numbers that `deformed` was given. Change them through `with_parameters`."""
        return dict(self._deformation.values) if self._deformation else {}

    @property
    def dim(self) -> int:
        """The dimension of the cells: 2 on a surface."""
        return self.cells.shape[1] - 1

    @property
    def is_surface(self) -> bool:
        """Whether the cells are triangles in 3D."""
        return self.points.shape[1] > self.dim

    @cached_property
    def cell_measures(self) -> np.ndarray:
        """The length, area or volume of each cell."""
        return _frozen(geometry.per_cell(geometry.signed_measures, self.points, self.cells))

    @cached_property
    def measure(self) -> float:
        """The total length, area or volume."""
        return float(self.cell_measures.sum())

    @cached_property
    def component_labels(self) -> np.ndarray:
        """The piece that each vertex belongs to, numbered from 0."""
        labels = topology.component_labels(self.cells, len(self.points))
        if self._seams:
            labels = topology.component_labels(labels[twin_pairs(self._seams)], labels.max() + 1)[labels]
        return _frozen(labels)

    @property
    def components(self) -> int:
        """The number of separate pieces. Cells that share a vertex are in the same piece."""
        return int(self.component_labels.max()) + 1

    @cached_property
    def boundary_facets(self) -> np.ndarray:
        """The (k, dim) vertices of all facets on the outside, named or not. Periodic walls are none."""
        return _frozen(off_seams(topology.exterior_facets(self.cells), self._seams))

    @cached_property
    def _seams(self) -> tuple[Seam, ...]:
        return find_seams(arrays_of(self))

    @cached_property
    def quality(self) -> Quality:
        """The range of the edge lengths and angles."""
        return measure_quality(self.points, self.cells)

    @cached_property
    def mesh(self) -> Any:
        """The scikit-fem mesh with the same numbering and names. Each cell's vertices are sorted in it."""
        return to_skfem(arrays_of(self))

    def boundary_facets_named(self, names: str | Iterable[str] | None) -> np.ndarray:
        """Return the facets of one or several boundaries, each facet once; with None, `boundary_facets`."""
        if names is None:
            return self.boundary_facets
        parts = [np.empty((0, self.dim), dtype=np.int64)]
        for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
            if str(name) not in self.boundaries:
                raise unknown("boundary", name, self.boundaries)
            parts.append(off_seams(self.boundaries[str(name)], self._seams))
            if len(self.boundaries[str(name)]) > len(parts[-1]) == 0:
                raise FemtaxisError(
                    f"The boundary {name!r} is periodic, so it is no wall and takes no condition."
                )
        facets = np.concatenate(parts)
        return facets[topology.distinct(topology.row_keys(facets))[0]]

    def facet_cells(self, facets: ArrayLike) -> np.ndarray:
        """Return the index of one cell next to each of the (k, dim) facets."""
        rows = checked_facets(facets, len(self.points), self.dim, "facets")
        cells = topology.facet_cells(self.cells, rows)
        if (cells < 0).any():
            raise FemtaxisError(f"The vertices {rows[cells.argmin()]} are no facet of a cell.")
        return cells

    @cached_property
    def _locator(self) -> Locator:
        from .locate import Locator

        return Locator(self.points, self.cells, self._wall_radius)

    def locate(
        self, points: ArrayLike, *, outside: Literal["error", "mark"] = "error"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each of the (n, 1|2|3) points, and (n, dim + 1) barycentric coordinates.

        The coordinates weigh the vertices ``cells[cell]`` and are never negative: a point just off a surface,
        or between the wall of a disk or ball and its chords, is moved onto the nearest cell. A point outside
        is an error, or with ``outside="mark"`` gets the cell -1 and NaN coordinates.
        """
        if outside not in ("error", "mark"):
            raise unknown("value of outside", outside, ("error", "mark"))
        targets = as_points(points, self.points.shape[1])
        cells, weights = self._locator(targets)
        if outside == "error" and (cells < 0).any():
            raise FemtaxisError(
                f"{(cells < 0).sum()} of the {len(cells)} points lie outside the domain, first "
                f"{geometry.place(targets[cells.argmin()])}. The domain lies between "
                f"{geometry.place(self.points.min(axis=0))} and {geometry.place(self.points.max(axis=0))}."
            )
        return cells, weights

    def scaled(self, factor: float) -> Domain:
        """Return the domain dilated about the origin. It keeps `crs` and records the factor in `scale`."""
        factor = positive(factor, "The scale factor")
        radius = None if self._wall_radius is None else self._wall_radius * factor
        mesh = replace(arrays_of(self), points=self.points * factor)
        deformation = self._deformation and self._deformation.then(Dilation(factor))
        domain = unchecked_domain(mesh, self.crs, self.scale * factor, radius, deformation)
        vars(domain)["_unscaled"] = unscaled(self)
        return domain

    def deformed(
        self,
        map: str | None = None,
        *,
        shore: str | float | Mapping[str, str | float] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Domain:
        """Return the domain with its vertices moved. Cells, regions and boundaries move along.

        Parameters
        ----------
        map
            Where each point goes, such as ``"vector(L*x, y/L)"``.
        shore
            Or how far each of the `boundary_facets` moves outwards, as a text that is evaluated at its
            midpoint, or as a dict of texts by boundary. The inside follows, but the borders between the
            present regions stay where they are.
        parameters
            The numbers in those texts. An analysis can vary them as it does a model's.

        Examples
        --------
        >>> from femtaxis import domains
        >>> plot = domains.rectangle(2, 1, size=0.5).deformed(shore={"right": "s"}, parameters={"s": 0})
        >>> round(plot.with_parameters(s=1).measure, 12)
        3.0
        """
        if (map is None) == (shore is None):
            raise FemtaxisError(
                'Give either a map such as "vector(L*x, y)" or shore=. For both, deform twice.'
            )
        if not isinstance(map, str | None):
            raise FemtaxisError(f'The map must be text such as "vector(L*x, y)", not {map!r:.60}.')
        deformation = (self._deformation or Deformation(self.points, self._wall_radius)).declaring(parameters)
        deformation = deformation.then(self._shore_shift(shore) if map is None else CoordinateMap(map))
        mesh = replace(arrays_of(self), points=deformation.points())
        if map and (geometry.per_cell(geometry.signed_measures, mesh.points, mesh.cells) < 0).all():
            mesh = oriented(mesh)  # a mirror image
        deformation.check(mesh.points, mesh.cells, self.boundary_facets, self.points)
        find_seams(mesh)
        return unchecked_domain(mesh, self.crs, self.scale, None, deformation)

    def with_parameters(self, /, **values: float) -> Domain:
        """Return the deformed domain at other values of its parameters, with the same cells and names."""
        deformation = (self._deformation or Deformation(self.points)).at(values)
        if deformation.values == self.parameters:
            return self
        points = deformation.points()
        deformation.check(points, self.cells, self.boundary_facets, self.points)
        find_seams(replace(arrays_of(self), points=points))
        return moved(self, points, deformation)

    def refined(self, times: int = 1) -> Domain:
        """Return the domain with every edge halved ``times`` times. The old vertices come first."""
        times = whole(times, "times", 0)
        check_cell_count(len(self.cells) * 2.0 ** min(self.dim * times, 900), self.dim, "Refine fewer times.")
        mesh, deformation = arrays_of(self), self._deformation
        for _ in range(times):
            coarse, mesh = mesh, refine(mesh, self._wall_radius)
            if deformation:
                deformation = deformation.refined(*halved_edges(coarse.cells, len(coarse.points)))
                straight, mesh = mesh, replace(mesh, points=deformation.points())
                facets = topology.exterior_facets(mesh.cells)
                deformation.check(mesh.points, mesh.cells, facets, straight.points)
        return unchecked_domain(mesh, self.crs, self.scale, self._wall_radius, deformation)

    def with_boundary(self, name: str, condition: selection.Formula) -> Domain:
        """Return the domain with a name for the outer facets whose midpoints meet a condition.

        The condition is text such as ``"x < 0.1"``, or a function of the coordinate arrays.
        """
        if any(part_name(name) in pair for pair in self._periodic):
            raise FemtaxisError(
                f"The boundary {name!r} is periodic and cannot be changed. Choose another name."
            )
        chosen = selection.select(condition, self, self.boundary_facets, "boundary facet")
        boundaries = {**self.boundaries, part_name(name): self.boundary_facets[chosen]}
        return self._with(replace(arrays_of(self), boundaries=boundaries))

    def with_region(self, name: str, condition: selection.Formula) -> Domain:
        """Return the domain with a name for the cells whose midpoints meet a condition."""
        chosen = selection.select(condition, self, self.cells, "cell")
        return self._with(replace(arrays_of(self), regions={**self.regions, part_name(name): chosen}))

    def periodic(self, first: str, second: str) -> Domain:
        """Return the domain with two boundaries joined, so that what leaves by one enters by the other.

        They must match by a translation, vertex by vertex. Call it again for a torus. The points and cells
        stay as they are, and a state has the same values on both sides.
        """
        domain = self._with(replace(arrays_of(self), periodic=(*self._periodic, (str(first), str(second)))))
        seams_of(domain)
        return domain

    def extruded(self, depth: Any, *, layers: int | None = None, factor: float = 1.0) -> Domain:
        """Return the water body between z = 0 and z = -depth, with ``surface``, ``bottom`` and ``shore``.

        The depth is a number, an expression, a function, vertex values or a `Map`, and may fall to zero.
        Times ``factor`` it is in the units of the points: pass 0.001 for metres under an outline in
        kilometres. By default the deepest layers are about as thick as the cells are wide.
        """
        mesh, columns = extrude(arrays_of(self), depths_under(self, depth, factor), layers)
        deformation = self._deformation and self._deformation.extruded(columns, mesh.points[:, 2])
        return unchecked_domain(mesh, self.crs, self.scale, None, deformation)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a mesh file. ``.msh`` (Gmsh) and ``.vtu`` keep the names and the coordinate system."""
        from .files.writing import write_domain

        place = {"crs": self.crs, "scale": self.scale, "wall_radius": self._wall_radius}
        write_domain(arrays_of(self), place, path)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the cells, regions and named boundaries, and return the matplotlib figure."""
        from .drawing import draw_domain

        return draw_domain(arrays_of(self), self, ax)

    def to_pyvista(self) -> Any:
        """Return a ``pyvista.UnstructuredGrid`` with a 0/1 cell array ``region:NAME`` for each region."""
        return to_pyvista(arrays_of(self))

    def _shore_shift(self, shore: Any) -> ShoreShift:
        from .shore import border_ranks, vertex_ranks  # loads SciPy

        if self.is_surface:
            raise FemtaxisError(
                "The shore of a curved surface cannot be shifted. Deform it by a map instead."
            )
        facets, texts = self.boundary_facets, list[str]()
        if not len(facets):
            raise FemtaxisError(
                "The domain is periodic all round, so it has no shore. Deform it by a map instead."
            )
        choice = np.full(len(facets), -1)
        for name, shift in shore.items() if isinstance(shore, Mapping) else [(None, shore)]:
            if isinstance(shift, bool) or not isinstance(shift, str | Real):
                raise FemtaxisError(
                    f'The shift of a shore must be a number or text such as "-loss", not {shift!r:.60}.'
                )
            rows = topology.find_rows(facets, self.boundary_facets_named(name))
            if (rows < 0).any():
                raise FemtaxisError(
                    f"The boundary {name!r} runs through the inside, so it has no outward side."
                )
            choice[rows] = len(texts)
            texts.append(str(shift))
        mesh = self.cells, facets, joined_vertices(self)
        ranks, borders = vertex_ranks(self.points, *mesh), self._borders()
        return ShoreShift(
            texts, choice, *mesh, ranks, borders, border_ranks(self.points, *mesh, ranks, borders)
        )

    def _borders(self) -> np.ndarray:
        """Return the facets that have a region on one side only, also across a seam."""
        sides = topology.facets(self.cells)
        pairs = [topology.shared_facets(self.cells)]
        pairs += [
            (topology.find_rows(sides, s.facets), topology.find_rows(sides, s.images)) for s in self._seams
        ]
        first, second = np.hstack(pairs)
        differs = np.zeros(len(first), dtype=bool)
        for members in self.regions.values():
            differs |= np.isin(first // (self.dim + 1), members) != np.isin(second // (self.dim + 1), members)
        return sides[first[differs]]

    def _with(self, mesh: MeshArrays) -> Domain:
        return unchecked_domain(mesh, self.crs, self.scale, self._wall_radius, self._deformation)


# What the package needs of a domain. These are functions, so that the class shows only what is promised.


def unchecked_domain(
    mesh: MeshArrays,
    crs: str | None = None,
    scale: float = 1.0,
    wall_radius: float | None = None,
    deformation: Deformation | None = None,
) -> Domain:
    """Wrap arrays that are known to be valid, without copying them."""
    domain = Domain.__new__(Domain)
    domain.__setstate__((mesh, crs, scale, wall_radius, deformation))
    return domain


def moved(domain: Domain, points: np.ndarray, deformation: Deformation | None = None) -> Domain:
    """Return the same cells and names on other vertex positions, which are not checked."""
    result = unchecked_domain(
        replace(arrays_of(domain), points=points), domain.crs, domain.scale, None, deformation
    )
    vars(result).update(boundary_facets=domain.boundary_facets, component_labels=domain.component_labels)
    vars(result).update(_seams=domain._seams)
    return result


def unscaled(domain: Domain) -> Domain:
    """Return the domain that `Domain.scaled` has made this one from, or else itself."""
    return vars(domain).get("_unscaled", domain)


def deformation_of(domain: Domain) -> Deformation | None:
    return domain._deformation


def arrays_of(domain: Domain) -> MeshArrays:
    return MeshArrays(
        domain.points, domain.cells, dict(domain.boundaries), dict(domain.regions), domain._periodic
    )


def seams_of(domain: Domain) -> tuple[Seam, ...]:
    """Return one for each call of `Domain.periodic`."""
    return domain._seams


def joined_vertices(domain: Domain) -> np.ndarray:
    """Number the vertices from 0, with one number for the twins on a seam."""
    count = len(domain.points)
    return topology.component_labels(twin_pairs(domain._seams), count) if domain._seams else np.arange(count)


def translations_of(domain: Domain) -> np.ndarray:
    """Return the (seams, coordinates) shifts by which a domain repeats: none unless it is periodic."""
    points = domain.points
    shifts = [(points[seam.images] - points[seam.facets]).mean(axis=(0, 1)) for seam in domain._seams]
    return np.reshape(shifts, (-1, points.shape[1]))


def wall_radius_of(domain: Domain) -> float | None:
    """Return the radius of the circle or sphere about the origin that the boundary stands for, if any."""
    return domain._wall_radius


def regions_named(domain: Domain, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Return the cells of each name, and none for one that is no region, such as "default"."""
    return {name: domain.regions.get(name, np.empty(0, dtype=np.int64)) for name in names}


def _frozen(array: np.ndarray) -> np.ndarray:
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array
