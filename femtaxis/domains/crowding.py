"""Keep apart the vertices of a shifted shore in the plane, where a corner or a bend would run them together.

Facets that a shift turns round are cut out, and their neighbours meet instead, as at the edge events of a
straight skeleton (Aichholzer and others 1995). Then the vertices slide along that outline, as little as
gives each facet some length, which is an isotonic regression. Corners stay on corners.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import isotonic_regression

_SHORTEST = 0.6  # of a facet's length, as its whole stretch of shore has shrunk: a shorter one is widened


def uncrowded(before: np.ndarray, after: np.ndarray, edges: np.ndarray, is_corner: np.ndarray) -> np.ndarray:
    """Return the points ``after`` a shift, with those of the shore spaced out.

    The ``edges`` all run the same way round the habitat. Where a whole side between two corners vanishes,
    the points stay as they are, and so fold a cell.
    """
    shares = _shares(before, after, edges[:, 0], edges[:, 1])
    if shares.min() >= _SHORTEST:
        return after
    # At the end of a shore, or where two touch, no vertex may slide either.
    is_corner = is_corner | (np.bincount(edges.ravel(), minlength=len(before)) != 2)
    outline = _trimmed(before, after, edges, is_corner)
    if outline is None:
        return after
    result = outline.copy()
    for chain in _stretches(edges, is_corner, np.argsort(-shares)):
        old, new = (
            np.append(0, np.linalg.norm(np.diff(points[chain], axis=0), axis=1).cumsum())
            for points in (before, outline)
        )
        least = _SHORTEST * min(new[-1] / old[-1], 1) * old
        if (np.diff(slack := new - least) < 0).any():
            places = np.clip(isotonic_regression(slack[1:-1]).x, 0, slack[-1]) + least[1:-1]
            result[chain[1:-1]] = np.column_stack([np.interp(places, new, x) for x in outline[chain].T])
    return result


def _shares(before: np.ndarray, after: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Return how much of its length each edge keeps, which is negative if it has turned round."""
    old = before[heads] - before[tails]
    return ((after[heads] - after[tails]) * old).sum(axis=1) / (old**2).sum(axis=1)


def _trimmed(
    before: np.ndarray, after: np.ndarray, edges: np.ndarray, is_corner: np.ndarray
) -> np.ndarray | None:
    """Return the points with both ends of each reversed edge where its neighbours meet, if they do."""
    (tails, heads), points, groups = edges.T, after.copy(), np.arange(len(after))
    along, is_live = before[heads] - before[tails], np.ones(len(edges), dtype=bool)
    while (shares := np.where(is_live, _shares(before, points, tails, heads), 1)).min() < 0:
        is_live[lost := shares.argmin()] = False
        groups[groups == groups[heads[lost]]] = groups[tails[lost]]
        merged = groups == groups[tails[lost]]
        neighbours = [np.flatnonzero(is_live & merged[ends]) for ends in (heads, tails)]
        if is_corner[merged].sum() > 1 or any(len(found) != 1 for found in neighbours):
            return None
        (first,), (second,) = neighbours
        directions = np.column_stack([along[first], -along[second]])
        if np.linalg.matrix_rank(directions) < 2:
            return None
        distance = np.linalg.solve(directions, after[tails[second]] - after[heads[first]])[0]
        points[merged] = after[heads[first]] + distance * along[first]
    return points


def _stretches(edges: np.ndarray, is_corner: np.ndarray, order: np.ndarray) -> Iterator[list[int]]:
    """Yield the vertices from each corner to the next. A ring with no corner starts at its first in order."""
    following, seen = dict(edges.tolist()), set[int]()
    for tail, head in edges[np.append(np.flatnonzero(is_corner[edges[:, 0]]), order)].tolist():
        chain = [tail]
        while not (is_corner[head] or head in seen):
            seen.add(head)
            chain.append(head)
            head = following[head]
        if len(chain) > 1:
            yield chain if chain[-1] == tail and not is_corner[tail] else [*chain, head]
