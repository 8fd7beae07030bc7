"""Outline formats. Every file holds a lake with an island, whose area is known from the ellipsoid."""

import json
import zipfile

import numpy as np
import pytest

import femtaxis as ft

pytest.importorskip("gmsh")
shapely = pytest.importorskip("shapely")
pyogrio = pytest.importorskip("pyogrio")
pyproj = pytest.importorskip("pyproj")

SHORE = [(6.1, 46.2), (6.5, 46.2), (6.5, 46.5), (6.1, 46.4), (6.1, 46.2)]
ISLAND = [(6.2, 46.25), (6.2, 46.35), (6.3, 46.3), (6.2, 46.25)]
LAKE = shapely.Polygon(SHORE, [ISLAND])
AREA = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(LAKE)[0] / 1e6
FEATURE = {"type": "Feature", "properties": {"NAME": "Léman"}, "geometry": shapely.geometry.mapping(LAKE)}
DISGUISE = """<OGRVRTDataSource>
<OGRVRTLayer name="a"><SrcDataSource>{}</SrcDataSource></OGRVRTLayer>
</OGRVRTDataSource>"""


def check(path, **options):
    domain = ft.domains.read(path, size=4, **options)
    assert domain.measure == pytest.approx(AREA, rel=1e-3)
    assert list(domain.boundaries) == ["outer", "holes"]
    return list(domain.regions)


def in_utm(shape):
    to_utm = pyproj.Transformer.from_crs(4326, 32632, always_xy=True)
    return shapely.transform(shape, to_utm.transform, interleaved=False)


def write(path, shape=LAKE, crs="EPSG:4326", **options):
    fields = [np.array(["Léman"], dtype=object), np.array([7.0])]
    geometry = shapely.to_wkb([shape])
    if path.suffix == ".kml":  # older wheels have only the plainer of GDAL's two drivers
        options["driver"] = "LIBKML" if "LIBKML" in pyogrio.list_drivers() else "KML"
    pyogrio.raw.write(
        path, geometry, fields, ["lake", "zone"], crs=crs, geometry_type=shape.geom_type, **options
    )
    return path


@pytest.mark.parametrize("name", ["lake.geojson", "lake.shp", "lake.gpkg", "lake.kml"])
def test_files_that_gdal_writes(tmp_path, name):
    write(tmp_path / name)
    folder = tmp_path / "étude #1!; b"
    folder.mkdir()
    for file in tmp_path.glob("lake.*"):
        file.rename(folder / file.name.upper())
    assert check(folder / name.upper()) == ["Léman"]


def test_geojson_in_utf16_with_a_declared_system(tmp_path):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    document = FEATURE | {"geometry": shapely.geometry.mapping(in_utm(LAKE))}
    path = tmp_path / "lake.json"
    path.write_text(json.dumps(document | {"crs": crs}, ensure_ascii=False), encoding="utf-16")
    assert check(path) == ["Léman"]
    path.write_text(json.dumps(document))
    with pytest.raises(ft.FemtaxisError, match="should hold longitudes"):
        check(path)
    check(path, crs=32632)


def test_a_coast_drawn_as_lines(tmp_path):
    lines = {"type": "MultiLineString", "coordinates": [SHORE[:3], ISLAND, SHORE[2:]]}
    (tmp_path / "coast.geojson").write_text(json.dumps(lines))
    check(tmp_path / "coast.geojson")


def test_layers_and_attributes_are_chosen(tmp_path):
    path = write(tmp_path / "two.gpkg", in_utm(LAKE), "EPSG:32632", layer="water")
    write(path, shapely.Point(6, 46), layer="stations")
    assert check(path, regions="ZONE") == ["7"]
    write(path, shapely.box(0, 0, 1, 1), layer="land")
    check(path, layer="water")
    with pytest.raises(ft.FemtaxisError, match="several layers: water, land"):
        check(path)
    with pytest.raises(ft.FemtaxisError, match="Did you mean 'zone'"):
        check(path, layer="water", regions="zoen")


def test_archives(tmp_path):
    write(tmp_path / "lake.shp")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for part in tmp_path.glob("lake.*"):
            archive.write(part, f"export/{part.name}")
        archive.writestr("__MACOSX/export/._lake.shp", "resource fork")
    assert check(tmp_path / "a.zip") == ["Léman"]
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("../doc.kml", write(tmp_path / "b.kml").read_bytes())
    assert check(tmp_path / "a.kmz") == ["Léman"]


def test_an_archive_too_large_to_unpack_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.zip", "w") as archive:
        archive.writestr("lake.geojson", "{}")
        archive.filelist[0].file_size = 10**15
    with pytest.raises(ft.FemtaxisError, match=r"Unpacking huge\.zip needs about"):
        check(tmp_path / "huge.zip")


@pytest.mark.parametrize(
    "text",
    [
        "lon,lat\n" + "".join(f"{x},{y}\n" for x, y in SHORE + ISLAND),
        "Lake\nLatitude;LONG (°E)\n" + "".join(f"{y};{x}\n" for x, y in ISLAND + SHORE).replace(".", ","),
        "lon,lat\n" + "".join(f"{x},{y}\n" for x, y in [*SHORE[:-1], ("NaN", "NaN"), *ISLAND[:-1]]),
        "name,ring,lon,lat\n"
        + "".join(f"P{x}{y},{r},{x},{y}\n" for r, ring in enumerate([SHORE, ISLAND]) for x, y in ring[:-1]),
    ],
)
def test_csv_rings(tmp_path, text):
    (tmp_path / "lake.CSV").write_text(text, encoding="utf-8-sig")
    assert check(tmp_path / "lake.CSV") == []


def test_x_and_y_are_plain_lengths_unless_told(tmp_path):
    path = tmp_path / "lake.csv"
    path.write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in SHORE + ISLAND))
    with pytest.warns(ft.FemtaxisWarning, match="look like degrees"):
        plain = ft.domains.read(path, size=0.05)
    assert (plain.crs, plain.measure) == (None, pytest.approx(LAKE.area))
    check(path, crs="EPSG:4326")


def test_a_size_in_metres_or_none_is_noticed(tmp_path):
    path = write(tmp_path / "lake.geojson", shapely.Polygon(SHORE))
    with pytest.warns(ft.FemtaxisWarning, match="is in kilometres"):
        ft.domains.read(path, size=500)
    with pytest.raises(ft.FemtaxisError, match=r"needs size=.* in km; size=0\.29"):
        ft.domains.read(path)


@pytest.mark.parametrize("suffix", [".geojson", ".shp", ".gpkg", ".kml", ".zip"])
def test_a_disguised_file_cannot_point_at_another(tmp_path, suffix):
    path = tmp_path / f"disguised{suffix}"
    path.write_text(DISGUISE.format(write(tmp_path / "a.geojson")))
    with pytest.raises(ft.FemtaxisError, match=r"not a valid|no polygons"):
        check(path)


@pytest.mark.parametrize("name", ["lake.geojson", "lake.shp", "lake.gpkg", "lake.kml"])
def test_a_cut_file_is_refused(tmp_path, name):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ft.FemtaxisError, match=f"{name} is not a valid"):
        check(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geojson", '{"type": "Point", "coordinates": [1, 2]}', "no polygons"),
        ("a.geojson", '{"type": "FeatureCollection", "features": []}', "no polygons"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[0, 0], [1, 0], [1, 1]]}', "not a pair"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, NaN]]]}', "not finite"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[1, 1], [1, 1], [1, 1]]]}', "no area"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[6, 46], [7, 46], [8, 46]]]}', "no area"),
        ("a.geojson", '{"type": "Polygon"}', "lacks its 'coordinates'"),
        ("a.csv", "lon,lat\n-42,146\n-43,146\n-42,147\n", "Check their order"),
        ("a.csv", "a,b\n0,0\n1,0\n1,1\n", "Head them lon and lat"),
        ("a.csv", "lon,lat\n0,\n1,0\n1,1\n0,1\n", "Line 2 .* only one"),
        ("a.csv", "lon,lat\n0,0\n1,0\n", "fewer than three"),
    ],
)
def test_bad_outlines_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ft.FemtaxisError, match=message):
        check(tmp_path / name)


def two_plots(path, names, heading="name"):
    corners = ["0,0", "2,0", "2,2", "1,2", "0,2", "3,0", "5,0", "5,1"]
    path.write_text("\n".join([f"{heading},x,y", *map(",".join, zip(names, corners, strict=True))]))
    return ft.domains.read(path, size=1)


def test_a_slip_in_a_name_never_joins_rings(tmp_path, named_measures):
    path, marsh = tmp_path / "a.csv", ["Marsh"] * 3
    domain = two_plots(path, ["LAKE", "Lake", "Lake", "lake", "Lake", *marsh])
    assert named_measures(domain)[1] == {"Lake": 4, "Marsh": 1}
    for names in ["Lake", "Lake", "Lake", "Lkae", "Lake", *marsh], ["Lake", "", "", "", "", "Marsh", "", ""]:
        with pytest.raises(ft.FemtaxisError, match=r"'L[ak]+e'.* fewer than three"):
            two_plots(path, names)
    with pytest.warns(ft.FemtaxisWarning) as caught:
        two_plots(path, ["Lake"] * 5 + marsh, "site")
    assert "regions='site'" in str(caught[0].message)


def test_a_layer_of_lines_is_mentioned(tmp_path):
    path = write(write(tmp_path / "a.gpkg", layer="water"), shapely.LineString(SHORE), layer="ferries")
    with pytest.warns(ft.FemtaxisWarning, match="'ferries'"):
        check(path)


def test_degrees_in_a_shapefile_that_lost_its_prj(tmp_path):
    write(tmp_path / "a.shp", shapely.box(-3.2, 4.7, 9.2, 11.1))
    (tmp_path / "a.prj").unlink()
    with pytest.warns(ft.FemtaxisWarning, match="look like degrees"):
        ft.domains.read(tmp_path / "a.shp", size=5)


def test_a_feature_without_a_shape_is_mentioned(tmp_path):
    reserve = {"type": "Feature", "properties": {"NAME": "reserve"}, "geometry": None}
    (tmp_path / "a.geojson").write_text(json.dumps([FEATURE, reserve]))
    with pytest.warns(ft.FemtaxisWarning, match="1 shapeless feature .*'reserve'"):
        check(tmp_path / "a.geojson")
