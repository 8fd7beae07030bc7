"""Warn of eigenvalues that round-off decides.

A drift c against a diffusion d makes a mode grow like exp(c x/2d), and its adjoint decay alike. Over a long
domain the two then hardly overlap, and an error ε in the operator moves the eigenvalue by ε/overlap.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.solvers.eigen.inverse_iteration import overlap
from femtaxis.solvers.linear.direct import Factors, SingularError
from femtaxis.solvers.linear.linearization import Linearization, fastest_rate
from femtaxis.support.errors import warn

_LEAST_OVERLAP = 1e-9  # below it, errors pass 1e-4 of the drift's own rate c²/4d
_MOST_ITERATIONS = 30  # from so near a shift, a sound mode settles in two or three
_OFFSET = 1e-12  # of the fastest rate: it keeps the shifted matrix regular
_NEAR, _NEAR_ZERO = 0.1, 1e-6  # of the eigenvalue and of the fastest rate: a mode so near belongs to it
_CONVERGED = 1e-3  # the relative change of the overlap in one step


def warn_if_ill_conditioned(
    jacobian: sparse.csr_array, mass: sparse.csr_array, width: int, eigenvalue: complex, where: str = ""
) -> bool:
    """Warn if an eigenvalue of J v = λ M v cannot be trusted, and tell whether that is so."""
    try:
        with np.errstate(all="ignore"):
            if not _is_ill_conditioned(jacobian, mass, width, eigenvalue):
                return False
    except SingularError:  # the eigenvalue is exact
        return False
    warn(
        f"The growth rates{where} may be far too high: a drift is so strong against diffusion, over the "
        "length of the domain, that round-off decides the eigenvalues. A disturbance can then grow a great "
        "deal before it is swept away. Use a shorter domain, or see with ft.simulate what persists."
    )
    return True


def _is_ill_conditioned(
    jacobian: sparse.csr_array, mass: sparse.csr_array, width: int, eigenvalue: complex
) -> bool:
    """Iterate towards the nearest mode and its adjoint. They must overlap, and belong to this eigenvalue."""
    fastest, shared = fastest_rate(Linearization(jacobian, mass)), math.inf
    shift = eigenvalue + _OFFSET * fastest
    matrix = jacobian - (shift if shift.imag else shift.real) * mass
    pairs = zip(_iterates(matrix, mass), _iterates(matrix.T, mass.T), strict=True)
    for (mode, distance), (adjoint, _) in pairs:
        previous, shared = shared, overlap(mode, mass.T @ adjoint, width)
        if shared < _LEAST_OVERLAP:
            return True
        is_near = distance < _NEAR * abs(eigenvalue) + _NEAR_ZERO * fastest
        if is_near and abs(shared - previous) < _CONVERGED * shared:
            break
    return not is_near


def _iterates(matrix: sparse.sparray, mass: sparse.sparray) -> Iterator[tuple[NDArray, float]]:
    """Yield the vectors of inverse iteration, with the distance to the eigenvalue that each suggests."""
    vector = np.random.default_rng(0).uniform(-1, 1, mass.shape[0])
    factors = Factors(matrix, np.ones(len(vector)))
    for _ in range(_MOST_ITERATIONS):
        vector = factors.solve(mass @ vector)
        gain = np.abs(vector).max()
        vector /= gain
        yield vector, 1 / gain
