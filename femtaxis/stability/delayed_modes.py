"""The dispersion relation with delays: det(λ − J + μ D − Σ_k (J_k − μ D_k) exp(−λ τ_k)) = 0."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from femtaxis.discretize.delayed_problem import SHORT_WAVES_GROW
from femtaxis.equations.coefficients import Coefficients, Numbers, coefficients_of
from femtaxis.equations.delays import delays_of, lag_of, without_delays
from femtaxis.equations.directions import directed_coefficients
from femtaxis.equations.dispersion import DispersionRelation, net_growths
from femtaxis.equations.form import Form, build_form
from femtaxis.equations.nonlocal_modes import nonlocal_coefficients
from femtaxis.equations.symbols import ZERO, derivative, slope
from femtaxis.solvers.eigen.characteristic import DelayMatrices, characteristic_roots, with_conjugates
from femtaxis.solvers.eigen.delayed import split_totals
from femtaxis.support.errors import FemtaxisError

_NEGLIGIBLE = 1e-12  # of the largest rate or diffusivity: less is the round-off of a zero
_BEYOND = np.array([1e2, 1e4, 1e6])  # times the usual largest μ: a neutral curve nears its limit only as 1/μ
_ZERO = 1e-6  # of 1/τ: so far round-off can take a double root from 0


@dataclass(frozen=True, eq=False)
class DelayedRelation(DispersionRelation):
    """``reaction`` and ``diffusion`` are the sums over the present and all delays."""

    lags: NDArray  # ascending
    past_reaction: NDArray  # each J_k
    past_diffusion: NDArray  # each D_k
    short_wave_warning: ClassVar[str] = SHORT_WAVES_GROW

    def eigenvalues(self, mu: ArrayLike) -> NDArray:
        """Return two for each evolving component. The first is the rightmost, and the others are near it."""
        return self._roots(mu, self._count // 2, 1)

    @cached_property
    def uniform_eigenvalues(self) -> NDArray:
        return self._uniform_roots(1)

    def listed(self, mu: ArrayLike | None) -> NDArray:
        return self._uniform_roots(self._count) if mu is None else self._roots(mu, self._count, self._count)

    def net_growth(self, mu: ArrayLike) -> NDArray:
        return net_growths(self._roots(mu, 1, 1))[..., 0]

    def dilated(self, factor: float) -> "DelayedRelation":
        return replace(
            self, diffusion=self.diffusion / factor**2, past_diffusion=self.past_diffusion / factor**2
        )

    @property
    def has_uniform_limit(self) -> bool:
        return not len(self.totals) and not len(self._constraints)

    @cached_property
    def is_ill_posed(self) -> bool:  # type: ignore[override]
        """Delayed diffusion alone makes the growth rate rise as ln μ / τ."""
        middle, last = self.net_growth(self._grid[-1] * np.array([1e-2, 1]))
        return bool(last > 0 and (last - middle) * self.lags[-1] > 1)

    @cached_property
    def typical_mu(self) -> NDArray:
        rates, spreads = (
            np.abs(
                [
                    np.append(np.linalg.eigvals(m), m.diagonal())
                    for m in (whole, whole - past.sum(axis=0), *past)
                ]
            )
            for whole, past in ((self.reaction, self.past_reaction), (self.diffusion, self.past_diffusion))
        )
        rates, spreads = (sizes[sizes > _NEGLIGIBLE * sizes.max()] for sizes in (rates, spreads))
        rates = np.append(rates, 1 / self.lags) if self.past_diffusion.any() else rates
        return np.divide.outer(rates, spreads).ravel() if len(rates) and len(spreads) else np.ones(1)

    @cached_property
    def _grid(self) -> NDArray:
        """That of the relation without delays holds every steady crossing."""
        grid = super()._grid
        return np.append(grid, grid[-1] * _BEYOND) if self.past_diffusion.any() else grid

    @property
    def _count(self) -> int:
        return 2 * int(np.count_nonzero(~self.elliptic))

    @property
    def _constraints(self) -> NDArray:
        """An elliptic field without decay absorbs no uniform source, which constrains the others."""
        rows = self.reaction[self.elliptic]
        return linalg.null_space(rows[:, self.elliptic].T).T @ rows if len(rows) else rows

    def _matrices(self, mu: NDArray) -> DelayMatrices:
        past = self.past_reaction[:, None] - mu[:, None, None] * self.past_diffusion[:, None]
        reaction, diffusion = (
            self.reaction - self.past_reaction.sum(0),
            self.diffusion - self.past_diffusion.sum(0),
        )
        return DelayMatrices(reaction - mu[:, None, None] * diffusion, past, self.lags, self.elliptic)

    def _roots(self, mu: ArrayLike, count: int, sure: int) -> NDArray:
        if not np.size(mu):
            return np.empty((*np.shape(mu), self._count), complex)
        roots = characteristic_roots(self._matrices(np.ravel(mu).astype(float)), count, sure)
        return with_conjugates(roots, self._count).reshape(*np.shape(mu), self._count)

    def _uniform_roots(self, sure: int) -> NDArray:
        """A total that is passed on with a delay is not constant, but it leaves a zero root all the same."""
        totals, zeros = split_totals(self.totals, self.past_reaction)
        rows, whole = np.vstack([totals, self._constraints])[:, ~self.elliptic], self._matrices(np.zeros(1))
        if len(rows):
            kept, free = linalg.null_space(rows), np.eye(len(self.elliptic))
            free = np.hstack([free[:, ~self.elliptic] @ kept, free[:, self.elliptic]])
            algebraic = np.arange(free.shape[1]) >= kept.shape[1]
            whole = DelayMatrices(
                free.T @ whole.present @ free, free.T @ whole.past @ free, self.lags, algebraic
            )
        if whole.algebraic.all():
            return np.empty(0, complex)
        roots = characteristic_roots(whole, max(sure, self._count // 2) + zeros, sure + zeros)[0]
        roots = with_conjugates(roots, 2 * len(roots))
        nearest = np.argsort(np.abs(roots))[:zeros]
        roots = np.delete(roots, nearest[np.abs(roots[nearest]) < _ZERO / self.lags[-1]])[: self._count]
        return roots[np.isfinite(roots)]


class DelayedCoefficients(Coefficients):
    """Those of the model without its delays, and the share that each delayed field has in them."""

    def __init__(self, form: Form) -> None:
        super().__init__(build_form(replace(form.structure, role="uniform"), form.dim, form.surface))
        self._delays, self._slopes, self._others = delays_of(form), [], []
        for field, component in product(self._delays, form.components):
            gradient = [slope(field.symbol, axis) for axis in range(form.dim)]
            spread = derivative(component.flux[0], gradient[0])
            self._slopes += [derivative(component.source, field.symbol), spread]
            self._others += [derivative(component.source, part) for part in gradient]
            for axis, flux in enumerate(component.flux):
                self._others.append(derivative(flux, field.symbol))
                self._others += [
                    derivative(flux, part) - (spread if k == axis else ZERO)
                    for k, part in enumerate(gradient)
                ]
        self._slopes, self._others = (
            [without_delays(term, form).xreplace(form.at_rest) for term in terms]
            for terms in (self._slopes, self._others)
        )
        self.varying |= set().union(*(term.free_symbols for term in self._slopes)) - {
            *form.symbols,
            *form.numbers,
        }

    def is_uniform(self, may_vary_in_time: bool = False) -> bool:
        return (
            not self.vector.any()
            and all(term == 0 for term in self._others)
            and super().is_uniform(may_vary_in_time)
        )

    def relation(self, numbers: Numbers, values: NDArray, totals: NDArray) -> DispersionRelation:
        whole = super().relation(numbers, values, totals)
        slopes = self._evaluated(self._slopes, numbers, values).reshape(len(self._delays), len(values), 2)
        if not np.isfinite(slopes).all():
            raise FemtaxisError(f"The delayed terms cannot be linearised at {self.describe(values)}.")
        lags = np.array([lag_of(field, numbers) for field in self._delays])
        acts = (lags > 0) & slopes.any(axis=(1, 2))
        if not acts.any():
            return whole
        distinct = np.unique(lags[acts])
        past = np.zeros((2, len(distinct), len(values), len(values)))
        for k in np.flatnonzero(acts):
            column = self.form.symbols.index(self._delays[k].argument)
            past[:, np.searchsorted(distinct, lags[k]), :, column] += slopes[k].T
        own = {field.name: getattr(whole, field.name) for field in fields(whole)}
        return DelayedRelation(**own, lags=distinct, past_reaction=past[0], past_diffusion=past[1])


@lru_cache(maxsize=128)
def modal_coefficients(form: Form) -> Coefficients:
    """Return those of a form whose derived fields, if it has any, are all delays or all nonlocal."""
    if not form.derived:
        return directed_coefficients(form) or coefficients_of(form)
    return DelayedCoefficients(form) if delays_of(form) else nonlocal_coefficients(form)
