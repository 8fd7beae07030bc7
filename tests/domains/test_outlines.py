"""The geometry of meshed outlines."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import femtaxis as ft

gmsh = pytest.importorskip("gmsh")
shapely = pytest.importorskip("shapely")
pyproj = pytest.importorskip("pyproj")

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def circle(radius, count, centre=(0, 0)):
    angle = np.linspace(0, 2 * np.pi, count)
    return centre + radius * np.column_stack([np.cos(angle), np.sin(angle)])


def length(domain, name):
    start, end = domain.points[domain.boundaries[name]].transpose(1, 0, 2)
    return np.linalg.norm(end - start, axis=1).sum()


def areas(domain):
    return {name: domain.cell_measures[cells].sum() for name, cells in domain.regions.items()}


def share_of_flat_cells(domain):
    sides = np.sort(np.linalg.norm(np.diff(domain.points[domain.cells[:, [0, 1, 2, 0]]], axis=1), axis=2))
    a, b, c = sides.T
    return np.mean((b**2 + c**2 - a**2) / (2 * b * c) > np.cos(np.radians(20)))


@pytest.fixture
def read(tmp_path):
    def read(shapes, size, crs="none"):
        features = [
            {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(shape)}
            for name, shape in shapes.items()
        ]
        path = tmp_path / "habitat.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return ft.domains.read(path, size=size, crs=crs)

    return read


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e3, 5e6)])
def test_a_polygon_is_exact_at_any_scale(unit, offset):
    holes = [0.2 * SQUARE + 0.1, (0.01 * SQUARE + 0.7)[::-1]]
    domain = ft.domains.polygon(unit * SQUARE + offset, [unit * h + offset for h in holes], size=0.05 * unit)
    assert domain.measure / unit**2 == pytest.approx(1 - 0.2**2 - 0.01**2, rel=1e-9)
    lengths = {name: length(domain, name) / unit for name in domain.boundaries}
    assert lengths == pytest.approx({"outer": 4, "holes": 0.84, "hole_1": 0.8, "hole_2": 0.04})
    assert len(domain.cells) == pytest.approx(1 / (0.433 * 0.05**2), rel=0.3)


def test_detail_does_not_override_the_size_and_the_area_is_kept():
    rng = np.random.default_rng(0)
    shore = circle(1 + 0.004 * rng.standard_normal((5000, 1)), 5000)[:-1]
    hole = circle(0.1, 500, (0.3, 0))
    domain = ft.domains.polygon(shore, [hole], size=0.1)
    assert domain.measure == pytest.approx(shapely.Polygon(shore, [hole]).area, rel=1e-9)
    assert len(domain.cells) < 1.6 * np.pi / (0.433 * 0.1**2)
    assert share_of_flat_cells(domain) < 0.01
    assert np.linalg.norm(domain.points[domain.boundaries["outer"]], axis=2) == pytest.approx(1, abs=0.03)


def test_a_very_dense_outline_keeps_its_regions(read):
    lake, reserve = shapely.Polygon(circle(2, 30_000)[:-1]), shapely.Polygon(circle(0.5, 5000)[:-1])
    expected = {"lake": 3.75 * np.pi, "reserve": 0.25 * np.pi}
    assert areas(read({"lake": lake, "reserve": reserve}, 0.1)) == pytest.approx(expected, rel=2e-3)


def test_simplifying_keeps_a_narrow_neck_open_and_a_strait_wide(read):
    neck = shapely.union_all([shapely.box(0, 0, 1, 1), shapely.box(1, 0.5, 2, 0.53), shapely.box(2, 0, 3, 1)])
    shape = shapely.segmentize(shapely.MultiPolygon([neck, shapely.box(0, 1.01, 1, 2)]), 0.004)
    domain = read({None: shape}, 0.2)
    assert (domain.components, list(domain.boundaries)) == (2, ["outer"])
    assert domain.measure == pytest.approx(shape.area)
    assert share_of_flat_cells(domain) < 0.01


def test_a_self_crossing_ring_is_repaired():
    with pytest.warns(ft.FemtaxisWarning, match=r"self-intersection at \(1, 1\)"):
        assert ft.domains.polygon([(0, 0), (2, 2), (2, 0), (0, 2)], size=0.3).measure == pytest.approx(2)


def test_a_spike_of_no_width_is_closed():
    outline = [(0, 0), (1, 0), (1, 0.5), (2, 0.8), (1, 0.5 + 1e-11), (1, 1), (0, 1)]
    domain = ft.domains.polygon(outline, size=0.1)
    assert length(domain, "outer") == pytest.approx(4)


def test_the_smaller_feature_names_an_overlap(read):
    lake = shapely.Polygon(4 * SQUARE, [SQUARE + 0.5])
    domain = read(
        {"reserve": shapely.box(2, 2, 3, 3), "lake": lake, "marsh": shapely.box(3.5, 0, 5, 1)}, 0.25
    )
    assert areas(domain) == pytest.approx({"reserve": 1, "lake": 13.5, "marsh": 1.5})
    # Any mismatch between the regions' cells would show as more boundary.
    assert len(domain.boundary_facets) == sum(map(len, domain.boundaries.values()))
    assert (length(domain, "outer"), length(domain, "holes")) == pytest.approx((18, 4))


def test_neighbours_drawn_with_a_tiny_gap_are_joined(read):
    domain = read({"west": shapely.box(0, 0, 1, 1), "east": shapely.box(1.0001, 0.2, 2, 0.7)}, 0.1)
    assert domain.components == 1
    assert length(domain, "outer") == pytest.approx(6, rel=1e-3)


def test_specks_are_reported(read):
    main = shapely.Polygon(SQUARE, [0.02 * SQUARE + 0.5])
    with pytest.warns(ft.FemtaxisWarning) as caught:
        domain = read({"main": main, "rock": shapely.box(2, 0, 2.01, 0.01)}, 0.1)
    island, hole, region = (str(warning.message) for warning in caught)
    assert "Dropped 1 island" in island
    assert "0.0001 in all" in island
    assert "Filled 1 hole" in hole
    assert "'rock'" in region
    assert areas(domain) == pytest.approx({"main": 1})


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(179.5, -17, 180.7, -16),
        shapely.Polygon([(179.5, -17), (-179.3, -17), (-179.3, -16), (179.5, -16)]),
        shapely.MultiPolygon([shapely.box(179.5, -17, 179.9999, -16), shapely.box(-180, -17, -179.3, -16)]),
    ],
)
def test_the_antimeridian_is_no_border(read, shape):
    domain = read({None: shape}, 10, crs=None)
    area, perimeter = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(0, -17, 1.2, -16))
    assert domain.measure == pytest.approx(area / 1e6, rel=1e-4)
    assert length(domain, "outer") == pytest.approx(perimeter / 1e3, rel=1e-3)


def test_a_ring_round_a_pole(read):
    lon = np.arange(-180, 180, 1.0)
    domain = read({None: shapely.Polygon(np.column_stack([lon, 0 * lon + 85]))}, 80, crs=None)
    area = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, 0 * lon + 85)[0]
    assert domain.measure == pytest.approx(area / 1e6, rel=1e-3)


def test_meshing_is_silent_repeatable_and_leaves_the_process_alone(capfd):
    handler = signal.getsignal(signal.SIGINT)
    first = ft.domains.polygon(circle(1, 20), size=0.2)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 3)
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(ft.domains.polygon, circle(1, 20), size=0.2).result()
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeFactor")) == ("mine", 3)
    finally:
        gmsh.finalize()
    np.testing.assert_array_equal(first.points, second.points)
    np.testing.assert_array_equal(first.cells, second.cells)
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("outline", "holes", "size", "message"),
    [
        (SQUARE, (), 0, "positive number"),
        (SQUARE, (), 1e-7, "cells.* of memory.*FEMTAXIS_NO_LIMITS"),
        (SQUARE, (), 1e-300, "of memory"),
        ([(0, 0), (1, 1), (2, 2)], (), 1, "encloses no area"),
        ([(0, 0), (1, 1)], (), 1, "encloses no area"),
        ([(0, 0), (1, np.nan), (2, 0)], (), 1, "finite"),
        (SQUARE, [SQUARE + 3], 1, "Hole 1 lies outside"),
        (SQUARE, [SQUARE], 1, "less its holes"),
        (SQUARE, 0.1 * SQUARE + 0.1, 1, r"holes=\[corners\]"),
    ],
)
def test_bad_polygons_are_refused(outline, holes, size, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.domains.polygon(outline, holes, size=size)


@pytest.mark.filterwarnings("ignore::femtaxis.FemtaxisWarning")
@pytest.mark.parametrize(
    ("name", "pieces"),
    [
        ("fiji.geojson", 38),
        ("invalid_bratsk_reservoir.geojson", 1),
        ("lake_superior_utm16n.gpkg", 1),
        ("lake_victoria_shp.zip", 1),
    ],
)
def test_real_habitats(outside_inputs, name, pieces):
    manifest = json.loads((outside_inputs / "habitats" / "manifest.json").read_text())
    (area,) = (entry["geodesic_area_km2"] for entry in manifest if entry["file"] == name)
    domain = ft.domains.read(outside_inputs / "habitats" / name, size=np.sqrt(area) / 100)
    assert domain.measure == pytest.approx(area, rel=1e-3)
    assert share_of_flat_cells(domain) < 0.01
    assert domain.components == pieces


def test_shapely_polygons_with_their_holes():
    lake = shapely.box(0, 0, 4, 3) - shapely.box(1, 1, 2, 2)
    domain = ft.domains.polygon(lake | shapely.box(5, 0, 8, 3), [shapely.box(6, 1, 6.5, 1.5)], size=1)
    assert (domain.measure, domain.components) == (pytest.approx(19.75), 2)
    assert (length(domain, "hole_1"), length(domain, "hole_2")) == pytest.approx((4, 2))


def test_lines_and_points_beside_polygons_are_mentioned(read):
    shapes = {
        "land": shapely.box(0, 0, 1, 1),
        "river": shapely.LineString(SQUARE),
        "den": shapely.Point(0, 1),
    }
    with pytest.warns(ft.FemtaxisWarning, match="1 point and 1 line .*'den', 'river'"):
        assert areas(read(shapes, 1)) == pytest.approx({"land": 1})


def test_closing_a_real_gap_is_mentioned(read):
    banks = {"west": shapely.box(6, 49.6, 6.2, 49.9), "east": shapely.box(6.2001, 49.6, 6.4, 49.9)}
    with pytest.warns(ft.FemtaxisWarning, match=r"gap of 7\.2 m .*'west' and 'east'.* size below 3\.6"):
        assert read(banks, 6, crs=None).components == 1
    assert read(banks, 3.5, crs=None).components == 2
    with pytest.warns(ft.FemtaxisWarning, match="gap of"):
        read(banks | {"bridge": shapely.box(6.1, 49.5, 6.3, 49.6)}, 6, crs=None)


def test_a_projection_opens_no_gap_between_neighbours(read):
    pieces = {"state": shapely.box(0, 60, 4, 61), "park": shapely.box(1.03, 61, 1.17, 61.5)}
    assert read(pieces | {"bay": shapely.box(1.03, 59.5, 1.17, 60)}, 15, crs=None).components == 1


def test_a_region_thinner_than_the_snapping_is_not_lost_silently(read):
    edges = {"west": (0, 1), "road": (1, 1.0001), "east": (1.0001, 2)}
    with pytest.warns(ft.FemtaxisWarning, match="No cells are left for the regions 'road'"):
        read({name: shapely.box(a, 0, b, 1) for name, (a, b) in edges.items()}, 0.5)


def test_a_size_far_larger_than_the_outline(read):
    plots = {"a": shapely.box(0, 0, 1, 1), "b": shapely.box(1, 0, 3, 1)}
    assert areas(read(plots, 1e6)) == pytest.approx({"a": 1, "b": 2})
