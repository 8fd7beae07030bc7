"""The characteristic equation of a system with delays, at a steady state.

A delay in a flux makes it neutral. As waves get shorter, their roots then tend to those of
det(D + Σ_k D_k exp(−λ τ_k)) = 0, for the diffusion matrices at each place. No mesh holds all of those waves,
so that limit is worked out apart, and counts as a root.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.equations.delays import delays_of, lag_of, without_delays
from femtaxis.equations.model import numbers_of
from femtaxis.equations.symbols import ZERO, derivative, slope
from femtaxis.solvers.eigen.characteristic import MISSING, DelayMatrices, characteristic_roots
from femtaxis.solvers.eigen.delayed import (
    CharacteristicRoots,
    DelayedLinearization,
    KeptSolves,
    rightmost_roots,
    split_totals,
)
from femtaxis.solvers.eigen.rightmost import Rightmost
from femtaxis.solvers.linear.linearization import Linearization

from .spaces.sampling import Sampler, node_sites
from .system import Discretization
from .translations import Slides

_SHORT = 1e12  # μ D τ of a wave that has reached the limit
_NO_LIMIT = -20.0  # Re λ τ of that wave, below which it is still falling, as ln μ
_SAMPLED_NODES = 40  # besides those at which each delayed coefficient is strongest
_MARGIN = 1e-3  # of 1/τ: roots that are so near the limit are among the short waves
SHORT_WAVES_GROW = (
    "Arbitrarily short waves grow, because a flux with a delay outweighs diffusion. The pattern will depend "
    "on the mesh. Let that flux follow a smoothed field, such as convolve(K, delayed(u, tau))."
)


@dataclass(frozen=True)
class DelayedProblem:
    linear: DelayedLinearization
    totals: NDArray  #: those of the equations without delays
    width: int
    limit: complex  #: the rightmost root of the short waves, or `MISSING`
    place: int  #: the node at which they have it
    slides: int = 0  #: the ways in which the state can slide, each of which gives a zero root

    def roots(
        self, count: int = 1, all_unstable: bool = False, is_rough: bool = False,
        seeds: NDArray | None = None, local: KeptSolves | None = None,
    ) -> CharacteristicRoots:  # fmt: skip
        """Return `rightmost_roots` with the limit among them, and without the zeros of the totals."""
        totals, zeros = split_totals(self.totals, self.linear.parts)
        zeros += self.slides
        floor = self.limit.real + _MARGIN / self.linear.lags[-1]
        if seeds is not None and len(seeds) != self.linear.linear.mass.shape[0]:
            seeds = None
        found = rightmost_roots(
            self.linear, self.width, totals, count=count + zeros, line=0.0 if all_unstable else math.inf,
            floor=floor, is_rough=is_rough and not zeros, seeds=seeds, local=None if zeros else local,
        )  # fmt: skip
        kept = found.values.real > floor
        nearest = np.argsort(np.abs(found.values))[:zeros]
        kept[nearest[np.abs(found.values[nearest]) < _MARGIN / self.linear.lags[-1]]] = False
        values, vectors, errors = found.values[kept], found.vectors[:, kept], found.errors[kept]
        if self.limit != MISSING:
            spike = 1.0 * (np.arange(len(vectors)) // self.width == self.place)
            values, errors = np.append(values, self.limit), np.append(errors, 0.0)
            vectors = np.column_stack([vectors, spike])
        return CharacteristicRoots(values, vectors, errors, found.noise)

    def rightmost(
        self, count: int = 1, all_unstable: bool = True, previous: Rightmost | None = None
    ) -> Rightmost:
        """Return what `rightmost` does for equations without delays."""
        pairs = (count + 1) // 2  # most roots come as such
        seeds = previous.vectors[:, previous.values.imag >= 0] if previous else None
        while True:
            values, vectors, _, noise = found = self.roots(pairs, all_unstable, seeds=seeds)
            kept = (np.arange(len(values)) < pairs) | (all_unstable & (values.real > 0))
            values, vectors = values[kept], vectors[:, kept]
            if kept.all() or len(values) + np.count_nonzero(values.imag) >= count:
                break
            pairs, seeds = pairs + 1, found.vectors
        twice = np.repeat(np.arange(len(values)), 1 + (values.imag > 0))
        values, vectors, is_second = values[twice], vectors[:, twice], np.diff(twice, prepend=-1) == 0
        values[is_second], vectors[:, is_second] = values[is_second].conj(), vectors[:, is_second].conj()
        return Rightmost(values, vectors, noise, math.e * np.abs(values).max(initial=0) or 1.0)

    def in_other_variables(self, linear: Linearization, groups: NDArray) -> "DelayedProblem":
        """Return the problem after a substitution that leaves sources as they are, within ``groups``."""
        parts = [_scaled(part, np.zeros(len(groups)), groups) for part in self.linear.parts]
        return replace(self, linear=DelayedLinearization(linear, self.linear.lags, parts))

    def scaled(self, logarithms: NDArray, groups: NDArray) -> "DelayedProblem":
        """Return the problem for w = exp(−``logarithms``) v, node by node. It has the same roots."""
        old = self.linear
        jacobian, mass, *parts = (
            _scaled(each, logarithms, groups)
            for each in (old.linear.sparse_part, old.linear.mass, *old.parts)
        )
        exponents = np.where(self.totals != 0, logarithms, -np.inf)
        totals = self.totals * np.exp(exponents - exponents.max(axis=1, keepdims=True))
        linear = DelayedLinearization(Linearization(jacobian, mass), old.lags, parts)
        return replace(self, linear=linear, totals=totals)


def _scaled(matrix: sparse.csr_array, logarithms: NDArray, groups: NDArray) -> sparse.csr_array:
    """Return exp(−φ) A exp(φ), without the entries between groups. Those act one way, and move no root."""
    entries = matrix.tocoo()
    rows, columns, kept = entries.row, entries.col, groups[entries.row] == groups[entries.col]
    rises = np.where(kept, logarithms[columns] - logarithms[rows], -np.inf)
    return sparse.csr_array((entries.data * np.exp(rises), (rows, columns)), matrix.shape)


def delayed_problem(system: Discretization, y: NDArray, linear: Linearization) -> DelayedProblem | None:
    """Return None if no delay acts on small disturbances of y."""
    if not delays_of(system.form) or not (parts := system.coupling(0.0, y)[1].delayed_parts()):
        return None
    lags, matrices = zip(*sorted(parts, key=lambda pair: pair[0]), strict=True)
    problem = DelayedLinearization(linear, np.array(lags), matrices)
    totals, slides = system.totals.toarray(), len(Slides(system, y))
    return DelayedProblem(problem, totals, system.width, *short_wave_limit(system, y), slides)


def has_delayed_transport(system: Discretization, y: NDArray, groups: NDArray) -> bool:
    """Tell whether the past of a disturbance moves a field of its own group, and is more than a source."""
    form, axes = system.form, range(system.form.dim)
    absent = [
        u for u, values in zip(form.symbols, y.reshape(-1, system.width).T, strict=True) if not values.any()
    ]
    zeros = dict.fromkeys([*absent, *(slope(u, axis) for u in absent for axis in axes)], ZERO)
    for field, (i, component) in product(delays_of(form), enumerate(form.components)):
        if groups[i] == groups[form.symbols.index(field.argument)]:
            slopes = [slope(field.symbol, axis) for axis in axes]
            pairs = [*product(component.flux, [field.symbol, *slopes]), *product([component.source], slopes)]
            if any(without_delays(derivative(*pair), form).xreplace(zeros) != 0 for pair in pairs):
                return True
    return False


def _has_delayed_gradients(system: Discretization) -> bool:
    form = system.form
    slopes = {slope(field.symbol, axis) for field in delays_of(form) for axis in range(form.dim)}
    return any(part.free_symbols & slopes for c in form.components for part in (c.source, *c.flux))


def short_wave_limit(system: Discretization, y: NDArray) -> tuple[complex, int]:
    """Return the rightmost root of ever shorter waves, and the node that has it. `MISSING` if they decay."""
    form, fields = system.form, delays_of(system.form)
    lags = np.array([lag_of(field, numbers_of(system.model)) for field in fields])
    if not (_has_delayed_gradients(system) and lags.any()):
        return MISSING, 0
    sampler = Sampler(system.model, node_sites(system.space).subset(system.layout.order).nudged())
    sampler.set_flat_fields(y.reshape(-1, system.width).T)
    symbols = [*form.symbols, *(field.symbol for field in fields)]
    spreads = np.zeros((form.dim, system.pattern.nodes, system.width, len(symbols)))
    for axis, i, j in np.ndindex(form.dim, system.width, len(symbols)):
        entry = derivative(form.components[i].flux[axis], slope(symbols[j], axis))
        spreads[axis, :, i, j] = sampler.expression(without_delays(entry, form))
    spreads = np.nan_to_num(spreads.reshape(-1, system.width, len(symbols)))
    sizes = np.abs(spreads).sum(axis=2, keepdims=True)
    spreads /= sizes + 1e-300
    extremes = [spreads.argmax(axis=0).ravel(), spreads.argmin(axis=0).ravel()]
    chosen = np.unique(
        np.concatenate([np.linspace(0, len(spreads) - 1, _SAMPLED_NODES).astype(int), *extremes])
    )
    spreads, distinct = spreads[chosen], np.unique(lags)
    past = np.zeros((len(distinct), len(chosen), system.width, system.width))
    for k, field in enumerate(fields):
        past[np.searchsorted(distinct, lags[k]), :, :, symbols.index(field.argument)] += spreads[
            :, :, system.width + k
        ]
    # A field that does not move has no part in this.
    present = spreads[:, :, : system.width] + (sizes[chosen] == 0) * np.eye(system.width)
    scale, elliptic = -_SHORT / distinct[distinct > 0].min(), np.array([c.elliptic for c in form.components])
    roots = characteristic_roots(DelayMatrices(scale * present, scale * past, distinct, elliptic), 1)[:, 0]
    worst = roots.real.argmax()
    if roots[worst].real * distinct[-1] < _NO_LIMIT:
        return MISSING, 0
    return complex(roots[worst]), int(chosen[worst] % system.pattern.nodes)
