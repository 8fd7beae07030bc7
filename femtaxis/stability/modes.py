"""A dispersion relation met with a domain's own modes, of which only those near its peaks are computed."""

import math
from operator import attrgetter
from typing import NamedTuple

from femtaxis.equations.dispersion import DispersionRelation, Peak, net_growths

from .laplacian import Laplacian


class Mode(NamedTuple):
    """A μ and its rightmost λ. It ``is_discrete`` if μ is an eigenvalue of the mesh's Laplacian."""

    net_growth: float
    eigenvalue: complex
    mu: float
    is_discrete: bool


def uniform_mode(relation: DispersionRelation) -> Mode:
    values = relation.uniform_eigenvalues
    return (
        Mode(net_growths(values)[0], values[0], 0.0, True) if len(values) else Mode(-math.inf, 0j, 0.0, True)
    )


def mode_at(relation: DispersionRelation, mu: float, is_discrete: bool) -> Mode:
    if is_discrete and mu == 0:
        return uniform_mode(relation)
    values = relation.eigenvalues(relation.finite(mu))
    return Mode(float(net_growths(values)[0]), complex(values[0]), float(mu), is_discrete)


def fastest_known(relation: DispersionRelation, laplacian: Laplacian | None) -> Mode:
    """Return the fastest among the uniform mode and those computed so far."""
    modes = [uniform_mode(relation)]
    if laplacian is not None and len(known := laplacian.values):
        modes.append(mode_at(relation, known[relation.net_growth(known).argmax()], True))
    return max(modes, key=attrgetter("net_growth"))


def open_peaks(relation: DispersionRelation, laplacian: Laplacian | None) -> list[Peak]:
    """Return the peaks that no computed modes enclose. Elsewhere a mode cannot beat the known ones."""
    peaks = [peak for peak in relation.peaks if peak.mu > 0 or not relation.has_uniform_limit]
    if laplacian is None:
        return peaks
    return [peak for peak in peaks if not laplacian.covers(peak.mu) or is_beyond(peak.mu, laplacian)]


def is_beyond(mu: float, laplacian: Laplacian) -> bool:
    """Tell whether μ lies above all the mesh's modes. The true domain still has modes there."""
    return mu == math.inf or (laplacian.covers(math.inf) and mu > laplacian.values.max(initial=0))


def fastest_mode(relation: DispersionRelation, laplacian: Laplacian | None) -> Mode:
    """Return the fastest of all modes, or with no domain the fastest of all μ ≥ 0."""
    best = fastest_known(relation, laplacian)
    for peak in open_peaks(relation, laplacian):
        if peak.height <= best.net_growth and peak.mu > 0:
            continue
        if laplacian is not None and peak.mu < math.inf:
            laplacian.explore(peak.mu)
        is_continuous = laplacian is None or is_beyond(peak.mu, laplacian)
        found = mode_at(relation, peak.mu, False) if is_continuous else fastest_known(relation, laplacian)
        best = max(best, found, key=attrgetter("net_growth"))
    return best


def growing_modes(relation: DispersionRelation, laplacian: Laplacian) -> list[int]:
    """Return the index of every mode that grows, by counting the eigenvalues below each edge of a band."""
    modes = list(range(laplacian.zeros)) if uniform_mode(relation).net_growth > 0 else []
    for low, high in relation.bands:
        modes += range(laplacian.count_below(low) if low else laplacian.zeros, laplacian.count_below(high))
    return modes
