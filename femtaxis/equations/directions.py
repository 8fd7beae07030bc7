"""Waves on the endless plane, or in space, where a tensor or a current makes their direction matter.

The wave exp(i k e · x) has the dispersion relation of a line, with D(e) = e · D e and A(e) = A · e. Stability
is decided by the direction e that grows fastest.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from femtaxis.support.arrays import without_elliptic

from .coefficients import Coefficients, Numbers, coefficients_of
from .dispersion import DispersionRelation
from .form import Form

_DIRECTIONS = {2: 24, 3: 120}  # evenly spread. The tensors' own axes are added, since a cone may be narrow.
_PER_DECADE, _MARGIN = 6, 3  # values of μ, and the decades by which they pass the model's own scales
_SIMPLEX, _TOLERANCE = 0.05, 1e-7  # of the wave vector: the first and the last step towards a maximum
_CLEAR = 1e-10  # of the eigenvalues at a μ: a smaller rise of the curve may be round-off
_SUMMITS = 2  # so many of the highest on the grid are climbed, as their order may change on the way


class DirectedCoefficients(Coefficients):
    """Those of scalar fields on a flat domain. The relation is that along the fastest direction."""

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        pairs, axes = list(product(form.components, repeat=2)), range(form.dim)
        self._tensors = [self._slope(a.flux[j], b.gradient[k]) for j in axes for k in axes for a, b in pairs]
        self._currents = [
            self._slope(a.flux[j], b.symbol) + self._slope(a.source, b.gradient[j])
            for j in axes
            for a, b in pairs
        ]
        constants = {*form.symbols, *form.numbers}
        self.varying |= set().union(*(entry.free_symbols for entry in self._tensors)) - constants
        others = [
            *self._currents,
            *(part.xreplace(self._at_rest) for c in form.components for part in c.flux),
        ]
        self.drifts_uniformly = not self.varying and all(term.free_symbols <= constants for term in others)
        isotropic = [d if j == k else 0 for j in axes for k in axes for d in self._diffusion]
        self.has_tensors = self._tensors != isotropic

    def relation(self, numbers: Numbers, values: NDArray, totals: NDArray) -> DispersionRelation:
        base, dim = super().relation(numbers, values, totals), self.form.dim
        shape = base.reaction.shape
        tensors = self._evaluated(self._tensors, numbers, values).reshape(dim, dim, *shape)
        currents = np.zeros((dim, *shape))
        if self.drifts_uniformly:
            currents = self._evaluated(self._currents, numbers, values).reshape(currents.shape)

        def along(wave: NDArray) -> DispersionRelation:
            e = wave / np.linalg.norm(wave) * np.sign(wave[np.abs(wave).argmax()])
            drift = np.tensordot(e, currents, 1) if currents.any() else None
            return replace(base, diffusion=np.einsum("j,k,jkab->ab", e, e, tensors), drift=drift, direction=e)

        def eigenvalues(waves: NDArray) -> NDArray:
            matrices = base.reaction - np.einsum("...j,...k,jkab->...ab", waves, waves, tensors)
            if currents.any():
                matrices = matrices + 1j * np.tensordot(waves, currents, 1)
            return np.linalg.eigvals(without_elliptic(matrices, base.elliptic))

        def climbed(start: NDArray, may_stretch: bool) -> DispersionRelation:
            length = np.linalg.norm(start)

            def depth(e: NDArray) -> float:
                stretch = np.clip(np.linalg.norm(e), 0.5, 2) if may_stretch else 1
                return -eigenvalues(length * stretch * e / np.linalg.norm(e)).real.max()

            simplex = start / length + _SIMPLEX * np.eye(dim + 1, dim)
            options = {"initial_simplex": simplex, "xatol": _TOLERANCE, "fatol": np.inf}
            return along(minimize(depth, simplex[-1], method="Nelder-Mead", options=options).x)

        blocks = (tensors + tensors.swapaxes(0, 1)).reshape(dim, dim, -1).T
        axes = np.linalg.eigh(blocks[blocks.any(axis=(1, 2))])[1].swapaxes(1, 2).reshape(-1, dim)
        scales = np.log10(np.concatenate([along(e).typical_mu for e in (*axes, np.ones(dim))]))
        mu = 10 ** np.arange(scales.min() - _MARGIN, scales.max() + _MARGIN, 1 / _PER_DECADE)
        waves = np.multiply.outer(np.sqrt(mu), np.vstack([_half_sphere(dim), axes]))
        roots = eigenvalues(waves)
        rates, noise = roots.real.max(axis=-1), _CLEAR * np.abs(roots).max(axis=-1)
        best, heights = waves[np.arange(len(mu)), rates.argmax(axis=1)], rates.max(axis=1)
        is_summit = rates[1:-1] > np.maximum(rates[:-2], rates[2:]) + noise[1:-1]
        summits = np.where(is_summit, rates[1:-1], -np.inf)
        rows = [k for k in np.argsort(-summits.max(axis=1))[:_SUMMITS] if is_summit[k].any()]
        found = [climbed(waves[k + 1, summits[k].argmax()], True) for k in rows]
        # The longest or the shortest waves decide if they grow. Else a summit does, as it may be about to.
        ends = [
            climbed(best[k], False) for k in (0, -1) if k == 0 or heights[k] >= heights[k - 1] or not found
        ]
        growing = [relation for relation in (*found, *ends) if relation.peaks[0].height > 0]
        if growing or not found:
            return max(growing or ends, key=lambda relation: relation.peaks[0].height)
        return max(found, key=lambda each: max((p.height for p in each.peaks if p.mu), default=-np.inf))


def _half_sphere(dim: int) -> NDArray:
    """Return directions on a half circle, or on Fibonacci's spiral. The opposite ones grow alike."""
    k = np.arange(count := _DIRECTIONS[dim])
    angles, z = (np.pi * k / count, 0 * k) if dim == 2 else (np.pi * (1 + 5**0.5) * k, k / count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])[
        :, :dim
    ]


@lru_cache(maxsize=128)
def directed_coefficients(form: Form) -> DirectedCoefficients | None:
    """Return them if the direction of a wave may matter, and the model is one whose waves are known here."""
    if form.dim == 1 or form.surface or form.velocities or form.derived:
        return None
    plain = coefficients_of(form)
    return None if plain.has_kinks or plain.is_uniform() else DirectedCoefficients(form)
