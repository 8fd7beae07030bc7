"""The rightmost roots of det T(λ) = 0, with T(λ) = J + Σ_k (exp(−λ τ_k) − 1) J_k − λ M large and sparse.

This is the nonlinear Arnoldi method (Voss 2004). T is projected on a few dozen shapes for each field, and
`characteristic_roots` searches the whole plane for the roots of the small problem. The first shapes are those
that respond most, on each scale of time, to the present and to each delayed term. More are added for each
root that is wanted, and for each other one whose error could take it right of those.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from femtaxis.support.errors import warn

from ..linear.direct import SingularError
from ..linear.linearization import Linearization
from .characteristic import MISSING, DelayMatrices, characteristic_roots, decay, null_vectors
from .rightmost import ClusterError
from .shift_invert import ReducedPencil

_SCALE_RATIO, _MOST_SCALES = 12.0, 4  # between the first shifts, and their number
_PRESENT_DEPTH, _PAST_DEPTH, _DEPTH = 6, 3, 4  # Krylov vectors: at each first shift, and for a root
_SPARE = 6  # roots beyond the wanted ones, whose errors are looked at
_TARGETS, _MOST_ROUNDS = 3, 40  # roots that get new shapes in one round
_DOUBTING_ROUNDS, _DOUBT = 12, 2.0  # rounds spent on roots that lie within so many errors of the wanted
_NEUTRAL_ROUNDS = 2  # as the above, for roots in the cluster of the short waves, which never resolves
_STALL, _PROGRESS = 3, 0.5  # rounds in which the errors must fall by this factor
_PLACES, _APPROACHES, _NEARER = 6, 5, 0.2  # shifts along a crowd; then towards its best root, by this factor
_CROWD = {"k": 6, "ncv": 50, "tol": 1e-4, "maxiter": 8}  # for ARPACK at each of those shifts
_TOLERANCE = 1e-7  # of the residual's bound on a root's error, relative. The error itself is far smaller.
# Of its real part: with a smaller error the sign of a root is sure. A projection can feign growth.
_ROUGH_DECAY, _ROUGH_GROWTH = (0.1, 1 / _DOUBT), 0.003  # the second for decay, after `_STALL` rounds
_SHARED = 0.05  # roots that are so near each other, relative to their size, share their factors
_ROUND_OFF = 1e3  # times that of the matrices: the least error that can be asked for
_OFFSET = 1e-3  # of a shift from its root, relative
_DEPENDENT = 1e-9  # of a vector: a smaller part outside the basis is round-off
_GAIN = 0.03  # factors are kept for another round if the last cut the error by this factor
_SLOW_SHARE = 0.4  # of the nodes. A quarter show no rate at all: the vertices of quadratic triangles.
_LARGEST_BASIS, _SHAPES_PER_ROOT = 30, 3  # for each field; beyond their sum only the roots' shapes are kept


@dataclass(frozen=True)
class DelayedLinearization:
    """M v' = J v + Σ_k J_k (v(t − τ_k) − v). So ``linear`` has the J of the equations without delays."""

    linear: Linearization
    lags: NDArray  #: ascending
    parts: Sequence[Any]  #: each J_k, as a sparse matrix or an operator

    def product(self, point: complex, x: NDArray) -> NDArray:
        """Return T(point) x."""
        pairs = zip(decay(self.lags * point) - 1, self.parts, strict=True)
        return self.linear.jacobian @ x - point * (self.linear.mass @ x) + sum(z * (b @ x) for z, b in pairs)

    def slope(self, point: complex, x: NDArray) -> NDArray:
        """Return −T'(point) x."""
        pairs = zip(self.lags * decay(self.lags * point), self.parts, strict=True)
        return self.linear.mass @ x + sum(z * (part @ x) for z, part in pairs)

    def factor(self, shift: complex) -> Any:
        """Prepare to solve with T(shift), but for the delays in a part that is only applied."""
        shift, linear = shift if shift.imag else shift.real, self.linear
        return Linearization(self.sparse_part(shift), linear.mass, linear.applied_part).factor(shift)

    def sparse_part(self, point: complex) -> sparse.csr_array:
        """Return that of T(point) + point·M."""
        pairs = zip(decay(self.lags * point) - 1, self.parts, strict=True)
        return sum((z * part for z, part in pairs if sparse.issparse(part)), self.linear.sparse_part)


class CharacteristicRoots(NamedTuple):
    """By falling real part, without their conjugates. Those beyond the wanted ones are estimates."""

    values: NDArray
    vectors: NDArray
    errors: NDArray
    noise: float  #: a real part smaller than this is zero within round-off


@dataclass
class KeptSolves:
    """Solves with T at a real shift, and at one near a root. They only precondition, so they can be stale."""

    smoother: Any = None
    near: Any = None
    shift: complex = complex(math.inf)


def rightmost_roots(
    problem: DelayedLinearization, width: int, totals: NDArray, *, count: int = 1, line: float = math.inf,
    floor: float = -math.inf, is_rough: bool = False, seeds: NDArray | None = None,
    local: KeptSolves | None = None,
) -> CharacteristicRoots:  # fmt: skip
    """Converge the ``count`` rightmost roots and all right of the ``line``, but none left of the ``floor``.

    ``totals`` are rows l with l J = l J_k = 0, whose zero roots are left out. If the search ``is_rough``, it
    ends once the sign of the growth rate is sure. The columns of ``seeds`` speed it and do not narrow it,
    unless it is ``local``: it then looks for no other roots than theirs, and reuses those solves.
    """
    pencil = ReducedPencil(problem.linear, None)
    basis, solves = _Basis(problem, width, totals), local or KeptSolves()
    for k, shift in enumerate(_first_shifts(problem, pencil, width)[-1 if local else 0 :]):
        if not (local and local.smoother):
            solves.smoother = problem.factor(shift).solve
        _explore(problem, basis, solves.smoother, k)
    if seeds is not None:
        basis.extend(seeds)
    kept, doubting = (count, _DOUBTING_ROUNDS) if local else (count + _SPARE, 0)
    worst: list[float] = []  # the largest error among the wanted, in each round that had any
    for number in range(_MOST_ROUNDS):
        values, vectors = basis.roots(kept, count, line)
        while len(values) == kept and values[-min(_SPARE, kept)].real > line:
            values, vectors = basis.roots(kept := 2 * kept, count, line)
        errors = _errors(problem, pencil, solves.smoother, values, vectors)
        scales = np.maximum(np.abs(values), np.abs(values[:2]).max(initial=0))
        allowed = _TOLERANCE * scales + _ROUND_OFF * pencil.noise
        edge = max(min(values[:count].real.min(initial=math.inf), line), floor)
        is_wanted = values.real >= edge
        if is_rough:
            shares = np.where(values.real > 0, _ROUGH_GROWTH, _ROUGH_DECAY[number >= _STALL])
            allowed, edge = np.maximum(allowed, shares * np.abs(values.real)), max(edge / 2, 0.0)
            edge = math.inf if (values.real > errors)[:1].any() else edge
        is_open = errors > allowed
        is_doubtful = is_open & ~is_wanted & (values.real + _DOUBT * errors > edge)
        is_doubtful &= doubting < (_DOUBTING_ROUNDS if floor == -math.inf else _NEUTRAL_ROUNDS)
        wanted, doubtful = np.flatnonzero(is_open & is_wanted), np.flatnonzero(is_doubtful)
        if not len(wanted) + len(doubtful):
            return CharacteristicRoots(values, vectors / _largest(vectors), errors, pencil.noise)
        doubting += not len(wanted)
        worst = [*worst, errors[wanted].max()] if len(wanted) else []
        if len(worst) >= 2 * _STALL and min(worst[-_STALL:]) > _PROGRESS * min(worst[:-_STALL]):
            if (
                wanted[0] == 0
                and line == math.inf
                and (found := _best_of_crowd(problem, values, pencil.noise))
            ):
                return found
            break
        if basis.size > _LARGEST_BASIS + _SHAPES_PER_ROOT * kept:
            basis.restart(vectors)
        doubtful = doubtful[np.argsort(-(values.real + _DOUBT * errors)[doubtful])]
        if len(worst) > 1 and worst[-1] > _GAIN * worst[-2]:
            solves.shift = complex(math.inf)
        for k in np.append(wanted, doubtful)[: max(_TARGETS, kept // _TARGETS)]:
            with suppress(SingularError):
                if abs(values[k] - solves.shift) > max(_SHARED * scales[k], errors[k]):
                    near = values[k] + max(errors[k] / 2, _OFFSET * scales[k])
                    solves.near, solves.shift = problem.factor(near).solve, near
                root = values[k] if values[k].imag else values[k].real
                basis.follow(solves.near, partial(problem.product, root), _plain(vectors[:, k]), _DEPTH)
    raise ClusterError(
        f"The rightmost roots of the delay equation did not converge: too many crowd around {values[0]:.4g}. "
        "That happens when a field does not diffuse, or hundreds of modes grow at nearly the same rate. Give "
        "every field some diffusion, or use a coarser mesh or a smaller domain."
    )


def _best_of_crowd(
    problem: DelayedLinearization, estimates: NDArray, noise: float
) -> CharacteristicRoots | None:
    """Return a true root at the right edge of a crowd, in which a projection keeps mixing the modes.

    Near a shift σ, the roots are σ + 1/θ for the eigenvalues θ of −T(σ)⁻¹ T'(σ).
    """
    size, edge = problem.linear.mass.shape[0], estimates[0].real
    start = np.random.default_rng(0).standard_normal(size) + 0j

    def rightmost_near(shift: complex) -> tuple[complex, NDArray]:
        solve = problem.factor(shift).solve
        operator = LinearOperator((size, size), lambda x: solve(problem.slope(shift, x)), dtype=complex)
        try:
            thetas, vectors = eigs(operator, v0=start, **_CROWD)
        except ArpackNoConvergence as partial_result:
            thetas, vectors = partial_result.eigenvalues, partial_result.eigenvectors
        values = shift + 1 / thetas
        values[np.abs(values) < _OFFSET * abs(shift)] = MISSING  # the zero of a total
        return (values[k := values.real.argmax()], vectors[:, k]) if len(values) else (MISSING, start)

    near = estimates[np.abs(estimates - estimates[0]) < _SHARED * abs(estimates[0]) + 1 / problem.lags[-1]]
    places = np.unique(np.linspace(near.imag.min(), near.imag.max(), _PLACES))
    root = max((rightmost_near(complex(edge, place))[0] for place in places), key=lambda value: value.real)
    offset = doubt = max(abs(edge - root.real), _OFFSET * abs(root))
    for _ in range(_APPROACHES):
        if root == MISSING:
            return None
        offset *= _NEARER
        root, vector = rightmost_near(root + offset)
    warn(
        "Very many roots crowd at the edge of the spectrum, so the growth rate may be too low by about "
        f"{doubt:.0e}, and its frequency is only one of many."
    )
    value = complex(root.real, abs(root.imag) * (abs(root.imag) > offset))
    vectors = (vector if root.imag > 0 else vector.conj())[:, None]
    return CharacteristicRoots(np.array([value]), vectors / _largest(vectors), np.array([offset]), noise)


def split_totals(totals: NDArray, parts: Iterable[Any]) -> tuple[NDArray, int]:
    """Return the combinations of some totals that no delayed term changes, and how many others there are."""
    if not len(totals):
        return totals, 0
    totals, changes = totals / np.linalg.norm(totals, axis=1, keepdims=True), []
    signs = np.random.default_rng(0).uniform(-1, 1, totals.shape[1])
    for part in parts:  # each against what it would do without cancellation
        size = np.linalg.norm(part.T @ (signs * np.abs(totals).sum(axis=0)))
        changes.append(part.T @ totals.T / (size or 1.0))
    _, sizes, mixtures = np.linalg.svd(np.vstack(changes), full_matrices=False)
    return mixtures[sizes < _DEPENDENT] @ totals, int(np.count_nonzero(sizes >= _DEPENDENT))


def _first_shifts(problem: DelayedLinearization, pencil: ReducedPencil, width: int) -> NDArray:
    """Return real shifts from the fastest reaction down to below the typical one."""
    masses, rates = problem.linear.mass.diagonal(), pencil.reaction_rates(width)
    uniform = np.tile(np.eye(width), (len(masses) // width, 1))
    for part in problem.parts:
        rates = rates + np.abs(part @ uniform).sum(axis=1)[masses > 0] / masses[masses > 0]
    if rates.max() < pencil.least_shift:  # there is only movement
        rates = np.array([pencil.typical / pencil.size, min(1 / problem.lags[-1], pencil.typical)])
    high = math.e / 2 * rates.max()  # e keeps the shifts off the round numbers that roots often are
    low = max(min(np.quantile(rates, _SLOW_SHARE), high) / _SCALE_RATIO, pencil.least_shift)
    return np.geomspace(high, low, min(2 + int(abs(math.log(high / low, _SCALE_RATIO)) - 0.5), _MOST_SCALES))


def _explore(problem: DelayedLinearization, basis: "_Basis", solve: Callable, number: int) -> None:
    """Add shapes from random vectors, with the solve at the first shift that has this number."""
    random, mass = np.random.default_rng(number), problem.linear.mass
    if number == 0 and len(basis.totals):
        basis.keep(solve(basis.totals.T))
    for matrix in (mass, *problem.parts):
        start = solve(mass @ random.uniform(-0.5, 1, mass.shape[0]))  # most leading modes have one sign
        basis.follow(solve, matrix.dot, start, _PRESENT_DEPTH if matrix is mass else _PAST_DEPTH)


def _errors(
    problem: DelayedLinearization, pencil: ReducedPencil, solve: Callable[[NDArray], NDArray], roots: NDArray,
    vectors: NDArray,
) -> NDArray:  # fmt: skip
    """Return |T x| / |T' x|, with both smoothed: the ripples of the mesh would swamp the residual."""
    sizes = []
    for apply in (problem.product, problem.slope):
        images = np.column_stack([apply(*pair) for pair in zip(roots, vectors.T, strict=True)])
        sizes.append(np.linalg.norm(pencil.inward(solve(_plain(images))), axis=0))
    return sizes[0] / sizes[1]


class _Basis:
    """Orthonormal shapes for each field. Keeping the fields apart makes the result free of their units."""

    def __init__(self, problem: DelayedLinearization, width: int, totals: NDArray) -> None:
        self._problem, self._width, self.totals = problem, width, totals
        moving = problem.linear.mass.diagonal().reshape(-1, width).T > 0
        self._is_elliptic = ~moving.any(axis=1)
        self._free = moving | self._is_elliptic[:, None]
        self._shapes = self._lasting = [np.empty((0, moving.shape[1]))] * width

    @property
    def size(self) -> int:
        return max(
            len(shapes) - len(lasting) for shapes, lasting in zip(self._shapes, self._lasting, strict=True)
        )

    def keep(self, vectors: NDArray) -> None:
        """Add vectors that outlast each `restart`."""
        self.extend(vectors)
        self._lasting = list(self._shapes)

    def restart(self, vectors: NDArray) -> None:
        self._shapes = list(self._lasting)
        self.extend(vectors)

    def extend(self, vectors: NDArray) -> None:
        for vector in vectors.T:
            self._add(_plain(vector))

    def follow(self, solve: Callable, product: Callable, vector: NDArray, depth: int) -> None:
        """Add a Krylov sequence."""
        for _ in range(depth):
            vector = self._add(solve(product(vector)))
            if not vector.any():
                return
            vector /= np.abs(vector).max()

    def roots(self, count: int, sure: int, line: float) -> tuple[NDArray, NDArray]:
        """Return those of the projected problem, and their whole vectors."""
        linear, sizes = self._problem.linear, [len(shapes) for shapes in self._shapes]
        algebraic = np.repeat(self._is_elliptic, sizes)
        mass = self._projected(linear.mass) + np.diag(1.0 * algebraic)
        free = np.eye(len(mass))
        if len(self.totals):
            rows = self._reduced(self.totals.T).T[:, ~algebraic]
            kept = linalg.null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))
            free = np.hstack([free[:, ~algebraic] @ kept, free[:, algebraic]])
            algebraic = np.arange(free.shape[1]) >= kept.shape[1]
        whole = np.array([self._projected(matrix) for matrix in (linear.jacobian, *self._problem.parts)])
        whole = np.linalg.solve(free.T @ mass @ free, free.T @ whole @ free)
        lags = np.unique(self._problem.lags)
        past = np.tensordot(lags[:, None] == self._problem.lags, whole[1:], 1)
        small = DelayMatrices((whole[0] - past.sum(axis=0))[None], past[:, None], lags, algebraic)
        values = characteristic_roots(small, count, sure, line)
        if not (values := values[:, np.isfinite(values[0])]).size:
            raise ClusterError(
                "No root of the delay equation could be told from round-off. That happens in a strong "
                "current: use a finer mesh or a shorter domain, or ft.simulate."
            )
        mixtures = np.split(free @ null_vectors(small, values)[0].T, np.cumsum(sizes)[:-1])
        fields = [shapes.T @ mixture for shapes, mixture in zip(self._shapes, mixtures, strict=True)]
        return values[0], np.stack(fields, axis=1).reshape(-1, values.shape[1])

    def _add(self, vector: NDArray) -> NDArray:
        """Add the real and imaginary parts of each field. Return what was new."""
        new, self._shapes = vector.reshape(-1, self._width).T * self._free, list(self._shapes)
        for i, part in enumerate(new):
            least = _DEPENDENT * np.linalg.norm(part)
            pieces = (part.real, part.imag) if np.iscomplexobj(part) else (part,)
            for piece in pieces:
                piece -= self._shapes[i].T @ (self._shapes[i] @ piece)
            for piece in pieces:
                rest = piece - self._shapes[i].T @ (self._shapes[i] @ piece)
                if np.linalg.norm(rest) > least:
                    rest -= self._shapes[i].T @ (self._shapes[i] @ rest)
                    self._shapes[i] = np.vstack([self._shapes[i], rest / np.linalg.norm(rest)])
        return new.T.ravel()

    def _projected(self, matrix: Any) -> NDArray:
        blocks = []
        for i, shapes in enumerate(self._shapes):
            vectors = np.zeros((matrix.shape[0], len(shapes)))
            vectors[i :: self._width] = shapes.T
            blocks.append(self._reduced(matrix @ vectors if len(shapes) else vectors))
        return np.hstack(blocks)

    def _reduced(self, vectors: NDArray) -> NDArray:
        return np.vstack([shapes @ vectors[i :: self._width] for i, shapes in enumerate(self._shapes)])


def _plain(vectors: NDArray) -> NDArray:
    """Return real vectors as such, which halves their cost."""
    return vectors if vectors.imag.any() else np.ascontiguousarray(vectors.real)


def _largest(vectors: NDArray) -> NDArray:
    return vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
