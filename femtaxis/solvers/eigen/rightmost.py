"""The rightmost eigenvalues of J x = λ M x, which decide the stability of M y' = J y.

One shift finds the eigenvalues near it and misses a pair far up the imaginary axis. So the search goes on,
shift by shift, until some `ArnoldiPolynomial` rules out an eigenvalue at each point right of the answer.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

from ..linear.linearization import Linearization
from .abscissa import credible_values, next_shift
from .arnoldi import EDGE, Arnoldi, ArnoldiPolynomial, uncleared
from .shift_invert import EXACT, ROUGH, ReducedPencil, ShiftInvert

_DENSE_SIZE = 250  # up to which LAPACK is faster than a search
_LARGEST_DENSE_SIZE = 3000  # up to which LAPACK takes over from a search that fails; it needs a minute
_MOST_RUNS, _MOST_LOCKED = 60, 600  # a search that needs more has met a continuum of eigenvalues
_FEW_RUNS, _SMALL_SIZE = 12, 1200  # after so many runs on so few unknowns, LAPACK is the cheaper way
ODDS = 1e4  # against missing an eigenvalue that lies at the very edge of the region that a run clears
# Steps of the first run, and more in each later one, since what remains is harder. A complex shift gets twice
# the first number, as its factors cost more.
_STEPS, _MORE_STEPS = 80, 4
_WAVE_RUNS = 6  # so many runs are aimed by estimates, and later ones only by what has converged
_SPARE = 12  # eigenvalues left of the line that a run may lock; each speeds convergence, but slows every step
_STRIDE = 8  # steps between two looks at the Ritz values, each of which costs a dense eigenproblem
_TOLERANCE = 1e-10  # of a Ritz pair's relative residual
_FIRST_SHIFT = 1e-3 * math.e  # of the typical fast rate; e keeps it off the round numbers
_SHIFT_NOISE = 1e-13  # the round-off in λ = σ + 1/θ, relative to σ
_LEAST_OFFSET = 1e-5  # of a shift from its target, which may be an eigenvalue, relative to that
_NEW_SCALE = 10  # a point so many times beyond all real shifts gets a real shift of its own


class ClusterError(FemtaxisError):
    """The eigenvalues asked for lie too close to others to be told apart."""


@dataclass(frozen=True)
class Rightmost:
    """Eigenvalues by falling real part, with both members of a pair and every copy of a double one."""

    values: NDArray  #: (k,) complex
    vectors: NDArray  #: (unknowns, k) complex, each with the largest entry 1
    noise: float  #: a real part smaller than this is zero within round-off
    shift: float  #: a good first shift for a similar problem

    @property
    def unstable(self) -> int:
        """The number of eigenvalues with a positive real part."""
        return int(np.count_nonzero(self.values.real > self.noise))


def rightmost(
    linear: Linearization,
    *,
    totals: Any = None,
    count: int = 1,
    all_unstable: bool = True,
    previous: Rightmost | None = None,
) -> Rightmost:
    """Return at least the ``count`` rightmost eigenpairs, and with ``all_unstable`` all that have Re λ > 0.

    Parameters
    ----------
    linear
        J and M. A zero row of M is a constraint (a Dirichlet node or an elliptic field).
    totals
        Rows l for which l · y is conserved. Their zero eigenvalues are left out.
    previous
        The result for a nearby problem of the same size. It speeds the search and does not narrow it.
    """
    pencil = ReducedPencil(linear, totals)
    if pencil.size == len(pencil.fixed):
        return Rightmost(np.empty(0, complex), np.empty((linear.mass.shape[0], 0), complex), 0.0, 1.0)
    search = _Search(pencil, count, all_unstable)
    inverse = pencil.inverse(previous.shift if previous else _FIRST_SHIFT * pencil.typical)
    if pencil.size > max(_DENSE_SIZE, 8 * count):
        if search.run(inverse):
            return search.result(inverse, search.locked)
        if pencil.size > _LARGEST_DENSE_SIZE:
            raise ClusterError(
                f"The rightmost eigenvalues did not converge: too many crowd around {search.target:.4g}. "
                "That happens when a field does not diffuse, or hundreds of modes grow at nearly the same "
                "rate. Give every field some diffusion, or use a coarser mesh or a smaller domain."
            )
    return search.result(inverse, pencil.free_rows())


class _Search:
    def __init__(self, pencil: ReducedPencil, count: int, all_unstable: bool) -> None:
        self._pencil, self._count, self._all_unstable = pencil, count, all_unstable
        self._radius = pencil.radius
        self._log_limit = math.log(ODDS * math.sqrt(pencil.size))
        self._random = np.random.default_rng(0)
        self._polynomials: list[ArnoldiPolynomial] = []
        self._found = np.empty(0, complex)
        self.locked = np.empty((0, pencil.size))  # an orthonormal basis of the eigenvectors found
        self.target = 0j  # the uncleared point at which the next run aims

    def run(self, first: ShiftInvert) -> bool:
        """Search until the whole region is cleared, and tell whether that was reached."""
        inverse, real_shifts = first, [first.shift.real]
        for number in range(_MOST_RUNS):
            most = _STEPS * (2 if inverse.shift.imag else 1) + _MORE_STEPS * number
            polynomial, stopped_early = self._arnoldi(inverse, first, most)
            self._polynomials.append(polynomial)
            points = self._uncleared(self._polynomials, self._found)
            if not len(points):
                return True
            if len(self.locked) > _MOST_LOCKED or (number > _FEW_RUNS and self._pencil.size < _SMALL_SIZE):
                break
            # Settle the eigenvalues themselves, from the right, before clearing the empty far field.
            near = points[np.abs(points) <= 4 * np.abs(points).min()] if len(self._found) else points[:1]
            self.target = complex(near[near.real.argmax()])
            if stopped_early:  # a rough run confirms what an exact one has found, or shows that there is more
                is_rough = not inverse.is_rough and len(self._found) >= self._count
                inverse = inverse.with_tolerance(ROUGH if is_rough else EXACT)
            else:
                del inverse  # its memory is needed for the next
                scales = len(real_shifts)
                shift = self._shift_for_waves() if number < _WAVE_RUNS else None
                shift = shift or self._next_shift(polynomial, real_shifts)
                # A run at a new scale is expected to find nothing, for which single precision will do.
                is_rough = len(real_shifts) > scales and len(self._found) >= self._count
                inverse = self._pencil.inverse(shift, ROUGH if is_rough else EXACT)
        return False

    def result(self, inverse: ShiftInvert, rows: NDArray) -> Rightmost:
        values, images, mixtures = inverse.eigenpairs(rows)
        noise = self._pencil.noise + _SHIFT_NOISE * abs(inverse.shift)
        order = np.lexsort((-values.imag, -values.real))
        if len(values) >= self._count:
            order = order[values.real[order] >= self._line(values) - noise]
        sizes = np.abs(values[order])
        shift = max(math.e * sizes.max(initial=0), self._pencil.least_shift)
        return Rightmost(values[order], self._pencil.outward(images @ mixtures[:, order]), noise, shift)

    def _arnoldi(self, inverse: ShiftInvert, first: ShiftInvert, most: int) -> tuple[ArnoldiPolynomial, bool]:
        """Run until this shift has done what it can, and lock the eigenvectors that have converged."""
        excluded = np.vstack([self._pencil.fixed, self.locked])
        start = self._random.standard_normal(self._pencil.size)
        is_rough = inverse.is_rough
        accuracy = (ROUGH, np.float32) if is_rough else (_TOLERANCE, np.float64)
        arnoldi = Arnoldi(inverse, start, excluded, most, *accuracy)
        while True:
            polynomial = arnoldi.advance(_STRIDE)
            if (settled := self._is_settled(polynomial)) or arnoldi.is_full:
                break
            known = np.append(self._found, polynomial.values[polynomial.converged])
            if not len(self._uncleared([*self._polynomials, polynomial], known)):
                return polynomial, True
        if len(values := polynomial.values[polynomial.converged]) and not is_rough:
            count = np.count_nonzero(values.real >= self._line(np.append(self._found, values))) + _SPARE
            chosen = polynomial.converged & (polynomial.values.real >= np.sort(values.real)[-count:][0])
            self.locked = np.vstack([self.locked, arnoldi.invariant_rows(polynomial.thetas, chosen)])
            self.locked = np.linalg.qr(self.locked.T)[0].T
            self._found = first.eigenpairs(self.locked)[0]
        return polynomial, settled

    def _is_settled(self, polynomial: ArnoldiPolynomial) -> bool:
        values = polynomial.values
        line = self._line(np.append(self._found, values[polynomial.converged]))
        wanted = (values.real >= line) & (np.abs(values) <= self._radius)
        return bool(wanted.any() and polynomial.converged[wanted].all())

    def _line(self, values: NDArray) -> float:
        """Return the real part from which on all eigenvalues are wanted, as far as ``values`` tell."""
        if len(values) < self._count:
            return -math.inf
        line = float(np.sort(values.real)[-self._count])
        return min(line, 0.0) if self._all_unstable else line

    def _uncleared(self, polynomials: list[ArnoldiPolynomial], known: NDArray) -> NDArray:
        """Return the wanted points of the upper half plane at which an eigenvalue could still lie."""
        line = self._line(known)
        if line == -math.inf:
            guesses = polynomials[-1].values[~polynomials[-1].converged]
            guesses = np.append(guesses, polynomials[-1].shift) if not len(guesses) else guesses
            return guesses[np.argsort(np.abs(guesses - polynomials[-1].shift))]
        return uncleared(polynomials, line, self._radius, self._log_limit, known)[0]

    def _shift_for_waves(self) -> complex | None:
        """Aim at the whole stretch in doubt, where the estimates show waves that crowd along the line."""
        last = self._polynomials[-1]
        top = max(last.values, key=lambda value: value.real if abs(value) < self._radius else -math.inf)
        if (
            len(self._polynomials) == 1
            and abs(top.imag) > max(abs(top.real), 3 * last.shift.real)
            and not len(self._found)
        ):
            return 2 * abs(top)  # the first shift was too small to show them
        estimates = credible_values(self._polynomials, self._radius, self._count)[0]
        line = self._line(np.append(estimates, estimates[estimates.imag > 0]))
        if line == -math.inf or estimates[0].imag <= abs(estimates[0].real):
            return None
        points, sizes = uncleared(self._polynomials, line, self._radius, self._log_limit, self._found)
        shifts = [polynomial.shift - line for polynomial in self._polynomials]
        shift = next_shift(points - line, sizes, shifts, self._pencil.least_shift) if len(points) else 0j
        return line + shift if shift.imag else None

    def _next_shift(self, polynomial: ArnoldiPolynomial, real_shifts: list[float]) -> complex:
        """Aim beside the target. A real shift is cheaper, and enough for a new scale."""
        size = abs(self.target)
        if size > _NEW_SCALE * max(real_shifts):
            real_shifts.append(min(3 * _NEW_SCALE * size, max(size, self._radius / _NEW_SCALE)))
            return real_shifts[-1]
        distances = np.sort(np.abs(np.append(self._found, polynomial.values) - self.target))
        offset = max(
            0.5 * distances[: 3 + self._random.integers(4)].max(),
            _LEAST_OFFSET * size,
            EDGE[0] * self._radius,
        )
        shift = self.target + offset
        return shift if abs(shift.imag) > offset else shift.real
