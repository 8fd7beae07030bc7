"""Drift and diffusion as the linearised equations have them, however the terms are spelt.

A disturbance v of one field moves another, or itself, by div(D ∇v − b v) − a · ∇v. The velocity is b + a, and
the cell Péclet number |b + a| h / 2D says whether drift or diffusion rules a cell of length h.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import ZERO, derivative

from ..reconstruction import fields_at
from ..spaces.elements import lagrange, quadrature
from ..spaces.geometry import barycentric_gradients, measures
from ..spaces.sampling import Sampler, cell_sites
from ..spaces.space import Space

LARGEST_PECLET = 1e12  # stands in where nothing diffuses; far above any that has a meaning


class DriftDiffusion(NamedTuple):
    """D, b and a above, as (cells, quadrature points, axes). D has two axes."""

    diffusion: NDArray
    conservative: NDArray
    advective: NDArray

    @property
    def velocity(self) -> NDArray:
        return self.conservative + self.advective


def transport_form(diffusion: NDArray, conservative: ArrayLike = 0, advective: ArrayLike = 0) -> NDArray:
    """Return the C of `simplex_matrices` for −(a · ∇v) ψ − (D ∇v − b v) · ∇ψ."""
    form = np.zeros((*diffusion.shape[:-2], *np.add(diffusion.shape[-2:], 1)))
    form[..., 0, 1:], form[..., 1:, 0], form[..., 1:, 1:] = np.negative(advective), conservative, -diffusion
    return form


@lru_cache(maxsize=512)
def transport_terms(form: Form, moved: int, mover: int) -> tuple[sympy.Expr, ...]:
    """Return the entries of b, of a and of D, in that order."""
    equation, field = form.components[moved], form.components[mover]
    return (
        *(-derivative(part, field.symbol) for part in equation.flux),
        *(-derivative(equation.source, slope) for slope in field.gradient),
        *(derivative(part, slope) for part in equation.flux for slope in field.gradient),
    )


@lru_cache(maxsize=512)
def current_terms(form: Form, moved: int) -> tuple[sympy.Expr, ...]:
    """Return a field's own `transport_terms` where all fields are flat and at rest, so without its taxis.

    If that leaves no drift, but the field has a wall to leave by, other fields may be its current: a head
    whose gradient it follows, or a velocity.
    """
    component, terms = form.components[moved], transport_terms(form, moved, moved)
    found = _without(form.at_rest, terms)
    is_open = component.symbol not in form.velocities and any(moved in w.values for w in form.conditions)
    if is_open and all(part == 0 for part in found[: 2 * form.dim]):
        return _without(component.gradient, terms)
    return found


def _without(symbols: Iterable[sympy.Symbol], terms: tuple[sympy.Expr, ...]) -> tuple[sympy.Expr, ...]:
    zeros = dict.fromkeys(symbols, ZERO)
    found = (term.xreplace(zeros) for term in terms)
    return tuple(ZERO if term.has(sympy.nan, sympy.zoo) else term for term in found)


@lru_cache(maxsize=128)
def drifting(form: Form) -> tuple[int, ...]:
    """Return the components that a current or a fixed slope carries along."""
    currents = (current_terms(form, i)[: 2 * form.dim] for i in range(len(form.components)))
    return tuple(i for i, parts in enumerate(currents) if any(part != 0 for part in parts))


def uniform_slope(model: Model, form: Form) -> float:
    """Return the largest |c|/2D if all currents are uniform, and infinity if they are not.

    Times a length it bounds a Péclet number, so that gentle currents need never be sampled.
    """
    numbers, steepest, dim = numbers_of(model), 0.0, form.dim
    for i in drifting(form):
        terms = transport_terms(form, i, i)
        if not all(term.free_symbols <= numbers.keys() for term in terms):
            return math.inf
        values = np.array([compute(term, numbers) for term in terms], dtype=float)
        if not np.isfinite(values).all():
            return math.inf
        speed = math.hypot(*values[:dim] + values[dim : 2 * dim])
        diffusion = values[2 * dim :].reshape(dim, dim)
        steepest = max(steepest, speed / max(float(np.linalg.eigvalsh(diffusion + diffusion.T)[0]), 1e-100))
    return steepest


def is_gentle(model: Model, form: Form, space: Space) -> bool:
    """Tell whether all currents are sure to be well within what the cells resolve."""
    slope = uniform_slope(model, form)
    limit = resolved_peclet(space.order) / 2
    return not slope or (slope < math.inf and slope * space.domain.quality.max_edge < limit)


def resolved_peclet(order: int) -> float:
    """Return the cell Péclet number up to which plain elements give a layer to about 1 % of its height."""
    return order / 2


def ramp(x: NDArray) -> NDArray:
    """Rise from 0 to 1 as x does, without a kink that would trouble a continuation."""
    x = np.clip(x, 0, 1)
    return x**2 * (3 - 2 * x)


Moments = Sequence[tuple[float, float]]
AT_START = ((0.0, 1.0),)


class TransportSampler:
    """Gives the `DriftDiffusion` in some ``cells``, at the (nodes, components) ``values`` of the fields.

    A call gives its mean over some ``moments``, each a time and its weight.
    """

    def __init__(
        self, model: Model, space: Space, cells: NDArray, values: NDArray | None = None,
        moments: Moments = AT_START,
    ) -> None:  # fmt: skip
        self._moments = moments
        points = quadrature(space.domain.dim, space.order)[0]
        self._sampler = sampler = Sampler(model, cell_sites(space.domain, points, cells))
        self._shape = len(cells), len(points)
        if values is not None:
            sampler.known |= fields_at(sampler, space, values, cells, points, sampler.form.slopes)

    def __call__(self, moved: int, mover: int) -> DriftDiffusion:
        return self._sampled(transport_terms(self._sampler.form, moved, mover), self._moments)

    def current(self, moved: int, time: float = 0.0) -> DriftDiffusion:
        return self._sampled(current_terms(self._sampler.form, moved), [(time, 1.0)])

    def values(self, expression: sympy.Expr) -> NDArray:
        with np.errstate(all="ignore"):
            return self._sampler.expression(expression).reshape(self._shape)

    def _sampled(self, terms: tuple[sympy.Expr, ...], moments: Moments) -> DriftDiffusion:
        form = self._sampler.form
        with np.errstate(all="ignore"):
            entries = [sum(w * self._sampler.expression(term, t) for t, w in moments) for term in terms]
        # As in the compiled Jacobian, an infinite slope counts as none.
        table = np.nan_to_num(np.stack(entries, axis=-1), posinf=0, neginf=0)
        table = table.reshape(*self._shape, len(terms))
        conservative, advective, diffusion = np.split(table, [form.dim, 2 * form.dim], axis=-1)
        return DriftDiffusion(diffusion.reshape(*self._shape, form.dim, form.dim), conservative, advective)


def diffusivity_along(diffusion: NDArray, direction: NDArray) -> NDArray:
    """Return the diffusivity n · D n along a unit vector."""
    return np.maximum(np.einsum("...i,...ij,...j->...", direction, diffusion, direction), 0)


def layer_rates(speed: NDArray, diffusivity: NDArray, length: NDArray) -> NDArray:
    """Return c/D, the inverse of a layer's thickness. It is finite for D = 0, and 0 for c = 0."""
    return speed / (diffusivity + np.abs(speed) * length / LARGEST_PECLET + 1e-300)


def peclet_numbers(space: Space, transport: DriftDiffusion) -> tuple[NDArray, NDArray]:
    """Return the Péclet number of every cell, and its length along the flow.

    The slowest drift in a cell is set against its fastest diffusion, so the edge of a habitat, where a slope
    is steep over a part of a cell, does not pass for a current.
    """
    speeds, mean = np.linalg.norm(transport.velocity, axis=2), transport.velocity.mean(axis=1)
    direction = mean / (np.linalg.norm(mean, axis=1, keepdims=True) + 1e-300)
    corners = space.domain.points[space.domain.cells]
    lengths = np.ptp(np.einsum("max,mx->ma", corners, direction), axis=1)
    diffusivity = diffusivity_along(transport.diffusion, direction[:, None]).max(axis=1)
    rates = layer_rates(speeds.min(axis=1), diffusivity, lengths)
    return lengths / 2 * np.where(lengths > 0, rates, 0), lengths


def basis_table(points: NDArray, simplices: NDArray, order: int) -> NDArray:
    """Return (simplices, quadrature points, 1 + axes, nodes): each basis function and its gradient."""
    dim = simplices.shape[1] - 1
    table = lagrange(dim, order).tabulate(quadrature(dim, order)[0])
    slopes = np.einsum("kxm,kqa->mqxa", barycentric_gradients(points, simplices), table[1:], optimize=True)
    values = np.broadcast_to(table[0][:, None], (len(simplices), table.shape[1], 1, table.shape[2]))
    return np.concatenate([values, slopes], axis=2)


def simplex_matrices(points: NDArray, simplices: NDArray, order: int, form: NDArray) -> NDArray:
    """Return ∫ (ψ, ∇ψ) · C (v, ∇v) for each simplex, with C at its quadrature points and a row for each ψ."""
    table = basis_table(points, simplices, order)
    weights = np.outer(measures(points, simplices), quadrature(simplices.shape[1] - 1, order)[1])
    flat = (len(simplices), -1, table.shape[3])
    return table.reshape(flat).transpose(0, 2, 1) @ (weights[..., None, None] * form @ table).reshape(flat)
