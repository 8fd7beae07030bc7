"""The amplitude equation z' = a (p − p₀) z + b z² + c z³ at a branch point, or with c z |z|² at a Hopf point.

With the critical modes Φ, the second and third derivatives B and C of F, and the projection P onto Φ,

    steady:  b = P B(q, q)/2,  c = P [B(q, h) + C(q, q, q)/6],  J h = −B(q, q)/2
    Hopf:    c = P [B(q, h₀) + B(q̄, h₂) + C(q, q, q̄)/2],  J h₀ = −B(q, q̄),  (J − 2iωM) h₂ = −B(q, q)/2

for q = Φ z (Kuznetsov 2004). At a multiple point, a branch sets out along each z that these terms keep.
"""

import math
from dataclasses import dataclass
from itertools import combinations, product
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator

from femtaxis.discretize.translations import Slides
from femtaxis.solvers.linear.bordered import Bordered
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.support.errors import FemtaxisError

from .family import BranchFamily, above_round_off
from .records import Event

Operator: TypeAlias = sparse.csr_array | LinearOperator

ONSET = 0.01  # the amplitude at which a new branch is entered: small, yet clear of a mesh's asymmetry
_STEP = 2e-3  # of the differences of J: long enough that a second difference keeps ten digits
_SYMMETRIC = 3e-3  # a smaller |b/c| is the asymmetry of the mesh
_MOST_MODES = 8  # as on a square torus. The cubic tensor grows with the fourth power of their number
_VERTEX = 1e-3  # a branch whose tangent has a smaller share of the parameter turns there
_ABSENT = 1e-2  # a field that inverse iteration amplifies this much less than a mode is no part of it
_LOG_RANGE, _BISECTIONS = 100.0, 12  # an amplitude is sought within 2^±100, to a few per cent
_STARTS_PER_MODE, _MOST_EVALUATIONS = 10, 200  # in the search for patterns, after the symmetric starts
_SOLVED = 1e-3  # a relative defect of the amplitude equation that is within the error of the mesh
_SAME_DIRECTION, _SAME_TERMS = 0.99, 0.03  # the cosine and the relative gap that the mesh leaves to copies


@dataclass(frozen=True)
class Pattern:
    """One kind of branch that leaves a bifurcation, with z' = slope·(p − p₀) z + quadratic·z² + cubic·z³.

    The amplitude z is a root mean square relative to the sizes of the fields. At a Hopf point ``slope`` and
    ``cubic`` are complex, and the last term is cubic·z|z|².
    """

    slope: complex
    quadratic: float
    cubic: complex

    @property
    def supercritical(self) -> bool | None:
        """Whether the pattern saturates on the side where its mode grows. None if it lies on both sides."""
        return None if self.quadratic else bool(self.cubic.real < 0)


def offset_at(pattern: Pattern, amplitude: float) -> float:
    """Return p − p₀ where the pattern has this amplitude."""
    return -(pattern.quadratic * amplitude + pattern.cubic.real * amplitude**2) / pattern.slope.real


class NormalForm:
    """``sizes`` are those of the fields on the new branches, and the ``modes`` are orthonormal in them."""

    def __init__(self, family: BranchFamily, event: Event, sizes: NDArray | None = None) -> None:
        self._family, self._event = family, event
        self._value, self._y = event.point.value, event.point.x[1:]
        self._linear = family.linearize(self._y, self._value)
        self._totals = family.totals_at(self._value)
        self._slides = Slides(family.system(self._value), self._y)
        own = family.own_sizes(self._y, self._value) if sizes is None else sizes
        own = np.where(own > 0, np.maximum(own, event.least_sizes), 0)  # a field may be passing through zero
        modes = event.modes if own.all() else self._purified(event.modes, own)
        self.sizes = own if own.all() else family.floored(self._sizes(modes, own), self._y, self._value)
        self._weights = family.weights(self.sizes)
        scales = np.sqrt(self._weights)[:, None]
        self.modes = np.linalg.qr(scales * modes)[0] / scales
        self._critical = self._bordered(1j * event.frequency or 0.0, self.modes)

    @property
    def is_vertex(self) -> bool:
        """Whether the old branch turns here, as the side of a pitchfork does."""
        tangent = self._event.point.tangent
        return abs(tangent[0]) / self._family.span < _VERTEX * math.sqrt(self._weights @ tangent[1:] ** 2)

    def through_vertex(self) -> NDArray:
        """Return the tangent of the branch that the old one meets at its vertex."""
        below = np.append(np.zeros(self.modes.shape[1]), -self._family.totals_slope(self._y, self._value))
        below = np.pad(below, (0, len(self._slides)))
        return np.append(1.0, self._critical.solve(-self._linear.parameter_derivative, below)[0])

    def pattern(self, number: int) -> tuple[Pattern, list[NDArray]] | None:
        """Return one of the `patterns`, or None if there are none."""
        patterns = self.patterns()
        if not isinstance(number, Integral) or not 0 <= number < max(1, len(patterns)):
            raise FemtaxisError(
                f"pattern must be from 0 to {max(1, len(patterns)) - 1} here, not {number!r:.60}."
            )
        return patterns[number] if patterns else None

    def patterns(self) -> list[tuple[Pattern, list[NDArray]]]:
        """Return each kind of branch with its symmetric copies' modes, the largest in amplitude first."""
        count = self.modes.shape[1]
        if self.is_vertex or count > _MOST_MODES:
            return []
        slope, (quadratic, cubic) = self._slope(), self._nonlinear_terms()
        if not all(np.isfinite(terms).all() for terms in (slope, quadratic, cubic)) or not slope.real.any():
            return []
        negligible = _SYMMETRIC * np.abs(cubic).max()
        quadratic *= np.abs(quadratic).max() > negligible
        copies: dict[Pattern, list[NDArray]] = {}
        for z in self._directions(slope, quadratic, cubic):
            a, b, c = (np.vdot(z, term) for term in (slope @ z, quadratic @ z @ z, cubic @ z.conj() @ z @ z))
            a, c = (complex(a), complex(c)) if self._event.frequency else (float(a.real), float(c.real))
            b = float(b.real) if abs(b) > negligible else 0.0
            mode = self.modes @ z
            # One sign for all copies, and the same on every machine.
            sign = np.sign(b) or np.sign(_leading(self._family.base.unpack(mode.real)))
            new = Pattern(a, abs(b), c)
            twin = next((known for known in copies if _is_alike(known, new)), new)
            copies.setdefault(twin, []).append(mode * sign)
        return sorted(copies.items(), key=lambda pair: abs(offset_at(pair[0], ONSET)))

    def cubics(self) -> list[complex]:
        """Return the c of each kind of wave at a Hopf point whose modes all cross together."""
        if (count := self.modes.shape[1]) > _MOST_MODES:
            return []
        quadratic, cubic = self._nonlinear_terms()
        if not np.isfinite(cubic).all():
            return []
        directions = self._directions(np.eye(count), quadratic, cubic)
        return [complex(np.vdot(z, cubic @ z.conj() @ z @ z)) for z in directions]

    def _purified(self, modes: NDArray, own: NDArray) -> NDArray:
        """Clear the fields that are not in a mode. Inverse iteration shrinks them, or they are round-off."""
        family, none = self._family, np.zeros(len(self._family.totals))
        units, shift = (
            family.per_unknown(family.floored(own, self._y, self._value)),
            1j * self._event.frequency,
        )
        matrix = self._linear.bordered(self._totals.T, self._totals, shift=shift, units=units)
        purified = modes.copy()
        for mode in purified.T:
            image = matrix.solve(self._linear.mass @ mode, none)[0]
            gains = field_maxima(image, family.width) / (field_maxima(mode, family.width) + 1e-300)
            is_present = gains > _ABSENT * np.linalg.norm(image) / np.linalg.norm(mode)
            is_present &= above_round_off(mode, self._linear.sparse_part, family.width) > 0
            mode *= np.tile(is_present, len(mode) // family.width)
        return purified

    def _sizes(self, modes: NDArray, own: NDArray) -> NDArray:
        """A field that is zero at the bifurcation takes its size from the mode, when that is of order one."""
        family = self._family
        shape = field_maxima(np.abs(modes).max(axis=1), family.width)
        # Grow the mode until it changes the Jacobian as much as the whole range of the parameter does.
        mode = modes[:, 0].real
        units = family.per_unknown(shape) * np.repeat(family.base.mass.scalar.diagonal(), family.width)
        linear = self._in_parameter() @ mode
        target = np.linalg.norm(linear * min(family.span, family.magnitude(self._value)) / units)
        most = min((own / np.maximum(shape, 1e-300))[own > 0], default=math.inf)
        low, high = -_LOG_RANGE, _LOG_RANGE
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            change = (self._jacobian_at(2**middle * mode) - self._linear.jacobian) @ mode
            low, high = (middle, high) if np.linalg.norm(change / units) <= target else (low, middle)
        amplitude = min(most, 2**low if abs(low) < _LOG_RANGE - 1 else math.inf)
        return np.where(own > 0, own, shape * (amplitude if math.isfinite(amplitude) else 1 / shape.max()))

    def _bordered(self, shift: complex, modes: NDArray) -> Bordered:
        family = self._family
        columns = np.hstack([self._linear.mass @ modes, self._totals.T])
        rows = np.vstack([modes.conj().T * self._weights, self._totals])
        if not shift:  # the pattern is held in its place
            columns, rows = np.hstack([columns, self._slides.columns]), np.vstack([rows, self._slides.rows])
        return self._linear.bordered(columns, rows, shift=shift, units=family.per_unknown(self.sizes))

    def _split(self, right: NDArray) -> tuple[NDArray, NDArray]:
        """Return h and z with (J − iωM) h + M Φ z = right, so that z = P right."""
        count, held = self.modes.shape[1], 0 if self._event.frequency else len(self._slides)
        rest, border = self._critical.solve(right, np.zeros(count + len(self._family.totals) + held))
        return rest, border[:count]

    def _slope(self) -> NDArray:
        """Return the change of the critical eigenvalues with p along the old branch, as a matrix."""
        tangent = self._event.point.tangent
        change = self._in_parameter() + self._first(tangent[1:] / tangent[0])
        inertia = (1j * self._event.frequency or 0.0) * self._family.mass_slope(self.modes, self._value)
        return np.column_stack(
            [self._split(change @ mode - inertia[:, k])[1] for k, mode in enumerate(self.modes.T)]
        )

    def _nonlinear_terms(self) -> tuple[NDArray, NDArray]:
        """Return the tensors b[:, i, j] of z_i z_j and c[:, i, j, k] of z_i z_j z̄_k."""
        modes, count, frequency = self.modes.T, self.modes.shape[1], self._event.frequency
        first = [self._first(mode) for mode in modes]
        quadratic, cubic = (np.zeros((count,) * rank, modes.dtype) for rank in (3, 4))
        if frequency:
            mean, double = (self._bordered(shift, self.modes[:, :0]) for shift in (0.0, 2j * frequency))
            totals = np.zeros(len(self._family.totals))
        for i, j in product(range(count), repeat=2):
            second = self._second(modes[i], modes[j])
            if frequency:
                overtone = double.solve(first[i] @ modes[j] / -2, totals)[0]
            else:
                response, projected = self._split(first[i] @ modes[j] / -2)
                quadratic[:, i, j] = -projected
            for k, mode in enumerate(modes):
                if frequency:
                    drift = mean.solve(first[j] @ -mode.conj(), np.pad(totals, (0, len(self._slides))))[0]
                    terms = first[i] @ drift + (first[k] @ overtone.conj()).conj() + second @ mode.conj() / 2
                else:
                    terms = first[k] @ response + second @ mode / 6
                cubic[:, i, j, k] = self._split(terms)[1]
        return quadratic, cubic

    def _first(self, direction: NDArray) -> Operator:
        """Return B(direction, ·)."""
        if np.iscomplexobj(direction):
            return self._first(direction.real) + 1j * self._first(direction.imag)
        step, ahead, behind = self._either_side(direction)
        return (ahead - behind) / (2 * step)

    def _second(self, first: NDArray, second: NDArray) -> Operator:
        """Return C(first, second, ·), from second differences along their sum and their difference."""
        if np.iscomplexobj(first):
            return self._second(second, first.real) + 1j * self._second(second, first.imag)
        if np.iscomplexobj(second):
            return self._second(second, first)
        along, across = (
            (ahead + behind - 2 * self._linear.jacobian) / step**2
            for step, ahead, behind in map(self._either_side, (first + second, first - second))
        )
        return (along - across) / 4

    def _in_parameter(self) -> Operator:
        """Return ∂J/∂p."""
        below, above = self._family.neighbours(self._value)
        behind, ahead = (self._family.linearize(self._y, value).jacobian for value in (below, above))
        return (ahead - behind) / (above - below)

    def _jacobian_at(self, change: NDArray) -> Operator:
        return self._family.linearize(self._y + change, self._value).jacobian

    def _either_side(self, direction: NDArray) -> tuple[float, Operator, Operator]:
        step = _STEP / max(np.abs(direction / self._family.per_unknown(self.sizes)).max(), 1e-30)
        ahead, behind = (self._jacobian_at(s * direction) for s in (step, -step))
        return step, ahead, behind

    def _directions(self, slope: NDArray, quadratic: NDArray, cubic: NDArray) -> list[NDArray]:
        """Return the unit z with (δ·slope + iν) z + b(z, z) + ONSET·c(z, z, z̄) = 0 for some real δ and ν."""
        count, oscillates = len(slope), bool(self._event.frequency)
        if count == 1:
            return [np.ones(1)]
        scale = np.abs(quadratic).max() + ONSET * np.abs(cubic).max() + 1e-300

        def unit(parts: NDArray) -> NDArray:
            z = parts[:count] + 1j * parts[count:] if oscillates else parts
            return z / np.linalg.norm(z)

        def defect(parts: NDArray) -> NDArray:
            z = unit(parts)
            terms = (quadratic @ z @ z + ONSET * cubic @ z.conj() @ z @ z) / scale
            columns = np.column_stack([slope @ z / np.abs(slope).max(), 1j * z, terms])
            columns = np.vstack([columns.real, columns.imag])
            return columns[:, 2] - columns[:, :2] @ np.linalg.lstsq(columns[:, :2], columns[:, 2])[0]

        # A mode that peaks on a node is the likeliest to share a mirror line with the mesh.
        peak = self.modes[
            np.linalg.norm(self.modes / self._family.per_unknown(self.sizes)[:, None], axis=1).argmax()
        ]
        axes, random = (
            np.eye(count),
            np.random.default_rng(0).standard_normal((2, _STARTS_PER_MODE * count, count)),
        )
        phases = (1, -1, 1j, -1j) if oscillates else (1, -1)
        starts = [peak.conj(), *axes, *(a + phase * b for a, b in combinations(axes, 2) for phase in phases)]
        found: list[NDArray] = []
        for start in [*starts, *(random[0] + 1j * random[1])]:
            parts = np.append(start.real, start.imag) if oscillates else start.real
            parts = parts / np.linalg.norm(parts)
            # On a disk every rotation is a solution, and only the mesh's error would move the start.
            if np.linalg.norm(defect(parts)) > _SOLVED:
                parts = least_squares(defect, parts, method="lm", max_nfev=_MOST_EVALUATIONS).x
            z = unit(parts)
            if np.linalg.norm(defect(parts)) <= _SOLVED and all(
                abs(np.vdot(z, known)) < _SAME_DIRECTION for known in found
            ):
                found.append(z)
        return found


def _leading(values: NDArray) -> float:
    """Return the first value of the first field that is among its largest."""
    column = next((column for column in values.T if np.abs(column).max() > 0), np.ones(1))
    return float(column[np.argmax(np.abs(column) > 0.9 * np.abs(column).max())])


def _is_alike(first: Pattern, second: Pattern) -> bool:
    pairs = (first.slope, second.slope), (first.quadratic, second.quadratic), (first.cubic, second.cubic)
    return all(abs(a - b) <= _SAME_TERMS * max(abs(a), abs(b)) for a, b in pairs)
