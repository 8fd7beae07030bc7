"""A kernel as a function of the distance r: its quadrature, its integral and its Fourier transform.

Panels end at the kernel's jumps and kinks, so every integral is a smooth function of its parameters.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import sympy
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

from .numeric import compute
from .symbols import Comparison, Magnitude, Maximum, Minimum

DISTANCE = sympy.Symbol("the distance")
SPHERES = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # the measure of the unit sphere

_GAUSS = np.polynomial.legendre.leggauss(8)  # exact to 1e-12 on a panel whose ends differ by a factor 2
_PROBES = 2.0 ** np.arange(-100, 100, 1 / 64)  # distances in any unit, 1 % apart
_NEGLIGIBLE = 1e-15  # of the integral: the tail beyond this share is cut off
_TOWARDS_ZERO = 2.0 ** -np.arange(0, 64, 0.5)  # for a narrow peak, or a singularity such as that of log r
_TOWARDS_KINK = 4.0 ** -np.arange(1, 9)  # for an end such as that of √(R² − r²)
_LEAST_PANELS = 64  # up to the reach
_DIVERGENT = 1e-3  # of the integral: if the innermost panels hold so much, it has no limit
_PHASE_PER_PANEL = 4.0  # of a wave, in radians: the rule integrates that to 1e-13
_ROUND_OFF = 1e-12  # of an integral
_FADING = 300, 25, 450  # radians: where a wave is faded out, over how many, and where nothing is left
_BAND = 8.0  # the ratio of the wavenumbers that share a rule
_THINNED = 40, 24.0  # so many Chebyshev points interpolate so many radians of a wave to round-off
_BULK = 0.999  # of ∫|K|, which lies within a kernel's extent
_PRODUCTS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class KernelFormula:
    name: str
    expression: sympy.Expr  # of `DISTANCE` and numbers
    reach: sympy.Expr | None
    normalized: bool

    @cached_property
    def parameters(self) -> set[sympy.Symbol]:
        return (self.expression.free_symbols - {DISTANCE}) | (
            set() if self.reach is None else self.reach.free_symbols
        )

    def at(self, numbers: Mapping[sympy.Symbol, float]) -> "RadialKernel":
        """Return the kernel for these values. The same values give the same object."""
        return _radial(self, tuple((s, float(numbers[s])) for s in sorted(self.parameters, key=str)))


class RadialKernel:
    """K(r). It is zero or negligible beyond ``reach``, which may be infinite."""

    def __init__(self, formula: KernelFormula, numbers: tuple[tuple[sympy.Symbol, float], ...]) -> None:
        self.name, self.normalized, self._expression = formula.name, formula.normalized, formula.expression
        self._numbers = dict(numbers)
        self.gain, self.extent, self._faded = (
            cache(self._gain),
            cache(self._extent),
            cache(self._faded_shells),
        )
        self._limit = math.inf if formula.reach is None else float(compute(formula.reach, self._numbers))
        if not self._limit > 0:
            raise FemtaxisError(
                f"The reach of the kernel {self.name} is {self._limit:g}. It must be positive."
            )

    def __call__(self, distances: NDArray) -> NDArray:
        return self._computed(self._expression, distances)

    @cached_property
    def reach(self) -> float:
        probes = np.union1d(_PROBES[self._limit > _PROBES], np.sqrt(self._breaks[1:] * self._breaks[:-1]))
        # On the line and in space, whichever has the longer tail. Far out, ∞/∞ stands for 0.
        sizes = np.abs(np.nan_to_num(self(probes), posinf=0, neginf=0)) * probes**3
        if not sizes.any():
            self.rule(min(self._limit, 1.0))  # which reports a kernel that is nowhere defined
            return min(self._limit, 1.0)
        after = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())[-1] + 1
        if np.isnan(self(probes[probes < 2 * probes[after - 1]])[after:]).any():
            self.rule(min(self._limit, 2 * probes[after - 1]))
        if after == len(probes):
            return self._limit
        ends = self._breaks[(self._breaks >= probes[after - 1]) & (self._breaks <= probes[after])]
        return float(ends.max() if len(ends) else probes[after])

    def rule(self, radius: float, step: float = math.inf) -> tuple[NDArray, NDArray]:
        """Return r and w with Σ w f(r) = ∫ K f dr up to ``radius``. Panels end at each ``step``."""
        breaks = np.append(self._breaks[self._breaks < radius], radius)
        beside = np.outer(breaks, 1 + np.append(-_TOWARDS_KINK, _TOWARDS_KINK)).ravel()
        even = np.arange(0, radius, step) if step < radius else np.empty(0)
        parts = [np.linspace(0, radius, _LEAST_PANELS + 1), radius * _TOWARDS_ZERO, breaks, beside, even]
        r, weights = _panels(np.concatenate(parts).clip(max=radius))
        if not np.isfinite(values := self(r)).all():
            raise FemtaxisError(
                f"The kernel {self.name} is NaN or infinite at the distance "
                f"{r[~np.isfinite(values)][-1]:.6g}. Guard it with where() or max(), or shorten its reach."
            )
        return r, weights * values

    def shells(self, dim: int, radius: float, step: float = math.inf) -> tuple[NDArray, NDArray]:
        """Return r and w with Σ w f(r) = ∫ K f over a ball in ``dim`` dimensions."""
        r, weights = self.rule(radius, step)
        weights = SPHERES[dim] * weights * r ** (dim - 1)
        if np.abs(weights[: len(_GAUSS[0])]).sum() > _DIVERGENT * np.abs(weights).sum():
            raise FemtaxisError(
                f"The kernel {self.name} has no finite integral around the distance 0 in {dim}D."
            )
        return r, weights

    def width(self, dim: int, radius: float) -> float:
        """Return the standard deviation of |K| along one axis, within a ball."""
        r, weights = self.shells(dim, min(self.reach, radius))
        size = np.abs(weights).sum()
        return math.sqrt(np.abs(weights) @ r**2 / (dim * size)) if size else math.inf

    def finite_reach(self, purpose: str) -> float:
        if self.reach > _PROBES[-1]:
            raise FemtaxisError(f"The kernel {self.name} falls off too slowly {purpose}. Give it a reach.")
        return self.reach

    def _gain(self, dim: int, longest: float = math.inf) -> float:
        """Return the convolution with 1 in the open, leaving out distances beyond the ``longest``."""
        if self.normalized:
            return 1.0
        radius = min(self.reach, longest) if longest < math.inf else self.finite_reach("for endless space")
        weights = self.shells(dim, radius)[1]
        # A kernel of unit integral, or of none, must have exactly that for a total to be seen as conserved.
        total = float(weights.sum())
        return (
            float(round(total)) if abs(total - round(total)) < _ROUND_OFF * np.abs(weights).sum() else total
        )

    def transform(self, dim: int, wavenumbers: NDArray, radius: float) -> NDArray:
        """Return K̂(k) = ∫ K(|x|) cos(k x₁) dx over a ball, by which a convolution multiplies a plane wave."""
        r, weights = self.shells(dim, radius, _PHASE_PER_PANEL / max(wavenumbers.max(initial=0), 1 / radius))
        parts = np.array_split(wavenumbers, 1 + len(r) * len(wavenumbers) // _PRODUCTS_AT_ONCE)
        return np.concatenate([_wave(dim, np.outer(k, r)) @ weights for k in parts])

    def multiplier(self, dim: int, wavenumbers: NDArray) -> NDArray:
        """Return the factor by which a convolution multiplies each plane wave, far from any wall.

        A wave is faded out after fifty wavelengths. So any k costs the same, and only the ripple that a jump
        so far away adds to K̂ is lost.
        """
        k, reach = wavenumbers.ravel(), self.finite_reach("for a dispersion relation")
        bands = np.ceil(np.log(np.maximum(k * reach / _FADING[2] * _BAND, 1)) / math.log(_BAND))
        # Each row is summed on its own. A matrix product would round it in a way that depends on the others,
        # and a search would see both signs of a growth rate at its threshold.
        is_short, out = k * self._breaks.min(initial=reach) > _FADING[2], np.empty(len(k))
        if is_short.any():
            (phases, weights), short = _short_wave(dim), k[is_short]
            out[is_short] = (self(phases / short[:, None]) * weights).sum(axis=1) / short**dim
        for band in np.unique(bands[~is_short]):
            (r, weights), chosen = self._faded(dim, band), (bands == band) & ~is_short
            phases = np.outer(k[chosen], r)
            out[chosen] = (_wave(dim, phases) * (_fading(phases) if band else 1) * weights).sum(axis=1)
        if self.normalized:
            weights = self._faded(dim, 0.0)[1]
            if abs(weights.sum()) <= _ROUND_OFF * np.abs(weights).sum():
                raise FemtaxisError(f"The kernel {self.name} cannot be normalized, as its integral is zero.")
            out /= weights.sum()
        return out.reshape(wavenumbers.shape)

    def _faded_shells(self, dim: int, band: float) -> tuple[NDArray, NDArray]:
        greatest = _FADING[2] / self.reach * _BAND ** (band - 1)
        radius = min(self.reach, _FADING[2] * _BAND / greatest)
        rule = self.shells(dim, radius, _PHASE_PER_PANEL / greatest)
        return _thinned(*rule, radius, math.ceil(radius * greatest / _THINNED[1]))

    def _extent(self, dim: int) -> float:
        """Return the distance within which nearly all of the kernel lies."""
        r, weights = self.shells(dim, self.finite_reach("for a dispersion relation"))
        sums = np.abs(weights).cumsum()
        return float(r[np.searchsorted(sums, _BULK * sums[-1])]) if sums[-1] else self.reach

    @cached_property
    def _breaks(self) -> NDArray:
        """The distances at which the formula changes its branch."""
        from scipy.optimize import brentq

        gaps = [c.gap for c in self._expression.atoms(Comparison)]
        gaps += [m.args[0] - m.args[1] for m in self._expression.atoms(Maximum, Minimum)]
        gaps += [m.args[0] for m in self._expression.atoms(Magnitude)]
        probes = _PROBES[2 * self._limit > _PROBES]
        found = []
        for gap in gaps:
            signs = np.sign(self._computed(gap, probes))
            found += probes[1:][(signs[1:] == 0) & (signs[:-1] != 0)].tolist()
            for k in np.flatnonzero(signs[:-1] * signs[1:] < 0):
                found.append(
                    brentq(lambda r, g=gap: float(self._computed(g, r)), *probes[k : k + 2], xtol=1e-300)
                )
        return np.unique([r for r in found if r < self._limit])

    def _computed(self, expression: sympy.Expr, distances: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            values = compute(expression, self._numbers | {DISTANCE: np.asarray(distances)})
        return np.broadcast_to(values, np.shape(distances)).astype(float)


def _panels(ends: NDArray) -> tuple[NDArray, NDArray]:
    ends = np.unique(ends)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (1 + _GAUSS[0])).ravel(), (halves * _GAUSS[1]).ravel()


def _thinned(r: NDArray, weights: NDArray, radius: float, count: int) -> tuple[NDArray, NDArray]:
    """Return a rule with the same sums for waves, on the Chebyshev points of ``count`` equal pieces."""
    pieces, places = np.divmod(r * (count / radius), 1)
    terms = chebyshev.chebvander(2 * places - 1, _THINNED[0] - 1) * weights[:, None]
    moments = np.add.reduceat(terms, np.searchsorted(pieces, np.arange(count)))
    moments[:, 1:] *= 2
    nodes = chebyshev.chebpts1(_THINNED[0])
    shares = moments @ chebyshev.chebvander(nodes, _THINNED[0] - 1).T / _THINNED[0]
    return (np.arange(count)[:, None] + (nodes + 1) / 2).ravel() * (radius / count), shares.ravel()


@cache
def _short_wave(dim: int) -> tuple[NDArray, NDArray]:
    """Return φ and w with K̂(k) = Σ w K(φ/k) / k^dim, for a wave that fades before K's first break."""
    even = np.arange(0, _FADING[2], _PHASE_PER_PANEL)
    phases, weights = _panels(np.append(even, _FADING[2] * _TOWARDS_ZERO))
    return phases, SPHERES[dim] * weights * phases ** (dim - 1) * _wave(dim, phases) * _fading(phases)


def _fading(phases: NDArray) -> NDArray:
    from scipy.special import erfc

    return erfc((phases - _FADING[0]) / _FADING[1]) / 2


def _wave(dim: int, phases: NDArray) -> NDArray:
    """Return the mean of cos(k x₁) over the sphere of radius r, for each k r."""
    from scipy.special import j0

    return np.cos(phases) if dim == 1 else j0(phases) if dim == 2 else np.sinc(phases / math.pi)


_radial = lru_cache(maxsize=64)(RadialKernel)
