"""Functions of position, with the hints that their formulas and maps give of where to look closely."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from femtaxis.domains.domain import Domain
from femtaxis.domains.maps.map import Map, detail_of, is_constant_on_pixels, raster_on
from femtaxis.equations.categories import data_named
from femtaxis.equations.functions import elementary, elementary_parts
from femtaxis.equations.model import Model, values_of
from femtaxis.equations.symbols import COORDINATES, Comparison, Floor, Magnitude, Maximum, Minimum, slope

from ..spaces.sampling import Sampler, Sites, form_on
from ..spaces.simplices import Simplices


class Given(NamedTuple):
    """Anything that a parameter may be, under the name by which errors call it."""

    value: Any
    label: str


class SpatialFunctions:
    """Some ``rows``, each a function of position.

    A formula can change abruptly only near a zero of one of its ``level_sets``: the two sides of a
    comparison, the argument of tanh, the base of a power. That finds features of any narrowness. Maps tell
    the size of their ``pixel``. A Python function is ``opaque``, and can only be probed.

    A positive row that ``ratios`` marks is judged by its relative changes, since its reciprocal may be what
    acts. ``ranges`` is (2, rows): the least and the largest value of each row, once `within` has given them.
    """

    ranges: NDArray

    def __init__(
        self, model: Model, domain: Domain, rows: Sequence[sympy.Expr | Given], ratios: ArrayLike = False
    ) -> None:
        self.model, self.domain, self.rows = model, domain, list(rows)
        self.ratios = np.broadcast_to(ratios, len(rows))
        self._form = form_on(model, domain)
        leaves = [leaf for row in rows for leaf in self._leaves(row)]
        formulas = [leaf for leaf in leaves if isinstance(leaf, sympy.Expr)]
        self.maps = [leaf for leaf in leaves if isinstance(leaf, Map)]
        self.by_region = any(isinstance(leaf, dict) for leaf in leaves)
        self.opaque = any(not isinstance(leaf, sympy.Expr | Map | dict | np.ndarray) for leaf in leaves)
        self.pixel = min((detail_of(each, domain) for each in self.maps), default=np.inf)
        # Then the rows are constant on each pixel.
        self.is_tiled = bool(self.maps) and all(_is_tiled(leaf, domain) for leaf in leaves)
        parts = {part for formula in formulas for part in sympy.preorder_traversal(formula)}
        self.has_floors = any(isinstance(part, Floor) for part in parts)
        self.level_sets = self._varying(each for part in parts for each in _level_sets(part))
        calls = [call for formula in formulas for call in elementary_parts(formula)]
        self.angles = self._varying(
            [argument for entry, argument in calls if entry.is_periodic]
            + [_angle(part) for part in parts if isinstance(part, Floor)]
        )
        self.exponents = self._varying(
            [argument for entry, argument in calls if entry.is_exponential]
            + [p.exp * sympy.log(Magnitude(p.base)) for p in parts if p.is_Pow and _is_steep(p.exp)]
        )

    def within(self, ranges: NDArray) -> "SpatialFunctions":
        other = copy.copy(self)
        other.ranges = ranges
        return other

    def at(self, sites: Sites, extra: Sequence[sympy.Expr] = ()) -> NDArray:
        """Return (rows + extra, sites)."""
        return self._evaluated([*self.rows, *extra], sites)

    def at_corners(self, expressions: Sequence[sympy.Expr], simplices: Simplices) -> NDArray:
        """Return (expressions, simplices, corners)."""
        count = simplices.corners.shape[1]
        values = self._evaluated(expressions, simplices.sites(np.eye(count)))
        return values.reshape(len(expressions), len(simplices), count)

    def details(self, simplices: Simplices) -> NDArray:
        """Return how many pixels, or quarters of a wave, there are across each simplex."""
        found = simplices.lengths.max(axis=1) / self.pixel
        if self.angles:
            turns = np.nan_to_num(np.ptp(self.at_corners(self.angles, simplices), axis=2), posinf=0)
            found = np.maximum(found, turns.max(axis=0) * 2 / np.pi)
        return found

    def pixels(self, points: NDArray) -> NDArray:
        """Return (rasters, 2, points): the fractional column and row of each point in each raster."""
        rasters = [raster_on(each, self.domain) for each in self.maps]
        found = [raster.pixels(points[:, :2]).T for raster in rasters if raster]
        return np.reshape(found, (len(found), 2, len(points)))

    def _evaluated(self, rows: Sequence[sympy.Expr | Given], sites: Sites) -> NDArray:
        sampler, out = Sampler(self.model, sites), np.empty((len(rows), len(sites.cells)))
        for k, row in enumerate(rows if len(sites.cells) else ()):
            with np.errstate(all="ignore"):
                out[k] = sampler.value(*row) if isinstance(row, Given) else sampler.expression(row)
        return out

    def _leaves(self, row: sympy.Expr | Given) -> Iterator[Any]:
        """Yield the formulas and the data that a row is made of."""
        if isinstance(row, sympy.Expr):
            yield row
            for symbol in (*self._form.sampled, *self._form.stepped):
                if row.has(symbol, *(slope(symbol, axis) for axis in range(self._form.dim))):
                    value = data_named(values_of(self.model), symbol.name)
                    yield from self._leaves(Given(value, f"the parameter {symbol.name}"))
        elif isinstance(row.value, str):
            yield from self._leaves(self._form.expression(row.value, row.label))
        elif not isinstance(row.value, float):
            yield row.value
            for part in row.value.values() if isinstance(row.value, dict) else ():
                yield from self._leaves(Given(part, row.label))

    def _varying(self, expressions: Any) -> list[sympy.Expr]:
        known = {*COORDINATES, *self._form.sampled, *self._form.stepped}
        return sorted({e for e in expressions if e.free_symbols & known}, key=str)


def _is_tiled(leaf: Any, domain: Domain) -> bool:
    if isinstance(leaf, Map):
        return is_constant_on_pixels(leaf, domain)
    return isinstance(leaf, dict) or (isinstance(leaf, sympy.Expr) and not leaf.has(*COORDINATES))


def _angle(floor: Floor) -> sympy.Expr:
    """Return the angle whose sine vanishes at each of the steps."""
    return np.pi * floor.args[0] / floor.args[1]


def _level_sets(part: sympy.Expr) -> list[sympy.Expr]:
    if isinstance(part, Floor):
        return [sympy.sin(_angle(part))]
    if isinstance(part, Comparison | Maximum | Minimum):
        return [part.args[0] - part.args[1]]
    if (entry := elementary(part.func)) and not entry.is_periodic:
        return [entry.pole(part.args[0]) if entry.pole else part.args[0]]
    if part.func in (Magnitude, sympy.Abs, sympy.Pow):
        return [part.args[0]]
    return []


def _is_steep(exponent: sympy.Expr) -> bool:
    """Tell whether a power can be far from a cubic even where its base keeps well away from zero."""
    return not exponent.is_Number or abs(exponent) > 3
