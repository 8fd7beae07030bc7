"""Grade simplices toward the points where level sets cross, since a narrow peak may hide there."""

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.symbols import COORDINATES, Comparison, Magnitude, Maximum, Minimum

from ..spaces.simplices import Simplices, split
from .functions import SpatialFunctions

_DEEPEST = 24  # halvings, to below 1e-7 of a simplex
_MOST_PIECES = 20_000  # a limit on the cost
_PARALLEL = 1e-2  # the ratio of the eigenvalues of Σ ∇f ∇fᵀ below which level sets run side by side


def near_zero(values: NDArray) -> NDArray:
    """Tell for (..., corners) values whether a zero lies within about the simplex's size of it."""
    with np.errstate(invalid="ignore"):
        return np.abs(values).min(axis=-1) < np.ptp(values, axis=-1)


def graded(functions: SpatialFunctions, simplices: Simplices) -> tuple[Simplices, NDArray, NDArray]:
    """Return pieces that fill the simplices, each one's simplex, and its (corners, corners) place in that."""
    count = simplices.corners.shape[1]
    owners, places = np.arange(len(simplices)), np.broadcast_to(np.eye(count), (len(simplices), count, count))
    halves, done, budget = split(count - 1, 2), [], _MOST_PIECES
    for _ in range(_DEEPEST if count > 2 and len(functions.level_sets) > 1 else 0):
        directions = _directions(functions, _pieces(simplices, owners, places))
        # In a solid, two level sets cross along a line. That must not use up what the points need.
        crossing = directions >= (2 if budget > _MOST_PIECES / 2 else count - 1)
        budget -= len(halves) * int(crossing.sum())
        if budget < -_MOST_PIECES or not crossing.any():
            break
        done.append((owners[~crossing], places[~crossing]))
        owners = owners[crossing].repeat(len(halves))
        places = (halves @ places[crossing][:, None]).reshape(-1, count, count)
    owners, places = (np.concatenate(part) for part in zip(*done, (owners, places), strict=True))
    return _pieces(simplices, owners, places), owners, places


def _pieces(simplices: Simplices, owners: NDArray, places: NDArray) -> Simplices:
    return Simplices(simplices.domain, simplices.cells[owners], places @ simplices.corners[owners])


def _directions(functions: SpatialFunctions, simplices: Simplices) -> NDArray:
    """Return in how many directions the level sets vary that come near zero, if that is more than one."""
    # One with a kink or a jump seems to turn all along it, and that has a level set of its own.
    level_sets = [f for f in functions.level_sets if not f.has(Magnitude, Maximum, Minimum, Comparison)]
    level_sets = [f for f in level_sets if f.has(*COORDINATES)]
    values = functions.at_corners(level_sets, simplices)
    near = near_zero(values)
    crossing = near.sum(axis=0) > 1
    rises = np.nan_to_num(values[:, crossing, 1:] - values[:, crossing, :1], posinf=0, neginf=0)
    rises *= near[:, crossing, None] / (np.abs(rises).max(axis=2, keepdims=True) + 1e-300)
    spread = np.linalg.eigvalsh(np.einsum("gmi,gmj->mij", rises, rises))
    directions = np.zeros(len(crossing), dtype=int)
    directions[crossing] = (spread > _PARALLEL * spread[:, -1:]).sum(axis=1)
    return directions
