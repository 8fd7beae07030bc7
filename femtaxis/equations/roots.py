"""Find all the non-negative roots of a model's kinetics, face by face of the orthant.

A fixed cloud of starts, spread over many decades, is drawn towards the roots by `Kinetics.balance`. Newton's
method then polishes them until the rates are no larger than their own round-off error. Every step multiplies
the fields, so a field that is zero stays zero, none turns negative, and no tolerance has a unit.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .kinetics import Kinetics

_ROUND_OFF = 4 * np.finfo(float).eps  # a residual is scaled by its own error bound, so a root gets below this
_RANGE = 1e80  # a field beyond this, or below its inverse, is on its way to infinity or to another face
_MOST_ON_A_FACE = 100  # more roots, as of sin(u), are reported like a continuum
_MOST_ROUNDS = 12  # of looking beside the newest roots, each of which may find more
_ON_BOUND = 1e-14  # relative: round-off must not put a root outside its bounds
# Starts for each field on a face; with many faces they share a total, which bounds the time.
_STARTS_PER_FIELD, _FEWEST_STARTS, _ALL_STARTS = 64, 32, 20_000
_DIFFERENCE = 1e-6  # the step of a finite difference in log u
# Gauss-Newton only has to reach Newton's basin. The balance is piecewise linear, so few steps are needed.
_GAUSS_NEWTON_STEPS, _BALANCED, _NEARLY_BALANCED = 40, 1e-7, 1e-3
_FIRST_RADIUS, _LEAST_RADIUS = 8.0, 1e-3  # in log u, and as a share of the imbalance, where it is stuck
_DAMPING = 1e-13  # of the trace: keeps the normal equations regular on a face, where columns are 0
_NEWTON_STEPS = 200  # convergence to a multiple root is only linear
_PROGRESS, _MOST_STALLS = 0.9, 12  # a start is dropped after so many steps that fail to cut its residual so
_RANK = 1e-14  # of the largest singular value: a smaller one is round-off
# Least singular values: a root may lie on a continuum below the first, and beside another below the second.
_SINGULAR, _ILL_CONDITIONED = 1e-10, 0.03
_STAYS = 0.3  # of a push: Newton's method brings it all the way back to an isolated root
_SAME, _APART = 1e-13, 0.02  # relative gaps: two roots are one, or surely two; between, the rates decide


class Roots(NamedTuple):
    isolated: NDArray  # (m, fields)
    continuum: NDArray  # samples of roots that form a continuum, or are too many to list


def find_roots(
    kinetics: Kinetics, faces: NDArray, lower: NDArray, upper: NDArray, hints: NDArray | None = None
) -> Roots:
    """Return the roots between the bounds. Each row of ``faces`` marks the fields that are positive.

    ``hints`` are further (m, fields) states to start from.
    """
    with np.errstate(all="ignore"):
        starts = _starts(kinetics, faces, lower, upper)
        guesses = _thinned(_gauss_newton(kinetics, starts))
        if hints is not None:
            guesses = np.vstack([guesses, hints])
        if not kinetics.is_rational:
            # A lone term such as sin(u) has no gains and losses to balance.
            guesses = np.vstack([guesses, starts])
        isolated = continuum = np.empty((0, len(lower)))
        for _ in range(_MOST_ROUNDS):
            roots = _newton(kinetics, guesses)
            inside = (roots >= lower * (1 - _ON_BOUND)) & (roots <= upper * (1 + _ON_BOUND))
            roots = np.clip(roots, lower, upper)[inside.all(axis=1)]
            neutral = _on_continuum(kinetics, roots)
            if neutral.any():
                # A root that moves only because a term is lost in round-off is a limit at 0 or at infinity.
                continuum = np.vstack([continuum, roots[neutral & ~kinetics.linearised(roots).swamped]])
            known = len(isolated)
            isolated = _distinct(kinetics, np.vstack([isolated, roots[~neutral]]))
            crowded = _same_face(isolated, isolated).sum(axis=1) > _MOST_ON_A_FACE
            continuum = np.vstack([continuum, isolated[crowded]])
            if len(isolated) == known or crowded.any():
                break
            guesses = _neighbours(kinetics, isolated, known)
        return Roots(isolated[~_same_face(isolated, continuum).any(axis=1)], continuum)


@lru_cache(maxsize=32)
def _cloud(count: int, size: int) -> NDArray:
    return np.random.default_rng(0).random((2, count, size))


def _starts(kinetics: Kinetics, faces: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Return four kinds of start: anywhere, near 1, near the model's constants, within its bounds."""
    constants = np.array(kinetics.magnitudes or [1.0])
    constants = np.concatenate([constants, 1 / constants])
    starts = [np.empty((0, len(lower)))]
    for face in faces:
        share = max(_FEWEST_STARTS, _ALL_STARTS // len(faces))
        count = min(_STARTS_PER_FIELD * int(face.sum()), share) or 1
        spread, choice = _cloud(count, len(face))
        near_constants = constants[(choice * len(constants)).astype(int)] * 10 ** (2 * spread - 1)
        anywhere = 10 ** (28 * spread - 14)
        bounded = np.where(
            np.isfinite(upper), lower + spread * (upper - lower), lower + 10 ** (12 * spread - 6)
        )
        kinds = [anywhere, 10 ** (4 * spread - 2), near_constants, bounded]
        starts.append(np.choose(np.arange(count)[:, None] % 4, kinds) * face)
        if not kinetics.is_rational:
            # Newton's method cannot reach a root at the edge of where a rate is defined, as in sqrt(1 - u).
            starts.append(constants[:, None] * face)
    return np.vstack(starts)


def _balance(kinetics: Kinetics, states: NDArray) -> tuple[NDArray, NDArray]:
    """Return the balance, and its (m, fields, rates) slopes in log u by finite differences."""
    size = states.shape[1]
    nudges = np.exp(_DIFFERENCE * np.eye(size + 1, size, -1))[:, None]
    values = kinetics.balance((states * nudges).reshape(-1, size))
    values = values.reshape(size + 1, len(states), values.shape[1])
    slopes = np.nan_to_num((values[1:] - values[0]) / _DIFFERENCE, posinf=0, neginf=0)
    return values[0], slopes.transpose(1, 0, 2)


def _gauss_newton(kinetics: Kinetics, states: NDArray) -> NDArray:
    """Return the states at which gains and losses nearly balance, by Gauss-Newton steps in a trust region."""
    size, arrived = states.shape[1], []
    balance, slopes = _balance(kinetics, states)
    radius = np.full(len(states), _FIRST_RADIUS)
    for _ in range(_GAUSS_NEWTON_STEPS):
        distance = np.linalg.norm(balance, axis=1)
        arrived.append(states[distance < _BALANCED])
        going = (distance >= _BALANCED) & (distance < np.inf) & _in_range(states)
        going &= radius > _LEAST_RADIUS * np.minimum(distance, 1)
        states, balance, slopes, radius, distance = (
            array[going] for array in (states, balance, slopes, radius, distance)
        )
        if not len(states):
            break
        normal = slopes @ slopes.transpose(0, 2, 1)
        damping = _DAMPING * np.trace(normal, axis1=1, axis2=2) + 1e-30
        normal += damping[:, None, None] * np.eye(size)
        step = -np.linalg.solve(normal, slopes @ balance[..., None])[..., 0]
        full_length = np.abs(step).max(axis=1)
        length = np.minimum(full_length, radius)
        trial = states * np.exp(step * (length / (full_length + 1e-300))[:, None])
        trial_balance, trial_slopes = _balance(kinetics, trial)
        better = np.linalg.norm(trial_balance, axis=1) < distance
        for array, update in ((states, trial), (balance, trial_balance), (slopes, trial_slopes)):
            array[better] = update[better]
        radius = np.where(better, np.minimum(np.maximum(radius, 2 * length), 16), length / 4)
    return np.vstack([*arrived, states[np.linalg.norm(balance, axis=1) < _NEARLY_BALANCED]])


def _newton(kinetics: Kinetics, states: NDArray, enough: float = 0.0) -> NDArray:
    """Return the roots that Newton's method reaches, or NaN. A residual of ``enough`` stops it."""
    best, least = np.full_like(states, np.nan), np.full(len(states), np.inf)
    rows, stalled = np.arange(len(states)), np.zeros(len(states))
    for _ in range(_NEWTON_STEPS):
        if not len(rows):
            break
        residual, jacobian, _ = kinetics.linearised(states)
        distance = np.abs(residual).max(axis=1)
        better = distance < least[rows]
        stalled = np.where(distance < _PROGRESS * least[rows], 0, stalled + 1)
        best[rows[better]], least[rows[better]] = states[better], distance[better]
        allowed = np.where(least[rows] <= _ROUND_OFF, 1, _MOST_STALLS)
        going = (distance > enough) & (distance < np.inf) & (stalled < allowed) & _in_range(states)
        rows, states, stalled = rows[going], states[going], stalled[going]
        step = -(np.linalg.pinv(jacobian[going], rcond=_RANK) @ residual[going, :, None])[..., 0]
        # No field shrinks or grows more than tenfold in a step.
        excess = np.maximum(step / 9, step / -0.9).max(axis=1, initial=1.0)
        states = states + states * step / excess[:, None]
    return np.where(least[:, None] <= max(enough, _ROUND_OFF), best, np.nan)


def _in_range(states: NDArray) -> NDArray:
    return ((states == 0) | ((states > 1 / _RANGE) & (states < _RANGE))).all(axis=1)


def _least_singular(jacobian: NDArray, roots: NDArray) -> tuple[NDArray, NDArray]:
    """Return the least singular value on each root's face, and its direction."""
    absent = np.eye(roots.shape[1]) * (roots == 0)[:, None]
    _, sigmas, directions = np.linalg.svd(np.concatenate([jacobian, absent], axis=1))
    return sigmas[:, -1], directions[:, -1]


def _on_continuum(kinetics: Kinetics, roots: NDArray) -> NDArray:
    """Tell a continuum from a multiple root: pushed along its flat direction, it does not fall back."""
    sigma, direction = _least_singular(kinetics.linearised(roots).jacobian, roots)
    flat = np.flatnonzero(sigma < _SINGULAR)
    pushes = np.array([0.02, 0.05, -0.02, -0.05])[:, None, None]
    pushed = (roots[flat] * np.exp(pushes * direction[flat])).reshape(-1, roots.shape[1])
    landed = _newton(kinetics, pushed, enough=4 * _ROUND_OFF)
    drift = _gap(landed, pushed).reshape(4, len(flat)) / np.abs(pushes[..., 0])
    neutral = np.zeros(len(roots), dtype=bool)
    neutral[flat] = (drift < _STAYS).reshape(2, 2, len(flat)).all(axis=1).any(axis=0)
    return neutral


def _gap(a: NDArray, b: NDArray) -> NDArray:
    return (np.abs(a - b) / (np.maximum(a, b) + 1e-300)).max(axis=-1)


def _same_face(a: NDArray, b: NDArray) -> NDArray:
    return ((a > 0)[:, None] == (b > 0)[None]).all(axis=2)


def _thinned(states: NDArray) -> NDArray:
    return states[np.sort(np.unique(np.round(np.log(states), 5), axis=0, return_index=True)[1])]


def _distinct(kinetics: Kinetics, roots: NDArray) -> NDArray:
    """Keep the first of any roots between which the rates never rise above round-off."""
    kept = []
    while len(roots):
        first, roots = roots[0], roots[1:]
        kept.append(first)
        gap = _gap(roots, first)
        same, unsure = gap < _SAME, (gap >= _SAME) & (gap < _APART)
        if unsure.any():
            between = np.vstack([first + share * (roots[unsure] - first) for share in (0.382, 0.707)])
            residual = np.abs(kinetics.linearised(between).residual).max(axis=1)
            same[unsure] = (residual <= 2 * _ROUND_OFF).reshape(2, -1).all(axis=0)
        roots = roots[~same]
    return np.array(kept).reshape(len(kept), roots.shape[1])


def _neighbours(kinetics: Kinetics, roots: NDArray, known: int) -> NDArray:
    """Return starts for roots that may hide beside or between the new ones, which follow the ``known``."""
    new, size = roots[known:], roots.shape[1]
    sigma, direction = _least_singular(_balance(kinetics, new)[1].transpose(0, 2, 1), new)
    # A root with another close by has a nearly singular Jacobian. The other lies in the flat direction.
    weak = sigma < _ILL_CONDITIONED
    pushes = np.outer([-1, 1], [1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8]).ravel()
    starts = [(new[weak] * np.exp(pushes[:, None, None] * direction[weak])).reshape(-1, size)]
    for root, shares_face in zip(new, _same_face(new, roots), strict=True):
        others = roots[shares_face]
        others = others[np.argsort(_gap(others, root))[1:5]]
        for share in (0.3, 0.5, 0.7):
            starts += [root + share * (others - root), root ** (1 - share) * others**share]
    return np.vstack(starts)
