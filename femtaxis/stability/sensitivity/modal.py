"""The adjoint of a crossing whose modes decouple: that of a small matrix J − μD, times a mode φ."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from femtaxis.discretize.family import SCALE, is_geometric
from femtaxis.discretize.spaces.space import Space, space_of
from femtaxis.equations.coefficients import Coefficients, coefficients_of
from femtaxis.equations.dispersion import DispersionRelation
from femtaxis.equations.model import Model, numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.solvers.linear.bordered import Bordered
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.support.errors import FemtaxisError

from ..base_state import evolving_form
from ..delayed_modes import modal_coefficients
from ..marginal import MarginalState
from .adjoint import Adjoint, difference
from .density import NodalMultipliers, moves_constant_state, state_load
from .operator import OperatorAdjoint

_LAPLACE = {"phi": "lap(phi)"}
_IMMOBILE = 1e-12  # of a reaction: less diffusion is the round-off of none
_SAME_MU = 1e-9  # relative round-off


class _UniformSystem:
    """The equations of the uniform mode, as a system with one node. Vector fields are held at rest."""

    has_edges = has_cut_cells = False

    def __init__(self, model: Model, coefficients: Coefficients, values: NDArray) -> None:
        self.model, self._coefficients, self._numbers = model, coefficients, numbers_of(model)
        self.width, self._rows = len(values), coefficients.totals(self._numbers, values)
        self.totals, self.stores = sparse.csr_array(self._rows), np.ones(len(values))

    def rate(self, t: float, y: NDArray) -> NDArray:
        own = self._coefficients
        known = own.known(self._numbers, y)
        return np.where(own.vector, -y, [compute(own.form.components[k].source, known) for k in own.columns])

    def relation(self, y: NDArray) -> DispersionRelation:
        return self._coefficients.relation(self._numbers, y, self._rows)

    def linearize(self, t: float, y: NDArray) -> Linearization:
        own = self._coefficients
        jacobian = np.where(own.vector[:, None], -np.eye(self.width), self.relation(y).reaction)
        return Linearization(
            sparse.csr_array(jacobian), sparse.csr_array(np.diag(1.0 * ~(own.vector | own.elliptic)))
        )

    def steady(self, marginal: MarginalState) -> NDArray:
        """Return the constant state near that of a threshold, with the totals that its search held."""
        masses = np.ones(len(self._rows)) if marginal.has_unit_mass else self._rows @ marginal.start
        values = self._coefficients.root(self._numbers, marginal.values, self._rows, masses)
        if values is None:
            raise FemtaxisError("The constant state does not survive the change.")
        return values


def _kinetics(model: Model, marginal: MarginalState) -> _UniformSystem:
    return _UniformSystem(model, modal_coefficients(evolving_form(model, marginal.domain)), marginal.values)


def _needs_domain(marginal: MarginalState, has_mode: bool) -> Space:
    if marginal.domain is None:
        raise FemtaxisError("A map and the shore need a domain. Find the threshold on one, instead of None.")
    if not has_mode:
        raise FemtaxisError(
            "The critical mode is finer than the mesh, so there is no map and no shore. Use a finer mesh."
        )
    return space_of(marginal.setting()[1], marginal.order)


def _spread_out(vectors: NDArray, shapes: NDArray, coefficients: Coefficients) -> NDArray:
    """Return (modes, nodes, components) for (fields, modes) amplitudes and (modes, nodes) shapes."""
    values = np.zeros((*shapes.shape, len(coefficients.form.components)), vectors.dtype)
    values[:, :, coefficients.columns] = shapes[:, :, None] * vectors.T[:, None]
    return values


class UniformAdjoint(OperatorAdjoint):
    """The uniform mode crosses, and does so on each separate piece of the domain."""

    def __init__(self, marginal: MarginalState, distance: float) -> None:
        super().__init__(marginal.model, marginal.domain, marginal.parameter, marginal.value, marginal.span)
        self._marginal = marginal
        kind = "end" if marginal.is_end else "crossing"
        self.solve(
            _kinetics(self.model, marginal), marginal.values, marginal.eigenvalue, kind, None, distance
        )
        self._own_multiplicity = self.multiplicity
        self.multiplicity *= self.domain.components if self.domain else 1

    def spread(self, name: str) -> NDArray:
        return super().spread(name) if self._own_multiplicity > 1 else np.array([self.derivative(name)])

    def habitat_terms(self, name: str) -> list[NodalMultipliers]:
        space = _needs_domain(self._marginal, True)
        coefficients = coefficients_of(evolving_form(self.model, self.domain))
        sizes = np.bincount(space.pieces, space.node_weights)
        ones, shares = np.ones((1, space.size)), 1 / (len(sizes) * sizes[space.pieces][None])
        return [
            NodalMultipliers(
                self.setting(self.parameter, term.offset)[0],
                space,
                _spread_out(term.y[:, None], ones, coefficients)[0],
                _spread_out((term.z * ~coefficients.vector)[:, None], shares, coefficients)[0],
                _spread_out(term.right, ones.repeat(term.right.shape[1], 0), coefficients),
                _spread_out(term.left, shares.repeat(term.right.shape[1], 0), coefficients),
                term.eigenvalue,
                is_conserving=bool(len(term.xi)),
            )
            for term in self._terms
        ]

    def shore_terms(self) -> list[NodalMultipliers]:
        _needs_domain(self._marginal, True)
        return []

    def _changed(self, name: str, change: float, offset: float) -> tuple[_UniformSystem, NDArray, NDArray]:
        system, marginal = _kinetics(self.setting(name, change, offset)[0], self._marginal), self._marginal
        if (rows := system.totals.toarray()).shape != self._system.totals.shape:
            raise FemtaxisError(f"The number of conserved totals changes with {name}.")
        return system, rows, np.ones(len(rows)) if marginal.has_unit_mass else rows @ marginal.start


class ModalAdjoint(Adjoint):
    """A wave crosses, and L is its growth rate. Among all μ ≥ 0 it is the fastest, so μ may be held fixed."""

    def __init__(self, marginal: MarginalState, distance: float) -> None:
        super().__init__(marginal.model, marginal.domain, marginal.parameter, marginal.value, marginal.span)
        self._marginal, self._kinetics = marginal, _kinetics(self.model, marginal)
        self._relation = self._kinetics.relation(marginal.values)
        assert marginal.mu is not None
        dilation = self.value if self.parameter == SCALE else 1.0
        self._mu = self._relation.finite(marginal.mu / dilation**2)
        self._modes = np.empty((0, 0))
        if marginal.modes and self.domain:
            values, modes = marginal.modes
            share = distance * abs(self.rate(self.parameter) / self._mu / self._by_mu)
            copies = abs(values / marginal.mu - 1) <= np.clip(share, _SAME_MU, distance / self.size * 10)
            self._modes = modes[copies] / dilation ** (self.domain.dim / 2)
            self.multiplicity = len(self._modes)
        self.slope  # noqa: B018  (a degenerate crossing is refused now)

    def lagrangian(self, name: str, change: float) -> float:
        if is_geometric(self.domain, name):
            return self._growth(self._relation, self._mu + self._shifts(name, change).mean())
        kinetics = _kinetics(self.setting(name, change)[0], self._marginal)
        if kinetics.totals.shape != self._kinetics.totals.shape:
            raise FemtaxisError(f"The number of conserved totals changes with {name}.")
        return self._growth(kinetics.relation(kinetics.steady(self._marginal)), self._mu)

    def spread(self, name: str) -> NDArray:
        if not is_geometric(self.domain, name) or name in (SCALE, self.parameter):
            return np.array([self.derivative(name)])
        split = linalg.eigvalsh(difference(lambda change: self._rayleigh(name, change), self.step(name)))
        return -self._by_mu * split / self.slope

    def shore_terms(self) -> list[NodalMultipliers]:
        """Only μ feels the shore, and μ = ∫ |∇φ|²."""
        space, modes = _needs_domain(self._marginal, len(self._modes) > 0), self._modes[:, :, None]
        rest, left = np.zeros(modes.shape[1:]), -self._by_mu / len(modes) * modes
        return [NodalMultipliers(Model(_LAPLACE), space, rest, rest, modes, left, -self._mu)]

    def habitat_terms(self, name: str) -> list[NodalMultipliers]:
        term = self._wave
        return [self._with_state if moves_constant_state(term, name) else term]

    def destroys_locally(self, name: str) -> bool:
        return not self._marginal.eigenvalue.imag and moves_constant_state(self._wave, name)

    @cached_property
    def _by_mu(self) -> float:
        return float(
            difference(lambda change: self._growth(self._relation, self._mu + change), 1e-5 * self._mu)
        )

    def _growth(self, relation: DispersionRelation, mu: float) -> float:
        values = relation.eigenvalues(mu)
        return float(values[np.abs(values - self._marginal.eigenvalue).argmin()].real)

    def _shifts(self, name: str, change: float) -> NDArray:
        """Return what a change of the domain adds to μ, for each mode."""
        if name == SCALE:
            return np.array(
                [self._mu * ((1 + change / (self.value if name == self.parameter else 1)) ** -2 - 1)]
            )
        if not len(self._modes):  # as on an unbounded habitat
            return np.zeros(1)
        return self._rayleigh(name, change).diagonal()

    def _rayleigh(self, name: str, change: float) -> NDArray:
        space, modes = space_of(self.setting(name, change)[1], self._marginal.order), self._modes
        return modes @ ((space.stiffness_matrix() - self._mu * space.mass_matrix()) @ modes.T)

    @cached_property
    def _wave(self) -> NodalMultipliers:
        """L without the change of the state."""
        space, relation, modes = (
            _needs_domain(self._marginal, len(self._modes) > 0),
            self._relation,
            self._modes,
        )
        mass = np.diag(1.0 * ~relation.elliptic)
        values, left, right = linalg.eig(relation.reaction - self._mu * relation.diffusion, mass, left=True)
        k = np.abs(np.nan_to_num(values - self._marginal.eigenvalue, nan=np.inf)).argmin()
        v, w = right[:, [k] * len(modes)], left[:, [k] * len(modes)].conj()
        w = w / (w[:, 0] @ mass @ v[:, 0]) / len(modes)
        if not self._marginal.eigenvalue.imag:
            v, w = v.real, w.real
        state, coefficients = (
            self._marginal.values[:, None],
            coefficients_of(evolving_form(self.model, self.domain)),
        )
        y = _spread_out(state, np.ones((1, space.size)), coefficients)[0]
        v, w = (_spread_out(part, modes, coefficients) for part in (v, w))
        is_conserving = bool(len(relation.totals))
        return NodalMultipliers(self.model, space, y, 0 * y, v, w, values[k], is_conserving=is_conserving)

    @cached_property
    def _with_state(self) -> NodalMultipliers:
        """Solve (Jᵀ ⊗ M − Dᵀ ⊗ K) z = −load field by field, in generalised Schur form."""
        term, relation = self._wave, self._relation
        space, load = term.space, -state_load(term)
        mass, stiffness = space.joined(space.mass_matrix()), space.joined(space.stiffness_matrix())
        load = space.joining.T @ load
        # The constants and the modes of a steady crossing may be singular, so they are solved for apart.
        pieces = np.eye(space.domain.components)[space.pieces[space.distinct]]
        known = pieces / np.sqrt(np.einsum("nk,nk->k", pieces, mass @ pieces))
        mus = [0.0] * known.shape[1]
        if not self._marginal.eigenvalue.imag:
            known, mus = (
                np.hstack([known, self._modes.T[space.distinct]]),
                mus + [self._mu] * len(self._modes),
            )
        parts = known.T @ load
        amplitudes = [self._solved(mu, part) for mu, part in zip(mus, parts, strict=True)]
        first, second, rows, columns = linalg.qz(relation.reaction.T, relation.diffusion.T, output="complex")
        right, z = (load - mass @ known @ parts) @ rows.conj(), np.zeros(load.shape, complex)
        helmholtz = _Helmholtz(mass, stiffness, known)
        for i in reversed(range(len(first))):
            rest = right[:, i] - mass @ (z @ first[i]) + stiffness @ (z @ second[i])
            z[:, i] = helmholtz.solve(first[i, i], second[i, i], rest)
        z = (z @ columns.T).real + known @ np.array(amplitudes)
        return replace(term, z=space.joining @ z)

    def _solved(self, mu: float, right: NDArray) -> NDArray:
        """Solve with (J − μD)ᵀ, bordered by what makes it singular: the totals, or the critical mode."""
        relation = self._relation
        matrix, rows, columns = (
            (relation.reaction - mu * relation.diffusion).T,
            relation.totals,
            relation.totals,
        )
        if mu:
            left, _, back = linalg.svd(matrix)
            rows, columns = (vector[None] * ~relation.elliptic for vector in (left[:, -1], back[-1]))
        whole = np.block([[matrix, columns.T], [rows, np.zeros((len(rows),) * 2)]])
        return linalg.lstsq(whole, np.append(right, np.zeros(len(rows))))[0][: len(right)]


class _Helmholtz:
    """Solves (reaction·M − diffusion·K) x = right, for x orthogonal to the ``known`` modes."""

    def __init__(self, mass: sparse.csr_array, stiffness: sparse.csr_array, known: NDArray) -> None:
        self._mass, self._stiffness, self._border = mass, stiffness, mass @ known
        self._solvers: dict[complex, Bordered] = {}

    def solve(self, reaction: complex, diffusion: complex, right: NDArray) -> NDArray:
        mass, border, zeros = self._mass, self._border, np.zeros(self._border.shape[1])
        if _IMMOBILE * abs(reaction) * mass.max() > abs(diffusion) * self._stiffness.max():
            return Linearization(mass, mass).bordered(border, border.T).solve(right / reaction, zeros)[0]
        shift, right = complex(reaction / diffusion), -right / diffusion
        for other, solver in self._solvers.items():  # a conjugate pair shares its factors
            if abs(other.conjugate() - shift) <= _SAME_MU * abs(shift):
                return solver.solve(right.conj(), zeros)[0].conj()
        shift = shift if abs(shift.imag) > _SAME_MU * abs(shift) else shift.real
        self._solvers[shift] = Linearization(self._stiffness, mass).bordered(border, border.T, shift=shift)
        return self._solvers[shift].solve(right, zeros)[0]
