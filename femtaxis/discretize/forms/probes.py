"""Learn what opaque forms do, by calling them on trial states in a few cells."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import approx_fprime, root

from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, limits_of, numbers_of
from femtaxis.equations.symbols import derivative
from femtaxis.support.errors import FemtaxisError, warn

from ..spaces.sampling import Sampler, centre_sites
from .integrand import UserIntegrand

_TRIAL_SIZES = (1.0, 1e-2, 1e2, 1e-5, 1e5)  # users' units are not known
_DECADES = (-6, 9)  # the same, for a probe whose points each have a size of their own
_TRIAL_TIMES = np.append(0, np.geomspace(1.01e-2, 1e4, 200))  # 7 % apart
_LINEAR = 1e-6  # relative: differences give a slope so well
_LARGEST_PECLET = 1  # for each order; beyond it, plain elements oscillate
_ROOT_TOLERANCE = 1e-13
_WORST_CONDITION = 1e4  # of the scaled slopes at a root; their error would hide a worse one
_PROBED_CELLS = 1000  # so few cost NumPy little more than one would


def _scattered(*shape: int) -> NDArray:
    """Return numbers in (0, 1) without a pattern, the same with any version of NumPy."""
    steps = np.arange(1, math.prod(shape) + 1, dtype=np.uint64)
    return ((steps * steps * steps * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) + 0.5).reshape(
        shape
    ) / 2**24


def _trial(shape: tuple[int, ...], limits: list[tuple[float, float]], sizes: float | NDArray) -> NDArray:
    """Return scattered values within the ``limits``, and scattered gradients, of about these sizes."""
    shares = _scattered(*shape)
    fields, rises = sizes * (2 * shares - 1), np.broadcast_to(3 * sizes, shape)[:, 0]
    for values, share, most, (lower, upper) in zip(fields[:, 0], shares[:, 0], rises, limits, strict=True):
        rise = np.minimum(most, upper - lower) * share
        values[:] = lower + rise if lower > -np.inf else upper - rise if upper < np.inf else rise
    return fields


def trial_fields(integrand: UserIntegrand, limits: list[tuple[float, float]]) -> Iterator[NDArray]:
    """Yield trial states of one size after another."""
    return (
        _trial((len(limits), 1 + integrand.form.dim, *integrand.shape), limits, size) for size in _TRIAL_SIZES
    )


def uniform_fields(integrand: UserIntegrand, values: Iterable[Any]) -> NDArray:
    """Return fields without gradients, from a number or a row of values for each component."""
    fields = np.zeros((len(integrand.form.symbols), 1 + integrand.form.dim, *integrand.shape))
    for field, value in zip(fields, values, strict=True):
        field[0] = np.reshape(value, (-1, 1))
    return fields


def own_transport(integrand: UserIntegrand, t: float, fields: NDArray) -> tuple[NDArray, NDArray]:
    """Return each flux's slopes by its own value and gradient: those of the typed terms, and of the forms.

    Both are (components, coordinates, 1 + coordinates, cells, points).
    """
    form = integrand.form
    slopes = [
        derivative(part, by) for c in form.components for part in c.flux for by in (c.symbol, *c.gradient)
    ]
    typed = integrand.typed(slopes, t, fields).reshape(len(fields), form.dim, *fields.shape[1:])
    added = np.zeros_like(typed)
    for i, j, block in integrand.slopes(t, fields) if form.structure.with_forms else ():
        added[i] += block[1:] * (i == j)
    return typed, added


def diffusivities(transport: NDArray) -> NDArray:
    """Return the mean over the directions, from what `own_transport` gives."""
    return np.einsum("iaa...->i...", transport[:, :, 1:]) / transport.shape[1]


class Probe:
    """The forms of a model at the centres of cells. A small mesh has each of them several times."""

    def __init__(self, model: Model, domain: Domain) -> None:
        chosen = np.arange(_PROBED_CELLS) * len(domain.cells) // _PROBED_CELLS
        self._integrand = UserIntegrand(Sampler(model, centre_sites(domain).subset(chosen)), 1)
        self._model, self._limits = model, limits_of(model, self._integrand.form.dim)
        shape = (len(self._limits), 1 + self._integrand.form.dim, _PROBED_CELLS, 1)
        # At every other point the fields share their size.
        decades = np.interp(_scattered(shape[0], 1, *shape[2:])[:, :, ::-1], (0, 1), _DECADES)
        decades[:, :, ::2] = decades[0, :, ::2]
        self._sizes = 10**decades
        self._fields, self._weights = _trial(shape, self._limits, self._sizes), _scattered(*shape)

    def response(self, t: float) -> float:
        """Return a weighted sum of the sources and fluxes, which changes when any of them does."""
        parts = self._integrand.values(t, self._fields)
        terms = np.array([self._weights[i] * np.arcsinh(part / self._sizes[i]) for i, part in parts])
        return float(np.sum(terms, where=np.isfinite(terms)))

    @property
    def reads_time(self) -> bool:
        self.response(0.0)
        return "t" in self._integrand.read

    def diffusing(self, order: int | None) -> set[int]:
        """Return the components that a form spreads. Warn of a current too strong for the ``order``."""
        self.response(0.0)
        if not self._integrand.with_flux:
            return set()
        fields = self._fields * np.eye(len(self._fields[0]))[0, :, None, None]
        (typed, added), other = (own_transport(self._integrand, 0.0, f) for f in (fields, fields[:, :, ::-1]))
        spread = set(np.flatnonzero(diffusivities(added).any(axis=(1, 2))).tolist())
        for i in self._integrand.with_flux if order else ():
            whole, speed = (
                typed[i] + added[i],
                np.linalg.norm((added + typed * (i in spread))[i, :, 0], axis=0),
            )
            # Only what does not depend on the state can be judged before a run.
            is_linear = np.isclose(whole, (other[0] + other[1])[i], rtol=_LINEAR, atol=0).all(axis=(0, 1))
            held = 2 * _LARGEST_PECLET * (order or 0) * np.abs(diffusivities(whole[None])[0])
            if (is_linear & (speed * self._integrand.cell_sizes > held)).any():
                warn(
                    f"The drift of {self._integrand.form.symbols[i]} is too strong for the cells, and with a "
                    "flux in a form it gets no stabilisation. Type its drift and diffusion in the equation, "
                    "or refine."
                )
        return spread

    def equilibrium(self) -> dict[str, float] | None:
        """Return the positive constant state at which the mean sources vanish, if just one is found."""
        integrand, components = self._integrand, self._integrand.form.components
        scalars = [i for i, c in enumerate(components) if c.field not in self._model.vectors]
        lower, upper = np.array(self._limits)[scalars].T

        def per_capita(logarithms: NDArray) -> NDArray:
            values = np.zeros(len(components))
            values[scalars] = np.exp(logarithms)
            fields = uniform_fields(integrand, values)
            sources = integrand.typed([c.source for c in components], 0.0, fields)
            for i, parts in integrand.values(0.0, fields):
                sources[i] += parts[0]
            return sources.mean(axis=(1, 2))[scalars] / values[scalars]

        roots: list[NDArray] = []
        for size in _TRIAL_SIZES:
            with np.errstate(all="ignore"):
                x = root(per_capita, np.log(np.minimum(size, upper / 2).clip(1e-300)), tol=_ROOT_TOLERANCE).x
                slopes = np.nan_to_num(approx_fprime(x, per_capita, _LINEAR).reshape(len(x), -1))
                slopes, left = (part / np.abs(slopes).sum(axis=1) for part in (slopes.T, per_capita(x)))
                is_root = (np.abs(left) < _ROOT_TOLERANCE**0.5).all() and (lower <= np.exp(x)).all()
                # A conserved total leaves a whole family of them.
                is_isolated = (
                    is_root and np.linalg.cond(slopes) < _WORST_CONDITION and (np.exp(x) <= upper).all()
                )
            if is_isolated and not any(np.allclose(x, known, atol=_LINEAR) for known in roots):
                roots.append(x)
        fields = (components[i].field for i in scalars)
        return dict(zip(fields, np.exp(roots[0]).tolist(), strict=True)) if len(roots) == 1 else None


def signature(model: Model, domain: Domain) -> list[float]:
    """Return two numbers that tell one set of forms from another, or none if that fails.

    The first is for the model's own numbers. The second does not depend on them, for a branch varies one.
    """
    names = sorted(symbol.name for symbol in numbers_of(model))
    try:
        generic = model.with_parameters(**dict(zip(names, 0.1 + 0.8 * _scattered(len(names)), strict=True)))
        probes = [Probe(each, domain) for each in (model, generic)]
        return [sum(map(probe.response, _TRIAL_TIMES if probe.reads_time else [0.0])) for probe in probes]
    except FemtaxisError:  # a form or a bound may hold only for some values
        return []
