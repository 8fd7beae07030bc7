"""On a disk, a ring, a ball or a sphere, a pattern may be turned at no cost.

Each turn is an eigenvalue that is zero in the equations and tiny, of either sign, on the mesh. It says
nothing about stability, so it is left out. Nor may the mesh's faint pull turn the pattern along a branch.
"""

from itertools import combinations
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.equations.form import Form
from femtaxis.equations.model import numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import COORDINATES, NORMAL, WALL_NORMAL, slope
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled

from .arguments import symbols_in
from .family import GENERIC_SHARES, Family
from .spaces.geometry import barycentric_gradients
from .system import Discretization

_SLOW = 0.03  # of the largest eigenvalue at hand: the most that the mesh gives to a rotation
_CHANGED = 0.1  # of a pattern's size. A uniform or a round one changes less, by the error of the mesh.
_UNIFORM = 1e-6  # a smaller change is the corrector's error
_PARALLEL = 0.9  # the least cosine between a mode and the rotations, which are known only cell by cell
_ROUND = 0.02  # of a facet's length: how much its corners may differ in radius
_TRIALS = 4  # random arguments at which the terms are turned
_FEWEST_FACETS = 12  # with fewer, a regular polygon is meant as one


class Rotations:
    def __init__(self, family: Family) -> None:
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
        if domain.dim > 1 and all(each is not None for each in centres) and _is_uniform(family):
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

    def spanned(self, y: NDArray, sizes: NDArray, values: NDArray, vectors: NDArray) -> NDArray:
        """Return the mixtures of slow modes that only turn y. At a bifurcation no single one need do so."""
        slow = np.abs(values) < _SLOW * np.abs(values).max()
        modes = np.where(values.imag < 0, vectors.imag, vectors.real)[:, slow]
        if not modes.size:
            return modes
        changes, weights = np.linalg.qr(np.column_stack([self._by_cell(mode, sizes) for mode in modes.T]))
        mixtures, cosines, _ = np.linalg.svd(changes.T @ self.turns(y, sizes), full_matrices=False)
        return modes @ np.linalg.solve(weights, mixtures[:, cosines > _PARALLEL])

    def turns(self, y: NDArray, sizes: NDArray) -> NDArray:
        """Return orthonormal columns for the changes of y, cell by cell, as it is turned."""
        pattern = self._at_corners(y, sizes)
        turns = np.column_stack([np.einsum("mi,mif->mf", v, pattern).ravel() for v in self._velocities])
        basis, lengths, _ = np.linalg.svd(turns, full_matrices=False)
        return basis[:, lengths > _CHANGED * np.linalg.norm(pattern - pattern.mean(axis=(0, 1))) + _UNIFORM]

    def is_turn(self, turns: NDArray, vector: NDArray, sizes: NDArray) -> bool:
        change = self._by_cell(vector, sizes)
        return bool(np.linalg.norm(turns.T @ change) > _PARALLEL * np.linalg.norm(change))

    def _by_cell(self, vector: NDArray, sizes: NDArray) -> NDArray:
        return self._at_corners(vector, sizes).mean(axis=1).ravel()

    def _at_corners(self, y: NDArray, sizes: NDArray) -> NDArray:
        """Return the scalar fields at the corners of each cell, relative to their sizes."""
        family = self._family
        scalars = [c.field not in family.model.vectors for c in family.base.form.components]
        return family.base.unpack(y / np.tile(filled(sizes), len(y) // family.width))[:, scalars][
            family.domain.cells
        ]


def rotations_of(system: Discretization, y: NDArray) -> Rotations | None:
    """Return those of one system, if turning changes the state y."""
    rotations = Rotations(Family(system, None, (0, 1)))
    return rotations if rotations.count and rotations.turns(y, field_maxima(y, system.width)).size else None


def _is_uniform(family: Family) -> bool:
    form = family.base.form
    varying = {*COORDINATES, *form.sampled, *form.stepped}
    everywhere = all(condition.on is None for condition in family.model.boundary)
    if not everywhere or symbols_in(form) & varying:
        return False
    numbers, varied = numbers_of(family.model), sympy.Symbol(str(family.parameter))
    return all(_is_isotropic(form, numbers | {varied: family.value_at(share)}) for share in GENERIC_SHARES)


def _is_isotropic(form: Form, numbers: dict[sympy.Symbol, float]) -> bool:
    """Tell whether the terms turn with their arguments, as those with a tensor or a given current do not."""
    random, axes = np.random.default_rng(0), range(form.dim)
    turn = np.linalg.qr(random.standard_normal((form.dim, form.dim)))[0]
    turn[0] *= np.linalg.det(turn)
    groups = [[form.symbols[i] for i in columns] for columns in form.columns.values()]
    for field in form.derived:  # the components of a vector follow each other
        if field.symbol.name.endswith((".y", ".z")):
            groups[-1].append(field.symbol)
        else:
            groups.append([field.symbol])
    arrays = [np.array(group) for group in (*groups, NORMAL[: form.dim], WALL_NORMAL[: form.dim])]
    arrays += [np.array([[slope(s, axis) for axis in axes] for s in group]) for group in groups]

    def turned(values: NDArray) -> NDArray:
        """Each axis but the last, which is that of the samples, has a direction or the length 1."""
        for axis in (axis for axis, size in enumerate(values.shape[:-1]) if size > 1):
            values = np.moveaxis(np.tensordot(turn, values, (1, axis)), 0, axis)
        return values

    before, after = dict[sympy.Symbol, Any](numbers), dict[sympy.Symbol, Any](numbers)
    for symbols in arrays:
        values = random.uniform(0.1, 0.9, (*symbols.shape, _TRIALS))
        before.update(zip(symbols.ravel(), values.reshape(-1, _TRIALS), strict=True))
        after.update(zip(symbols.ravel(), turned(values).reshape(-1, _TRIALS), strict=True))
    fields = [[form.components[i] for i in columns] for columns in form.columns.values()]
    terms = [[c.source for c in field] for field in fields] + [[c.flux for c in field] for field in fields]
    for term in map(np.array, terms + [list(wall.values.values()) for wall in form.conditions]):
        with np.errstate(all="ignore"):
            old, new = (
                np.reshape(
                    [compute(part, known) + np.zeros(_TRIALS) for part in term.ravel()], (*term.shape, -1)
                )
                for known in (before, after)
            )
        if (np.abs(turned(old) - new) > _UNIFORM * np.abs(old).max()).any():
            return False
    return True


def _centre_if_round(domain: Domain) -> NDArray | None:
    """Return the centre if each facet of the wall, or cell of a surface, has its corners equally far."""
    centre = domain.cell_measures @ domain.points[domain.cells].mean(axis=1) / domain.measure
    walls = domain.cells if domain.is_surface else domain.boundary_facets
    radii = np.linalg.norm(domain.points - centre, axis=1)[walls]
    edges = np.linalg.norm(domain.points[walls[:, 0]] - domain.points[walls[:, 1]], axis=1)
    return centre if len(walls) >= _FEWEST_FACETS and (np.ptp(radii, axis=1) < _ROUND * edges).all() else None
