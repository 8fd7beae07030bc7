"""Whether a mesh has enough nodes for a wavelength."""

import math

import numpy as np

from femtaxis.domains.domain import Domain
from femtaxis.domains.geometry import edge_lengths
from femtaxis.support.errors import warn

_MOST_CELLS = 4000  # a sample that gives a mean to a per cent or so
# By order: with this many nodes to a wavelength, μ is too large by about 1 %.
_ENOUGH_NODES = {1: 18, 2: 8, 3: 6, 4: 6}


def typical_edge(domain: Domain) -> float:
    """Return the mean edge length around a random point, so that a few tiny cells do not hide the rest."""
    sample = np.arange(len(domain.cells))
    if len(sample) > _MOST_CELLS:
        sample = np.random.default_rng(0).choice(len(sample), _MOST_CELLS)
    edges = edge_lengths(domain.points[domain.cells[sample]]).mean(axis=1)
    return float(np.average(edges, weights=domain.cell_measures[sample]))


def warn_if_unresolved(domain: Domain, order: int, mu: float, what: str, fewest: float = 4) -> bool:
    """Warn if the wavelength 2π/√μ spans too few nodes, and tell whether it does.

    With four nodes to a wavelength, μ is too large by 10 to 20 % at every order.
    """
    if mu <= 0:
        return False
    wavelength, edge = 2 * math.pi / math.sqrt(mu), typical_edge(domain)
    if wavelength * order >= fewest * edge:
        return False
    warn(
        f"The mesh is too coarse for {what}: the wavelength is {wavelength:.3g}, and edges of {edge:.3g} at "
        f"order {order} give it only {wavelength * order / edge:.1f} nodes. "
        f"Use size={wavelength * order / _ENOUGH_NODES[order]:.2g} or less, or domain.refined()."
    )
    return True
