import math

import numpy as np
import pytest


@pytest.fixture
def named_measures():
    """A function that gives the measure of each boundary and of each region, from Gram determinants."""

    def measure(domain, simplices):
        edges = domain.points[simplices[:, 1:]] - domain.points[simplices[:, :1]]
        volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
        return round(float(volumes.sum()) / math.factorial(edges.shape[1]), 10)

    return lambda domain: (
        {name: measure(domain, facets) for name, facets in domain.boundaries.items()},
        {name: measure(domain, domain.cells[cells]) for name, cells in domain.regions.items()},
    )
