"""On a disk, a ring, a ball or a sphere, a pattern may be turned at no cost.

Each turn is an eigenvalue that is zero in the equations and tiny, of either sign, on the mesh. It says
nothing about stability, so it is left out. Nor may the mesh's faint pull turn the pattern along a branch.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import symbols_in
from femtaxis.discretize.family import GENERIC_SHARES
from femtaxis.discretize.schemes.anisotropy import diffusion_tensors
from femtaxis.discretize.spaces.geometry import barycentric_gradients
from femtaxis.domains.domain import Domain
from femtaxis.equations.symbols import COORDINATES

from .family import BranchFamily

_SLOW = 0.03  # of the largest eigenvalue at hand: the most that the mesh gives to a rotation
_CHANGED = 0.1  # of a pattern's size. A uniform or a round one changes less, by the error of the mesh.
_UNIFORM = 1e-6  # a smaller change is the corrector's error
_PARALLEL = 0.9  # the least cosine between a mode and the rotations, which are known only cell by cell
_ROUND = 0.02  # of a facet's length: how much its corners may differ in radius
_FEWEST_FACETS = 12  # with fewer, a regular polygon is meant as one


class Rotations:
    def __init__(self, family: BranchFamily) -> None:
        # A deformation must keep the domain round throughout, as a shift of a disk's whole shore does.
        domains = (
            [family.domain_at(family.value_at(share)) for share in GENERIC_SHARES]
            if family.is_deforming
            else [family.domain]
        )
        self._family, domain = family, domains[0]
        centres = map(_centre_if_round, domains)
        # Of each turn, as the rates of change of barycentric coordinates.
        self._velocities: list[NDArray] = []
        if domain.dim > 1 and _is_uniform(family) and all(each is not None for each in centres):
            arms = (domain.points[domain.cells].mean(axis=1) - _centre_if_round(domain)).T
            gradients = barycentric_gradients(domain.points, domain.cells)
            gradients = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])
            for a, b in combinations(range(len(arms)), 2):
                self._velocities.append((arms[a] * gradients[:, b] - arms[b] * gradients[:, a]).T)

    @property
    def count(self) -> int:
        return len(self._velocities)

    def among(self, y: NDArray, sizes: NDArray, values: NDArray, vectors: NDArray) -> NDArray:
        """Tell which eigenpairs only turn the pattern y."""
        neutral = np.zeros(len(values), dtype=bool)
        if self.count and len(values):
            small = (values.imag == 0) & (np.abs(values) < _SLOW * np.abs(values).max())
            basis = self.turns(y, sizes)
            for k in sorted(np.flatnonzero(small), key=lambda k: abs(values[k])):
                neutral[k] = neutral.sum() < basis.shape[1] and self.is_turn(basis, vectors[:, k].real, sizes)
        return neutral

    def turns(self, y: NDArray, sizes: NDArray) -> NDArray:
        """Return orthonormal columns for the changes of y, cell by cell, as it is turned."""
        pattern = self._at_corners(y, sizes)
        turns = np.column_stack([np.einsum("mi,mif->mf", v, pattern).ravel() for v in self._velocities])
        basis, lengths, _ = np.linalg.svd(turns, full_matrices=False)
        return basis[:, lengths > _CHANGED * np.linalg.norm(pattern - pattern.mean(axis=(0, 1))) + _UNIFORM]

    def is_turn(self, turns: NDArray, vector: NDArray, sizes: NDArray) -> bool:
        change = self._at_corners(vector, sizes).mean(axis=1).ravel()
        return bool(np.linalg.norm(turns.T @ change) > _PARALLEL * np.linalg.norm(change))

    def _at_corners(self, y: NDArray, sizes: NDArray) -> NDArray:
        """Return the scalar fields at the corners of each cell, relative to their sizes."""
        family = self._family
        scalars = [c.field not in family.model.vectors for c in family.base.form.components]
        return family.base.unpack(y / family.per_unknown(sizes))[:, scalars][family.domain.cells]


def _is_uniform(family: BranchFamily) -> bool:
    form = family.base.form
    varying = {*COORDINATES, *form.sampled, *form.stepped}
    everywhere = all(condition.on is None for condition in family.model.boundary)
    return everywhere and not symbols_in(form) & varying and not diffusion_tensors(form)


def _centre_if_round(domain: Domain) -> NDArray | None:
    """Return the centre if each facet of the wall, or cell of a surface, has its corners equally far."""
    centre = domain.cell_measures @ domain.points[domain.cells].mean(axis=1) / domain.measure
    walls = domain.cells if domain.is_surface else domain.boundary_facets
    radii = np.linalg.norm(domain.points - centre, axis=1)[walls]
    edges = np.linalg.norm(domain.points[walls[:, 0]] - domain.points[walls[:, 1]], axis=1)
    return centre if len(walls) >= _FEWEST_FACETS and (np.ptp(radii, axis=1) < _ROUND * edges).all() else None
