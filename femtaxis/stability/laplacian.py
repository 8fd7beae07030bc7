"""The Laplacian of a domain, which remembers the parts of its spectrum that have been computed."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize import weak_form
from femtaxis.discretize.spaces.geometry import measures
from femtaxis.discretize.spaces.space import Space, space_of
from femtaxis.domains.domain import Domain
from femtaxis.solvers.eigen.symmetric import SymmetricPencil
from femtaxis.support.errors import FemtaxisError

_SLICE, _LARGEST_SLICE = 8, 64  # eigenvalues around one μ, at the first visit and after many
_SMALL_MESH = 400  # nodes, up to which any number of modes is cheap
_COPY = 1e-7  # eigenvalues that differ by less than this share are copies of one
_FEW = 30  # up to this many modes, it is quicker to find them all from the bottom


class Laplacian:
    """K φ = μ M φ on a space, with φ = 0 at the ``held`` nodes.

    ``values`` are the positive eigenvalues known so far. They include the ends of the covered
    intervals of μ and all that lie within, so a large domain needs only the slices that a question touches.
    """

    def __init__(self, space: Space, held: NDArray) -> None:
        self.space = space
        self._free = free = np.flatnonzero(~np.isin(space.distinct, space.twins[held]))
        if not len(free):
            raise FemtaxisError(
                "Every node lies on a Dirichlet boundary. Use a finer mesh or a higher order."
            )
        domain = space.domain
        pieces = sparse.csr_array((np.ones(space.size), (np.arange(space.size), space.pieces)))
        null = pieces[space.distinct[free]][:, np.setdiff1d(np.arange(domain.components), space.pieces[held])]
        stiffness, mass = (
            space.joined(m)[free][:, free]
            for m in weak_form.matrices(space, weak_form.stiffness, weak_form.mass)
        )
        corners = np.full((2, domain.components, domain.points.shape[1]), np.inf)
        for extreme, sign in zip(corners, (1, -1), strict=True):
            np.minimum.at(extreme, domain.component_labels, sign * domain.points)
        self._pencil = SymmetricPencil(
            stiffness, mass, null, 1 / (corners.sum(axis=0) ** 2).sum(axis=1).max()
        )
        self.size, self.zeros = null.shape
        # Weyl's law: about this times μ^(dim/2) eigenvalues lie below μ.
        self._weyl = domain.measure / ((4 * math.pi) ** (domain.dim / 2) * math.gamma(domain.dim / 2 + 1))
        # No-flux walls add this times μ^((dim − 1)/2), which matters in a shallow lake.
        walls = 0 if len(held) else measures(domain.points, domain.boundary_facets).sum()
        self._wall_term = walls / (
            4 * (4 * math.pi) ** ((domain.dim - 1) / 2) * math.gamma((domain.dim + 1) / 2)
        )
        self._covered: list[tuple[float, float]] = []
        self._lowest = (np.empty(0), np.empty((self.size, 0)))
        self._slices: list[tuple[NDArray, NDArray]] = []
        self._counts: dict[float, int] = {}

    def lowest(self, count: int) -> tuple[NDArray, NDArray]:
        """Return the first ``count`` eigenvalues, and their modes as (count, nodes)."""
        self._extend(count)
        values, vectors = self._lowest
        return values[:count].copy(), self._on_all_nodes(vectors[:, :count])

    @property
    def values(self) -> NDArray:
        known = np.unique(np.concatenate([values for values, _ in (self._lowest, *self._slices)]))
        return known[known > 0]

    def covers(self, mu: float) -> bool:
        return any(low <= mu <= high for low, high in self._covered)

    def explore(self, mu: float) -> None:
        """Learn the eigenvalues on both sides of ``mu``, so that it is covered."""
        # Repeated visits take ever larger slices.
        count = min(_SLICE * (1 + len(self._slices) // 2), _LARGEST_SLICE)
        while not self.covers(mu) and not self._reach_from_below(mu):
            if count > self.size // 4:
                self._extend(self.size)
                return
            self._slices.append(self._pencil.nearest(mu, count))
            low, high = self._slices[-1][0][[0, -1]]
            if mu < low and self.count_below(mu) == self.zeros:
                low = 0
            if mu > high and self.count_below(mu) == self.size:
                high = math.inf
            self._covered.append((low, high))
            count *= 3

    def count_below(self, mu: float) -> int:
        """Return the number of eigenvalues below a positive ``mu``, with zeros and copies."""
        if mu == math.inf:
            return self.size
        if self._reach_from_below(mu):
            return int(np.searchsorted(self._lowest[0], mu))
        if mu not in self._counts:
            self._counts[mu] = self._pencil.count_below(mu)
        return self._counts[mu]

    def index(self, mu: float) -> int:
        """Return the place in the spectrum of a known eigenvalue, or of its first copy."""
        return self.count_below(mu * (1 - _COPY)) if mu > 0 else 0

    def numbered(self, index: int, near: float) -> float:
        """Return the eigenvalue ``index``. If it is far from ``near``, only its side of that is sure."""
        if index - self.zeros < _FEW or self.size <= _SMALL_MESH:
            self._extend(index + 1)
            return float(self._lowest[0][index])
        steps = index - self.count_below(near)
        if abs(steps + 0.5) > _SLICE / 2:
            return near * ((index + 0.5) / max(index - steps, 0.5)) ** (
                2 / self.space.domain.dim
            )  # Weyl's law
        for count in (_SLICE, 3 * _SLICE, _LARGEST_SLICE):
            self._slices.append(self._pencil.nearest(near, min(count, self.size // 4)))
            values = self._slices[-1][0]
            if 0 <= (place := np.searchsorted(values, near) + steps) < len(values):
                break
        return float(values[np.clip(place, 0, len(values) - 1)])

    def mode(self, mu: float) -> NDArray:
        """Return the nodal values of the mode of a known eigenvalue."""
        values, vectors = next(part for part in (self._lowest, *self._slices) if mu in part[0])
        return self._on_all_nodes(vectors[:, values == mu])[0]

    def near(self, mu: float, share: float) -> tuple[NDArray, NDArray]:
        """Return the eigenvalues found together with a known one, within a share of it, and their modes."""
        parts = [part for part in (self._lowest, *self._slices) if mu in part[0]]
        values, vectors = max(parts, key=lambda part: np.count_nonzero(abs(part[0] - mu) <= share * mu))
        chosen = abs(values - mu) <= share * mu
        return values[chosen], self._on_all_nodes(vectors[:, chosen])

    def _reach_from_below(self, mu: float) -> bool:
        """Extend the lowest eigenvalues past ``mu`` if that is cheap, and tell whether they now reach it."""
        dim = self.space.domain.dim
        bulk = self._weyl * mu ** (dim / 2)
        # Long waves do not feel the whole length of a ragged coast.
        expected = self.zeros + bulk + min(self._wall_term * mu ** ((dim - 1) / 2), bulk)
        while len(values := self._lowest[0]) < self.size and not (len(values) and values[-1] > mu):
            count = max(1.3 * expected + 4, 2 * len(values))  # Weyl's law is only asymptotic
            if not (
                count - self.zeros <= _FEW or self.size <= _SMALL_MESH or self._pencil.prefers_lowest(count)
            ):
                return False
            self._extend(int(min(count, self.size)))
        return True

    def _extend(self, count: int) -> None:
        if count > len(self._lowest[0]):
            last = (count / self._weyl) ** (2 / self.space.domain.dim)
            self._lowest = values, _ = self._pencil.lowest(count, last)
            self._covered.append((0, math.inf if len(values) == self.size else values[-1]))

    def _on_all_nodes(self, vectors: NDArray) -> NDArray:
        modes = np.ascontiguousarray((self.space.joining[:, self._free] @ vectors).T)
        # Fix each sign by the first value that is not small, so that mode k of an interval is +cos(kπx/L).
        for mode in modes:
            size = np.abs(mode)
            mode *= np.sign(mode[np.argmax(size > 0.1 * size.max())])
        return modes


def laplacian_of(domain: Domain, order: int, dirichlet: bool | str | Iterable[str] = False) -> Laplacian:
    """Return the domain's Laplacian. It is kept on the domain, and goes when the domain does."""
    space = space_of(domain, order)
    held = np.empty(0, dtype=int)
    if isinstance(dirichlet, np.bool_):
        dirichlet = bool(dirichlet)
    if dirichlet is not False and dirichlet is not None:
        held = np.unique(
            space.nodes_of(domain.boundary_facets_named(None if dirichlet is True else dirichlet))
        )
    kept, key = vars(domain).setdefault("_laplacians", {}), (space.order, held.tobytes())
    if key not in kept:
        kept[key] = Laplacian(space, held)
    return kept[key]
