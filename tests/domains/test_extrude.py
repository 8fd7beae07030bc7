import math

import numpy as np
import pytest

import femtaxis as ft


def area(domain, name):
    a, b, c = domain.points[domain.boundaries[name]].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def test_a_sloping_basin_has_the_exact_volume_and_areas():
    plan = ft.domains.rectangle(2, 1, size=0.25).with_region("west", "x < 1")
    basin = plan.extruded("1 + x", layers=3)
    assert basin.measure == pytest.approx(4)
    assert basin.cell_measures[basin.regions["west"]].sum() == pytest.approx(1.5)
    areas = {"surface": 2, "bottom": 8**0.5, "shore": 12, "left": 1, "right": 3, "bottom_side": 4, "top": 4}
    assert {name: area(basin, name) for name in basin.boundaries} == pytest.approx(areas)
    assert len(basin.boundary_facets) == len(basin.boundary_facets_named(["surface", "bottom", "shore"]))
    assert (basin.points[basin.boundaries["surface"], 2] == 0).all()


def test_the_layers_meet_where_the_depth_is_zero():
    bowl = ft.domains.disk(1, size=0.1).extruded(lambda x, y: 1 - x**2 - y**2, layers=4)
    assert bowl.measure == pytest.approx(math.pi / 2, rel=0.01)
    assert len(bowl.boundary_facets) == len(bowl.boundary_facets_named(["surface", "bottom"]))
    assert len(ft.Domain(bowl.points, bowl.cells, boundaries=bowl.boundaries).points) == len(bowl.points)


def test_dry_cells_are_left_out_with_a_warning():
    with pytest.warns(ft.FemtaxisWarning, match="16 cells have zero depth"):
        wedge = ft.domains.rectangle(1, 1, size=0.25).extruded("max(x - 0.5, 0)")
    assert wedge.measure == pytest.approx(0.125)


def test_a_map_of_elevations_in_metres_gives_the_depth(tmp_path):
    (tmp_path / "bed.csv").write_text("x,y,bed\n0,0,-10\n1,0,-30\n0,1,-10\n1,1,-30\n")
    basin = ft.domains.rectangle(1, 1, size=0.25).extruded(ft.Map(tmp_path / "bed.csv"), factor=-0.001)
    assert basin.measure == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("depth", "cause"), [(0, "positive"), ("x - 0.5", "-0.5"), (math.nan, "NaN"), ([1, 2], "9")]
)
def test_a_bad_depth_is_refused(depth, cause):
    with pytest.raises(ft.FemtaxisError, match=cause):
        ft.domains.rectangle(1, 1, size=0.5).extruded(depth)
