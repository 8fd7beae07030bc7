"""Deformed domains, against the exact shapes."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.domains import ball, box, disk, interval, rectangle
from femtaxis.domains.domain import joined_vertices
from femtaxis.domains.shore import shore_operator
from femtaxis.sweeps.fingerprint import fingerprint

PLOT = rectangle(2.5, 2, size=0.25)


def uneven(domain):
    """Return a rectangle whose cells differ in size."""
    return ft.Domain(domain.points * (1 + domain.points / domain.points.max(axis=0)) / 2, domain.cells)


def test_a_map_moves_the_vertices_and_keeps_the_names():
    named = PLOT.with_region("west", "x < 1")
    plot = named.deformed("vector(λ*x, y/λ)", parameters={"λ": 1})
    long = plot.with_parameters(**{"lambda": 2})
    assert (plot.parameters, long.parameters, PLOT.parameters) == ({"λ": 1}, {"λ": 2}, {})
    assert long.points == pytest.approx(PLOT.points * [2, 0.5])
    assert np.array_equal(long.regions["west"], named.regions["west"])
    assert PLOT.deformed("vector(-x, y)").measure == pytest.approx(5)


@pytest.mark.parametrize("shift", [-2.4, 3])
@pytest.mark.parametrize("domain", [interval(2.5, size=0.25), PLOT, uneven(PLOT), box(2.5, 1, 1, size=0.5)])
def test_a_moved_wall_gives_the_exact_shape(domain, shift):
    moved = domain.deformed(shore="s*where(x > 2.49, 1, 0)", parameters={"s": 0}).with_parameters(s=shift)
    stretch = np.array([1 + shift / 2.5, 1, 1])[: domain.dim]
    assert moved.points == pytest.approx(domain.points * stretch, abs=1e-12)


def test_curved_and_periodic_shores():
    assert disk(1, size=0.1).deformed(shore=1).refined(2).measure == pytest.approx(4 * np.pi, rel=1e-3)
    bump = PLOT.deformed(shore={"top": "0.5*sin(pi*x/2.5)^2"})
    x, y = bump.points[np.unique(bump.boundaries["top"])].T
    assert y == pytest.approx(2 + 0.5 * np.sin(np.pi * x / 2.5) ** 2, abs=0.015)
    channel = PLOT.periodic("left", "right").deformed(shore="0.3 + 0.1*sin(2*pi*x/2.5)")
    assert channel.measure == pytest.approx(2.5 * 2.6)


def test_a_ragged_shore_with_holes_moves_as_an_offset_does():
    shapely = pytest.importorskip("shapely")
    reserve = ft.domains.read(Path(__file__).parents[2] / "meshes" / "reserve.msh")
    outline = shapely.MultiLineString(list(reserve.points[reserve.boundary_facets]))
    area, coast = shapely.build_area(outline), reserve.deformed(shore="s", parameters={"s": 0})
    for shift in (-0.15, 0.4):
        exact = area.buffer(shift, join_style="mitre").area - area.area
        assert coast.with_parameters(s=shift).measure - reserve.measure == pytest.approx(exact, rel=1e-4)
    north = reserve.deformed(shore="-0.5*where(y > 10, 1, 0)")
    south = np.unique(reserve.boundary_facets)
    south = south[reserve.points[south, 1] < 9]
    assert north.measure < reserve.measure - 10
    assert shapely.distance(shapely.points(north.points[south]), outline).max() < 1e-9


def test_corners_and_bends_of_curved_shores_move_by_many_edges():
    shapely = pytest.importorskip("shapely")
    reserve = ft.domains.read(Path(__file__).parents[2] / "meshes" / "reserve.msh")
    round_ = disk(1, size=0.1)
    for domain, loss in ((reserve, 1.2), (ft.Domain(round_.points * [2, 1], round_.cells), 0.8)):
        before, after = (
            shapely.build_area(shapely.MultiLineString(list(each.points[each.boundary_facets])))
            for each in (domain, domain.deformed(shore=-loss))
        )
        exact = before.buffer(-loss, join_style="mitre")
        assert after.symmetric_difference(exact).area < 1e-3 * (before.area - exact.area)


@pytest.mark.parametrize("domain", [interval(2.5, size=0.25), PLOT, box(2.5, 1, 1, size=0.5)])
def test_the_border_of_a_region_stays_on_the_ground(domain):
    plot = domain.with_region("west", "x < 1").deformed(shore="s", parameters={"s": 0})
    for shift in (-0.4, 1):
        lengths = np.array([1 + shift, *(domain.points.max(axis=0)[1:] + 2 * shift)])
        west = plot.with_parameters(s=shift).cell_measures[plot.regions["west"]]
        assert west.sum() == pytest.approx(lengths.prod())
    loss = {"shore": {"right": -1.6}}
    with pytest.raises(ft.FoldedMeshError, match="border of a region in its way"):
        domain.with_region("west", "x < 1").deformed(**loss)
    assert domain.with_region("all", "x < 9").deformed(**loss).points == pytest.approx(
        domain.deformed(**loss).points
    )


def test_a_corridor_between_two_chambers_narrows_to_a_third():
    plate = rectangle(5, 2, size=0.125)
    x, y = plate.points[plate.cells].mean(axis=1).T
    reserve = ft.Domain(plate.points, plate.cells[(abs(x - 2.5) > 0.5) | (abs(y - 1) < 0.375)])
    narrow = reserve.deformed(shore="-0.25*where(abs(x - 2.5) < 0.49, 1, 0)")
    assert narrow.measure == pytest.approx(8.25)


def test_the_shore_operator_has_its_transpose():
    domain = uneven(PLOT)
    operator = shore_operator(domain.points, domain.cells, domain.boundary_facets, joined_vertices(domain))
    left, right = (np.random.default_rng(0).standard_normal(size) for size in operator.shape)
    assert left @ (operator @ right) == pytest.approx((operator.T @ left) @ right)


def test_later_steps_keep_the_parameters():
    ellipse = disk(1, size=0.4).deformed("vector(a*x, y)", parameters={"a": 1})
    fine = ellipse.scaled(3).refined(2).with_boundary("east", "x > 0").with_parameters(a=2)
    x, y = fine.points[np.unique(fine.boundary_facets)].T
    assert (x / 6) ** 2 + (y / 3) ** 2 == pytest.approx(1)
    basin = PLOT.deformed(shore="s", parameters={"s": 0}).extruded("1 + 0*x", layers=2)
    twice = basin.deformed("vector(x, y, z*h*(1 + s))", parameters={"h": 1})
    assert pickle.loads(pickle.dumps(twice.with_parameters(s=1))).with_parameters(
        h=3
    ).measure == pytest.approx(4.5 * 4 * 6)


def test_two_deformations_that_agree_now_have_different_fingerprints():
    texts = ("vector(L*x, y)", "vector(L*x, y)", "vector(x, L*y)")
    first, same, other = (fingerprint(PLOT.deformed(text, parameters={"L": 1})) for text in texts)
    assert first == same != other


def test_a_fold_names_the_value_and_the_place():
    with pytest.raises(ft.FoldedMeshError, match=r"folds a cell near \(0.95\) at q = -0.6"):
        interval(1, size=0.1).deformed("x + q*x^2", parameters={"q": 0}).with_parameters(q=-0.6)
    points, cells = np.vstack([PLOT.points, PLOT.points + np.array([3, 0])]), PLOT.cells
    islands = ft.Domain(points, np.vstack([cells, cells + len(PLOT.points)]))
    assert islands.deformed(shore=0.249).components == 2
    with pytest.raises(ft.FoldedMeshError, match="runs one shore into another"):
        islands.deformed(shore=0.251)
    solid = ball(1, size=0.5)
    sphere = ft.Domain(solid.points, solid.boundary_facets)
    assert sphere.deformed("2*vector(x, y, z)").measure == pytest.approx(4 * sphere.measure)
    with pytest.raises(ft.FoldedMeshError, match="folds the surface"):
        sphere.deformed("vector(x, y, z/1000)")
    with pytest.raises(ft.FemtaxisError, match="curved surface"):
        sphere.deformed(shore=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a map"),
        ({"map": "x"}, "a vector is needed"),
        ({"map": "vector(t, y)"}, "cannot depend on t"),
        ({"map": "vector(sqrt(x - 1), y)"}, "NaN"),
        ({"shore": "s"}, "unknown name 's'"),
        ({"shore": {"rigt": 1}}, "Did you mean 'right'"),
        ({"shore": "s", "parameters": {"s": "1"}}, "finite number"),
        ({"shore": "L", "parameters": {"L": 2}}, "already has the parameter L"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        PLOT.deformed("vector(L*x, y)", parameters={"L": 1}).deformed(**arguments)
