"""The leading mode of J v = λ M v and its adjoint, by inverse iteration with shifts that come from the right.

It proves nothing, but shows where the spectrum begins and whether the problem is fit for a search.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..linear.direct import SingularError
from ..linear.krylov import KrylovFactors
from ..linear.linearization import Linearization

_STEPS = 20  # of inverse iteration with each shift
# Each shift keeps this share of its distance from the estimate. An eigenvalue beyond the new shift would have
# outgrown the estimate's own mode 90 times, and so shown itself.
_APPROACH = 0.2
_MOST_SHIFTS = 24  # enough to come from 1e16 times the gap between two eigenvalues
_SETTLED = 1e-5  # the change of a unit vector in one step
_ITERATED = 1e-7  # the residual of a solve that is itself an iteration
_TURNING = 0.05  # a larger change may be that of a complex pair
_ROUND_OFF = 1e-14  # of a unit vector, and of the shift against its distance from the eigenvalue
_PLANAR = 0.1  # iterates show a pair if they leave their plane by less than this share of the turn squared
_CLEARANCE = 1e-3  # of the fastest rate: the first shift stays positive where uniform fields do not change
LEAST_OVERLAP = 1e-5  # below it the mode and its adjoint have parted, and round-off may decide λ


class LeadingMode(NamedTuple):
    rate: float  #: the estimate of Re λ
    shift: float  #: a point a little to the right of it
    mode: NDArray
    adjoint: NDArray
    overlap: float  #: of the two in space, from 0 to 1


def leading_mode(linear: Linearization, width: int) -> LeadingMode:
    """Move a shift towards the rightmost eigenvalue until its mode settles or leaves its adjoint."""
    mass, weights = -linear.mass, linear.mass.diagonal()  # so that a step applies (shift·M − J)⁻¹ M
    moving = weights > 0
    shift: complex = _beyond_spectrum(linear, weights)
    mode = adjoint = moving * np.random.default_rng(0).uniform(0.5, 1.5, len(weights))
    found = LeadingMode(shift.real, shift.real, mode, mode, 1.0)
    change = 0.0
    for _ in range(_MOST_SHIFTS):
        try:
            factors = linear.factor(shift)
            if isinstance(factors, KrylovFactors):
                factors.tolerance = _ITERATED
            for _ in range(_STEPS):
                before = mode / np.linalg.norm(mode[moving])
                mode, adjoint = factors.solve(mass @ before), factors.solve_transposed(mass.T @ adjoint)
                adjoint /= np.linalg.norm(adjoint[moving])
        except SingularError:
            break
        if not np.isfinite(np.linalg.norm(mode) + adjoint.sum()):
            break
        gain = np.vdot(before[moving], mode[moving])
        miss = (mode - gain * before)[moving]
        earlier, change = change, float(np.linalg.norm(miss) / np.linalg.norm(mode[moving]))
        if change > _TURNING and not shift.imag:
            after = factors.solve(mass @ mode)
            if (pair := _turning_gain(before[moving], mode[moving], after[moving])) is not None:
                gain, mode = pair, after - pair.conjugate() * mode
                adjoint = factors.solve_transposed(mass.T @ adjoint) - pair.conjugate() * adjoint
        eigenvalue = shift - 1 / gain
        shift = eigenvalue + _APPROACH / abs(gain)
        right, left = (vector / np.abs(vector).max() for vector in (mode, adjoint))
        found = LeadingMode(eigenvalue.real, shift.real, right, left, overlap(mode, mass.T @ adjoint, width))
        # From afar a tight cluster changes little as well, but more with each shift.
        is_settled = change < min(_SETTLED, max(earlier, _ROUND_OFF))
        if is_settled or found.overlap < LEAST_OVERLAP or abs(gain * shift) > 0.1 / _ROUND_OFF:
            break
    return found


def _turning_gain(first: NDArray, second: NDArray, third: NDArray) -> complex | None:
    """Return the complex eigenvalue that three real iterates show, if they lie close to one plane."""
    size = float(np.linalg.norm(second))
    basis = np.column_stack([second / size, first])
    factors = np.linalg.lstsq(basis, third / size**2)[0]
    root = complex(np.roots([1, *-factors])[0])
    return (
        size * root
        if np.linalg.norm(basis @ factors - third / size**2) < _PLANAR * abs(root.imag) ** 2
        else None
    )


def overlap(mode: NDArray, adjoint: NDArray, width: int) -> float:
    """Return Σ ∫ |v| |w| / Σ ‖v‖ ‖w‖ over the fields, which no choice of units changes."""
    mode, adjoint = (np.abs(vector).reshape(-1, width) for vector in (mode, adjoint))
    most = np.linalg.norm(mode, axis=0) @ np.linalg.norm(adjoint, axis=0)
    return float((mode * adjoint).sum() / most) if most else 1.0


def _beyond_spectrum(linear: Linearization, weights: NDArray) -> float:
    """Return twice the fastest rate at which a uniform field changes anywhere."""
    moving = weights > 0
    fastest = (np.abs(linear.sparse_part.diagonal())[moving] / weights[moving]).max()
    return (
        float(
            2 * (np.abs(linear.jacobian @ np.ones(len(weights)))[moving] / weights[moving]).max()
            + _CLEARANCE * fastest
        )
        or 1.0
    )
