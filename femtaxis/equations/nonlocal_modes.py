"""The dispersion relation with means and kernels.

A convolution multiplies a plane wave by K̂(k), with k² = μ, and a mean removes every mode but the uniform one.
So each derived field is one more elliptic component d = K̂(k) · (its linearised argument).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from femtaxis.support.arrays import without_elliptic

from .coefficients import Coefficients, Numbers, coefficients_of
from .derived import kernel_integral
from .dispersion import DispersionRelation
from .form import Form, build_form
from .numeric import compute
from .radial import RadialKernel
from .symbols import T

_PHASES = 0.4 * np.arange(
    1, 160
)  # k times a kernel's extent: eight samples to each of its first twenty lobes
_LOCAL = 1e4 * 10.0 ** np.arange(4)  # the same, far enough out that only the local terms are left
_DISTINCT = 1e-6  # of μ: nearer samples are one, as the slope between them is round-off


@dataclass(frozen=True, eq=False)
class NonlocalRelation(DispersionRelation):
    """The inherited matrices are those of the uniform model, and ``wide`` has the derived fields."""

    wide: DispersionRelation
    kernels: tuple[RadialKernel | None, ...]  # for each derived field; None for a mean
    dim: int
    scale: float = 1.0  # of the domain

    def eigenvalues(self, mu: ArrayLike) -> NDArray:
        mu = np.asarray(mu, dtype=float) / self.scale**2
        matrices = self.wide.reaction - np.multiply.outer(mu, self.wide.diffusion)
        if self.drift is not None and self.wide.drift is not None:
            matrices = matrices + 1j * np.multiply.outer(np.sqrt(mu), self.wide.drift)
        factors = {k: k.multiplier(self.dim, np.sqrt(mu))[..., None] if k else 0 for k in set(self.kernels)}
        for row, kernel in enumerate(self.kernels, len(self.elliptic)):
            matrices[..., row, :] *= factors[kernel]
            matrices[..., row, row] = -1
        values = np.linalg.eigvals(without_elliptic(matrices, self.wide.elliptic))
        return np.sort(values.astype(complex))[..., ::-1]

    def dilated(self, factor: float) -> "NonlocalRelation":
        return replace(self, diffusion=self.diffusion / factor**2, scale=self.scale * factor)

    @property
    def jumps_at_zero(self) -> bool:
        return None in self.kernels

    @property
    def has_uniform_limit(self) -> bool:
        return not self.jumps_at_zero and super().has_uniform_limit

    @cached_property
    def typical_mu(self) -> NDArray:
        own = [(math.pi / extent) ** 2 for extent in self._extents]
        return np.concatenate([super().typical_mu, self.wide.typical_mu * self.scale**2, own])

    @cached_property
    def _grid(self) -> NDArray:
        # A mean leaves the other modes to the local terms, whose narrowest bands their own grid has.
        own = len(self.elliptic)
        reaction, diffusion = self.wide.reaction[:own, :own], self.wide.diffusion[:own, :own] / self.scale**2
        local = DispersionRelation(
            reaction, diffusion, self.elliptic, self.vector, self.totals, drift=self.drift
        )
        waves = [(np.append(_PHASES, _LOCAL) / extent) ** 2 for extent in self._extents]
        grid = np.unique(np.concatenate([super()._grid, local._grid, *waves]))
        return grid[np.append(True, np.diff(grid) > _DISTINCT * grid[1:])]

    @property
    def _extents(self) -> set[float]:
        return {kernel.extent(self.dim) / self.scale for kernel in self.kernels if kernel}


class NonlocalCoefficients(Coefficients):
    """Those of the uniform model, whose numbers include the integrals of the kernels."""

    def __init__(self, form: Form) -> None:
        self._typed, structure = form, form.structure
        self._names = sorted({field.option for field in form.derived if field.kind == "convolve"})
        integrals = tuple((kernel_integral(name).name, "number", "") for name in self._names)
        uniform = replace(structure, parameters=structure.parameters + integrals, role="uniform")
        super().__init__(build_form(uniform, form.dim, form.surface))
        self._wide = coefficients_of(build_form(replace(structure, role="local"), form.dim, form.surface))
        # A habitat that stands only inside a call, as in grad(convolve(K, food)), may drop out of both.
        arguments = set().union(*(field.argument.free_symbols for field in form.derived))
        self.varying |= self._wide.varying | (arguments & {T, *form.places})
        self.drifts_uniformly = self._wide.drifts_uniformly and not self.varying
        self._levels = self.elliptic & ~self.vector & [rate == 0 for rate in self._rates]
        for name in self._names:
            if kernel_integral(name) in self.kinetic:
                self.kinetic |= form.kernels[name].parameters

    def is_uniform(self, may_vary_in_time: bool = False) -> bool:
        return not self.vector.any() and super().is_uniform() and self._wide.is_uniform()

    def known(self, numbers: Numbers, values: NDArray) -> dict:
        return super().known(self._with_integrals(numbers), values)

    def totals(self, numbers: Numbers, values: NDArray) -> NDArray:
        return super().totals(self._with_integrals(numbers), values)

    def root(self, numbers: Numbers, guess: NDArray, totals: NDArray, masses: NDArray) -> NDArray | None:
        return super().root(numbers, np.where(self._levels, 0.0, guess), totals, masses)

    def relation(self, numbers: Numbers, values: NDArray, totals: NDArray) -> DispersionRelation:
        form, known = self._typed, self.known(numbers, values) | dict.fromkeys(self._typed.slopes, 0.0)
        for field in form.derived:
            known[field.symbol] = float(compute(field.gain * field.argument, known))
        symbols = self._wide.form.symbols
        state = np.array([known[symbol] for symbol in symbols])
        (reaction, diffusion), drift = (
            self._wide.matrices(numbers, state),
            self._wide.drift_at(numbers, state),
        )
        for row, field in enumerate(form.derived, len(values)):
            if field.argument in symbols:
                reaction[row, symbols.index(field.argument)] = 1
        wide = DispersionRelation(
            reaction, diffusion, self._wide.elliptic, self._wide.vector, totals, drift=drift
        )
        kernels = tuple(form.kernels[f.option].at(numbers) if f.option else None for f in form.derived)
        uniform = *self.matrices(numbers, values), self.elliptic, self.vector, totals
        # A drift that passes through a kernel may cancel for long waves, and still act on the others.
        own = self.drift_at(numbers, values)
        own = None if drift is None else np.zeros_like(uniform[0]) if own is None else own
        return NonlocalRelation(*uniform, wide, kernels, form.dim, drift=own)

    def _with_integrals(self, numbers: Numbers) -> dict[sympy.Symbol, float]:
        kernels, dim = self._typed.kernels, self._typed.dim
        return {
            **numbers,
            **{kernel_integral(name): kernels[name].at(numbers).gain(dim) for name in self._names},
        }


nonlocal_coefficients = lru_cache(maxsize=128)(NonlocalCoefficients)
