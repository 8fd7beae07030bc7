"""The linearised equations after Liouville's substitution v = exp(φ) w.

A drift c against a diffusion D makes a mode grow like exp(c x/2D), and its adjoint decay alike. A mesh that
cannot follow this gets the eigenvalue wrong, and over a long way so does round-off on any mesh. With
∇φ = c/2D, w is free of both troubles: D w'' − c w' becomes D w'' − (c²/4D) w.

Testing with exp(−φ) ψ turns ∇v into ∇w + w ∇φ, and ∇ψ into ∇ψ − ψ ∇φ. No exponential is ever formed, the mass
matrix and the walls' terms stay as they are, and the exact eigenvalues are the same for every φ.
"""

from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.solvers.linear.direct import Factors

from ..schemes.anisotropy import diffusion_tensors
from ..spaces.elements import quadrature
from ..spaces.geometry import assembled
from ..spaces.space import Space
from ..system import Discretization
from .transport import (
    LARGEST_PECLET,
    DriftDiffusion,
    TransportSampler,
    basis_table,
    diffusivity_along,
    peclet_numbers,
    simplex_matrices,
    transport_form,
    transport_terms,
)

# The eigenvalues lie about D/L² apart, and c²/4D from zero. Where the ratio of the two is below this,
# round-off would mix them up. So w gets more diffusion, which moves them by about as little.
_LEAST_GAP = 1e-12
_JUMP = 1.5  # the factor by which c²/D changes within a cell that counts as cut
_WEAK = 0.02  # a smaller z gives q too little weight to tell g by
_MISFIT = 0.1  # of g: an edge whose entries are further from those of a current is only scaled
_TRACE = 1e-12  # of the largest diffusivity, is added everywhere so that φ is defined
_STEEPEST = 30  # of s in an exponential, where the smaller entry is round-off already


class Substitution:
    """For a group of ``fields`` that act on each other, and so share one φ. It suits the field ``leader``.

    A current that turns or shears is no gradient. φ then takes the nearest gradient, and w keeps the rest.
    Nor is one that runs around a ring: φ is periodic, and so takes only the part that leads up to a wall.
    """

    def __init__(
        self, system: Discretization, sample: TransportSampler, fields: NDArray, leader: int
    ) -> None:
        self._system, self._sample, self._fields = system, sample, fields
        space, domain = system.space, system.domain
        self._nodes = system.layout.position[space.cell_nodes].astype(np.int64)
        table = basis_table(domain.points, domain.cells, space.order)
        self._transport = transport = _diffusing(space, sample(leader, leader))
        #: φ at the nodes, in the order of the system.
        self.potential = self._nearest_potential(table, _without_jumps(transport))
        self._slopes = np.einsum("mqxa,ma->mqx", table[:, :, 1:], self.potential[self._nodes])
        #: For each cell c²/4D, the rate at which the current takes a population away.
        self.washout = np.abs((self._slopes * transport.velocity).sum(axis=2)).mean(axis=1) / 2
        least = _LEAST_GAP * self.washout.min() * (np.ptp(domain.points, axis=0) ** 2).sum()
        own = np.abs(transport.diffusion).max() + 1e-300
        self._leader, self._added = leader, max(0.0, least - own)
        #: By this factor the added diffusion widens the range of φ over which w can take a drift.
        self.slack = 1 + self._added / own

    def applied(self, jacobian: sparse.csr_array, share: float) -> sparse.csr_array:
        """Return the group's `bare_jacobian` after the substitution with θφ, for θ = ``share``."""
        linear, square = self._changes
        return jacobian + share * linear + share**2 * square

    @cached_property
    def _changes(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """J₁ and J₂, such that the substitution adds θ J₁ + θ² J₂."""
        system, domain, width = self._system, self._system.domain, len(self._fields)
        totals = [sparse.csr_array((system.pattern.nodes * width,) * 2)] * 2
        for (i, moved), (j, mover) in product(enumerate(self._fields), repeat=2):
            if not any(term != 0 for term in transport_terms(system.form, moved, mover)):
                continue
            is_leader = moved == mover == self._leader
            form = transport_form(*(self._transport if is_leader else self._sample(moved, mover)))
            linear, square = np.zeros_like(form), np.zeros_like(form)
            linear[..., 0] = np.einsum("mqxy,mqy->mqx", form[..., 1:], self._slopes)
            square[..., 0, 0] = -(self._slopes * linear[..., 1:, 0]).sum(axis=2)
            linear[..., 0, :] -= np.einsum("mqx,mqxy->mqy", self._slopes, form[..., 1:, :])
            if is_leader:
                square[..., 1:, 1:] = -self._added * np.eye(form.shape[-1] - 1)
            for k, part in enumerate((linear, square)):
                local = simplex_matrices(domain.points, domain.cells, system.space.order, part)
                totals[k] = totals[k] + self._assembled(local, width, i, j)
        return totals[0], totals[1]

    def upwinding(self) -> sparse.csr_array:
        """Return the least diffusion along the flow that leaves linear elements without wiggles."""
        space, domain, width = self._system.space, self._system.domain, len(self._fields)
        total = sparse.csr_array((self._system.pattern.nodes * width,) * 2)
        for i, field in enumerate(self._fields):
            transport = self._sample(field, field)
            velocity, (peclet, lengths) = transport.velocity, peclet_numbers(space, transport)
            reach = lengths / 2 * (1 - 1 / np.maximum(peclet, 1))
            times = reach[:, None] / (np.linalg.norm(velocity, axis=2) + 1e-300)
            diffusion = np.einsum("mqx,mqy->mqxy", times[..., None] * velocity, velocity)
            local = simplex_matrices(domain.points, domain.cells, space.order, transport_form(diffusion))
            total = total + self._assembled(local, width, i, i)
        return total

    def _nearest_potential(self, table: NDArray, transport: DriftDiffusion) -> NDArray:
        """Solve ∫ 2D ∇φ · ∇ψ = ∫ c · ∇ψ for all ψ, with the largest φ on each piece at 0."""
        space, domain = self._system.space, self._system.domain
        form = -2 * transport_form(transport.diffusion)
        stiffness = self._assembled(simplex_matrices(domain.points, domain.cells, space.order, form))
        weights = np.outer(domain.cell_measures, quadrature(domain.dim, space.order)[1])
        loads = np.einsum("mqx,mqxa->ma", weights[:, :, None] * transport.velocity, table[:, :, 1:])
        pieces = space.pieces[self._system.layout.order]
        free = np.delete(np.arange(len(pieces)), np.unique(pieces, return_index=True)[1])
        potential, highest = np.zeros(len(pieces)), np.full(domain.components, -np.inf)
        right = np.bincount(self._nodes.ravel(), loads.ravel())[free]
        potential[free] = Factors(stiffness[free][:, free]).solve(right)
        np.maximum.at(highest, pieces, potential)
        return potential - highest[pieces]

    def _assembled(self, local: NDArray, width: int = 1, row: int = 0, column: int = 0) -> sparse.csr_array:
        first = self._nodes * width
        return assembled(local, first + row, first + column, self._system.pattern.nodes * width)


class EdgeSubstitution(Substitution):
    """The substitution for a system on the low-order mesh, edge by edge.

    An edge with the conductance g carries the current q = g z, with z = c · t/D. Whatever diffusion the
    scheme has added to it, its entries in the Jacobian are replaced by those that the substitution gives
    linear elements. With s the rise of φ from the first end to the second, they are

        off the diagonal   g ± (q/2 + g s),
        on it              −g ± q/2 + (g s² + q s)/2.

    An edge that does not fit this picture, as across a step or under a tensor, has its entries scaled by
    exp(±s), which changes no eigenvalue.
    """

    def applied(self, jacobian: sparse.csr_array, share: float) -> sparse.csr_array:
        width = len(self._fields)
        pairs = sparse.coo_array(sparse.triu(abs(jacobian) + abs(jacobian.T), 1))
        is_isotropic = ~np.isin(self._fields, list(diffusion_tensors(self._system.form)))
        is_edge = (pairs.row % width == pairs.col % width) & is_isotropic[pairs.row % width]
        first, second = pairs.row[is_edge], pairs.col[is_edge]
        forth, back, z = jacobian[first, second], jacobian[second, first], self._drifts(first, second)
        q, mean = forth - back, (forth + back) / 2
        g = np.where(np.abs(z) < _WEAK, mean, q / np.where(z == 0, 1, z))
        fits = (np.abs(q - g * z) <= _MISFIT * np.abs(g)) | (np.abs(z) >= _WEAK)
        fits &= (mean / g > 1 - _MISFIT) & (mean / g < (1 + _MISFIT) * (1 + np.abs(z) / 2))  # up to upwinding
        first, second, forth, back, g, q = (part[fits] for part in (first, second, forth, back, g, q))

        logarithms = share * self.potential.repeat(width)
        s = logarithms[second] - logarithms[first]
        spread, loss = g * self.slack, (g * s**2 + q * s) / 2
        replaced = sparse.csr_array((np.ones(len(s)), (first, second)), shape=jacobian.shape)
        rest = sparse.coo_array(jacobian - jacobian * (replaced + replaced.T))
        rises = np.clip(logarithms[rest.col] - logarithms[rest.row], -_STEEPEST, _STEEPEST)
        parts = [
            (rest.data * np.exp(rises), rest.row, rest.col),
            (spread + q / 2 + g * s, first, second),
            (spread - q / 2 - g * s, second, first),
            (mean[fits] - spread + loss, first, first),
            (mean[fits] - spread + loss, second, second),
        ]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=jacobian.shape)

    def _drifts(self, first: NDArray, second: NDArray) -> NDArray:
        """Return z towards the first of two unknowns of one field.

        It is twice the fall of φ, and what the cells have besides. So the two agree where D jumps in a cell.
        """
        system, width = self._system, len(self._fields)
        places = system.space.nodes[system.space.cell_nodes]
        rest = sparse.csr_array((system.pattern.nodes * width,) * 2)
        counts = rest.copy()
        for i, field in enumerate(self._fields):
            transport = self._sample(field, field)
            diffusion = np.trace(transport.diffusion, axis1=2, axis2=3) / places.shape[2]
            left = (transport.velocity - 2 * diffusion[..., None] * self._slopes).mean(axis=1)
            heights = np.einsum("max,mx->ma", places, left / (diffusion.mean(axis=1)[:, None] + 1e-100))
            local = heights[:, :, None] - heights[:, None]
            rest += self._assembled(local, width, i, i)
            counts += self._assembled(np.ones_like(local), width, i, i)
        fall = self.potential[first // width] - self.potential[second // width]
        return 2 * fall + rest[first, second] / counts[first, second]


def _without_jumps(transport: DriftDiffusion) -> DriftDiffusion:
    """Give each cell in which c or D jumps the values of its point of least washout.

    A polynomial φ would overshoot there, and a slope beyond c/D turns the loss into growth.
    """
    velocity = transport.velocity
    rates = (velocity**2).sum(axis=2) / (np.trace(transport.diffusion, axis1=2, axis2=3) + 1e-300)
    is_cut = rates.max(axis=1) > _JUMP * rates.min(axis=1)
    points = np.where(is_cut[:, None], rates.argmin(axis=1)[:, None], np.arange(rates.shape[1]))
    return DriftDiffusion(*(part[np.arange(len(rates))[:, None], points] for part in transport))


def _diffusing(space: Space, transport: DriftDiffusion) -> DriftDiffusion:
    """Return the transport with a trace of diffusion wherever it has none."""
    speeds, lengths = np.linalg.norm(transport.velocity, axis=2), peclet_numbers(space, transport)[1]
    along = diffusivity_along(transport.diffusion, transport.velocity / (speeds[..., None] + 1e-300))
    least = speeds * lengths[:, None] / LARGEST_PECLET
    least = np.maximum(least - along, 0) + _TRACE * (least.max() + np.abs(transport.diffusion).max())
    added = least[..., None, None] * np.eye(transport.diffusion.shape[2])
    return transport._replace(diffusion=transport.diffusion + added)
