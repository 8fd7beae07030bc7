import meshio
import numpy as np
import pytest

import femtaxis as ft
from femtaxis import FemtaxisError, FemtaxisWarning
from femtaxis.domains.crs import LON_LAT, project, transform

pyproj = pytest.importorskip("pyproj")
shapely = pytest.importorskip("shapely")


def oval(lon, lat):
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    return np.column_stack([(lon + 0.5 * np.cos(angle) + 180) % 360 - 180, lat + 0.3 * np.sin(angle)])


def geodesic_area(ring):
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring.T)[0]) / 1e6


def expressed_in(crs, ring):
    return np.column_stack(pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*ring.T))


@pytest.mark.parametrize("centre", [(146, -42), (180, -17), (0, 0), (-40, 85)])
def test_degrees_keep_their_area_and_come_back(centre):
    ring = oval(*centre)
    points, crs = project(ring, "EPSG:4326")
    assert shapely.Polygon(points).area == pytest.approx(geodesic_area(ring), rel=1e-5)
    error = (transform(points, crs, LON_LAT) - ring + 180) % 360 - 180
    assert np.abs(error).max() < 1e-6


@pytest.mark.parametrize(
    ("crs", "centre", "metres"),
    [
        (32616, (-87, 47), 1),
        (2263, (-73.5, 40.8), 1200 / 3937),  # US survey feet
        (2193, (173, -42), 1),  # northing first
        (27572, (2, 47), 1),  # grads from Paris
        ("EPSG:27700+5701", (-2, 53), 1),
        ("+proj=utm +zone=31 +ellps=intl +towgs84=-87,-98,-121 +type=crs", (3, 45), 1),
    ],
)
def test_a_faithful_projection_only_changes_its_unit(crs, centre, metres):
    ring = oval(*centre)
    given = expressed_in(crs, ring)
    points, wkt = project(np.column_stack([given, np.full(200, 50)]), crs)
    np.testing.assert_allclose(points[:, :2], given * metres / 1000, atol=1e-6)
    np.testing.assert_allclose(points[:, 2], 0.05 * metres)
    np.testing.assert_allclose(transform(points, wkt, LON_LAT), ring, atol=1e-6)
    np.testing.assert_allclose(project(points, wkt)[0], points, atol=1e-9)


def test_web_mercator_is_replaced():
    ring = oval(25, 60)
    with pytest.warns(FemtaxisWarning, match="distorts areas"):
        points, _ = project(expressed_in(3857, ring), 3857)
    assert shapely.Polygon(points).area == pytest.approx(geodesic_area(ring), rel=1e-5)


def test_heights_over_degrees_are_metres():
    assert project([[10, 50, -200], [10.1, 50, 0]], 4326)[0][0, 2] == pytest.approx(-0.2)


def test_a_continent_is_flagged():
    with pytest.warns(FemtaxisWarning, match="distorts lengths"):
        project([[0, 0], [100, 0], [50, 60]], 4326)


@pytest.mark.parametrize(
    ("points", "crs", "message"),
    [
        ([[-42, 146]], 4326, "longitude comes before latitude"),
        ([[5e5, 5e6]], 4326, "do not fit"),
        ([[0, 0]], "EPSG:nonsense", "not a known coordinate system"),
        ([[0, 0]], 4978, "neither geographic nor projected"),
        ([[0], [1]], 4326, "two or three"),
    ],
)
def test_wrong_systems_are_refused(points, crs, message):
    with pytest.raises(FemtaxisError, match=message):
        project(points, crs)


DISK = ft.domains.disk(10, size=2.5)


def disk_at(centre, crs):
    """Return the vertices of a true disk of 10 km on the globe."""
    true = f"+proj=aeqd +lon_0={centre[0]} +lat_0={centre[1]} +datum=WGS84 +units=km"
    return np.column_stack(pyproj.Transformer.from_crs(true, crs, always_xy=True).transform(*DISK.points.T))


@pytest.mark.parametrize(
    ("crs", "centre"), [("ESRI:54009", (146, -42)), ("ESRI:54008", (30, 20)), (6933, (10, 35))]
)
def test_a_projection_that_keeps_areas_but_not_shapes_is_replaced(crs, centre):
    with pytest.warns(FemtaxisWarning, match="distorts lengths"):
        points, _ = project(disk_at(centre, crs), crs)
    np.testing.assert_allclose(points, DISK.points, atol=0.01)


@pytest.mark.parametrize(
    ("crs", "centre"),
    [
        (2048, (19, -33)),  # westings and southings
        (5513, (15, 50)),  # southings and westings, which is a mirror image
        (4326, (180, -17)),
        ("+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84", (10, 50)),
    ],
)
def test_x_points_east_and_y_north(tmp_path, crs, centre):
    given = disk_at(centre, crs)
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.pad(given, [(0, 0), (0, 1)]), [("triangle", DISK.cells)]))
    for domain in ft.Domain(given, DISK.cells, crs=crs), ft.domains.read(tmp_path / "a.vtu", crs=crs):
        np.testing.assert_allclose(domain.points, DISK.points, atol=0.02)


def test_a_depth_axis_points_down():
    assert project([[10, 50, 200], [10.1, 50, 0]], "EPSG:4326+5715")[0][0, 2] == pytest.approx(-0.2)


@pytest.mark.parametrize(
    ("crs", "centre", "is_kept"), [(4807, (2, 47), False), (3857, (0, 1), False), (5070, (-100, 37), True)]
)
def test_a_geotiff_lies_where_its_domain_does(tmp_path, crs, centre, is_kept):
    rasterio = pytest.importorskip("rasterio")
    domain = ft.Domain(disk_at(centre, crs), DISK.cells, crs=crs).scaled(3)
    start = {"u": lambda lon, lat: lon + lat}
    ft.simulate(ft.Model({"u": "lap(u)"}), domain, 1e-3, initial=start, frames=1)[0].write(tmp_path / "u.tif")
    with rasterio.open(tmp_path / "u.tif") as file:
        image, system = file.read(1), file.crs.to_wkt()
        rows, columns = np.nonzero(~np.isnan(image))
        degrees = transform(np.column_stack(file.xy(rows, columns)), system, LON_LAT)
        assert len(rows) * file.res[0] ** 2 == pytest.approx(100 * np.pi, rel=0.1)
    np.testing.assert_allclose(image[rows, columns], degrees.sum(1), atol=1e-4, rtol=0)
    assert ("Albers" in system) == is_kept
