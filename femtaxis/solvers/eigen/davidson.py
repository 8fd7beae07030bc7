"""Eigenpairs of J v = λ M v from those of nearby problems, by Davidson's method (Morgan and Scott 1986).

The Ritz pairs of a `Subspace` that holds the old eigenvectors are all but right. For each that is not, the
correction K⁻¹ (J − λM) v joins the subspace. K is J − σM of this or of an earlier problem, so one set of
factors serves many problems. The correction is also the residual of shift-and-invert, and measures the error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..linear.subspace import Subspace, preconditioner

_MOST_ROUNDS = 30  # of corrections. One or two are usual, and about ten for seven digits.
_ROUNDS_PER_SHIFT = 6  # after so many, new factors beside the slowest eigenvalue are cheaper than more
_TRIAL_ROUNDS = 3  # a Ritz pair without a predecessor has so many to become credible, or it is spurious
_CREDIBLE = 0.02  # the longest correction of a unit vector that is taken for an eigenvector
_DESCENDED = 0.5  # the least share of a Ritz vector in the span of the old eigenvectors, for a successor
_SAME_VECTOR = 0.99  # the least cosine between rounds, for a Ritz pair to keep the error that was measured
_REACH = 5  # times the distance of the farthest successor from the shift: beyond, Ritz values are spurious
_MOST_CONDITION = 100  # a larger condition number belongs to a cluster, whose mean is far better known
_AIM = 0.2  # of the distance from the last shift: how near to the slowest eigenvalue the next is placed


class RitzPairs(NamedTuple):
    """Values with Im λ ≥ 0 by falling real part, their errors, and their vectors as columns."""

    values: NDArray
    errors: NDArray  #: infinite where a pair is not credible
    vectors: NDArray


class Davidson:
    """Keeps its factors from one problem to the next."""

    def __init__(self) -> None:
        self.factors: Any = None
        self.shift = 0j
        self._rounds = 0  # beyond the least, since the factors were made

    def aim(self, space: Subspace, shift: complex, leeway: float) -> None:
        """Make new factors if the present ones have aged, or if their shift is too far from this one."""
        if self.factors is None or abs(shift - self.shift) > leeway or self._rounds > 2 * _ROUNDS_PER_SHIFT:
            self.factors = None  # free them first
            self.factors, self.shift, self._rounds = (
                preconditioner(space.linear, shift, space.units),
                shift,
                0,
            )

    def solve(
        self, space: Subspace, known: int, tolerances: Callable[[NDArray, NDArray], NDArray]
    ) -> RitzPairs | None:
        """Return the wanted Ritz pairs, or None if they do not converge.

        The first ``known`` vectors of the space span the old eigenvectors. ``tolerances`` takes the Ritz
        values and their mixtures, and returns the error allowed to each, or NaN for one that is not wanted.
        """
        old_values, old_lengths, old_mixtures = np.zeros(1), np.full(1, np.inf), np.zeros((space.size, 1))
        for number in range(_MOST_ROUNDS):
            values, mixtures, conditions = self._ritz(space)
            is_successor = np.linalg.norm(mixtures[:known], axis=0) ** 2 > _DESCENDED
            reach = np.abs(values - self.shift)[is_successor].max(initial=0)
            cosines = np.abs(old_mixtures.conj().T @ mixtures[: len(old_mixtures)])
            earlier = cosines.argmax(axis=0)
            lengths = np.where(cosines.max(axis=0) > _SAME_VECTOR, old_lengths[earlier], np.inf)
            is_on_trial = (number < _TRIAL_ROUNDS) & (np.abs(values - self.shift) < _REACH * reach)
            chosen = np.flatnonzero(is_successor | is_on_trial | (lengths < _CREDIBLE))
            allowed = tolerances(values[chosen], mixtures[:, chosen]) if len(chosen) else np.empty(0)
            chosen, allowed = chosen[~np.isnan(allowed)], allowed[~np.isnan(allowed)]
            values, mixtures, lengths = values[chosen], mixtures[:, chosen], lengths[chosen]
            errors = lengths * np.abs(values - self.shift) * conditions[chosen]
            errors = np.maximum(errors, np.abs(values - old_values[earlier[chosen]]))
            is_open = ~(errors <= allowed) | (lengths > _CREDIBLE)
            if not is_open.any():
                self._rounds += max(0, min(number, _TRIAL_ROUNDS + 1) - 2)
                return RitzPairs(values, errors, space.expand(mixtures))
            if number % _ROUNDS_PER_SHIFT == _ROUNDS_PER_SHIFT - 1:
                slowest = values[np.argmax(np.where(is_open, errors / allowed, 0))]
                offset = _AIM * max(abs(slowest - self.shift), _AIM * reach)
                self.aim(space, complex(slowest.real + offset, slowest.imag * (slowest.imag > offset)), 0.0)
            corrections = self.factors.solve(space.residuals(values[is_open], mixtures[:, is_open]))
            lengths[is_open] = np.linalg.norm(corrections.T / space.units, axis=1)
            old_values, old_lengths, old_mixtures = values, lengths, mixtures
            space.extend(corrections)
        return None

    def _ritz(self, space: Subspace) -> tuple[NDArray, NDArray, NDArray]:
        """Return the finite Ritz values, their unit mixtures and their condition numbers."""
        shift = self.shift.real  # the projected M may be singular
        thetas, mixtures = np.linalg.eig(np.linalg.solve(space.jacobian - shift * space.mass, space.mass))
        conditions = np.minimum(np.linalg.norm(np.linalg.pinv(mixtures), axis=1), _MOST_CONDITION)
        values = shift + 1 / thetas.astype(complex)
        order = np.argsort(-values.real, kind="stable")
        order = order[(np.isfinite(values) & (values.imag >= 0))[order]]
        return values[order], mixtures[:, order], conditions[order]
