"""Built-in shapes. None of them needs a mesh generator."""

import math
from itertools import combinations, permutations

import numpy as np

from femtaxis.support.arguments import positive

from . import topology
from .arguments import check_cell_count
from .domain import Domain, unchecked_domain
from .mesh_arrays import MeshArrays, oriented

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_ROUND_OFF = 1e-12  # 1.1 / 0.1 is a hair above 11
_SLANT = 1.15  # edges across a shell are longer than its thickness, by about this factor on average
_COARSER = "Choose a larger size."


def interval(length: float, *, size: float) -> Domain:
    """Return (0, length) in equal cells no longer than ``size``, with the ends ``left`` and ``right``.

    >>> interval(1, size=0.25).points.ravel()
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """
    return _block(size, length=length)


def rectangle(width: float, height: float, *, size: float) -> Domain:
    """Return (0, width) × (0, height) with the sides ``left``, ``right``, ``bottom`` and ``top``.

    A side has ceil(length / size) steps, and each step of the grid holds two triangles.
    """
    return _block(size, width=width, height=height)


def box(width: float, height: float, depth: float, *, size: float) -> Domain:
    """Return (0, width) × (0, height) × (0, depth), with six tetrahedra in each step of the grid.

    The sides are ``left`` and ``right`` in x, ``bottom`` and ``top`` in y, ``front`` and ``back`` in z.
    """
    return _block(size, width=width, height=height, depth=depth)


def disk(radius: float, *, size: float) -> Domain:
    """Return a disk about the origin with edges of about ``size``, and the boundary ``wall``."""
    turns = np.arange(6) * np.pi / 3
    return _round(np.column_stack([np.cos(turns), np.sin(turns)]), radius, size)


def ball(radius: float, *, size: float) -> Domain:
    """Return a ball about the origin with edges of about ``size``, and the boundary ``wall``."""
    golden = (1 + math.sqrt(5)) / 2
    icosahedron = [np.roll([0, a, b * golden], shift) for a in (-1, 1) for b in (-1, 1) for shift in range(3)]
    return _round(np.array(icosahedron) / math.hypot(1, golden), radius, size)


def _steps(length: float, size: float) -> float:
    # The result stays a float, since it may be too large to use.
    return max(1.0, float(np.ceil(length / size * (1 - _ROUND_OFF))))


def _grid(steps: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return integer points and Kuhn's simplices: one for each way to cross a cube axis by axis."""
    shape = [count + 1 for count in reversed(steps)]
    lattice = np.indices(shape).reshape(len(steps), -1)[::-1].T
    strides = np.cumprod([1, *shape[:0:-1]])
    origins = np.flatnonzero((lattice < steps).all(axis=1))
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return lattice, (origins[:, None, None] + paths).reshape(-1, len(steps) + 1)


def _block(size: float, **sides: float) -> Domain:
    lengths = [positive(length, name) for name, length in sides.items()]
    dim = len(lengths)
    estimate = [_steps(length, positive(size, "size")) for length in lengths]
    check_cell_count(math.factorial(dim) * math.prod(estimate), dim, _COARSER)
    steps = [int(count) for count in estimate]
    lattice, cells = _grid(steps)
    boundaries = {}
    for axis in range(dim):
        for name, level in zip(_SIDES[axis], (0, steps[axis]), strict=True):
            boundaries[name] = _facets_within(cells, lattice[:, axis] == level)
    return unchecked_domain(oriented(MeshArrays(lattice / steps * lengths, cells, boundaries)))


def _facets_within(cells: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the facets whose vertices are all chosen."""
    dim = cells.shape[1] - 1
    touching = cells[chosen[cells].sum(axis=1) == dim]
    return touching[chosen[touching]].reshape(-1, dim)


def _round(corners: np.ndarray, radius: float, size: float) -> Domain:
    """Subdivide the sectors of a hexagon or an icosahedron evenly, and blow each shell up to a sphere."""
    dim = corners.shape[1]
    distances = np.linalg.norm(corners[:, None] - corners, axis=2)
    adjacent = distances < 1.01 * np.sort(distances[0])[1]
    sectors = np.array(
        [face for face in combinations(range(len(corners)), dim) if adjacent[np.ix_(face, face)].all()]
    )
    estimate = _steps(_SLANT * positive(radius, "radius"), positive(size, "size"))
    check_cell_count(len(sectors) * math.prod([estimate] * dim), dim, _COARSER)
    shells = int(estimate)

    weights, sector_cells = _sector(shells, dim)
    # A point on a seam has the same weights on the same corners, whichever sector it is seen from.
    identities = np.where(weights > 0, sectors[:, None] * (shells + 1) + weights, 0).reshape(-1, dim)
    first, vertex = topology.distinct(topology.row_keys(identities))
    cells = vertex.reshape(len(sectors), -1)[:, sector_cells].reshape(-1, dim + 1)
    shell = np.tile(weights.sum(axis=1), len(sectors))[first]

    # These weights space the points of an arc evenly; plain ones would crowd them at the corners.
    arc = np.arccos(corners[sectors[0, 0]] @ corners[sectors[0, 1]])
    spread = np.sin(arc * weights / weights.sum(axis=1, keepdims=True).clip(min=1))
    points = (spread @ corners[sectors]).reshape(-1, dim)[first]
    moved = shell > 0
    points[moved] *= (radius * shell[moved] / shells / np.linalg.norm(points[moved], axis=1))[:, None]
    mesh = MeshArrays(points, cells, {"wall": _facets_within(cells, shell == shells)})
    return unchecked_domain(oriented(mesh), wall_radius=float(radius))


def _sector(shells: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut a simplex into shells**dim; return the points' weights on its outer corners, and the cells."""
    lattice, cells = _grid([shells] * dim)
    weights = -np.diff(lattice, axis=1, append=0)
    inside = weights.min(axis=1) >= 0
    return weights[inside], (np.cumsum(inside) - 1)[cells[inside[cells].all(axis=1)]]
