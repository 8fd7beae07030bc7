"""The adjoint of a crossing by the whole operator."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from femtaxis.discretize.family import SCALE, is_geometric
from femtaxis.discretize.system import Discretization
from femtaxis.discretize.translations import Slides
from femtaxis.domains.domain import translations_of
from femtaxis.equations.model import Model, values_of
from femtaxis.support.errors import FemtaxisError, warn

from .adjoint import Adjoint, difference
from .density import NodalMultipliers, on_nodes
from .derived import with_derived_fields
from .lagrangian import CriticalModes, Multipliers, SimpleZero
from .shore import areas_added

_KEPT_SYSTEMS = 6  # two sides of a difference, at the three values of p that a branch point needs
_BREAKS = 0.05  # of its terms' sizes: a larger wᵀF_θ is no asymmetry of the mesh,
_NOISE = 1e-6  # and no round-off, if it is also this share of wᵀM v times the rate at which λ moves
_ROUGH_STEP = 100  # times the usual step, where means over a cell's phases make F a little uneven
_SLIDING_STEP = 1000  # the same, where the cells slide over edges and their phases are sampled anew
_UNCONVERGED = 1e-5  # of an eigenvector
_MISPLACED = 0.01  # of the parameter: how far the eigenvalue at hand may put the crossing from its place


class OperatorAdjoint(Adjoint):
    """Call `solve` with the state and the critical eigenvalue, before all else."""

    _system: Any
    #: Gives for a model the state whose totals are to be held. By default they are the steady state's own.
    start: Callable[[Model], NDArray] | None = None

    def solve(
        self,
        system: Any,
        y: NDArray,
        eigenvalue: complex,
        kind: str,
        modes: NDArray | None = None,
        distance: float = 0.0,
    ) -> None:
        """``kind`` is "fold", "end" if the state ends just beyond y, or anything else if it goes on.

        The crossing is that of the ``modes``, or else of all that cross within a ``distance`` of it.
        """
        if isinstance(system, Discretization) and Slides(system, y):
            raise FemtaxisError(
                "This pattern can slide round the periodic domain, and the least unevenness would move it, "
                "so it has no sensitivities. Compare thresholds at two values of a parameter."
            )
        self._system, self._y, self._kind = system, y, kind
        self._lumped = set[str]()  # the parameters whose least change calls for the low-order mesh
        self._at = lru_cache(_KEPT_SYSTEMS)(self._changed)
        pins = np.empty((0, len(y)))
        if isinstance(system, Discretization) and (slides := Slides(system, y)):
            pins = slides.neutral(system.linearize(0.0, y), system.totals.toarray())[0]
        self._modes = critical = CriticalModes(system, y, eigenvalue, pins)
        if modes is not None:
            critical.match(modes)
        if kind == "end" and (step := self._zero().step_to_fold(self.span)) is not None:
            self._y, self._kind = y + step, "fold"
            self._modes = critical = CriticalModes(system, self._y, eigenvalue, pins)
        self._terms = self._solved()
        self.rate(self.parameter)  # which settles the scheme
        if modes is None and kind != "end":
            critical.include(distance * abs(self._speed))
            if len(critical.values) > 1:
                self._terms = self._solved()
                del self._speed
                vars(self).pop("shore", None)
        self.multiplicity = len(critical.values)
        self.slope  # noqa: B018  (a degenerate crossing is refused now)
        self._speed  # noqa: B018  (it may need the factors)
        self._check_modes()
        del self._modes  # and with them go the factors
        self._critical = critical.left, critical.zeta, critical.values
        if self.multiplicity > 1:
            self._spreads = {name: self._splitting(critical, name) for name in self.numbers}

    def lagrangian(self, name: str, change: float) -> float:
        places = (self._at(name, change, term.offset) for term in self._terms)
        return sum(
            self._carried(term, at[0]).value(*at) for term, at in zip(self._terms, places, strict=True)
        )

    def step(self, name: str) -> float:
        if self._system.has_cut_cells and is_geometric(self.domain, name):
            return super().step(name) * _SLIDING_STEP
        return super().step(name) * (_ROUGH_STEP if self._system.has_edges else 1)

    def rate(self, name: str) -> float:
        # As the mesh slides over edges, F changes by fits and starts. The shore's formula is smooth.
        if self._system.has_edges and is_geometric(self.domain, name) and self._stays_with_ground(name):
            with suppress(FemtaxisError):
                density, is_doubtful = self.shore
                moves = difference(
                    lambda change: self.setting(name, change)[1].points, Adjoint.step(self, name)
                )
                if not is_doubtful and np.ndim(moves):
                    return float(density @ areas_added(self.domain, moves))
        was_lumped, rate = name in self._lumped, super().rate(name)
        if name in self._lumped and not was_lumped:
            self._at.cache_clear()
            return super().rate(name)
        return rate

    def destroys(self, name: str) -> bool:
        left, zeta, values = self._critical
        if self._kind == "fold" or values.imag.any() or not self._can_break(name):
            return False
        change = difference(lambda change: self._misfit(name, change), self.step(name))
        terms = np.vstack([left, zeta]) * np.reshape(change, (-1, 1))
        least = _NOISE * abs(self._speed) * self.size / (abs(self.numbers[name]) or 1.0)
        return bool((abs(terms.sum(axis=0)) > _BREAKS * abs(terms).sum(axis=0) + least).any()) and (
            self._kind != "end" or not self.numbers[name]
        )

    def _can_break(self, name: str) -> bool:
        """A dilation keeps every symmetry, and no shape disturbs a state that is the same everywhere."""
        is_flat = not np.ptp(self._y.reshape(-1, self._system.width), axis=0).any()
        return not (is_geometric(self.domain, name) and (name == SCALE or is_flat))

    def spread(self, name: str) -> NDArray:
        return linalg.eigvals(-self._spreads[name], self._spreads[self.parameter]).real

    def habitat_terms(self, name: str) -> list[NodalMultipliers]:
        return self.shore_terms()

    def shore_terms(self) -> list[NodalMultipliers]:
        systems = [self._at(self.parameter, 0.0, term.offset)[0] for term in self._terms]
        pairs = zip(systems, self._terms, strict=True)
        return [with_derived_fields(system, on_nodes(system, term)) for system, term in pairs]

    def _stays_with_ground(self, name: str) -> bool:
        """Regions and values at vertices move with the mesh, and a map of the Earth is scaled with it."""
        values = values_of(self.model).values()
        is_placed = self.domain.crs is not None and not all(isinstance(v, float | str) for v in values)
        is_carried = any(isinstance(v, dict | np.ndarray) for v in values) or (name == SCALE and is_placed)
        return not (
            is_carried or self.model.forms or self.domain.is_surface or len(translations_of(self.domain))
        )

    def _carried(self, term: Multipliers, system: Any) -> Multipliers:
        """Hold the continuous unknowns, or uneven changes of the nodes' means would count as slopes."""
        base, ones = self._system, np.ones(len(term.y))
        if system is base or not (base.has_cut_cells and base.is_lumped):
            return term
        trial, test = base.levelled(ones) / system.levelled(ones), (system.stores / base.stores).ravel()
        right, left = term.right * trial[:, None], term.left * test[:, None]
        return replace(term, y=term.y * trial, z=term.z * test, right=right, left=left)

    def _zero(self) -> SimpleZero:
        return SimpleZero(self._modes, lambda offset: self._at(self.parameter, 0.0, offset), self.size)

    def _solved(self) -> list[Multipliers]:
        count = len(self._modes.values)
        if self._kind == "fold" and count > 1:
            raise FemtaxisError(
                f"The fold at {self.parameter} = {self.value:.8g} is degenerate: {count} modes turn there at "
                "once, as on equal islands. Take each piece of the domain on its own."
            )
        if self._modes.is_hopf or count > 1:
            return [self._modes.growth()]
        return self._zero().fold() if self._kind == "fold" else self._zero().branch_point()

    @cached_property
    def _speed(self) -> float:
        """The slope of the growth rate, as far as a change of the state along the mode has no part in it."""
        name = self.parameter
        if len(self._terms) == 1:
            return self.rate(name)
        term = self._modes.growth()
        return float(difference(lambda change: term.value(*self._at(name, change, 0.0)), self.step(name)))

    def _check_modes(self) -> None:
        miss = abs(self._modes.values[0].real / self._speed) if self._kind not in ("fold", "end") else 0.0
        if miss > _MISPLACED * self.size or self._modes.error > _UNCONVERGED:
            warn(
                f"The sensitivity is unreliable, since the critical mode at {self.parameter} = "
                f"{self.value:.6g} could not be found again to full accuracy. Either a current presses it "
                "into a layer that the mesh does not resolve, or two modes merge there. Refine the mesh."
            )

    def _misfit(self, name: str, change: float) -> NDArray:
        system, rows, masses = self._at(name, change, 0.0)
        return np.append(system.rate(0.0, self._y), rows @ self._y - masses)

    def _splitting(self, modes: CriticalModes, name: str) -> NDArray:
        """Return the derivative of Wᵀ(J − λM) V, with the state following the parameter."""
        step, size = self.step(name), len(self._y)
        misfit = difference(lambda change: self._misfit(name, change), step) + np.zeros(
            size + len(modes.zeta)
        )
        along = modes.solve(-misfit[:size], -misfit[size:])[0]

        def projected(change: float) -> NDArray:
            system, rows, _ = self._at(name, change, 0.0)
            linear = system.linearize(0.0, self._y + change * along)
            images = linear.jacobian @ modes.right - modes.values.mean() * (linear.mass @ modes.right)
            return modes.left.T @ images + modes.zeta.T @ rows @ modes.right

        matrix = np.nan_to_num(difference(projected, step) + np.zeros((self.multiplicity,) * 2))
        # Only the real part of an eigenvalue decides, so the own parameter counts by its mean.
        return np.eye(len(matrix)) * matrix.trace().real / len(matrix) if name == self.parameter else matrix

    def _changed(self, name: str, change: float, offset: float) -> tuple[Any, NDArray, NDArray]:
        """Return the equations, the rows of their totals, and the values that those are to hold."""
        own = self._system.totals.toarray()
        if not (change or offset):
            return self._system, own, own @ self._y
        system = self._system_at(name, change, offset)
        rows = system.totals.toarray()
        if rows.shape != own.shape:
            raise FemtaxisError(f"The number of conserved totals changes with {name}.")
        if self._moves_mesh(name, change, offset):  # each piece keeps its mean density
            signs = np.sign(self._system.stores).ravel()
            return system, rows * ((abs(own) @ signs) / (abs(rows) @ signs))[:, None], own @ self._y
        if self.start is None or np.array_equal(rows, own):
            return system, rows, rows @ self._y
        return system, rows, own @ (self._y - self.start(self.model)) + rows @ self.start(system.model)

    def _moves_mesh(self, name: str, change: float, offset: float) -> bool:
        names = [name] * bool(change) + [self.parameter] * bool(offset)
        return any(is_geometric(self.domain, each) for each in names)

    def _system_at(self, name: str, change: float, offset: float) -> Discretization:
        base: Discretization = self._system
        model, domain = self.setting(name, change, offset)
        if name in self._lumped:
            return Discretization(model, domain, base.space.order, base.scheme, True, base.assembly)
        if self._moves_mesh(name, change, offset):
            system = base.for_model(model, domain)
        else:
            names = {name, self.parameter} & model.parameters.keys()
            system = base.with_parameters(**{each: model.parameters[each] for each in names})
        if system.is_lumped != base.is_lumped:
            if abs(change) <= self.step(name):  # as when an edge along the cells moves into them
                self._lumped.add(name)
            raise FemtaxisError(f"The habitat gets another scheme as {name} changes.")
        return system
