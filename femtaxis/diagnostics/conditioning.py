"""Warn of eigenvalues that round-off decides.

A drift c against a diffusion d makes a mode grow like exp(c x/2d), and its adjoint decay alike. Over a long
domain the two then hardly overlap, and an error ε in the operator moves the eigenvalue by ε/overlap.
"""

import math

import numpy as np

from femtaxis.solvers.eigen.inverse_iteration import overlap
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import Linearization, fastest_rate
from femtaxis.support.errors import warn

_LEAST_OVERLAP = 1e-9  # below it, errors pass 1e-4 of the drift's own rate c²/4d
_MOST_ITERATIONS = 30  # from so near a shift, a sound mode settles in two or three
_OFFSET = 1e-12  # of the fastest rate: it keeps the shifted matrix regular
_NEAR, _NEAR_ZERO = 0.1, 1e-6  # of the eigenvalue and of the fastest rate: a mode so near belongs to it
_CONVERGED = 1e-3  # the relative change of the overlap in one step


def warn_if_ill_conditioned(linear: Linearization, width: int, eigenvalue: complex, where: str = "") -> bool:
    """Warn if an eigenvalue of J v = λ M v cannot be trusted, and tell whether that is so."""
    try:
        with np.errstate(all="ignore"):
            if not _is_ill_conditioned(linear, width, eigenvalue):
                return False
    except SingularError:  # the eigenvalue is exact
        return False
    warn(
        f"The growth rates{where} may be far too high: a drift is so strong against diffusion, over the "
        "length of the domain, that round-off decides the eigenvalues. A disturbance can then grow a great "
        "deal before it is swept away. Use a shorter domain, or see with ft.simulate what persists."
    )
    return True


def _is_ill_conditioned(linear: Linearization, width: int, eigenvalue: complex) -> bool:
    """Find the nearest mode and its adjoint by inverse iteration. They must overlap, and be this one's."""
    fastest, shared, mass = fastest_rate(linear), math.inf, linear.mass
    factors = linear.factor(eigenvalue + _OFFSET * fastest)
    mode = adjoint = np.random.default_rng(0).uniform(-1, 1, mass.shape[0])
    for _ in range(_MOST_ITERATIONS):
        mode, adjoint = factors.solve(mass @ mode), factors.solve_transposed(mass.T @ adjoint)
        distance = 1 / np.abs(mode).max()
        mode, adjoint = distance * mode, adjoint / np.abs(adjoint).max()
        previous, shared = shared, overlap(mode, mass.T @ adjoint, width)
        if shared < _LEAST_OVERLAP:
            return True
        is_near = distance < _NEAR * abs(eigenvalue) + _NEAR_ZERO * fastest
        if is_near and abs(shared - previous) < _CONVERGED * shared:
            break
    return not is_near
