"""The eigenvalue problem J v = λ M v at a steady state, in the variables that suit its currents.

A population that is washed away has a mode exp(c x/2D) w with a smooth w, and needs `Substitution`. One that
a wall or a pool holds back has a smooth mode or adjoint as it is, and the substitution would spoil that. So
the leading mode is estimated in both forms, and the one that the mesh resolves is kept.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from femtaxis.domains.domain import seams_of
from femtaxis.solvers.eigen.inverse_iteration import LEAST_OVERLAP, LeadingMode, leading_mode
from femtaxis.solvers.eigen.rightmost import Rightmost, rightmost
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import Linearization, diagonal_block, embedding, fastest_rate
from femtaxis.support.errors import warn

from .currents.conjugation import WIDEST_SPREAD, acting_fields, conjugated
from .currents.liouville import EdgeSubstitution, Substitution
from .currents.transport import (
    AT_START,
    Moments,
    TransportSampler,
    is_gentle,
    peclet_numbers,
    resolved_peclet,
    uniform_slope,
)
from .delayed_problem import DelayedProblem, delayed_problem, has_delayed_transport
from .system import Discretization
from .translations import Slides

_HARMLESS_RANGE = 6  # of φ: the first few eigenvalues then lose no more than three digits
_FAIR_RANGE = 12  # up to which they are still good to five digits
_LONG_RANGE = 25  # beyond it, round-off decides those of the modes that the current takes away
_ALIGNED = 1.0  # a mode and its adjoint whose centres differ by less in φ are as good as symmetric
_FAIR_OVERLAP = 0.03  # of a mode and its adjoint. It will do with a kernel, where each θ costs seconds.
_STRONGEST = 2.0  # of θ. In a channel the fastest lane has up to twice the mean speed.
_ERROR_MARGIN = 4  # on the estimate of an eigenvalue's error from the roughness of its mode
_STEEPEST_SCALING = 1.0  # of φ from node to node. A mode that is steeper would oscillate on the mesh.
_BESIDE = 1e-9  # the relative distance of a shift from its root
_ROUND_OFF = 1e-14  # relative, of an eigenvalue or of the entries of its vector


@dataclass(frozen=True)
class Eigenproblem:
    """J w = λ M w, with the ``totals`` of w at zero. The disturbance is exp(``logarithms``) w."""

    linear: Linearization
    totals: Any
    width: int  #: the number of components at each node
    logarithms: NDArray | None = None  #: None if w is the disturbance itself
    centre: float = 0.0  #: about the largest Re λ, if that is known
    groups: NDArray | None = None  #: labels the unknowns. J lacks the one-way couplings between the groups,
    whole: "Eigenproblem | None" = None  #: which this has
    is_lone: bool = False  #: whether only the leading eigenvalue can be trusted
    is_needed: bool = False  #: whether the plain matrices would mislead, and not only lose digits
    roughness: float = 0.0  #: see `_Group._roughness`; 0 if the drift is harmless
    delays: DelayedProblem | None = None  #: with them, J is only that of the equations without delays
    potentials: NDArray | None = None  #: the ``logarithms``, and φ where a mode that is held back needs none
    is_held_back: bool = False  #: whether such a mode has been scaled by exp(φ) all the same

    @property
    def jacobian(self) -> sparse.csr_array:
        return self.linear.sparse_part

    @property
    def mass(self) -> sparse.csr_array:
        return self.linear.mass

    def rightmost(self, **options: Any) -> Rightmost:
        options |= {"count": 1} if self.is_lone else {}
        if self.delays:
            return self.delays.rightmost(**options)
        if not self.centre:
            return rightmost(self.linear, totals=self.totals, **options)
        shifted = self.jacobian - self.centre * self.mass
        found = rightmost(
            Linearization(shifted, self.mass, self.linear.applied_part), totals=self.totals, **options
        )
        return replace(
            found, values=found.values + self.centre, noise=found.noise + _ROUND_OFF * abs(self.centre)
        )

    def spectrum(self, count: int) -> Rightmost:
        """Return at least ``count`` eigenvalues and all unstable ones, with their `disturbance`."""
        while (found := self.rightmost(count=count)).unstable == len(found.values) >= count:
            count *= 2
        modes = [self.disturbance(*pair) for pair in zip(found.vectors.T, found.values, strict=True)]
        return replace(found, vectors=np.column_stack(modes))

    def disturbance(self, vector: NDArray, eigenvalue: complex) -> NDArray:
        """Return the mode of the original equations for an eigenvector, with the largest entry 1."""
        if self.logarithms is None or self.groups is None or self.whole is None:
            return vector
        if self.is_held_back and self.whole.delays:
            # Downstream w is round-off. The response to a point source is the mode, and is exact there too.
            source = 1.0 * (np.arange(len(vector)) == np.abs(vector).argmax())
            with suppress(SingularError), np.errstate(all="ignore"):
                mode = self.whole.delays.linear.factor(eigenvalue * (1 + _BESIDE)).solve(source)
                if np.isfinite(mode).all():
                    return mode / mode[np.abs(mode).argmax()]
        own = self.groups == self.groups[np.abs(vector).argmax()]
        is_seen = own & (np.abs(vector) > 10 * _ROUND_OFF * np.abs(vector).max())
        logarithms = np.where(is_seen, self.logarithms, -np.inf)
        mode = vector * np.exp(logarithms - logarithms.max())
        if not own.all():  # the other fields are driven by these, or not at all
            shift = eigenvalue if eigenvalue.imag else eigenvalue.real
            jacobian = (
                self.whole.delays.linear.sparse_part(shift) if self.whole.delays else self.whole.jacobian
            )
            linear = Linearization(jacobian, self.whole.mass, self.whole.linear.applied_part)
            if (load := (linear.jacobian @ mode - shift * (linear.mass @ mode))[~own]).any():
                with suppress(SingularError):  # they have this eigenvalue too
                    mode[~own] = -diagonal_block(linear, np.flatnonzero(~own)).factor(shift).solve(load)
        return mode / mode[np.abs(mode).argmax()]


def is_harmless(system: Discretization) -> bool:
    """Tell, without sampling anything, whether the plain matrices are sure to do."""
    if not system.drifting:
        return True
    extent = np.linalg.norm(np.ptp(system.domain.points, axis=0))
    is_short = uniform_slope(system.model, system.form) * extent < _HARMLESS_RANGE
    return bool(is_short) and is_gentle(system.model, system.form, system.space)


def pencil_at(system: Discretization, y: NDArray) -> Eigenproblem:
    """Return the plain Jacobian and mass matrix, unless a current is too strong or too long for them.

    The neutral modes of a pattern that can slide are left out, like those of the totals.
    """
    linear, totals = system.linearize(0.0, y), system.totals
    if slides := Slides(system, y):
        rows = totals.toarray()
        totals = sparse.csr_array(np.vstack([rows, slides.neutral(linear, rows)[0]]))
    whole = Eigenproblem(linear, totals, system.width, delays=delayed_problem(system, y, linear))
    other = _for_currents(system, y, whole)
    if not whole.delays or other.groups is None:
        return other
    return _with_delays(system, y, whole.delays, other)


def _with_delays(
    system: Discretization, y: NDArray, delays: DelayedProblem, other: Eigenproblem
) -> Eigenproblem:
    """Give the delays to the problem in the ``other`` variables.

    The substitution covers only delayed sources. Elsewhere each unknown is scaled by exp(φ), if the mesh can
    follow that. So it is for a mode that is held back, since a projection would feign roots right of it.
    """
    whole, groups, potentials = other.whole, other.groups, other.potentials
    assert whole
    assert groups is not None
    assert potentials is not None
    is_applied, is_held_back = whole.linear.applied_part is not None, (potentials != other.logarithms).any()
    is_covered = not (whole.totals.shape[0] or is_applied or has_delayed_transport(system, y, groups))
    by_cell = potentials.reshape(-1, system.width)[system.layout.position[system.space.cell_nodes]]
    rise = float(np.ptp(by_cell, axis=1).max())
    if (is_held_back or not is_covered) and not is_applied and rise <= _STEEPEST_SCALING * system.space.order:
        delays = delays.scaled(potentials, groups)
        return replace(
            other, linear=delays.linear.linear, totals=sparse.csr_array(delays.totals), delays=delays,
            logarithms=potentials, is_lone=False, is_held_back=is_held_back,
            roughness=other.roughness if is_held_back else max(other.roughness, rise),
        )  # fmt: skip
    if is_covered:
        return replace(other, delays=delays.in_other_variables(other.linear, groups))
    if other.is_needed:
        warn(
            "The current is strong, and in this model with delays the growth rates are found without regard "
            "to it, because of a kernel or a mean, or because the cells are long. Compare a finer mesh, or "
            "ft.simulate."
        )
    return whole


def mean_substitution(
    system: Discretization, y: NDArray, mean: Linearization, moments: Moments
) -> NDArray | None:
    """Return the ``logarithms`` for the ``mean`` of the seasons, taken at some times with their weights."""
    return _for_currents(system, y, Eigenproblem(mean, system.totals, system.width), moments).logarithms


def _for_currents(
    system: Discretization, y: NDArray, whole: Eigenproblem, moments: Moments = AT_START
) -> Eigenproblem:
    if is_harmless(system) or not np.isfinite(whole.jacobian.data).all():
        return whole
    sample = TransportSampler(
        system.model, system.space, np.arange(len(system.domain.cells)), system.unpack(y), moments
    )
    labels, bare = _groups(system, whole), sum(w * system.bare_jacobian(y, t) for t, w in moments)
    groups = [_Group(system, whole, bare, np.flatnonzero(labels == label)) for label in np.unique(labels)]
    with np.errstate(all="ignore"):
        chosen = [group.best(sample) for group in groups]
        if not any(chosen):
            return whole
        blocks = [block or group.plain() for block, group in zip(chosen, groups, strict=True)]
    order = np.argsort(np.concatenate([group.unknowns for group in groups]))
    jacobian, mass = (
        sparse.csr_array(sparse.block_diag(parts, format="csr"))[order][:, order]
        for parts in ([block.jacobian for block in blocks], [block.mass for block in blocks])
    )
    logarithms = [
        np.zeros(block.mass.shape[0]) if block.logarithms is None else block.logarithms for block in blocks
    ]
    leaders = [(block.leading, block) for block in blocks if block.leading]
    parts = [
        (inward := embedding(group.unknowns, system.size)) @ block.applied @ inward.T
        for block, group in zip(blocks, groups, strict=True)
        if block.applied
    ]
    return Eigenproblem(
        Linearization(jacobian, mass, reduce(add, parts) if parts else None),
        sparse.csr_array((0, system.size)),
        system.width,
        logarithms=np.concatenate(logarithms)[order],
        potentials=np.concatenate(
            [
                own if group.potential is None else group.potential
                for own, group in zip(logarithms, groups, strict=True)
            ]
        )[order],
        centre=max(found.shift for found, _ in leaders),
        groups=np.tile(labels, system.pattern.nodes),
        whole=whole,
        is_needed=any(group.is_needed for group in groups),
        is_lone=any(block.is_lone for block in blocks),
        roughness=max(leaders, key=lambda pair: pair[0].rate)[1].roughness,
    )


def _groups(system: Discretization, whole: Eigenproblem) -> NDArray:
    """Label the fields so that those of one label act on each other, or share a conserved total.

    An invader and a resident fall into different groups, and each can then have a φ of its own.
    """
    entries, acts = whole.jacobian.tocoo(), np.zeros((system.width, system.width), bool)
    acts[entries.row % system.width, entries.col % system.width] = True
    for part in (part.tocoo() for part in whole.delays.linear.parts) if whole.delays else ():
        acts[part.row % system.width, part.col % system.width] = True
    if whole.linear.applied_part:
        acts |= acting_fields(whole.linear.applied_part, system.width)
    for weights in np.concatenate(system.conserved):
        acts |= np.outer(weights != 0, weights != 0)
    return connected_components(acts, connection="strong")[1]


class _Block(NamedTuple):
    jacobian: sparse.csr_array
    mass: sparse.csr_array
    logarithms: NDArray | None
    leading: LeadingMode | None  # None if nothing in it evolves
    roughness: float
    is_lone: bool = False
    applied: LinearOperator | None = None


class _Group:
    """Some ``fields`` with their own eigenvalue problem."""

    def __init__(
        self, system: Discretization, whole: Eigenproblem, bare: sparse.csr_array, fields: NDArray
    ) -> None:
        self._system, self._fields, self._width = system, fields, len(fields)
        self.unknowns = own = (np.arange(system.pattern.nodes)[:, None] * system.width + fields).ravel()
        self._jacobian, self._mass = whole.jacobian[own][:, own], whole.mass[own][:, own]
        self._bare = bare[own][:, own]
        applied = whole.linear.applied_part and diagonal_block(whole.linear, own).applied_part
        self._applied = applied if applied and acting_fields(applied, self._width).any() else None
        totals = whole.totals[:, own].toarray()
        self._totals = totals[totals.any(axis=1)]
        self._cells = system.layout.position[system.space.cell_nodes]
        self._preference = np.ones(len(own))  # large where the current takes a conserved total
        self.is_needed = False  # set by `best`, as is the next
        self.potential: NDArray | None = None

    def plain(self) -> _Block:
        return self._block(self._jacobian, None)

    def best(self, sample: TransportSampler) -> _Block | None:
        """Return the form that the mesh resolves better, or None if the drift is harmless."""
        system = self._system
        numbers = {
            i: peclet_numbers(system.space, sample(i, i)) for i in system.drifting if i in self._fields
        }
        if not numbers or not self._mass.nnz:
            return None
        leader = max(numbers, key=lambda i: numbers[i][0].mean())
        peclet, lengths = numbers[leader]
        is_resolved = peclet.max() < resolved_peclet(system.space.order) / 2
        extent = np.linalg.norm(np.ptp(system.domain.points, axis=0))
        if is_resolved and (peclet * extent <= _HARMLESS_RANGE / 4 * lengths).all():  # even if it winds
            return None
        if _circulates(system, sample(leader, leader).velocity):
            return None
        substitution = (EdgeSubstitution if system.is_lumped else Substitution)(
            system, sample, self._fields, leader
        )
        if np.ptp(substitution.potential) < (_HARMLESS_RANGE if is_resolved else _ALIGNED):
            return None
        self.is_needed = (
            peclet.max() > resolved_peclet(system.space.order) or np.ptp(substitution.potential) > _FAIR_RANGE
        )
        self._preference = np.exp(np.maximum(substitution.potential, -_FAIR_RANGE)).repeat(self._width)
        # At order 1 the scheme damps wiggles only near layers, and the others would pass for growing modes.
        is_damped = system.space.order > 1 or system.is_lumped
        damped = self._jacobian if is_damped else self._held(self._bare + substitution.upwinding())
        plain = self._block(damped, None)._replace(is_lone=np.ptp(substitution.potential) > _LONG_RANGE)
        spread = self._spread(substitution.potential) if self._applied else 0.0
        # A mean carries the mode upstream, and no exponential describes it.
        if spread == np.inf:
            return plain
        substituted = self._substituted(substitution, spread)
        self.potential = substituted.logarithms
        assert plain.leading
        assert substituted.leading
        if plain.roughness < substituted.roughness:
            return plain
        # The substitution can also miss a pool altogether, and show a smooth mode that decays faster.
        error = _ERROR_MARGIN * self._roughness(plain.leading, substitution.washout)
        return plain if plain.leading.rate - error > substituted.leading.rate else substituted

    def _substituted(self, substitution: Substitution, spread: float) -> _Block:
        """Substitute θφ, with the θ that leaves w no net drift.

        That is 1 for one field in an even current. Shear, a stage that does not drift, or a kernel changes
        it. ``spread`` is the range of φ within the kernels' reach.
        """
        potential = substitution.potential.repeat(self._width)
        low, high, tried = 0.0, min(_STRONGEST, WIDEST_SPREAD / spread) if spread else _STRONGEST, []
        share = min(1.0, high)
        while True:
            block = self._block(self._held(substitution.applied(self._bare, share)), share * potential)
            assert block.leading
            lead = self._centre(block.leading.mode, potential) - self._centre(
                block.leading.adjoint, potential
            )
            if spread and block.leading.overlap > _FAIR_OVERLAP:
                return block
            tried.append((abs(lead), block))
            low, high = (share, high) if lead > 0 else (low, share)
            if not min(abs(lead), (high - low) * np.ptp(potential)) > _ALIGNED * substitution.slack:
                return min(tried, key=lambda pair: pair[0])[1]
            share = (low + high) / 2

    def _spread(self, potential: NDArray) -> float:
        """Return the most by which a potential at the nodes differs within the derived fields' reach."""
        system = self._system
        assert system.derived
        lengths = np.linalg.norm(np.ptp(system.domain.points[system.domain.cells], axis=1), axis=1)
        slope = (np.ptp(potential[self._cells], axis=1) / lengths).max() * system.domain.dim
        return float(slope * system.derived.reach)

    def _held(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        is_held = 1.0 * self._system.held[self.unknowns]
        return sparse.diags_array(1 - is_held) @ jacobian - sparse.diags_array(is_held)

    def _centre(self, vector: NDArray, potential: NDArray) -> float:
        weights = self._mass.diagonal() * np.abs(vector) ** 2
        return float(weights @ potential / weights.sum())

    def _block(self, jacobian: sparse.csr_array, logarithms: NDArray | None) -> _Block:
        jacobian, mass, applied = sparse.csr_array(jacobian), self._mass, self._applied
        if applied and logarithms is not None:
            applied = conjugated(applied, logarithms, self._spread(logarithms[:: self._width]))
        if len(self._totals):
            totals = self._totals if logarithms is None else self._totals * np.exp(logarithms)
            jacobian, mass, others = _constrained(jacobian, mass, totals, self._preference)
            applied = applied and aslinearoperator(others) @ applied
        if not mass.nnz:
            return _Block(jacobian, mass, logarithms, None, 0.0, applied=applied)
        found = leading_mode(Linearization(jacobian, mass, applied), self._width)
        return _Block(jacobian, mass, logarithms, found, self._roughness(found, 1.0), applied=applied)

    def _roughness(self, found: LeadingMode, factors: NDArray | float) -> float:
        """Return the mean of ``factors`` times (k h)(k* h), over the cells where λ is decided.

        k h is the relative change of the mode within a cell, and k* h that of its adjoint. The error of λ is
        a product of the errors of both, so one smooth factor is enough.
        """
        if found.overlap < LEAST_OVERLAP:
            return np.inf
        mode, adjoint = (v.reshape(-1, self._width)[self._cells] for v in (found.mode, found.adjoint))
        changes = (_spread(mode) * _spread(adjoint)).sum(axis=1)
        sizes = (np.abs(mode).max(axis=1) * np.abs(adjoint).max(axis=1)).sum(axis=1)
        measures = self._system.domain.cell_measures
        return float((measures * factors) @ changes / (measures @ sizes))


def _circulates(system: Discretization, velocity: NDArray) -> bool:
    """Tell whether a current runs round a periodic domain one way, with no wall to pile up at."""
    if not seams_of(system.domain) or len(system.domain.boundary_facets):
        return False
    return bool((velocity @ velocity.mean(axis=(0, 1)) > 0).all())


def _spread(values: NDArray) -> NDArray:
    return np.hypot(np.ptp(values.real, axis=1), np.ptp(values.imag, axis=1))


def _constrained(
    jacobian: sparse.csr_array, mass: sparse.csr_array, totals: NDArray, preference: NDArray
) -> tuple[sparse.csr_array, ...]:
    """Solve each total for one unknown, whose own equation it replaces. The last matrix keeps the others.

    After a substitution the discrete equations no longer keep the totals by themselves.
    """
    size = jacobian.shape[0]
    pivots = linalg.qr(totals * preference, mode="r", pivoting=True)[1][: len(totals)]
    rows = np.linalg.solve(totals[:, pivots], totals)
    placed = sparse.eye_array(size, format="csc")[:, pivots]
    constraints = placed @ sparse.csr_array(rows * (np.abs(rows) > np.finfo(float).eps))
    others = sparse.eye_array(size) - placed @ placed.T
    eliminated = (sparse.eye_array(size) - constraints) @ others
    scale = fastest_rate(Linearization(jacobian, mass)) * mass.diagonal().max()
    return tuple(
        map(sparse.csr_array, (others @ jacobian - scale * constraints, others @ mass @ eliminated, others))
    )
