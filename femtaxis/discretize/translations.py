"""On a ring or a torus, a pattern may slide at no cost.

If the problem is the same all along a direction e, each steady pattern y has the neutral mode e · ∇y.
Newton's method then needs a phase condition, for which it gains an unknown, the speed c in

    F(y) + c D y = 0,   D_ab = ∫ φ_a e · ∇φ_b

(Beyn and Thümmler 2004). A mesh keeps the symmetry only nearly. It pulls a pattern towards some positions, so
that c and the neutral eigenvalue are tiny but not zero. Neither says anything about the equations.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import seams_of
from femtaxis.solvers.linear.direct import Factors, SingularError
from femtaxis.solvers.linear.linearization import Linearization

from .homogeneity import free_directions
from .spaces.elements import quadrature
from .spaces.geometry import assembled, barycentric_gradients
from .system import Discretization

_UNIFORM = 1e-6  # of a field's size: a smaller range is the error of Newton's method
_ABSENT = 1e-9  # of the largest field: a smaller one may be round-off, which is as rough as it is large
_SMOOTHING = 10  # the factor by which one pass damps the shortest waves of the mesh
_MESH_ERRORS = 1e-6, 0.03  # the least and the most of a pattern that is put down to the mesh
_PULL_MARGIN = 10  # on that error, for the speed and the ripple that it gives a pattern
_RIPPLES = 2e-3, 0.03  # of its slope: the least and the most that stripes may have along themselves
_STANDING = 0.25  # of a slide's square: with less beside the motion, a wave travels and the mesh bends it
_PARALLEL = 0.98  # the least cosine between a mode and the slides, if it is one of them
_INVERSE_ITERATIONS = 3  # at a located crossing, each gains several digits
_NEUTRAL = 0.03  # of the pattern's own rate: the most that a mesh gives to the eigenvalue of a slide


class _Calculus:
    """The scalar matrices of a space, in the solver's order. ``derivatives`` has D for each coordinate."""

    def __init__(self, system: Discretization) -> None:
        space, domain, renumbered = system.space, system.domain, system.layout.renumbered
        points, weights = quadrature(domain.dim, space.order)
        table = space.element.tabulate(points)
        reference = np.einsum("q,qa,kqb->kab", weights, table[0], table[1:])
        gradients = barycentric_gradients(domain.points, domain.cells) * domain.cell_measures
        local = (np.einsum("km,kab->mab", part, reference) for part in gradients.transpose(1, 0, 2))
        nodes = space.cell_nodes
        self.derivatives = [renumbered(assembled(part, nodes, nodes, space.size)) for part in local]
        self.mass, self.stiffness = renumbered(space.mass_matrix()), renumbered(space.stiffness_matrix())
        #: About the largest k² that the mesh holds.
        self.finest = float(np.median(self.stiffness.diagonal() / self.mass.diagonal()))
        self.smoother = Factors(self.mass + _SMOOTHING / self.finest * self.stiffness)
        self.edge = float((math.factorial(domain.dim) * domain.measure / len(nodes)) ** (1 / domain.dim))


_CALCULI: WeakKeyDictionary[object, _Calculus] = WeakKeyDictionary()
_DIRECTIONS: WeakKeyDictionary[Discretization, dict[tuple[float, ...], NDArray]] = WeakKeyDictionary()


class Slides:
    """The independent ways in which a state y can slide, or several ``states`` as rows all together.

    A uniform state has none, stripes have one, and spots on a torus two. Of an orbit, ``motion`` is the
    derivative in time. A slide that only repeats it, as that of a travelling wave does, is left out.
    A seasonal habitat must be even at all the ``times``.
    """

    def __init__(
        self,
        system: Discretization,
        states: NDArray,
        motion: NDArray | None = None,
        times: tuple[float, ...] = (0.0,),
    ) -> None:
        self._system = system
        #: (slides, coordinates): the unit vectors e.
        self.ways = np.empty((0, system.form.dim))
        #: The border of Newton's matrix: D y, and the rows that tell how far a change of y slides it.
        self.columns, self.rows = np.empty((states.size, 0)), np.empty((0, states.size))
        if not seams_of(system.domain):
            return
        values = states.reshape(-1, system.pattern.nodes, system.width).transpose(1, 0, 2)
        sizes = np.abs(values).max(axis=(0, 1))
        for columns in system.form.columns.values():  # the components of a vector have one unit
            sizes[columns] = sizes[columns].max()
        self._sizes = np.maximum(sizes, _ABSENT * sizes.max())
        self._is_patterned = np.ptp(values, axis=0).max(axis=0) > _UNIFORM * sizes
        self._is_patterned &= (sizes > _ABSENT * sizes.max()) & system.mass.evolving.any(axis=0)
        if self._is_patterned.any() and len(directions := _directions_of(system, times)):
            self._find(values, directions, motion)

    def __len__(self) -> int:
        return len(self.ways)

    def velocity(self, residual: NDArray, linear: Linearization) -> NDArray | None:
        """Return Σ c e for the ``residual`` F = −Σ c D y, or None if that is only the pull of the mesh."""
        if not len(self):
            return None
        speeds = np.linalg.lstsq(self.columns, -residual)[0]
        pull = _PULL_MARGIN * self._error * self._rate(linear) / math.sqrt(self._mu)
        return speeds @ self.ways if np.linalg.norm(speeds * self._shares) > pull else None

    def neutral(self, linear: Linearization, totals: NDArray) -> tuple[NDArray, float]:
        """Return rows l with l · v = 0 for all modes v but the slides, and the size of their eigenvalues.

        They are the left eigenvectors times M, so they serve an eigensolver just as conserved totals do.
        """
        units = np.tile(self._sizes, self._system.pattern.nodes) if len(self) else np.empty(0)
        for count in range(len(self), 0, -1):  # the faintest slide may be no more than the mesh's ripple
            columns, rows = self.columns[:, :count], self.rows[:count]
            try:
                matrix = linear.bordered(
                    np.hstack([columns, totals.T]), np.vstack([rows, totals]), units=units
                )
                left, border = matrix.solve_transposed(0 * columns, np.eye(count + len(totals), count))
            except SingularError:
                continue
            # Where a pattern starts to drift, its mode and the left one are at right angles.
            scales = (
                units[:, None] * np.sqrt(self._calculus.mass.diagonal()).repeat(len(self._sizes))[:, None]
            )
            lengths = np.linalg.norm(left * scales, axis=0) * np.linalg.norm(columns / scales, axis=0)
            size = float((np.abs(border[:count].diagonal()) / lengths).max())
            if size < _NEUTRAL * self._rate(linear):
                return (linear.mass.T @ left).T, size
        return self.rows[:0], 0.0

    def modes(self, states: NDArray) -> NDArray:
        """Return e · ∇y as (slides, states, unknowns), for any ``states`` as rows."""
        if not len(self):
            return np.empty((0, *states.shape))
        calculus, values = self._calculus, states.reshape(len(states), self._system.pattern.nodes, -1)
        inverse = Factors(calculus.mass)
        slopes = [[inverse.solve(matrix @ y).ravel() for y in values] for matrix in calculus.derivatives]
        return np.tensordot(self.ways, slopes, 1)

    def include(self, mode: NDArray) -> bool:
        """Tell whether a real mode only slides the pattern."""
        if not len(self):
            return False
        # M mode and D y are smoothed alike, since only the latter has the mesh's ripple.
        loads = np.column_stack([self._system.mass.tocsr() @ mode, self.columns])
        smooth = self._calculus.smoother.solve(loads.reshape(self._system.pattern.nodes, -1)).reshape(
            loads.shape
        )
        smooth /= np.tile(self._sizes, self._system.pattern.nodes)[:, None]
        within = np.linalg.qr(smooth[:, 1:])[0].T @ smooth[:, 0]
        return bool(np.linalg.norm(within) > _PARALLEL * np.linalg.norm(smooth[:, 0]))

    def hidden_modes(self, linear: Linearization, totals: NDArray, count: int) -> tuple[NDArray, bool]:
        """Return the g with J g = Σ c D y at a singular J, and whether they make the pattern travel.

        However small c is, it turns the eigenvector of g into a slide as the eigenvalue passes zero.
        """
        units = np.tile(self._sizes, self._system.pattern.nodes)[:, None]
        columns, rows = np.hstack([self.columns, totals.T]), np.vstack([self.rows, totals])
        matrix = linear.bordered(columns, rows, units=units[:, 0])
        modes = units * np.random.default_rng(0).standard_normal((len(units), count))
        for _ in range(_INVERSE_ITERATIONS):
            modes = matrix.solve(linear.mass @ modes, np.zeros((len(rows), count)))[0]
            modes = units * np.linalg.qr(modes / units)[0]
        # The speed is that for a mode as large as the pattern.
        size = np.linalg.norm(self.columns / units) / math.sqrt(self._mu)
        mode = modes[:, :1] * size / np.linalg.norm(linear.mass @ modes[:, :1] / units)
        return modes, self.velocity(linear.jacobian @ mode[:, 0], linear) is not None

    def _find(self, values: NDArray, directions: NDArray, motion: NDArray | None) -> None:
        """``values`` is (nodes, states, components). Smoothing clears the gradient of the mesh's ripple."""
        system, flat = self._system, values.reshape(len(values), -1)
        if system.layout not in _CALCULI:
            _CALCULI[system.layout] = _Calculus(system)
        self._calculus = calculus = _CALCULI[system.layout]
        weights = np.tile(self._is_patterned / self._sizes**2, values.shape[1])
        smooth = calculus.smoother.solve(calculus.mass @ flat)
        slopes = np.array([calculus.smoother.solve(matrix @ smooth) for matrix in calculus.derivatives])
        duals = np.array([calculus.mass @ slope for slope in slopes]) * weights
        gram = np.einsum("ank,bnk->ab", duals, slopes)
        self._mu = (
            sum(np.sum(slope * (calculus.stiffness @ slope) * weights) for slope in slopes) / gram.trace()
        )
        order = system.space.order
        # That of an eigenvalue k² (Ainsworth 2004).
        constant = (math.factorial(order) / math.factorial(2 * order)) ** 2 / (2 * order + 1)
        self._error = float(np.clip(constant * (self._mu * calculus.edge**2) ** order, *_MESH_ERRORS))
        own = gram.copy()
        if motion is not None:
            change = motion.reshape(-1, *values.shape[::2]).transpose(1, 0, 2).reshape(flat.shape)
            for _ in range(2):
                change = calculus.smoother.solve(calculus.mass @ change)
            shared = np.einsum("ank,nk->a", duals, change)
            own -= np.outer(shared, shared) / np.sum(change * (calculus.mass @ change) * weights)
        squares, mixtures = np.linalg.eigh(directions @ own @ directions.T)
        ripple = np.clip(_PULL_MARGIN * self._error, *_RIPPLES)
        wholes = np.diag(mixtures.T @ directions @ gram @ directions.T @ mixtures)
        chosen = np.flatnonzero(squares > np.maximum(ripple**2 * gram.trace(), _STANDING * wholes))[::-1]
        self.ways, self._shares = mixtures[:, chosen].T @ directions, np.sqrt(squares[chosen] / gram.trace())

        def along(parts: NDArray) -> NDArray:
            mixed = np.tensordot(self.ways, parts, 1).reshape(len(chosen), *values.shape)
            return (mixed.transpose(0, 2, 1, 3) * system.mass.evolving).reshape(len(chosen), values.size)

        self.columns = along(np.array([matrix @ flat for matrix in calculus.derivatives])).T
        self.rows = along(duals) / squares[chosen, None]

    def _rate(self, linear: Linearization) -> float:
        """Return the rate at which diffusion and its own kinetics act on the slowest field of the pattern."""
        width, calculus, rates = len(self._sizes), self._calculus, []
        for i in np.flatnonzero(self._is_patterned):
            own, masses = linear.sparse_part[i::width][:, i::width], calculus.mass.diagonal()
            spread, kinetics = (
                np.abs(part).sum() / masses.sum() for part in (own.diagonal(), own.sum(axis=1))
            )
            rates.append(spread * self._mu / calculus.finest + kinetics)
        return min(rates)


def describe_velocity(velocity: NDArray) -> str:
    parts = ", ".join(f"{part:.3g}" for part in velocity)
    return f"travels at the velocity {parts if len(velocity) == 1 else f'({parts})'}"


def _directions_of(system: Discretization, times: tuple[float, ...]) -> NDArray:
    if times not in (known := _DIRECTIONS.setdefault(system, {})):
        is_read = bool(system.forms and "x" in system.forms.integrand.read)
        known[times] = free_directions(system.model, system.space, is_read, times)
    return known[times]
