"""The critical eigenvalue in a strong current, where the plain matrices are too far from normal to give it.

There the current presses all modes into one layer, so that they look alike. They are told apart, and their
eigenvalues found, in the variables that `threshold` takes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.eigenproblem import Eigenproblem, is_harmless, pencil_at
from femtaxis.discretize.system import Discretization
from femtaxis.solvers.eigen.two_sided import eigentriples

_SKEW = 20  # the range of the substituted exponent at which that product falls to about a millionth


def substituted(system: Discretization, y: NDArray) -> Eigenproblem | None:
    """Return the eigenvalue problem in other variables, if a current calls for them."""
    pencil = None if is_harmless(system) else pencil_at(system, y)
    return pencil if pencil and pencil.whole else None


def is_skew(pencil: Eigenproblem | None) -> bool:
    """Tell whether the current parts a mode so far from its adjoint that their product is round-off."""
    return pencil is not None and pencil.logarithms is not None and np.ptp(pencil.logarithms) > _SKEW


class CarriedMode(NamedTuple):
    value: complex
    right: NDArray
    left: NDArray
    fields: tuple[bool, ...]  #: which of them are substituted
    likeness: float = 1.0  #: to the mode that it continues: 1 for the same, and 0 for another


def carried_mode(pencil: Eigenproblem, target: complex, near: CarriedMode | None) -> CarriedMode:
    """Return the mode that continues ``near``, or without one in the same variables, that at ``target``."""
    logarithms = np.zeros(pencil.width) if pencil.logarithms is None else pencil.logarithms
    fields = tuple(bool(field.any()) for field in logarithms.reshape(-1, pencil.width).T)
    near, mass = near if near and near.fields == fields else None, pencil.mass
    if near:  # the eigenvalues of a long channel lie closer together than a step moves them
        quotient = near.left @ (pencil.linear.jacobian @ near.right) / (near.left @ (mass @ near.right))
        target = quotient if target.imag else quotient.real
    found = eigentriples(pencil.linear, pencil.totals.toarray(), target, 1)
    mode = CarriedMode(found.values[0], found.right[:, 0], found.left[:, 0], fields)
    if not near:
        return mode
    overlaps = np.array([mode.left, near.left]) @ (mass @ np.column_stack([mode.right, near.right]))
    return mode._replace(likeness=abs(overlaps[0, 1] * overlaps[1, 0] / overlaps.diagonal().prod()) ** 0.5)
