"""Which simplices share what. Everything here works on arrays of vertex indices."""

from itertools import combinations

import numpy as np


def row_keys(rows: np.ndarray) -> np.ndarray:
    """Return one integer for each row, equal exactly where two rows hold the same vertices in any order.

    Sorting these is many times faster than ``np.unique(rows, axis=0)``.
    """
    ordered = np.sort(rows, axis=1).astype(np.int64, copy=False)
    base = int(ordered.max(initial=0)) + 1
    keys = ordered[:, 0].copy()
    for column in ordered.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column
    return keys


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct key first occurs, in order, and each key's index into that list."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return first[order], rank[inverse]


def find_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return for each of ``rows`` the index of a row of ``table`` with the same vertices, or -1."""
    if not len(table) or not len(rows):
        return np.full(len(rows), -1)
    keys = row_keys(np.concatenate([table, rows]))
    known, wanted = keys[: len(table)], keys[len(table) :]
    order = np.argsort(known, kind="stable")
    found = order[np.searchsorted(known[order], wanted).clip(max=len(table) - 1)]
    return np.where(known[found] == wanted, found, -1)


def facets(cells: np.ndarray) -> np.ndarray:
    """Return the facets of every cell; row ``i`` belongs to cell ``i // (dim + 1)``."""
    dim = cells.shape[1] - 1
    return cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)


def exterior_facets(cells: np.ndarray) -> np.ndarray:
    """Return the facets that belong to one cell only."""
    candidates = facets(cells)
    keys = row_keys(candidates)
    order = np.argsort(keys)
    differs = np.diff(keys[order]) != 0
    return candidates[np.sort(order[np.append(True, differs) & np.append(differs, True)])]


def shared_facets(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two rows of `facets` for each facet between two cells."""
    order = np.argsort(keys := row_keys(facets(cells)))
    is_shared = np.diff(keys[order]) == 0
    return order[:-1][is_shared], order[1:][is_shared]


def facet_cells(cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return a cell next to each wanted facet, or -1 where there is no such facet."""
    touched = np.zeros(max(cells.max(), wanted.max(initial=0)) + 1, dtype=bool)
    touched[wanted] = True
    nearby = np.flatnonzero(touched[cells].sum(axis=1) >= wanted.shape[1])
    found = find_rows(facets(cells[nearby]), wanted)
    found[found >= 0] = nearby[found[found >= 0] // cells.shape[1]]
    return found


def component_labels(cells: np.ndarray, vertex_count: int) -> np.ndarray:
    """Number the separate pieces from 0, and return the piece of each vertex."""
    # Slow to load, and making a mesh does not need them.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    hubs, others = np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(hubs), dtype=bool), (hubs, others)), shape=(vertex_count, vertex_count))
    return connected_components(graph, directed=False)[1].astype(np.int64)
