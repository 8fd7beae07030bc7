"""The Lagrangian of a bifurcation of M y' = F(y, p, θ): a number L(θ, p) with dp/dθ = −L_θ/L_p.

With v the critical mode and w the left one, all of them and z held fixed while θ and p change,

    fold:          L = wᵀF
    Hopf point:    L = Re wᵀ(J − λM) v + zᵀF,        Jᵀz = −∇_y Re wᵀJ v
    branch point:  L = wᵀ(F_y, F_p) d + zᵀF,         Jᵀz = −∇_y wᵀ(F_y, F_p) d.

So z carries the change of the steady state itself. At a branch point J is singular. There the equation
reduced to the kernel has a saddle (Moore 1980), and d is the direction in the kernel of (F_y, F_p) that is
conjugate to v, which makes the equation for z solvable. Conserved totals are further rows of F.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.eigen.two_sided import Eigentriples, eigentriples
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled, induced_sizes

_STEP = 1e-5  # of a field, in a difference of J: about the cube root of the round-off
_MIXED_STEP = 1e-3  # of the parameter, in a difference that is differenced again
_CANDIDATES = 4  # eigenvalues that are looked at first: one more than a ball has copies
_MOST_CANDIDATES = 64  # for as many equal islands
_TRUSTED = 1e-2  # a vector that a step turns by more is no eigenvector yet
_REFINEMENTS = 3  # each gains the ratio of the factors' shift to the next eigenvalue
_NEGLIGIBLE = 1e-7  # relative: what differences leave of a zero
_FOLD = 1e-4  # of the range: a state that ends within this of another branch ends on it, and not at a fold


class Equations(Protocol):
    """What is needed of a `Discretization`."""

    width: int

    @property
    def totals(self) -> Any: ...

    def rate(self, t: float, y: NDArray) -> NDArray: ...

    def linearize(self, t: float, y: NDArray) -> Linearization: ...


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One term zᵀF(y) + ξᵀT(y) + Re Σ_k (w_kᵀ(J − λM) v_k + ζ_kᵀ T v_k) of L, with T the totals.

    It is taken at the bifurcation's parameter plus ``offset``.
    """

    y: NDArray
    z: NDArray
    xi: NDArray
    right: NDArray  # (unknowns, modes)
    left: NDArray
    zeta: NDArray  # (totals, modes)
    eigenvalue: complex = 0.0
    offset: float = 0.0

    def value(self, system: Equations, totals: NDArray, masses: NDArray) -> float:
        """``totals`` are the rows of T, and ``masses`` the values that they hold."""
        total = self.z @ system.rate(0.0, self.y) + self.xi @ (totals @ self.y - masses)
        if self.right.size:
            linear = system.linearize(0.0, self.y)
            images = linear.jacobian @ self.right - self.eigenvalue * (linear.mass @ self.right)
            total += ((self.left * images).sum() + (self.zeta * (totals @ self.right)).sum()).real
        return float(total)


def plain(y: NDArray, z: NDArray, xi: NDArray, offset: float = 0.0) -> Multipliers:
    """Return a term without modes."""
    return Multipliers(
        y, z, xi, np.empty((len(y), 0)), np.empty((len(y), 0)), np.empty((len(xi), 0)), 0, offset
    )


class CriticalModes:
    """The modes that cross at the state y of ``system``, and solves with J beside them.

    The rows ``pins`` keep a pattern from sliding round a periodic domain.
    """

    def __init__(self, system: Equations, y: NDArray, eigenvalue: complex, pins: NDArray) -> None:
        self.system, self.y, self.is_hopf = system, y, bool(eigenvalue.imag)
        self.linear, self.totals = system.linearize(0.0, y), system.totals.toarray()
        self._border = np.vstack([self.totals, pins])
        induced = induced_sizes(self.linear.sparse_part, y, system.width)
        sizes = filled(np.maximum(field_maxima(y, system.width), _MIXED_STEP * induced))
        self.units, self._point = np.tile(sizes, len(y) // system.width), eigenvalue
        self._found = self._search(_CANDIDATES, 1)
        self._choose(np.array([0]))

    def include(self, distance: float) -> None:
        """Take all modes whose eigenvalues are within a distance of the first."""

        def near(found: Eigentriples) -> NDArray:
            return np.flatnonzero(
                (abs(found.values - found.values[0]) <= distance) & (found.errors < _TRUSTED)
            )

        count = _CANDIDATES
        while len(near(self._found)) == count < _MOST_CANDIDATES:
            count *= 4
            self._found = self._search(count, 1)
        if (self._found.errors[chosen := near(self._found)] > _NEGLIGIBLE).any():
            self._found = self._search(count, len(chosen))
        if len(chosen := near(self._found)) > 1:
            self._choose(chosen)

    def match(self, modes: NDArray) -> None:
        """Take the modes that are most like some known ones. A pattern's rotation may be nearer to 0."""
        count, basis = modes.shape[1], np.linalg.qr(modes / self.units[:, None])[0]

        def likest() -> NDArray:
            vectors = self._found.right / self.units[:, None]
            shares = np.linalg.norm(basis.conj().T @ vectors, axis=0) / np.linalg.norm(vectors, axis=0)
            return np.argsort(-shares)[:count]

        if count >= _CANDIDATES or (self._found.errors[likest()] > _NEGLIGIBLE).any():
            self._found = self._search(count + _CANDIDATES, max(count, likest().max() + 1))
        self._choose(likest())

    def gradient(self, left: NDArray, direction: NDArray) -> NDArray:
        """Return ∇_y leftᵀ J direction, for a real direction. That is the slope of Jᵀ left along it."""
        if not (size := np.abs(direction / self.units).max()):
            return np.zeros(len(self.y))
        # On one side only, since a density that is zero may have no equations below.
        step = _STEP / size * (1 if direction[self.y == 0].sum() >= 0 else -1)
        near, far = (self.system.linearize(0.0, self.y + k * step * direction).jacobian for k in (1, 2))
        return (4 * (near.T @ left) - far.T @ left - 3 * (self.linear.jacobian.T @ left)) / (2 * step)

    def solve(self, right: NDArray, below: NDArray, transposed: bool = False) -> tuple[NDArray, NDArray]:
        """Solve with J bordered by the totals. At a steady crossing, leave out the critical modes."""
        count, whole = len(below), np.pad(below, (0, len(self._border) - len(below)))
        if self.is_hopf:
            solver = self.linear.bordered(self._border.T, self._border, units=self.units)
            x, extra = (solver.solve_transposed if transposed else solver.solve)(right, whole)
            return x, extra[:count]
        found, mass = self._found, self.linear.mass.T if transposed else self.linear.mass
        modes = (self.left, self.zeta), (self.right, 0 * self.zeta)
        (own, own_below), (other, other_below) = modes if transposed else modes[::-1]
        solve = found.solver.solve_transposed if transposed else found.solver.solve
        right, x = right - (mass @ own @ (other.T @ right + other_below.T @ below)).real, np.zeros(len(right))
        for _ in range(_REFINEMENTS):
            x, extra = solve(right - found.shift * (mass @ x), whole)
            shares = other.T @ (mass @ x)
            x, extra = x - (own @ shares).real, extra[:count] - (own_below @ shares).real
        return x, extra

    def growth(self, with_state: bool = True) -> Multipliers:
        """Return L for the mean growth rate of the modes."""
        count = self.right.shape[1]
        left, zeta, load = self.left / count, self.zeta / count, np.zeros(len(self.y))
        for v, w in zip(self.right.T, left.T, strict=True) if with_state else ():
            load += (self.gradient(w, v.real) + 1j * self.gradient(w, v.imag)).real
        zeros = np.zeros(len(self.totals))
        z, xi = self.solve(-load, zeros, transposed=True) if load.any() else (load, zeros)
        return Multipliers(self.y, z, xi, self.right, left, zeta, self.values.mean())

    def _search(self, count: int, wanted: int) -> Eigentriples:
        border = self.totals if self.is_hopf else self._border
        return eigentriples(self.linear, border, self._point, count, self.units, wanted)

    def _choose(self, chosen: NDArray) -> None:
        found = self._found
        self.values, right, left = found.values[chosen], found.right[:, chosen], found.left[:, chosen]
        self.error = float(found.errors[chosen].max())
        largest = (right / self.units[:, None])[
            np.abs(right.T / self.units).argmax(axis=1), range(len(chosen))
        ]
        right, left = right / largest, left * largest
        # One more step gives the multipliers of the totals.
        zeros = np.zeros((len(self.totals if self.is_hopf else self._border), len(chosen)))
        zeta = found.solver.solve_transposed(self.linear.mass.T @ left, zeros)[1] if len(zeros) else zeros
        parts = right, left, zeta[: len(self.totals)] * (self.values - found.shift)
        is_real = not self.values.imag.any()
        self.right, self.left, self.zeta = (part.real if is_real else part for part in parts)


class SimpleZero:
    """A simple zero eigenvalue. The equation reduced to its mode is g(a, p) = 0, with a the amplitude.

    ``shifted(offset)`` gives the equations at another p, with their totals' rows and values.
    """

    def __init__(
        self,
        modes: CriticalModes,
        shifted: Callable[[float], tuple[Equations, NDArray, NDArray]],
        size: float,
    ) -> None:
        self._modes, self._shifted, self._size = modes, shifted, size
        self._v, self._w, self._zeta = modes.right[:, 0], modes.left[:, 0], modes.zeta[:, 0]

    def fold(self) -> list[Multipliers]:
        return [plain(self._modes.y, self._w, self._zeta)]

    def branch_point(self) -> list[Multipliers]:
        modes, term = self._modes, self._modes.growth()
        by_mode = modes.gradient(self._w, self._v)
        is_dead = field_maxima(modes.y, modes.system.width) == 0
        is_invasion = (
            np.abs(self._w * modes.units).reshape(-1, len(is_dead))[:, ~is_dead].max(initial=0)
            <= _NEGLIGIBLE * np.abs(self._w * modes.units).max()
        )
        g_aa = by_mode @ self._v
        if is_invasion or abs(g_aa) <= _NEGLIGIBLE * np.abs(by_mode) @ np.abs(self._v):
            return [term]  # the branch keeps clear of the mode, so d = v
        _, along, by_parameter = self._along_parameter()
        g_ap = by_parameter @ self._v
        z, xi = modes.solve(g_aa * by_parameter - g_ap * by_mode, 0 * self._zeta, transposed=True)
        step = _MIXED_STEP * min(self._size, 1 / (np.abs(along / modes.units).max() or 1e-300))
        sides = [
            plain(modes.y + s * along, -g_aa / (2 * s) * self._w, -g_aa / (2 * s) * self._zeta, s)
            for s in (step, -step)
        ]
        return [replace(term, z=z, xi=xi, left=g_ap * term.left, zeta=g_ap * term.zeta), *sides]

    def step_to_fold(self, span: float) -> NDArray | None:
        """For a state just short of its end, return the step to the fold, or None if it meets a branch."""
        modes = self._modes
        g_p, _, by_parameter = self._along_parameter()
        g_aa, g_ap = modes.gradient(self._w, self._v) @ self._v, by_parameter @ self._v
        return None if abs(g_p * g_aa) < _FOLD * span * g_ap**2 else -modes.values[0].real / g_aa * self._v

    def _along_parameter(self) -> tuple[float, NDArray, NDArray]:
        """Return g_p, the change u of the state beside the mode, and ∇_y wᵀ(J u + F_p)."""
        modes, step = self._modes, _STEP * self._size
        sides = [
            (
                system.rate(0.0, modes.y),
                rows @ modes.y - masses,
                system.linearize(0.0, modes.y).jacobian.T @ self._w + rows.T @ self._zeta,
            )
            for system, rows, masses in map(self._shifted, (step, -step))
        ]
        rate, totals, slopes = ((above - below) / (2 * step) for above, below in zip(*sides, strict=True))
        along = modes.solve(-rate, -totals)[0]
        return float(self._w @ rate + self._zeta @ totals), along, slopes + modes.gradient(self._w, along)
