"""Evaluate parameters, initial data and expressions of position at points of a domain."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain, regions_named
from femtaxis.domains.selection import argument_names, geographic_arguments, rivals, smallest_region
from femtaxis.equations.categories import as_classes, data_named
from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, form_of, gains_of, numbers_of, values_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import COORDINATES, JUMP, NORMAL, WALL_NORMAL, T, slope
from femtaxis.equations.translate import coordinate_values
from femtaxis.support.errors import FemtaxisError, unknown, warn

from .geometry import barycentric_gradients, unit_normals, wall_normals
from .space import Space

_NUDGE = 1e-8  # of the way to a cell's centre: above the round-off of a coordinate, and too little to matter
_STEP = 1e-5  # of a cell. At about the cube root of the precision, a central difference errs least.


@dataclass(frozen=True)
class Sites:
    """Points of a domain, each given by a cell and its (points, dim + 1) barycentric coordinates there."""

    domain: Domain
    cells: NDArray
    barycentric: NDArray
    apexes: NDArray | None = None  #: for points on a wall, the corner of each cell that is opposite the facet

    @cached_property
    def points(self) -> NDArray:
        return np.column_stack([self.interpolated(x) for x in self.domain.points.T])

    def interpolated(self, vertex_values: NDArray) -> NDArray:
        return np.einsum("pa,pa->p", self.barycentric, vertex_values[self.domain.cells[self.cells]])

    def subset(self, chosen: NDArray) -> "Sites":
        apexes = None if self.apexes is None else self.apexes[chosen]
        return Sites(self.domain, self.cells[chosen], self.barycentric[chosen], apexes)

    def nudged(self) -> "Sites":
        """Return the points moved just inside their cells, so that each feels its own side of a jump."""
        middle, on_border = 1 / self.barycentric.shape[1], (self.barycentric == 0).any(axis=1, keepdims=True)
        shifts = _NUDGE * on_border * (middle - self.barycentric)
        return replace(self, barycentric=self.barycentric + shifts)


@dataclass(frozen=True)
class _VertexClasses:
    """Each value holds around its vertex, as far as the middles of the edges."""

    values: NDArray


as_classes.register(np.ndarray, _VertexClasses)


def simplex_sites(domain: Domain, cells: NDArray, vertices: NDArray, weights: NDArray) -> Sites:
    """Return the points with (points, k) ``weights`` on each row of k ``vertices`` of the ``cells``."""
    corners = domain.cells[cells][:, None, :] == vertices[:, :, None]
    barycentric = np.einsum("qk,mka->mqa", weights, corners.astype(float))
    return Sites(domain, np.repeat(cells, len(weights)), barycentric.reshape(-1, domain.dim + 1))


def facet_sites(domain: Domain, facets: NDArray, weights: NDArray) -> Sites:
    cells = domain.facet_cells(facets)
    apexes = (domain.cells[cells][:, :, None] != facets[:, None]).all(axis=2).argmax(axis=1)
    return replace(simplex_sites(domain, cells, facets, weights), apexes=apexes.repeat(len(weights)))


def cell_sites(domain: Domain, barycentric: NDArray, cells: NDArray | None = None) -> Sites:
    """Return the same (points, dim + 1) barycentric coordinates in some cells, or in all, cell by cell."""
    cells = np.arange(len(domain.cells)) if cells is None else cells
    return Sites(domain, cells.repeat(len(barycentric)), np.tile(barycentric, (len(cells), 1)))


def centre_sites(domain: Domain, cells: NDArray | None = None) -> Sites:
    return cell_sites(domain, np.full((1, domain.dim + 1), 1 / (domain.dim + 1)), cells)


def node_sites(space: Space) -> Sites:
    places = np.empty(space.size, dtype=np.int64)
    places[space.cell_nodes.ravel()] = np.arange(space.cell_nodes.size)
    cells, local = np.divmod(places, space.cell_nodes.shape[1])
    return Sites(space.domain, cells, space.element.barycentric[local])


def form_on(model: Model, domain: Domain) -> Form:
    if not isinstance(model, Model):
        raise FemtaxisError(f"A model is needed here, not {model!r:.60}. Use ft.Model or call a preset.")
    if domain.is_surface and model.vectors:
        raise FemtaxisError(
            f"The vector field {model.vectors[0]} cannot live on a curved surface: only scalar fields can. "
            "Use a flat 2D domain, or write the velocity as the gradient of a scalar field."
        )
    return form_of(model, domain.points.shape[1], domain.is_surface)


def describe_point(point: Iterable[float]) -> str:
    return ", ".join(f"{axis} = {value:.6g}" for axis, value in zip("xyz", point, strict=False))


class Sampler:
    """Gives the model's symbols their values at some sites, and remembers them."""

    def __init__(self, model: Model, sites: Sites) -> None:
        self.model, self.sites = model, sites
        self.form = form_on(model, sites.domain)
        self.known: dict[sympy.Symbol, Any] = dict(numbers_of(model))

    def set_flat_fields(self, values: NDArray) -> None:
        """Give each component a number, or a row with a value for each site, and no gradient."""
        for field in self.form.derived:
            self.known.pop(field.symbol, None)
        self.known |= dict.fromkeys(self.form.slopes, 0.0) | dict(zip(self.form.symbols, values, strict=True))

    def expression(self, expression: sympy.Expr, time: float = 0.0) -> NDArray:
        """Return an expression of position, time, the parameters and whatever else is ``known``."""
        for symbol in expression.free_symbols - self.known.keys() - {T}:
            self.known[symbol] = self._symbol(symbol)
        values = compute(expression, self.known | {T: np.float64(time)})
        return np.broadcast_to(values, len(self.sites.cells))

    def value(self, value: Any, label: str, time: float = 0.0) -> NDArray:
        """Return anything that a parameter may be, as `checked_value` gave it. It must be finite."""
        sites = self.sites
        if isinstance(value, str):
            expression = self.form.expression(value, label)
            if expression.free_symbols & self.form.unknowns:
                raise FemtaxisError(f"In {label}: {value!r} cannot depend on the fields.")
            values = self.expression(expression, time)
        elif isinstance(value, float):
            values = np.full(len(sites.cells), value)
        elif isinstance(value, dict):
            values = self._by_region(value, label, time)
        elif isinstance(value, np.ndarray):
            values = sites.interpolated(_vertex_values(value, sites.domain, label))
        elif isinstance(value, _VertexClasses):
            nearest = sites.domain.cells[sites.cells, sites.barycentric.argmax(axis=1)]
            values = _vertex_values(value.values, sites.domain, label)[nearest]
        elif hasattr(value, "sample"):
            values = value.sample(sites.domain, sites.points)
        elif hasattr(value, "at_sites"):
            values = value.at_sites(sites)
        else:
            values = call_on_points(value, sites.domain, sites.points, label)
        return self.finite(values, label)

    def finite(self, values: NDArray, label: str) -> NDArray:
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise FemtaxisError(
                f"{label[0].upper()}{label[1:]} is NaN or infinite at "
                f"{describe_point(self.sites.points[bad[0]])}. Look for a division by zero, or a root or "
                "logarithm of a negative number, and guard it with where() or max()."
            )
        return values

    def _symbol(self, symbol: sympy.Symbol) -> Any:
        sites = self.sites
        if symbol in COORDINATES:
            return coordinate_values(sites.points, {symbol})[symbol]
        if symbol in NORMAL:
            return unit_normals(sites.domain.points, sites.domain.cells)[sites.cells, NORMAL.index(symbol)]
        if symbol in WALL_NORMAL:
            assert sites.apexes is not None
            normals = wall_normals(sites.domain.points, sites.domain.cells[sites.cells], sites.apexes)
            return normals[:, WALL_NORMAL.index(symbol)]
        if symbol in JUMP:
            return 0.0
        for field in (self.form.derived[k] for k in self.form.derived_in(symbol)):
            # Only estimates come here. They take a derived field as it would be if its argument were flat.
            gains = gains_of(self.model, sites.domain.dim, sites.domain.measure)
            return (
                compute(field.gain, gains) * self.expression(field.argument)
                if symbol == field.symbol
                else 0.0
            )
        for parameter in (*self.form.sampled, *self.form.stepped):
            slopes = [slope(parameter, axis) for axis in range(self.form.dim)]
            if symbol in slopes:
                self.known.update(zip(slopes, self._gradient(parameter.name), strict=True))
                return self.known[symbol]
        value = data_named(values_of(self.model), symbol.name)
        return self.value(value, f"the parameter {symbol.name.split()[-1]}")

    def _gradient(self, name: str) -> NDArray:
        """Differentiate the piecewise-linear interpolant of data, and a function by central differences."""
        value, label = data_named(values_of(self.model), name), f"the parameter {name}"
        domain, cells = self.sites.domain, self.sites.cells
        gradients = barycentric_gradients(domain.points, domain.cells)[:, :, cells]
        if isinstance(value, np.ndarray) or hasattr(value, "sample"):
            at_vertices = value if isinstance(value, np.ndarray) else value.sample(domain, domain.points)
            corners = _vertex_values(at_vertices, domain, label)[domain.cells[cells]]
            return np.einsum("ixp,pi->xp", gradients, corners[:, 1:] - corners[:, :1])
        # Stay inside the cell: the function need not be defined beyond the wall.
        step, corners = _STEP, np.eye(domain.dim + 1)
        inside = self.sites.barycentric + 5 * step * (1 / len(corners) - self.sites.barycentric)

        def moved(shift: NDArray) -> NDArray:
            return Sampler(self.model, Sites(domain, cells, inside + step * shift)).value(value, label)

        rises = [moved(edge) - moved(-edge) for edge in corners[1:] - corners[0]]
        return np.einsum("ixp,ip->xp", gradients, rises) / (2 * step)

    def _by_region(self, parts: dict[str, Any], label: str, time: float) -> NDArray:
        owner = region_choice(parts, self.sites.domain, label)[self.sites.cells]
        values = np.empty(len(owner))
        for k, (name, part) in enumerate(parts.items()):
            if isinstance(part, str) and T in self.form.expression(part, label).free_symbols:
                raise FemtaxisError(
                    f"In {label}: a value by region cannot depend on t. Multiply by the function of t "
                    "in the equation instead."
                )
            if len(chosen := np.flatnonzero(owner == k)):
                inside = Sampler(self.model, self.sites.subset(chosen))
                values[chosen] = inside.value(part, f"{label} in {name!r}", time)
        return values


def region_choice(parts: dict[str, Any], domain: Domain, label: str) -> NDArray:
    """Return for each cell which entry of a dict by region holds: the smallest region there, or "default"."""
    for name in parts:
        if name not in domain.regions and name != "default":
            raise FemtaxisError(f"In {label}: {unknown('region', name, domain.regions)}")
    regions = regions_named(domain, parts)
    owner = smallest_region(regions, domain.cell_measures)
    for taker, loser, count in rivals(regions, owner):
        if not _same_value(parts[taker], parts[loser]):
            warn(
                f"The regions {taker!r} and {loser!r} are given different values, but share {count} cells, "
                f"and neither is a mere part of the other. The value of {taker!r} was taken there. To "
                "choose, name the overlap with with_region and give it a value of its own."
            )
    if "default" in parts:
        owner[owner < 0] = list(parts).index("default")
    if (owner < 0).any():
        others = [name for name, cells in domain.regions.items() if (owner[cells] < 0).any()]
        raise FemtaxisError(
            f"In {label}: {np.count_nonzero(owner < 0)} cells lie in none of the regions given. Add "
            + (f"a value for {', '.join(map(repr, others))}, or " if others else "")
            + "an entry 'default' for the rest."
        )
    return owner


def _same_value(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return first is second or (type(first) is type(second) in (float, str) and first == second)


def _vertex_values(values: NDArray, domain: Domain, label: str) -> NDArray:
    if values.shape != (len(domain.points),):
        raise FemtaxisError(
            f"In {label}: the array has the shape {values.shape}, but the domain has {len(domain.points)} "
            "vertices. Give one value for each row of domain.points."
        )
    return values


def call_on_points(function: Callable[..., Any], domain: Domain, points: NDArray, label: str) -> NDArray:
    """Call f(x, y, z) with as many coordinates as it takes, f(lon, lat), or a function of the points."""
    count, dim = points.shape
    if (names := argument_names(function)) is None:
        names = ["x"]
    axes = ["xyz".index(n) for n in names] if set(names) <= set("xyz") else list(range(len(names)))
    axes = axes or list(range(dim))
    if "t" in names or max(axes) >= dim:
        raise FemtaxisError(
            f"In {label}: the function takes ({', '.join(names)}), but the domain's coordinates are "
            f'({", ".join("xyz"[:dim])}). To vary in time, use an expression such as "1 + sin(t)*x".'
        )
    angles = geographic_arguments(function, domain, points)
    columns = angles or [points[:, axis].copy() for axis in axes]
    attempts = [
        lambda: function(*columns),
        lambda: [function(*point) for point in zip(*columns, strict=True)],
    ]
    if axes == [0] and not angles:
        # These come before single numbers, which np.linalg.norm(p) would accept and misread as x alone.
        attempts[1:1] = [
            lambda: function(points.T.copy()),
            lambda: function(points.copy()),
            lambda: [function(point) for point in points.copy()],
        ]
    failure: Exception | str = "it did not return one number for each point"
    for k, attempt in enumerate(attempts):
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(attempt(), dtype=float)
        except Exception as error:
            failure = error if k == 0 else failure
            continue
        if values.shape == (count,):
            return values
    raise FemtaxisError(f"In {label}: the function could not be evaluated on the coordinates: {failure}")
