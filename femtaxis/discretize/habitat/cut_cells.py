"""Quadrature for rough coefficients: a rough cell counts once for each kind of ground in it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..spaces.sampling import Sites
from ..subcell.phases import shares_at
from .medium import Ground, Samples

_GOOD_ENOUGH = 1e-3  # of a row's range: a rule that gets its moments so well is as good as the kinds


@dataclass(frozen=True)
class SharedCells:
    """``cells`` with repeats, and for each of them and each point of the rule its share and its values."""

    cells: NDArray
    shares: NDArray  # (cells, points)
    values: Samples


def shared_cells(ground: Ground, points: NDArray, weights: NDArray) -> SharedCells:
    domain, kinds = ground.space.domain, ground.kinds(1)
    rough, owners = np.unique(kinds.owners, return_inverse=True)
    pointwise = Samples(ground, _sites(ground, rough, points), np.empty((0, 0)), {})
    is_missed = np.zeros((len(ground.rough), len(rough)), dtype=bool)
    for missed, part, row in zip(is_missed, ground.rough, kinds.values, strict=True):
        moments = [np.bincount(owners, kinds.weights * row * place) for place in kinds.places.T]
        ruled = pointwise(part).reshape(len(rough), -1) * weights @ points
        allowed = _GOOD_ENOUGH * np.ptp(ground.survey(part).ranges) / points.shape[1]
        # A speck of very different ground can matter although it is small.
        allowed = np.minimum(allowed, 10 * _GOOD_ENOUGH * np.abs(moments).max(axis=0))
        missed[:] = ~(np.abs(ruled.T - moments).max(axis=0) <= allowed)
    kept = np.asarray(is_missed.any(axis=0))[owners]
    whole = np.setdiff1d(np.arange(len(domain.cells)), kinds.owners[kept])
    cells = np.concatenate([kinds.owners[kept], whole])
    shares = np.vstack([shares_at(kinds, points, weights)[kept], np.ones((len(whole), len(points)))])
    values = kinds.values[:, kept].repeat(len(points), axis=1)
    return SharedCells(cells, shares, Samples(ground, _sites(ground, cells, points), values, {}))


def _sites(ground: Ground, cells: NDArray, points: NDArray) -> Sites:
    return Sites(ground.space.domain, cells.repeat(len(points)), np.tile(points, (len(cells), 1))).nudged()
