import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import femtaxis as ft
from femtaxis.results.state import function_space

pyproj = pytest.importorskip("pyproj")

GRID = ft.domains.rectangle(8, 3, size=0.5)
DEGREES = GRID.points + np.array([-84, 34])
LAND = ft.Domain(DEGREES, GRID.cells, crs=4326)
HEAT = ft.Model({"u": "lap(u)"})


def start(domain, value):
    return ft.simulate(HEAT, domain, 1e-3, initial={"u": value}, frames=1)


@pytest.mark.parametrize("factor", [1, 0.01])
def test_functions_of_lon_and_lat_get_degrees(factor):
    domain, (east, north) = LAND.scaled(factor), DEGREES.T
    for function, expected in (
        (lambda lon, lat: lon + 3 * lat, east + 3 * north),
        (lambda latitude, longitude: longitude + 3 * latitude, east + 3 * north),
        (lambda lat: float(lat), north),
        (lambda x, lat: x + lat, domain.points[:, 0] + north),
    ):
        assert_allclose(start(domain, function)[0]["u"], expected, atol=1e-6)
    assert len(domain.with_region("north", lambda lon, lat: lat > 36).regions["north"]) == len(GRID.cells) / 3
    assert domain.extruded(lambda lat: lat / 100).points[:, 2].min() == pytest.approx(-0.37)


def test_points_in_another_system():
    run, town = start(LAND, "x"), (-78.6, 35.8)
    x, _ = pyproj.Transformer.from_crs(4326, LAND.crs, always_xy=True).transform(*town)
    utm = pyproj.Transformer.from_crs(4326, 32617, always_xy=True).transform(*town)
    assert run.probe({"town": town}, crs="EPSG:4326").iloc[0, 0] == pytest.approx(x)
    assert run[0].at([utm], crs=32617)["u"] == pytest.approx(x)
    with pytest.raises(ft.FemtaxisError, match="Longitude or easting comes first"):
        run[0].at([town[::-1]], crs=4326)


def test_degrees_are_not_silently_taken_for_kilometres():
    state = start(LAND, "x")[0]
    for point in (-78.6, 35.8), (35.8, -78.6):
        with pytest.warns(ft.FemtaxisWarning, match="as degrees"):
            state.at([point])
        assert state.at([point], crs="none")["u"] == pytest.approx(point[0])
    assert state.at([(-78.6, 35.8), (0, 0)])["u"] == pytest.approx([-78.6, 0], abs=1e-9)
    with pytest.raises(ft.FemtaxisError, match="EPSG:4326"):
        start(LAND.scaled(0.01), "x")[0].at([(-78.6, 35.8)])


def totals(domain, values):
    """Return the integral of a value by region for each order of its keys."""
    state = start(domain, 1)[0]
    models = (ft.Model({"u": "h"}, parameters={"h": dict(p)}) for p in itertools.permutations(values.items()))
    return {
        round(type(state)(model, function_space(state), state.values).integral("h"), 9) for model in models
    }


def test_overlapping_regions_do_not_depend_on_their_order():
    strip = ft.domains.interval(10, size=1).with_region("east", "x > 4").with_region("reserve", "x > 8")
    assert totals(strip, {"reserve": 0, "east": 1, "default": 10}) == {44}
    strip = strip.with_region("west", "x < 5")
    assert totals(strip, {"west": 1, "east": 1, "reserve": 0}) == {8}
    with pytest.warns(ft.FemtaxisWarning, match="'west' and 'east'.* share 1 cells"):
        assert totals(strip, {"west": 2, "east": 1}) == {15}
    assert totals(strip.with_region("both", "4 < x < 5"), {"west": 2, "east": 1, "both": 0}) == {13}


def test_a_state_and_a_stored_function_keep_their_place_in_another_projection(tmp_path):
    model = ft.Model(
        {"u": "lap(u) + k", "w": "lap(w) - grad(u)"}, parameters={"k": lambda lon: lon}, vectors=["w"]
    )
    initial = {"u": lambda lon: lon, "w": "vector(0, 1)"}
    ft.simulate(model, LAND, 1e-3, initial=initial, frames=1, output=tmp_path / "a.pvd")
    loaded, degrees = ft.load(tmp_path / "a.pvd"), GRID.points / 8 + np.array([-78, 35])
    part = ft.Domain(degrees, GRID.cells[::-1], crs=4326)
    state = ft.simulate(loaded.model, part, 1e-3, initial=loaded[0], frames=1)[0]
    assert_allclose(state["u"], degrees[:, 0], atol=2e-3)
    assert state.integral("k") / part.measure == pytest.approx(-77.5, abs=1e-3)
    # Meridians converge by the difference in longitude times the sine of the latitude.
    old, new = (pyproj.CRS(each.crs).coordinate_operation.params[1].value for each in (LAND, part))
    assert_allclose(state["w"][:, 0], np.radians(new - old) * np.sin(np.radians(35.35)), rtol=0.01)
