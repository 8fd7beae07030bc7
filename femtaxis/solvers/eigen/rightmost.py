"""The rightmost eigenvalues of J x = λ M x, which decide the stability of M y' = J y.

One shift finds the eigenvalues near it and misses a pair far up the imaginary axis. So the search goes on,
shift by shift, until each point to the right of the answer has a `Witness` that no eigenvalue hides there.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

from ..linear.linearization import Linearization
from .arnoldi import Arnoldi, Witness
from .shift_invert import Evolution, Inverse

_DENSE_SIZE = 250
_LARGEST_DENSE_SIZE = 3000
_MOST_RUNS = 60
_ODDS = 1e4  # against missing an eigenvalue that lies at the very limit of a witness's reach


class Crowded(FemtaxisError):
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
    quick: bool = False,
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
    quick
        Only follow the eigenvalues of ``previous``, to about six digits, at a third of the cost. The whole
        search still runs if they do not settle or the number of unstable ones changes. A newcomer from
        elsewhere in the plane can go unseen, so leave this off every few steps.
    """
    evolution = Evolution(linear, totals)
    if evolution.size == len(evolution.fixed):
        return Rightmost(np.empty(0, complex), np.empty((linear.mass.shape[0], 0), complex), 0.0, 1.0)
    search = _Search(evolution, count, all_unstable)
    inverse = evolution.inverse(previous.shift if previous else 1e-3 * math.e * evolution.typical)
    if evolution.size > max(_DENSE_SIZE, 8 * count):
        if quick and previous and len(followed := search.follow(inverse, previous)):
            result = search.result(inverse, followed)
            if result.unstable == previous.unstable:
                return result
        if search.run(inverse):
            return search.result(inverse, search.locked)
        if evolution.size > _LARGEST_DENSE_SIZE:
            raise Crowded(
                f"The rightmost eigenvalues did not converge: too many crowd around {search.doubt:.4g}. "
                "That happens when a field does not diffuse, or hundreds of modes grow at nearly the same "
                "rate. Give every field some diffusion, or use a coarser mesh or a smaller domain."
            )
    return search.result(inverse, evolution.free_rows())


class _Search:
    def __init__(self, evolution: Evolution, count: int, all_unstable: bool) -> None:
        self._evolution, self._count, self._all_unstable = evolution, count, all_unstable
        self._reach = evolution.radius
        self._proof = math.log(_ODDS * math.sqrt(evolution.size))
        self._random = np.random.default_rng(0)
        self._witnesses: list[Witness] = []
        self._found = np.empty(0, complex)
        self.locked = np.empty((0, evolution.size))  # an orthonormal basis of the eigenvectors found
        self.doubt = 0j  # the point that is most in need of another run

    def follow(self, inverse: Inverse, previous: Rightmost) -> NDArray:
        """Return a basis for the successors of some eigenvectors. It is empty if they do not settle."""
        known = self._evolution.inward(previous.vectors)
        start = (known.real + known.imag).sum(axis=1)
        # The noise lets a neighbour that has overtaken them show itself.
        start += 0.1 * start.std() * self._random.standard_normal(len(start))
        arnoldi = Arnoldi(inverse, complex(inverse.shift), start, self._evolution.fixed, 80, 1e-6)
        while not arnoldi.is_full:
            witness = arnoldi.advance(5)
            if self._is_settled(witness):
                return arnoldi.invariant_rows(witness.thetas, witness.converged)
        return self.locked[:0]

    def run(self, first: Inverse) -> bool:
        """Search until nothing is in doubt, and tell whether that was reached."""
        inverse, real_shifts = first, [first.shift.real]
        for number in range(_MOST_RUNS):
            witness, stopped_early = self._arnoldi(inverse, first, 80 + 4 * number)
            self._witnesses.append(witness)
            doubts = self._doubts(self._witnesses, self._found)
            if not len(doubts):
                return True
            if len(self.locked) > 600 or (number > 12 and self._evolution.size < 1200):
                break
            # Settle the eigenvalues themselves, from the right, before clearing the empty far field.
            near = doubts[np.abs(doubts) <= 4 * np.abs(doubts).min()] if len(self._found) else doubts[:1]
            self.doubt = complex(near[near.real.argmax()])
            if not stopped_early:
                inverse = self._evolution.inverse(self._next_shift(witness, real_shifts))
        return False

    def result(self, inverse: Inverse, rows: NDArray) -> Rightmost:
        values, images, mixtures = inverse.eigenpairs(rows)
        noise = 2e-15 * self._evolution.typical + 1e-13 * abs(inverse.shift)
        order = np.lexsort((-values.imag, -values.real))
        if len(values) >= self._count:
            order = order[values.real[order] >= self._line(values) - noise]
        sizes = np.abs(values[order])
        shift = max(math.e * sizes.max(initial=0), 1e-7 * math.e * self._evolution.typical)
        return Rightmost(values[order], self._evolution.outward(images @ mixtures[:, order]), noise, shift)

    def _arnoldi(self, inverse: Inverse, first: Inverse, most: int) -> tuple[Witness, bool]:
        """Run until this shift has done what it can, and lock the eigenvectors that have converged."""
        excluded = np.vstack([self._evolution.fixed, self.locked])
        start = self._random.standard_normal(self._evolution.size)
        arnoldi = Arnoldi(inverse, complex(inverse.shift), start, excluded, most, 1e-10)
        while True:
            witness = arnoldi.advance(8)
            if (settled := self._is_settled(witness)) or arnoldi.is_full:
                break
            known = np.append(self._found, witness.values[witness.converged])
            if not len(self._doubts([*self._witnesses, witness], known)):
                return witness, True
        if witness.converged.any():
            self.locked = np.vstack([self.locked, arnoldi.invariant_rows(witness.thetas, witness.converged)])
            self.locked = np.linalg.qr(self.locked.T)[0].T
            self._found = first.eigenpairs(self.locked)[0]
        return witness, settled

    def _is_settled(self, witness: Witness) -> bool:
        values = witness.values
        line = self._line(np.append(self._found, values[witness.converged]))
        wanted = (values.real >= line) & (np.abs(values) <= self._reach)
        return bool(wanted.any() and witness.converged[wanted].all())

    def _line(self, values: NDArray) -> float:
        """Return the real part from which on all eigenvalues are wanted, as far as ``values`` tell."""
        if len(values) < self._count:
            return -math.inf
        line = float(np.sort(values.real)[-self._count])
        return min(line, 0.0) if self._all_unstable else line

    def _doubts(self, witnesses: list[Witness], known: NDArray) -> NDArray:
        """Return the wanted points of the upper half plane at which an eigenvalue could still lie.

        A polynomial is least at its roots or on the edge of a region, so those are the points to try.
        """
        line = self._line(known)
        if line == -math.inf:
            guesses = witnesses[-1].values[~witnesses[-1].converged]
            guesses = np.append(guesses, witnesses[-1].shift) if not len(guesses) else guesses
            return guesses[np.argsort(np.abs(guesses - witnesses[-1].shift))]
        roots = np.concatenate([known, *(witness.values for witness in witnesses)])
        roots = np.maximum(roots.real, line) + 1j * np.abs(roots.imag)
        steps = self._reach * np.logspace(-12, 0, 120)
        points = np.concatenate([roots, line + 1j * steps, line + steps, [line]])
        points = points[np.abs(points - line) <= self._reach]
        for witness in reversed(witnesses):
            points = points[witness.log_size(points) < self._proof]
        return points

    def _next_shift(self, witness: Witness, real_shifts: list[float]) -> complex:
        """Aim beside the point in doubt. A real shift is cheaper, and enough for a new scale."""
        size = abs(self.doubt)
        if size > 10 * max(real_shifts):
            real_shifts.append(min(30 * size, max(size, self._reach / 10)))
            return real_shifts[-1]
        distances = np.sort(np.abs(np.append(self._found, witness.values) - self.doubt))
        offset = max(0.5 * distances[: 3 + self._random.integers(4)].max(), 1e-5 * size, 1e-12 * self._reach)
        shift = self.doubt + offset
        return shift if abs(shift.imag) > offset else shift.real
