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

_MOST_ROUNDS = 24  # of corrections. One or two are usual, and about six for seven digits.
_ROUNDS_PER_SHIFT, _FAR = 4, 10  # if an error is then so many times too large, a shift beside it is cheaper
_AGED = 10  # rounds beyond the usual, over all problems, that cost as much as new factors
_TRIAL_ROUNDS = 3  # a Ritz pair without a predecessor has so many to become credible, or it is spurious
_CREDIBLE = 0.02  # the longest correction of a unit vector that is taken for an eigenvector
_DESCENDED = 0.5  # the least share of a Ritz vector in the span of the old eigenvectors, for a successor
_SAME_VECTOR = 0.99  # the least cosine between rounds, for a Ritz pair to keep the error that was measured
_REACH = 5  # times the distance of the farthest successor from the shift: beyond, Ritz values are spurious
_MOST_CONDITION = 10  # the bound that a condition number gives is seldom attained
_AIM, _NEIGHBOUR = 0.2, 3  # a shift is placed at this share of the distance to the third nearest Ritz value


class RitzPairs(NamedTuple):
    """Values with Im λ ≥ 0 by falling real part, their errors, and their vectors as columns."""

    values: NDArray
    errors: NDArray
    vectors: NDArray


class Davidson:
    """Keeps its factors from one problem to the next."""

    def __init__(self) -> None:
        self.factors: Any = None
        self.shift = 0j
        self._rounds = 0  # beyond the least, since the factors were made

    def aim(self, space: Subspace, shift: complex, leeway: float) -> None:
        """Make new factors if the present ones have aged, or if their shift is too far from this one."""
        if self.factors is None or abs(shift - self.shift) > leeway or self._rounds > _AGED:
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
        # Of the last round: the values, the lengths of their corrections, their errors and their mixtures.
        old = np.zeros(1), np.full(1, np.inf), np.full(1, np.inf), np.zeros((space.size, 1))
        first_shift = self.shift
        for number in range(_MOST_ROUNDS):
            every, mixtures, conditions = self._ritz(space)
            cosines = np.abs(old[3].conj().T @ mixtures[: len(old[3])])
            earlier, is_same = cosines.argmax(axis=0), cosines.max(axis=0) > _SAME_VECTOR
            lengths, errors = (np.where(is_same, each[earlier], np.inf) for each in old[1:3])
            errors = np.maximum(errors, np.abs(every - old[0][earlier]))
            is_successor = np.linalg.norm(mixtures[:known], axis=0) ** 2 > _DESCENDED
            distances = np.abs(every - first_shift)
            reach = _REACH * distances[is_successor].max(initial=0) * (number < _TRIAL_ROUNDS)
            chosen = np.flatnonzero(is_successor | (distances < reach) | (lengths < _CREDIBLE))
            allowed = tolerances(every[chosen], mixtures[:, chosen]) if len(chosen) else np.empty(0)
            chosen, allowed = chosen[~np.isnan(allowed)], allowed[~np.isnan(allowed)]
            values, lengths, errors, mixtures = (
                each[..., chosen] for each in (every, lengths, errors, mixtures)
            )
            is_open = (errors > allowed) | (lengths > _CREDIBLE)
            if not is_open.any():
                self._rounds += np.clip(number - 2, 0, 2)
                return RitzPairs(values, errors, space.expand(mixtures))
            excess = np.where(is_open & is_successor[chosen], errors / allowed, 0)
            if number and not number % _ROUNDS_PER_SHIFT and excess.max() > _FAR:
                slowest = values[excess.argmax()]
                offset = _AIM * np.sort(np.abs(every - slowest))[: _NEIGHBOUR + 1][-1]
                self.aim(space, complex(slowest.real + offset, slowest.imag * (slowest.imag > offset)), 0.0)
            corrections = self.factors.solve(space.residuals(values[is_open], mixtures[:, is_open]))
            lengths[is_open] = np.linalg.norm(corrections.T / space.units, axis=1)
            errors[is_open] = (lengths * np.abs(values - self.shift) * conditions[chosen])[is_open]
            old = values, lengths, errors, mixtures
            space.extend(corrections)
        return None

    def _ritz(self, space: Subspace) -> tuple[NDArray, NDArray, NDArray]:
        """Return the finite Ritz values, their unit mixtures and their condition numbers."""
        (jacobian, mass), shift = space.projected, self.shift.real  # the projected M may be singular
        thetas, mixtures = np.linalg.eig(np.linalg.solve(jacobian - shift * mass, mass))
        conditions = np.minimum(np.linalg.norm(np.linalg.inv(mixtures), axis=1), _MOST_CONDITION)
        values = shift + 1 / thetas.astype(complex)
        order = np.argsort(-values.real, kind="stable")
        order = order[(np.isfinite(values) & (values.imag >= 0))[order]]
        return values[order], mixtures[:, order], conditions[order]
