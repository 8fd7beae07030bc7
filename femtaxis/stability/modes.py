"""A dispersion relation met with a domain's own modes, of which only the telling ones are computed."""

import math
from typing import NamedTuple

import numpy as np

from femtaxis.equations.dispersion import Peak, Relation, excesses

from .laplacian import Laplacian


class Leader(NamedTuple):
    """The mode that grows fastest. It is not ``listed`` if it is none of a domain's computed modes."""

    excess: float
    eigenvalue: complex
    mu: float
    listed: bool


def uniform_leader(relation: Relation) -> Leader:
    values = relation.uniform_eigenvalues
    return (
        Leader(excesses(values)[0], values[0], 0.0, True) if len(values) else Leader(-math.inf, 0j, 0.0, True)
    )


def leader_at(relation: Relation, mu: float, listed: bool) -> Leader:
    if listed and mu == 0:
        return uniform_leader(relation)
    values = relation.eigenvalues(relation.finite(mu))
    return Leader(float(excesses(values)[0]), complex(values[0]), float(mu), listed)


def known_leader(relation: Relation, laplacian: Laplacian | None) -> Leader:
    """Return the fastest among the uniform mode and those computed so far."""
    leaders = [uniform_leader(relation)]
    if laplacian is not None and len(known := laplacian.values):
        leaders.append(leader_at(relation, known[relation.excess(known).argmax()], True))
    return max(leaders, key=_excess)


def open_peaks(relation: Relation, laplacian: Laplacian | None) -> list[Peak]:
    """Return the peaks that no computed modes enclose. Elsewhere a mode cannot beat the known ones."""
    # The uniform mode is the limit μ → 0 itself, unless something is conserved or held at the wall.
    same_limit = len(relation.uniform_eigenvalues) == np.count_nonzero(~relation.elliptic)
    peaks = [peak for peak in relation.peaks if peak.mu > 0 or not same_limit]
    if laplacian is None:
        return peaks
    return [peak for peak in peaks if not laplacian.covers(peak.mu) or is_beyond(peak.mu, laplacian)]


def is_beyond(mu: float, laplacian: Laplacian) -> bool:
    """Tell whether μ lies above all the mesh's modes. The true domain still has modes there."""
    return mu == math.inf or (laplacian.covers(math.inf) and mu > laplacian.values.max(initial=0))


def leader(relation: Relation, laplacian: Laplacian | None) -> Leader:
    """Return the fastest of all modes, or with no domain the fastest of all μ ≥ 0."""
    best = known_leader(relation, laplacian)
    for peak in open_peaks(relation, laplacian):
        if peak.height <= best.excess and peak.mu > 0:
            continue
        if laplacian is not None and peak.mu < math.inf:
            laplacian.explore(peak.mu)
        is_unlisted = laplacian is None or is_beyond(peak.mu, laplacian)
        found = leader_at(relation, peak.mu, False) if is_unlisted else known_leader(relation, laplacian)
        best = max(best, found, key=_excess)
    return best


def growing_modes(relation: Relation, laplacian: Laplacian) -> list[int]:
    """Return the index of every mode that grows, by counting the eigenvalues below each edge of a band."""
    modes = list(range(laplacian.zeros)) if uniform_leader(relation).excess > 0 else []
    for low, high in relation.bands:
        modes += range(laplacian.count_below(low) if low else laplacian.zeros, laplacian.count_below(high))
    return modes


def _excess(leader: Leader) -> float:
    return leader.excess
