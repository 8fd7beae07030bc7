import numpy as np
import pytest

import femtaxis as ft


def positions(domain, cells, weights):
    return np.einsum("ij,ijk->ik", weights, domain.points[domain.cells[cells]])


def graded_l_shape(dim):
    """The unit square or cube without the quarter x, y > 1/16, its cells spanning four decades in size."""
    block = ft.domains.rectangle(1, 1, size=1 / 16) if dim == 2 else ft.domains.box(1, 1, 1, size=1 / 8)
    kept = (block.points[block.cells].mean(axis=1)[:, :2] < 0.5).any(axis=1)
    return ft.Domain(block.points**4, block.cells[kept])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-4, 0), (1e4, 6e6)])
def test_points_are_found_on_a_graded_concave_mesh_in_any_units(dim, scale, offset):
    unit = graded_l_shape(dim)
    domain = ft.Domain(unit.points * scale + offset, unit.cells)
    walls = unit.points[unit.boundary_facets].mean(axis=1)
    points = np.vstack([np.random.default_rng(0).random((1000, dim)) ** 4, unit.points, walls])
    inside = (points[:, :2] <= 1 / 16).any(axis=1)
    cells, weights = domain.locate(points * scale + offset, outside="mark")
    assert np.array_equal(cells >= 0, inside)
    assert np.isnan(weights[~inside]).all()
    assert weights[inside].min() >= 0
    assert np.abs(positions(unit, cells[inside], weights[inside]) - points[inside]).max() < 1e-11


@pytest.mark.parametrize("shape", [ft.domains.disk, ft.domains.ball])
def test_the_curved_wall_is_inside_and_beyond_it_is_outside(shape):
    domain = shape(1, size=0.3).scaled(2)
    directions = np.random.default_rng(1).normal(size=(200, domain.dim))
    wall = 2 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert np.linalg.norm(positions(domain, *domain.locate(wall)) - wall, axis=1).max() < 0.06
    assert (domain.locate(1.001 * wall, outside="mark")[0] == -1).all()


def test_points_on_a_sphere_are_found_on_its_triangles():
    ball = ft.domains.ball(1, size=0.2)
    sphere = ft.Domain(ball.points, ball.boundary_facets)
    directions = np.random.default_rng(2).normal(size=(500, 3))
    points = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert np.linalg.norm(positions(sphere, *sphere.locate(points)) - points, axis=1).max() < 0.01
    assert (sphere.locate(0.9 * points, outside="mark")[0] == -1).all()


def test_a_point_outside_is_named_in_the_error():
    line = ft.domains.interval(1, size=0.25)
    cells, weights = line.locate([0.3, 1])
    assert cells.tolist() == [1, 3]
    assert np.allclose(weights, [[0.8, 0.2], [0, 1]])
    with pytest.raises(ft.FemtaxisError, match=r"2 of the 3 points lie outside the domain, first \(1.01\)"):
        line.locate([0.5, 1.01, np.nan])
    with pytest.raises(ft.FemtaxisError, match=r"shape \(n, 1\)"):
        line.locate([[0.5, 0.5]])
