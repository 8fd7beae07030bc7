"""Move a mesh's shore along its normals, and let the inside follow.

The displacement is linear in the shifts of the facets, and is built in three stages.

1. A vertex of the shore goes where its facets' planes go, so a corner stays sharp.
2. Along a straight wall or crease that leaves it free, it slides, so that the wall stretches evenly.
3. The inside bends as little as it can: the jumps of the gradient between neighbouring cells have the least
   sum of squares. This discrete biharmonic equation keeps affine maps, makes small cells stiff, and has no
   singular gradient at a re-entrant corner, where Laplace's equation folds two or three times sooner.

The borders between regions stay on the ground. Where one meets the shore, the vertex slides along the shore
until it is back on the border. In the second stage they count as walls, and in the third they cut the inside
into parts that bend separately.

In the plane, a shift that would crowd the shore's vertices has them `uncrowded` before the last stage.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from femtaxis.solvers.linear.direct import SymmetricFactors

from . import topology
from .crowding import uncrowded

# The normals at a vertex are judged by the eigenvalues of their mean square, which for two facets that turn
# by θ are cos²(θ/2) and sin²(θ/2).
_CORNER = math.sin(math.radians(25) / 2) ** 2  # a gentler turn is a curve, on which no vertex may wander
_STRAIGHT = 1e-8  # a turn of a hundredth of a degree: the rounding of coordinates in a file
_SLIT = 1e-4  # a spike sharper than a degree, whose tip would shoot off
_HINGE = 1e-4  # the weight of a strain that only settles what a periodic domain would leave open


def vertex_ranks(points: np.ndarray, cells: np.ndarray, facets: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Return for each vertex of the shore in how many directions it follows its facets, and may not slide.

    ``facets`` are those of the shore, and ``joined`` gives the twins on a periodic wall one number.
    """
    squares, directions, mean = _spread(joined[facets], _normals(points, cells, facets))
    # At a spike all normals lean the same way, if only a little.
    is_spike = (np.einsum("vx,vxk->vk", mean, directions) ** 2 > squares / 2) & (squares > _SLIT)
    ranks = np.arange(1, points.shape[1] + 1)
    following = (((squares > _CORNER) | is_spike) * ranks).max(axis=1)
    # Nothing else would keep the tip of a slit in its place, or a periodic wall from sliding as a whole.
    is_anchor = ((mean**2).sum(axis=1) <= _SLIT) | (np.bincount(joined)[np.unique(joined[facets])] > 1)
    return np.column_stack([following, np.where(is_anchor, ranks[-1], (squares > _STRAIGHT).sum(axis=1))])


def border_ranks(
    points: np.ndarray,
    cells: np.ndarray,
    facets: np.ndarray,
    joined: np.ndarray,
    ranks: np.ndarray,
    borders: np.ndarray,
) -> np.ndarray:
    """Return what the ``borders`` add to the `vertex_ranks`, for each vertex of the shore or of a border."""
    directions, ranks, across = _frames(points, cells, facets, joined, ranks, borders)
    # A border that only grazes the shore would send their common vertex far away.
    limits = zip(ranks.T, (_CORNER, _STRAIGHT), strict=True)
    return (
        np.column_stack([(_beyond(directions, rank, across)[0] > low).sum(1) for rank, low in limits]) - ranks
    )


def shore_operator(
    points: np.ndarray, cells: np.ndarray, facets: np.ndarray, joined: np.ndarray
) -> LinearOperator:
    """Return the map from a small outward shift of each facet to the flattened displacements of the points.

    It can be transposed.
    """
    ranks = vertex_ranks(points, cells, facets, joined)
    inside, shore = _stages(points, cells, facets, joined, ranks, facets[:0], ranks[:0])
    return inside @ shore


def shore_mover(
    points: np.ndarray,
    cells: np.ndarray,
    facets: np.ndarray,
    joined: np.ndarray,
    ranks: np.ndarray,
    borders: np.ndarray,
    added: np.ndarray,
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from the outward shift of each facet, however great, to the new points.

    ``ranks`` are the `vertex_ranks` and ``added`` the `border_ranks`, which a caller may hold fixed as the
    points move.
    """
    inside, shore = _stages(points, cells, facets, joined, ranks, borders, added)
    if points.shape[1] != 2:
        return lambda shifts: points + (inside @ (shore @ shifts)).reshape(points.shape)
    vertices, edges = np.unique(facets, return_inverse=True)
    is_corner = ranks[np.unique(joined[vertices], return_inverse=True)[1], 0] == 2
    is_junction = np.isin(joined[vertices], joined[borders]) & ~is_corner
    rows = np.searchsorted(np.union1d(joined[facets], joined[borders]), joined[vertices])
    start, edges, normals = points[vertices], edges.reshape(facets.shape), _normals(points, cells, facets)
    is_forwards = np.linalg.det(np.stack([normals, np.diff(start[edges], axis=1)[:, 0]], axis=1)) > 0
    edges = np.where(is_forwards[:, None], edges, edges[:, ::-1])

    def move(shifts: np.ndarray) -> np.ndarray:
        steps = (shore @ shifts).reshape(-1, 2)
        plain = start + steps[rows]
        steps[rows] += (uncrowded(start, plain, edges, is_corner | is_junction) - plain) * ~is_junction[
            :, None
        ]
        return points + (inside @ steps.ravel()).reshape(points.shape)

    return move


def _stages(
    points: np.ndarray,
    cells: np.ndarray,
    facets: np.ndarray,
    joined: np.ndarray,
    ranks: np.ndarray,
    borders: np.ndarray,
    added: np.ndarray,
) -> tuple[LinearOperator, LinearOperator]:
    """Return the maps from the displacements of shore and borders to all, and from the shifts to those."""
    directions, ranks, across = _frames(points, cells, facets, joined, ranks, borders)
    (following, held), walls = ranks.T, np.vstack([facets, borders])
    nodes, local = np.unique(joined[walls], return_inverse=True)
    local, normals, dim = local.reshape(walls.shape), _normals(points, cells, facets), points.shape[1]
    strain, measures = _gradient(points[walls], local, is_weighted=True), _measures(points[facets])
    local, size = local[: len(facets)], len(nodes) * dim

    # Least squares weighted by the facets' measures, so that the area that is gained is right.
    basis = (directions * (np.arange(dim) < following[:, None])[:, None])[local]
    leaning = np.einsum("fx,fvxk->fvk", normals, basis)
    gram = np.eye(dim) * (np.arange(dim) >= following[:, None])[:, None]
    np.add.at(gram, local, np.einsum("f,fvk,fvl->fvkl", measures, leaning, leaning))
    moves = np.einsum("f,fvxk,fvkl,fvl->fvx", measures, basis, np.linalg.inv(gram)[local], leaning)
    if len(borders):
        # Of the moves that the shore allows, take the one that crosses the borders least.
        squares, axes = _beyond(directions, following, across)
        is_used = (np.arange(dim) >= following[:, None]) & (
            np.arange(dim) < (following + added[:, 0])[:, None]
        )
        back = (axes * (is_used / squares.clip(_SLIT))[:, None]) @ axes.transpose(0, 2, 1) @ across
        moves -= np.einsum("fvxy,fvy->fvx", back[local], moves)
        directions, held = _beyond(directions, held, across)[1], held + added[:, 1]
        twins = sparse.eye_array(len(nodes), format="csr")[np.bincount(joined)[nodes] > 1]
        strain = sparse.vstack([strain, _HINGE * np.abs(strain.data).mean() * twins], format="csr")
    rows, columns = local[..., None] * dim + np.arange(dim), np.arange(len(facets))[:, None, None]
    outwards = aslinearoperator(_matrix(moves, rows, columns, (size, len(facets))))

    vertex, axis = np.nonzero(np.arange(dim) >= held[:, None])
    rows, columns = vertex[:, None] * dim + np.arange(dim), np.arange(len(vertex))[:, None]
    slides = _matrix(directions[vertex, :, axis], rows, columns, (size, len(vertex)))
    sliding = _relaxed(sparse.kron(strain, sparse.eye_array(dim), format="csr"), slides)
    return _each_axis(_extension(points, cells, joined, nodes, borders), dim), sliding @ outwards


def _frames(
    points: np.ndarray,
    cells: np.ndarray,
    facets: np.ndarray,
    joined: np.ndarray,
    ranks: np.ndarray,
    borders: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return at each vertex of shore or borders the shore's axes and ranks, and the borders' mean(n nᵀ)."""
    nodes, dim = np.union1d(joined[facets], joined[borders]), points.shape[1]
    directions, across = np.tile(np.eye(dim), (len(nodes), 1, 1)), np.zeros((len(nodes), dim, dim))
    all_ranks, on_shore = np.zeros((len(nodes), 2), dtype=int), np.isin(nodes, joined[facets])
    directions[on_shore], all_ranks[on_shore] = (
        _spread(joined[facets], _normals(points, cells, facets))[1],
        ranks,
    )
    if len(borders):
        squares, axes, _ = _spread(joined[borders], _normals(points, cells, borders))
        across[np.isin(nodes, joined[borders])] = (axes * squares[:, None]) @ axes.transpose(0, 2, 1)
    return directions, all_ranks, across


def _beyond(directions: np.ndarray, rank: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the falling eigenvalues and the axes of ``across`` beyond the first ``rank`` directions.

    Those stay in front, with an eigenvalue of 2, which no mean square of normals reaches.
    """
    identity = np.eye(directions.shape[1])
    rest = (directions * (np.arange(len(identity)) >= rank[:, None])[:, None]) @ directions.transpose(0, 2, 1)
    values, vectors = np.linalg.eigh(rest @ across @ rest + 2 * (identity - rest))
    return values[:, ::-1], vectors[:, :, ::-1]


def _extension(
    points: np.ndarray, cells: np.ndarray, joined: np.ndarray, shore: np.ndarray, borders: np.ndarray
) -> LinearOperator:
    """Return the map from values on shore and borders to those at all vertices. It keeps affine functions."""
    count, dim = joined.max() + 1, points.shape[1]
    labels, identity = topology.component_labels(joined[cells], count), sparse.eye_array(count, format="csc")
    inside = identity[:, np.setdiff1d(np.flatnonzero(np.isin(labels, labels[shore])), shore)]
    strain = _gradient(points[cells], joined[cells], is_weighted=dim == 1)
    if dim > 1:  # on a line, the least gradient is affine already
        first, second = topology.shared_facets(cells)
        weights = np.where(topology.find_rows(borders, topology.facets(cells)[first]) < 0, 1, _HINGE)
        sides = sparse.eye_array(len(cells), format="csr")
        jumps = sparse.diags_array(weights) @ (sides[first // (dim + 1)] - sides[second // (dim + 1)])
        strain = sparse.kron(jumps, sparse.eye_array(dim), format="csr") @ strain
    return (
        aslinearoperator(identity[joined]) @ _relaxed(strain, inside) @ aslinearoperator(identity[:, shore])
    )


def _relaxed(strain: sparse.csr_array, free: sparse.csr_array) -> LinearOperator:
    """Return the map that adds the mixture of the ``free`` columns that makes a vector's strain least."""
    identity = aslinearoperator(sparse.eye_array(strain.shape[1]))
    if not free.shape[1]:
        return identity
    effect = strain @ free
    solve = SymmetricFactors(effect.T @ effect).solve
    inverse = LinearOperator((free.shape[1],) * 2, solve, solve, solve, float, solve)
    once = identity - aslinearoperator(free) @ inverse @ aslinearoperator(effect.T) @ aslinearoperator(strain)
    return once @ once  # the second pass regains the digits that the normal equations lose


def _each_axis(scalar: LinearOperator, dim: int) -> LinearOperator:
    return LinearOperator(
        (scalar.shape[0] * dim, scalar.shape[1] * dim),
        lambda vectors: (scalar @ vectors.reshape(-1, dim)).ravel(),
        lambda vectors: (scalar.T @ vectors.reshape(-1, dim)).ravel(),
        dtype=float,
    )


def _gradient(corners: np.ndarray, simplices: np.ndarray, is_weighted: bool) -> sparse.csr_array:
    """Return the map from vertex values to each simplex's gradient. Weighted, its square is ∫|∇u|²."""
    edges, dim = corners[:, 1:] - corners[:, :1], simplices.shape[1] - 1
    slopes = np.column_stack([-np.ones(dim), np.eye(dim)])
    gradients = edges.transpose(0, 2, 1) @ np.linalg.inv(edges @ edges.transpose(0, 2, 1)) @ slopes
    if is_weighted:
        gradients *= np.sqrt(_measures(corners))[:, None, None]
    rows = np.arange(corners[:, 0].size).reshape(len(corners), -1, 1)
    return _matrix(gradients, rows, simplices[:, None], (rows.size, simplices.max() + 1))


def _measures(corners: np.ndarray) -> np.ndarray:
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(edges.shape[1])


def _normals(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the outward unit normals of exterior facets. Those of others point either way."""
    outward = points[facets[:, 0]] - points[cells[topology.facet_cells(cells, facets)]].mean(axis=1)
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ outward[..., None])
    outward -= (along * edges).sum(axis=1)
    return outward / np.linalg.norm(outward, axis=1, keepdims=True)


def _spread(facets: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return at each vertex the falling eigenvalues and the eigenvectors of mean(n nᵀ), and mean(n)."""
    _, local, counts = np.unique(facets, return_inverse=True, return_counts=True)
    local, dim = local.reshape(facets.shape), normals.shape[1]
    mean, square = np.zeros((len(counts), dim)), np.zeros((len(counts), dim, dim))
    np.add.at(mean, local, normals[:, None])
    np.add.at(square, local, (normals[:, :, None] * normals[:, None])[:, None])
    values, vectors = np.linalg.eigh(square / counts[:, None, None])
    return values[:, ::-1], vectors[:, :, ::-1], mean / counts[:, None]


def _matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    values, rows, columns = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
