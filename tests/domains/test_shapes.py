import math

import numpy as np
import pytest

import femtaxis as ft

ROUND = [(ft.domains.disk, math.pi), (ft.domains.ball, 4 * math.pi / 3)]


@pytest.mark.parametrize(
    ("length", "size", "cells"), [(1.1, 0.1, 11), (1, 0.3, 4), (3e-4, 1e-5, 30), (1, 9, 1)]
)
def test_a_side_has_the_fewest_steps_no_longer_than_the_size(length, size, cells):
    line = ft.domains.interval(length, size=size)
    assert len(line.cells) == cells
    assert line.points[line.boundaries["right"]].item() == length


def test_the_sides_of_a_box_lie_where_their_names_say():
    box = ft.domains.box(1, 2, 3, size=0.5)
    sides = {
        "left": (0, 0),
        "right": (0, 1),
        "bottom": (1, 0),
        "top": (1, 2),
        "front": (2, 0),
        "back": (2, 3),
    }
    for name, (axis, level) in sides.items():
        assert (box.points[box.boundaries[name], axis] == level).all()
    assert len(box.boundary_facets_named(sides)) == len(box.boundary_facets) == 2 * 22 / 0.25
    assert box.measure == pytest.approx(6)


@pytest.mark.parametrize(("shape", "exact"), ROUND)
def test_round_shapes_converge_at_second_order_with_good_cells(shape, exact):
    coarse, fine = shape(1, size=0.23), shape(1, size=0.115)
    for finer in (fine, coarse.refined(), coarse.scaled(1e-4).refined().scaled(1e4)):
        assert (exact - coarse.measure) / (exact - finer.measure) == pytest.approx(4, rel=0.03)
        assert np.allclose(np.linalg.norm(finer.points[finer.boundary_facets], axis=2), 1)
        assert len(finer.boundaries["wall"]) == len(finer.boundary_facets)
        assert finer.quality.min_angle > 35
    assert fine.quality.mean_edge == pytest.approx(0.115, rel=0.15)


@pytest.mark.parametrize("size", [0, -1, math.nan, math.inf, "1", None, True])
def test_a_size_must_be_a_positive_number(size):
    with pytest.raises(ft.FemtaxisError, match="size must be a positive number"):
        ft.domains.rectangle(1, 1, size=size)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ft.domains.rectangle(1, 1, size=1e-7),
        lambda: ft.domains.box(1, 1, 1, size=1e-300),
        lambda: ft.domains.ball(1, size=1e-200),
        lambda: ft.domains.disk(1, size=0.5).refined(10**6),
        lambda: ft.domains.disk(1, size=0.5).extruded(1, layers=10**12),
    ],
)
def test_a_mesh_too_large_for_memory_is_refused(make):
    with pytest.raises(ft.FemtaxisError, match=r"cells needs about .* FEMTAXIS_NO_LIMITS"):
        make()
