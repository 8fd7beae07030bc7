"""The dispersion relation of a constant state: the mode μ grows with the eigenvalues of J − μ D."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg
from scipy.optimize import brentq, minimize_scalar

from femtaxis.support.arrays import without_elliptic
from femtaxis.support.errors import FemtaxisError

_ROUND_OFF = 1e-13  # of a real part, relative to the largest eigenvalue
_CLEAR = 4  # times the round-off: a smaller step of the curve may have either sign
_MARGIN = 6  # this many decades beyond the model's own scales of μ, the curve has reached its limits
_TAIL = 4  # the outermost decades, in which the curve is a power law and one point to each is enough
_PER_DECADE = 8  # points elsewhere; the changes of sign are solved for, so these only have to show the peaks
_PEAK_TOLERANCE, _EDGE_TOLERANCE = 1e-9, 1e-14  # of μ; round-off hides a maximum sooner than a zero
_NEGLIGIBLE = 1e-12  # of the largest rate or diffusivity: less is the round-off of a zero
_FINITE = 1e-9, 1e11  # times the typical μ: a root outside is the round-off of zero or infinity
_BESIDE = 1e-4  # the relative distance at which the curve is sampled on both sides of a root
NO_SHORTEST_WAVE = (
    "Arbitrarily short waves grow, because a field that feeds its own growth does not diffuse. "
    "The pattern will depend on the mesh. Give that field some diffusion."
)


class Peak(NamedTuple):
    """A local maximum of the growth rate. It is at 0 or infinity if the curve only tends to it."""

    mu: float
    height: float


@dataclass(frozen=True, eq=False)
class DispersionRelation:
    reaction: NDArray  # J
    diffusion: NDArray  # D
    elliptic: NDArray  # whether each component follows the others at once
    vector: NDArray  # whether each is a velocity, which the walls keep out of the uniform mode
    totals: NDArray  # (totals, components) the weights of what is conserved
    drift: NDArray | None = field(default=None, kw_only=True)  # A, which adds i √μ A
    direction: NDArray | None = field(default=None, kw_only=True)  # of the waves, if it matters
    short_wave_warning: ClassVar[str] = NO_SHORTEST_WAVE

    def eigenvalues(self, mu: ArrayLike) -> NDArray:
        """Return (..., evolving components), by falling real part, for μ > 0."""
        matrices = self.reaction - np.multiply.outer(mu, self.diffusion)
        if self.drift is not None:
            matrices = matrices + 1j * np.multiply.outer(np.sqrt(mu), self.drift)
        return _ordered(np.linalg.eigvals(without_elliptic(matrices, self.elliptic)))

    @cached_property
    def uniform_eigenvalues(self) -> NDArray:
        """Those of the mode μ = 0, without the zeros of the conserved totals."""
        moving, slaved = ~self.elliptic & ~self.vector, self.elliptic & ~self.vector
        own, driving = self.reaction[np.ix_(slaved, slaved)], self.reaction[np.ix_(slaved, moving)]
        response = np.linalg.pinv(own) @ driving
        matrix = self.reaction[np.ix_(moving, moving)] - self.reaction[np.ix_(moving, slaved)] @ response
        # An elliptic field without decay absorbs no uniform source, which constrains the others.
        constraints = np.vstack([self.totals[:, moving], linalg.null_space(own.T).T @ driving])
        if len(constraints):
            free = linalg.null_space(constraints)
            matrix = free.T @ matrix @ free
        return _ordered(np.linalg.eigvals(matrix))

    def listed(self, mu: ArrayLike | None) -> NDArray:
        """Return the eigenvalues that users are shown. None stands for the uniform mode."""
        return self.uniform_eigenvalues if mu is None else self.eigenvalues(mu)

    @property
    def jumps_at_zero(self) -> bool:
        """Whether the uniform mode feels a term that no wave does, however long."""
        return False

    @property
    def has_uniform_limit(self) -> bool:
        """Whether the uniform mode is the limit μ → 0: unless something is conserved or held at the wall."""
        return bool(len(self.uniform_eigenvalues) == np.count_nonzero(~self.elliptic))

    def dilated(self, factor: float) -> "DispersionRelation":
        """Return the relation on a dilated domain, in terms of the μ of the original."""
        return replace(self, diffusion=self.diffusion / factor**2)

    def net_growth(self, mu: ArrayLike) -> NDArray:
        """Return the growth rate less its round-off, so that it is positive only for true growth."""
        return net_growths(self.eigenvalues(mu))[..., 0]

    @property
    def is_ill_posed(self) -> bool:
        """Whether ever shorter waves grow ever faster: the curve still steepens at its far end."""
        values = self.eigenvalues(self._grid[-1] * np.array([1e-4, 1e-2, 1]))
        first, middle, last = net_growths(values)[:, 0]
        return bool(last > 0 and last - middle > 3 * max(middle - first, round_off(values[-1])))

    @cached_property
    def peaks(self) -> list[Peak]:
        """The local maxima over μ > 0, the highest first."""
        mu, net_growth, noise = self._curve
        steps = np.diff(net_growth)
        clear = np.flatnonzero(np.abs(steps) > _CLEAR * noise[1:])
        places, rising = [-1, *clear, len(steps)], [True, *(steps[clear] > 0), False]
        peaks = []
        for (before, after), slopes in zip(pairwise(places), pairwise(rising), strict=True):
            if slopes != (True, False):
                continue
            if before < 0 or after == len(steps):
                peaks.append(Peak(0.0, net_growth[0]) if before < 0 else Peak(math.inf, net_growth[-1]))
                continue
            best = minimize_scalar(
                lambda factor, base=mu[before]: -self.net_growth(base * math.exp(factor)),
                bounds=(0, math.log(mu[after + 1] / mu[before])),
                options={"xatol": _PEAK_TOLERANCE},
            )
            found = Peak(mu[before] * math.exp(best.x), -float(best.fun))
            peaks.append(max(found, Peak(mu[after], net_growth[after]), key=lambda peak: peak.height))
        return sorted(peaks, key=lambda peak: -peak.height)

    @cached_property
    def bands(self) -> list[tuple[float, float]]:
        """The intervals of μ that grow."""
        summits = [peak.mu for peak in self.peaks if 0 < peak.mu < math.inf]
        mu = np.unique(np.append(self._curve[0], summits))
        growing = self.net_growth(mu) > 0
        edges = [
            brentq(self.net_growth, mu[k], mu[k + 1], xtol=_EDGE_TOLERANCE * mu[k])
            for k in np.flatnonzero(np.diff(growing))
        ]
        edges = [0.0] * bool(growing[0]) + edges + [math.inf] * bool(growing[-1])
        return list(zip(edges[::2], edges[1::2], strict=True))

    def finite(self, mu: float) -> float:
        """Return μ, or in place of 0 and infinity a value at which the curve has reached its limit."""
        return mu if 0 < mu < math.inf else float(self._curve[0][0 if mu == 0 else -1])

    @cached_property
    def typical_mu(self) -> NDArray:
        """The values of μ at which diffusion balances reaction."""
        matrices = self.reaction, self.diffusion
        rates, spreads = (np.abs(np.append(np.linalg.eigvals(m), m.diagonal())) for m in matrices)
        rates, spreads = (sizes[sizes > _NEGLIGIBLE * sizes.max()] for sizes in (rates, spreads))
        return np.divide.outer(rates, spreads).ravel() if len(rates) and len(spreads) else np.ones(1)

    @cached_property
    def _grid(self) -> NDArray:
        """Values of μ over all the scales that matter, with one between any two changes of stability."""
        changes = self._possible_changes()
        if self.drift is not None:
            changes = np.sort(np.append(changes, self._possible_changes_with_drift(self.drift)))
        scales = np.log10(np.append(self.typical_mu, changes))
        low, high = scales.min() - _MARGIN, scales.max() + _MARGIN
        middle = np.logspace(low + _TAIL, high - _TAIL, int(_PER_DECADE * (high - low - 2 * _TAIL)))
        tails = 10.0 ** np.append(low + np.arange(_TAIL), high - np.arange(_TAIL))
        return np.unique(np.concatenate([middle, tails, _between(changes)]))

    @cached_property
    def _curve(self) -> tuple[NDArray, NDArray, NDArray]:
        """μ, the net growth and its round-off. A level tail is cut before round-off bends it down."""
        values = self.eigenvalues(self._grid)
        net_growth, noise = net_growths(values)[:, 0], round_off(values)
        level = np.flatnonzero(np.append(True, np.abs(np.diff(net_growth)) > _CLEAR * noise[1:]))[-1]
        end = level + net_growth[level:].argmax() + 1
        return self._grid[:end], net_growth[:end], noise[:end]

    def _possible_changes(self) -> NDArray:
        """Return the μ at which λ_i + λ_j = 0, as at every steady or Hopf crossing, or at which λ has a pole.

        The sums are the eigenvalues of the Lyapunov operator X ↦ L X E + E X Lᵀ, where E marks the
        components that evolve. It is linear in μ, so one small eigenvalue problem finds the narrowest band.
        """
        unit = float(np.exp(np.log(self.typical_mu).mean()))
        matrices = np.array([self.reaction, unit * self.diffusion])
        scales = linalg.matrix_balance(np.abs(matrices).sum(axis=0), permute=False, separate=True)[1][0]
        matrices *= scales / scales[:, None]
        rows, columns = np.triu_indices(len(scales))
        rows, columns = (index[~(self.elliptic[rows] & self.elliptic[columns])] for index in (rows, columns))
        evolving = np.diag(1.0 * ~self.elliptic)
        full = np.einsum("mik,jl->mijkl", matrices, evolving) + np.einsum("ik,mjl->mijkl", evolving, matrices)
        lyapunov = (full + full.swapaxes(3, 4))[:, rows, columns][:, :, rows, columns]
        pencils = [lyapunov, matrices[:, self.elliptic][:, :, self.elliptic]]
        with np.errstate(all="ignore"):
            roots = np.concatenate([linalg.eigvals(*pencil) for pencil in pencils if pencil.size])
        roots = roots.real[np.isfinite(roots)]
        return unit * np.sort(roots[(roots > _FINITE[0]) & (roots < _FINITE[1])])

    def _possible_changes_with_drift(self, drift: NDArray) -> NDArray:
        """Return the μ at which λ_i + conj(λ_j) = 0. The Lyapunov operator is now quadratic in k = √μ."""
        unit, evolving = float(np.exp(np.log(self.typical_mu).mean())), np.diag(1.0 * ~self.elliptic)
        kept = ~np.outer(self.elliptic, self.elliptic).ravel()
        constant, linear, square = (
            (np.kron(part, evolving) + np.kron(evolving, part.conj()))[kept][:, kept]
            for part in (self.reaction, 1j * math.sqrt(unit) * drift, -unit * self.diffusion)
        )
        one = np.abs(constant).max() * np.eye(len(constant))
        with np.errstate(all="ignore"):
            roots = linalg.eigvals(
                np.block([[0 * one, one], [-constant, -linear]]), linalg.block_diag(one, square)
            )
        squares = roots.real[np.isfinite(roots)] ** 2
        return unit * squares[(squares > _FINITE[0]) & (squares < _FINITE[1])]


def round_off(eigenvalues: NDArray) -> NDArray:
    return _ROUND_OFF * np.abs(eigenvalues).max(axis=-1, initial=0, where=np.isfinite(eigenvalues))


def net_growths(eigenvalues: NDArray) -> NDArray:
    return eigenvalues.real - round_off(eigenvalues)[..., None]


def ill_posed(where: str) -> FemtaxisError:
    return FemtaxisError(
        f"The model is ill-posed {where}: it diffuses backward, so ever shorter waves grow ever faster and "
        "no mesh gives a meaningful answer. Check the signs of the diffusion and cross-diffusion terms; the "
        "eigenvalues of the diffusion matrix need positive real parts."
    )


def _ordered(eigenvalues: NDArray) -> NDArray:
    return np.sort(eigenvalues.astype(complex))[..., ::-1]


def _between(points: NDArray) -> NDArray:
    return np.concatenate([np.sqrt(points[1:] * points[:-1]), points * (1 - _BESIDE), points * (1 + _BESIDE)])
