"""A heterogeneous medium on a space: where its functions of position are rough, and rules for their means."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property, reduce
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.domains.domain import seams_of, unscaled
from femtaxis.domains.maps.map import Map, file_stamps, is_placed
from femtaxis.equations.model import Model, values_of
from femtaxis.equations.separation import Separator, leaves
from femtaxis.equations.symbols import COORDINATES, T

from ..spaces.sampling import Sampler, Sites, form_on
from ..spaces.simplices import LowOrderMesh
from ..spaces.space import Space, space_of
from ..subcell.chords import WeightedSamples
from ..subcell.functions import SpatialFunctions
from ..subcell.phases import mixture
from ..subcell.smoothness import Smoothness, smoothness
from ..subcell.tracing import MOST_INTERVALS, Trace, trace

Result = TypeVar("Result")
Meanings = Mapping[sympy.Symbol, sympy.Expr]

_PROBES, _SAMPLES = 200_000, 2e6  # for a Python function, and along the edges: limits on the cost
_LEAST_INTERVALS = 16  # on an edge, since D and not only its mean is needed along it
_MOST_KEPT = 64  # results for each space, to limit the memory
_STRONG_CONTRAST = 2  # within a cell: beyond this, a reciprocal is too curved for a quadrature rule
NO_VALUES = np.empty((0, 0))
# Each entry holds the data that it was made from, which keeps their ids unique.
_KEPT: WeakKeyDictionary[Space, dict[Hashable, tuple[Any, list[Any]]]] = WeakKeyDictionary()


def forget_functions(space: Space) -> None:
    """Drop all that was found from Python functions, which may give other values by now."""
    kept = _KEPT.get(space, {})
    for key in [key for key, (_, data) in kept.items() if any(map(_has_function, data))]:
        del kept[key]


class Medium:
    """Some formulas of position. Those in ``ratios`` are positive, and their reciprocals may act.

    Those in ``tilted`` go on across a periodic seam, and so do not jump there.
    """

    def __init__(
        self, model: Model, space: Space, formulas: Iterable[sympy.Expr], ratios: Iterable[sympy.Expr] = (),
        tilted: Iterable[sympy.Expr] = (),
    ) -> None:  # fmt: skip
        self.model, self.space, self.form = model, space, form_on(model, space.domain)
        self.separator = Separator(self.form.places, self.form.numbers)
        self._ratios = {formula for formula in ratios if not formula.has(T)}
        self._tilted = {part for formula in tilted for part in (formula, *self._parts(formula))}
        parts = {part for formula in (*formulas, *self._ratios) for part in self._parts(formula)}
        self.rough = [part for part in sorted(parts, key=str) if self._rough_cells(part).any()]
        self.jumps = [part for part in parts if self.smoothness(part).jumps.any()]

    def cached(
        self, what: Hashable, formulas: Iterable[sympy.Expr], make: Callable[[], Result], scales: bool = False
    ) -> Result:
        """Return what ``make`` gave before on this space, if the formulas' parameters are as they were.

        A result that ``scales`` holds no lengths, so it serves at every scale if the data stretch too.
        """
        formulas, space = tuple(formulas), self.space
        data = [values_of(self.model)[name] for name in sorted(self.parameters(formulas))]
        if scales and unscaled(space.domain) is not space.domain and self._stretch(formulas, data):
            space = space_of(unscaled(space.domain), space.order)
            _KEPT.setdefault(self.space, {})["unscaled"] = space, []  # which keeps that space alive
        kept = _KEPT.setdefault(space, {})
        key = (what, formulas, tuple(map(_identity, data)))
        kept[key] = kept.pop(key) if key in kept else (make(), data)
        while len(kept) > _MOST_KEPT:
            del kept[next(iter(kept))]
        return kept[key][0]

    def parameters(self, formulas: Iterable[sympy.Expr]) -> set[str]:
        """Return the names of the parameters that the formulas' values depend on."""
        names = {symbol.name.split()[-1] for formula in formulas for symbol in formula.free_symbols}
        names &= values_of(self.model).keys()
        by_region = (value for name in names if isinstance(value := values_of(self.model)[name], dict))
        # A text in a region may use any other parameter.
        has_texts = any(not isinstance(part, float) for value in by_region for part in value.values())
        return set(values_of(self.model)) if has_texts else names

    def smoothness(self, formula: sympy.Expr) -> Smoothness:
        ratios, domain, order = formula in self._ratios, self.space.domain, self.space.order
        wraps = formula not in self._tilted

        def make() -> Smoothness:
            return smoothness(SpatialFunctions(self.model, domain, [formula], ratios), order, _PROBES, wraps)

        return self.cached(("smoothness", ratios, wraps), [formula], make, scales=True)

    def rough_cells(self, formula: sympy.Expr) -> NDArray:
        none = np.zeros(len(self.space.domain.cells), dtype=bool)
        return reduce(np.logical_or, map(self._rough_cells, self._parts(formula)), none)

    def jump_vertices(self, formula: sympy.Expr) -> NDArray:
        none = np.zeros(len(self.space.domain.points), dtype=bool)
        return reduce(np.logical_or, (self.smoothness(part).jumps[0] for part in self._parts(formula)), none)

    def interface_vertices(self, formula: sympy.Expr) -> NDArray:
        """Mark the vertices on a jump, and those of the rough cells."""
        vertices = self.jump_vertices(formula)
        vertices[self.space.domain.cells[self.rough_cells(formula)]] = True
        return self.space.marked_with_twins(vertices)

    def is_pointwise(self, formula: sympy.Expr) -> bool:
        """The gradient of data and the normal of a surface jump between all cells, but mark no interface."""
        own = {*COORDINATES, *self.form.sampled, *self.form.stepped}
        return formula.free_symbols & self.form.places <= own

    @property
    def mesh(self) -> LowOrderMesh:
        return self._mesh(self.space.order)

    def phases(self, order: int) -> WeightedSamples:
        """Return the phases in the rough simplices of a low-order mesh, with the values of all `rough`."""
        mesh = self._mesh(order)
        if not self.rough:
            return WeightedSamples(np.empty(0, int), np.empty(0), 0.0 * mesh.cells[:0], NO_VALUES)

        def make() -> WeightedSamples:
            chosen = np.flatnonzero(mesh.within(np.any([self._rough_cells(p) for p in self.rough], axis=0)))
            found = mixture(self.functions(), mesh.simplices[chosen])
            return found._replace(owners=chosen[found.owners])

        key = ("phases", order, *(part in self._ratios for part in self.rough))
        return self.cached(key, self.rough, make, scales=True)

    def along_edges(self) -> tuple[NDArray, Trace, Sites]:
        """Return the rough simplices of the `mesh`, and the stretches of their edges with sites."""

        def make() -> tuple[NDArray, Trace, Sites]:
            chosen = np.unique(self.phases(self.space.order).owners)
            edges, functions = self.mesh.simplices[chosen].inset().edges(), self.functions()
            counts = np.clip(np.ceil(2 * functions.details(edges)), _LEAST_INTERVALS, MOST_INTERVALS)
            along = trace(functions, edges, counts.astype(int), _SAMPLES, corners=True)
            places = np.column_stack([1 - along.middles, along.middles])
            return chosen, along, edges.sites_in(along.segments, places)

        return self.cached("edges", self.rough, make)

    def functions(self) -> SpatialFunctions:
        ratios = [part in self._ratios for part in self.rough]
        ranges = np.hstack([self.smoothness(part).ranges for part in self.rough])
        return SpatialFunctions(self.model, self.space.domain, self.rough, ratios).within(ranges)

    def _stretch(self, formulas: Iterable[sympy.Expr], data: list[Any]) -> bool:
        """Tell whether the formulas read only maps of the Earth, which are stretched with the domain."""
        places = {symbol for formula in formulas for symbol in formula.free_symbols} & self.form.places
        others = [each for each in data if not isinstance(each, float)]
        are_maps = bool(others) and all(isinstance(each, Map) and is_placed(each) for each in others)
        return are_maps and places <= {*self.form.sampled, *self.form.stepped}

    def _mesh(self, order: int) -> LowOrderMesh:
        return self.cached(("mesh", order), [], lambda: LowOrderMesh(space_of(self.space.domain, order)))

    def _parts(self, formula: sympy.Expr) -> list[sympy.Expr]:
        parts = [formula] if formula in self._ratios else []
        parts += leaves(formula, self.separator)
        smooth = () if seams_of(self.space.domain) else COORDINATES
        return [part for part in parts if part not in smooth and self.is_pointwise(part)]

    def _rough_cells(self, part: sympy.Expr) -> NDArray:
        found = self.smoothness(part)
        is_steep = found.contrast[0] > _STRONG_CONTRAST
        # A trend over most of the domain is no interface, however coarse the mesh.
        return found.rough[0] | (is_steep & (is_steep.mean() < 0.5))


class MediumSampler:
    """Evaluates expressions of position at some sites, of which the first may lie in phases.

    ``values`` has those of the rough parts there, and ``meanings`` the formulas of further symbols.
    """

    def __init__(
        self, medium: Medium, sites: Sites, values: NDArray = NO_VALUES, meanings: Meanings | None = None
    ) -> None:
        self.sampler, self._meanings, self._time = Sampler(medium.model, sites), meanings or {}, 0.0
        self._symbols = {medium.rough[k]: sympy.Symbol(f"rough {k}") for k in range(len(values))}
        for (part, symbol), known in zip(self._symbols.items(), values, strict=True):
            column = np.array(self.sampler.expression(part))
            column[: len(known)] = np.where(np.isnan(known), column[: len(known)], known)
            self.sampler.known[symbol] = column

    def __call__(self, expression: sympy.Expr, time: float | None = None) -> NDArray:
        for symbol in expression.free_symbols & self._meanings.keys() - self.sampler.known.keys():
            formula = self._meanings[symbol].xreplace(self._symbols)
            self.sampler.known[symbol] = self.sampler.expression(formula, self._time)
        time = self._time if time is None else time
        return self.sampler.expression(expression.xreplace(self._symbols), time)

    def set_time(self, time: float) -> None:
        self._time = time
        for symbol, formula in self._meanings.items():
            if symbol in self.sampler.known and formula.has(T):
                del self.sampler.known[symbol]


class Rule:
    """A quadrature rule on the low-order mesh: the phases in rough simplices, ``points`` in the others."""

    def __init__(self, medium: Medium, points: NDArray, weights: NDArray, meanings: Meanings) -> None:
        self.mesh = mesh = medium.mesh
        self._space = medium.space
        phases = medium.phases(medium.space.order)
        smooth = np.flatnonzero(np.bincount(phases.owners, minlength=len(mesh.cells)) == 0)
        self.owners = np.concatenate([phases.owners, smooth.repeat(len(points))])
        self.places = np.vstack([phases.places, np.tile(points, (len(smooth), 1))])
        self.weights = np.concatenate([phases.weights, np.tile(weights, len(smooth))])
        barycentric = np.einsum("sa,sab->sb", self.places, mesh.simplices.corners[self.owners])
        sites = Sites(mesh.domain, mesh.simplices.cells[self.owners], barycentric).nudged()
        self.values = MediumSampler(medium, sites, phases.values, meanings)

    @cached_property
    def hats(self) -> tuple[NDArray, NDArray, NDArray]:
        """The sample, the node and the weight, wherever a node's hat function covers a sample."""
        samples, corners = np.nonzero(self.places > 0)
        owners = self.owners[samples]
        weights = self.weights[samples] * self.mesh.sizes[owners] * self.places[samples, corners]
        return samples, self.mesh.cells[owners, corners], weights

    def node_means(self, values: NDArray) -> NDArray:
        """Return ∫ f λ_a / ∫ λ_a for each node."""
        samples, nodes, weights = self.hats
        with_twins = self._space.with_twins
        return with_twins(np.bincount(nodes, weights * values[samples])) / with_twins(self.mesh.node_weights)

    def simplex_means(self, values: NDArray) -> NDArray:
        return np.bincount(self.owners, self.weights * values)


def _identity(value: Any) -> Hashable:
    if isinstance(value, dict):
        return tuple((name, _identity(part)) for name, part in value.items())
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, Map):
        return id(value), file_stamps(value)
    return value if isinstance(value, float | str) else id(value)


def _has_function(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_has_function, value.values()))
    return not isinstance(value, float | str | np.ndarray | Map)
