import matplotlib.pyplot as plt
import numpy as np
import pytest

import femtaxis as ft


@pytest.fixture(scope="session")
def long_interval():
    return ft.domains.interval(20 * np.pi, size=0.1)


@pytest.fixture(scope="session")
def l_shape():
    """Three unit squares. A graded mesh draws its vertices towards the inner corner."""

    def build(size, graded=False):
        square = ft.domains.rectangle(2, 2, size=size)
        points = square.points - 1
        cells = square.cells[(points[square.cells].mean(axis=1) < 0).any(axis=1)]
        return ft.Domain(points * np.abs(points).max(axis=1, keepdims=True) ** graded, cells)

    return build


@pytest.fixture(scope="session")
def irregular():
    """A skewed quadrilateral whose inner vertices are shaken."""

    def build(width, height, size):
        grid = ft.domains.rectangle(width, height, size=size)
        shake = np.random.default_rng(1).uniform(-0.2 * size, 0.2 * size, grid.points.shape)
        shake[grid.boundary_facets] = 0
        x, y = (grid.points + shake).T
        return ft.Domain(np.column_stack([x + 0.1 * y, y * (1 + 0.3 * x / width)]), grid.cells)

    return build


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
