import pickle

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.domains.crs import project

rasterio = pytest.importorskip("rasterio")
pyproj = pytest.importorskip("pyproj")

SQUARE = ft.domains.rectangle(10, 10, size=0.5)


def geotiff(path, values, corner=(0, 10), step=1.0, **profile):
    bands = np.reshape(values, (-1, *values.shape[-2:]))
    profile.setdefault("transform", rasterio.Affine(step, 0, corner[0], 0, -step, corner[1]))
    count, height, width = bands.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=bands.dtype, **profile) as file:
        file.write(bands)
    return path


def centres(corner, step, count):
    offsets = step * (np.arange(count) + 0.5)
    return np.meshgrid(corner[0] + offsets, corner[1] - offsets)


def patch(lon, lat):
    """Return a domain of half a degree each way, and its vertices in degrees."""
    grid = ft.domains.rectangle(0.5, 0.5, size=0.05)
    degrees = grid.points + np.array([lon, lat])
    points, crs = project(degrees, 4326)
    return ft.Domain(points, grid.cells, crs=crs), degrees


@pytest.mark.parametrize("factor", [1, 0.25])
def test_a_raster_in_another_system_lines_up(tmp_path, factor):
    domain, degrees = patch(146, -42)
    east, north = centres((400e3, 5420e3), 1000, 100)
    path = geotiff(tmp_path / "a b!.TIF", east + 2 * north, (400e3, 5420e3), 1000, crs="EPSG:32755")
    x, y = pyproj.Transformer.from_crs(4326, 32755, always_xy=True).transform(*degrees.T)
    copy = pickle.loads(pickle.dumps(ft.Map(path)))
    np.testing.assert_allclose(copy.sample(domain.scaled(factor)), x + 2 * y, atol=0.01, rtol=0)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_world_raster_serves_the_antimeridian(tmp_path, west):
    domain, degrees = patch(179.75, -17)
    lon, lat = (part[:180] for part in centres((west, 90), 1, 360))
    path = geotiff(tmp_path / "world.tif", lat + np.cos(np.radians(lon)), (west, 90), crs="EPSG:4326")
    np.testing.assert_allclose(ft.Map(path).sample(domain), degrees[:, 1] - 1, atol=1e-4)


def test_a_rotated_raster(tmp_path):
    turned = rasterio.Affine(0.6, -0.8, 5, 0.8, 0.6, -10)
    column, row = np.meshgrid(np.arange(25) + 0.5, np.arange(25) + 0.5)
    x, y = 5 + 0.6 * column - 0.8 * row, -10 + 0.8 * column + 0.6 * row
    values = ft.Map(geotiff(tmp_path / "a.tif", x - 3 * y, transform=turned)).sample(SQUARE)
    np.testing.assert_allclose(values, SQUARE.points @ [1, -3], atol=1e-12)


def test_interpolation_stays_in_range_and_classes_stay_whole(tmp_path):
    classes = np.random.default_rng(0).choice([1e-9, 0.7], (10, 10))
    path = geotiff(tmp_path / "a.tif", classes)
    points = np.random.default_rng(1).uniform(0, 10, (5000, 3))
    smooth = ft.Map(path).sample(SQUARE, points)
    assert (smooth.min(), smooth.max()) == (1e-9, 0.7)
    expected = classes[(10 - points[:, 1]).astype(int), points[:, 0].astype(int)]
    np.testing.assert_array_equal(ft.Map(path, method="nearest").sample(SQUARE, points), expected)


def test_bands_with_scale_and_offset(tmp_path):
    path = geotiff(tmp_path / "a.tif", np.full((2, 10, 10), 30, dtype="uint8"))
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (1, 0.5), (0, -20)
    assert (ft.Map(path, band=2).sample(SQUARE) == -5).all()
    with pytest.raises(ft.FemtaxisError, match="2 bands"):
        ft.Map(path)
    with pytest.raises(ft.FemtaxisError, match="no band 0"):
        ft.Map(path, band=0)


@pytest.mark.parametrize(
    ("dtype", "mark", "declared", "given"),
    [
        ("uint8", 255, 255, None),
        ("float32", np.nan, None, None),
        ("float32", -3.4e38, None, None),
        ("int16", -9999, None, None),
        ("float32", -0.1, None, -0.1),
    ],
)
def test_no_data_is_never_a_number(tmp_path, dtype, mark, declared, given):
    values = np.full((10, 10), 3, dtype=dtype)
    values[:, 0] = values[4, 4] = mark
    path = geotiff(tmp_path / "a.tif", values, nodata=declared)
    assert (ft.Map(path, nodata=given).sample(SQUARE) == 3).all()
    values[:, :4] = mark
    geotiff(path, values, nodata=declared)
    with pytest.raises(ft.FemtaxisError, match=r"no data at .* fill="):
        ft.Map(path, nodata=given).sample(SQUARE)
    assert (ft.Map(path, nodata=given, fill="nearest").sample(SQUARE) == 3).all()
    assert ft.Map(path, nodata=given, fill=-1).sample(SQUARE, [[3.9, 1], [4.1, 1]]).tolist() == [-1, 3]


def test_filling_finds_data_far_from_the_points(tmp_path):
    values = np.full((100, 100), np.nan)
    values[:, 0], values[:, -1] = 1, 2
    filled = ft.Map(geotiff(tmp_path / "a.tif", values, step=0.1), fill="nearest")
    assert [filled.sample(SQUARE, [[x, 5]])[0] for x in (4.9, 5.1)] == [1, 2]


@pytest.mark.parametrize("fill", [None, "nearest", 0])
def test_a_misplaced_map_is_refused_even_with_fill(tmp_path, fill):
    path = geotiff(tmp_path / "a.tif", np.ones((5, 5)), (100, 100))
    with pytest.raises(ft.FemtaxisError, match=r"anywhere .* \(100, 95\) to \(105, 100\)"):
        ft.Map(path, fill=fill).sample(SQUARE)


def test_a_system_on_one_side_only_is_not_passed_over(tmp_path):
    placed = geotiff(tmp_path / "a.tif", np.ones((10, 10)), crs="EPSG:4326")
    with pytest.raises(ft.FemtaxisError, match="the domain has none"):
        ft.Map(placed).sample(SQUARE)
    assert (ft.Map(placed, crs="none").sample(SQUARE) == 1).all()
    bare = ft.Map(geotiff(tmp_path / "b.tif", np.ones((10, 10)), (-50, 50), 10))
    for domain in (patch(0, 0)[0], SQUARE.scaled(2)):
        with pytest.warns(ft.FemtaxisWarning, match="names no coordinate system"):
            bare.sample(domain)


def test_an_ascii_grid_that_gdal_writes(tmp_path):
    domain, degrees = patch(10, 50)
    lon, lat = centres((9.5, 51), 0.125, 12)
    corner = rasterio.Affine(0.125, 0, 9.5, 0, -0.125, 51)
    with rasterio.open(tmp_path / "a.asc", "w", "AAIGrid", 12, 12, 1, "EPSG:4326", corner, "float64") as file:
        file.write(lon - 2 * lat, 1)
    np.testing.assert_allclose(ft.Map(tmp_path / "a.asc").sample(domain), degrees @ [1, -2], atol=1e-6)


def test_an_ascii_grid_from_a_european_windows(tmp_path):
    text = "NCOLS 2\nNROWS 2\nXLLCENTER 2,5\nYLLCENTER 2,5\nCELLSIZE 5\nNODATA_VALUE -1\n1,5 -1\n3 4\n"
    (tmp_path / "grid.txt").write_text(text, encoding="utf-16", newline="\r\n")
    values = ft.Map(tmp_path / "grid.txt", fill=0).sample(SQUARE, [[2.5, 7.5], [7.5, 7.5], [5, 2.5]])
    assert values.tolist() == [1.5, 0, 3.5]


def test_samples_in_degrees(tmp_path):
    domain, degrees = patch(146, -42)
    lon, lat = (part.ravel() for part in centres((145.9, -41.4), 0.1, 7))
    rows = "".join(f"{i};S{i};{y};{x};{x + y}\n" for i, (x, y) in enumerate(zip(lon, lat, strict=True)))
    path = tmp_path / "stations.csv"
    path.write_text("id;site;Lat;Lon;depth\n" + rows.replace(".", ",") + "98;a;-41,8;146,2;NA\n")
    np.testing.assert_allclose(ft.Map(path).sample(domain.scaled(3)), degrees.sum(1), atol=2e-4, rtol=0)


def test_samples_that_cover_a_corner_only(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("x,y,n,k\n0,0,1,0\n0,0,3,0\n2,0,4,0\n0,2,6,0\n")
    with pytest.raises(ft.FemtaxisError, match="several columns of numbers: n, k"):
        ft.Map(path)
    with pytest.raises(ft.FemtaxisError, match="no data at"):
        ft.Map(path, column="n").sample(SQUARE)
    points = [[0.5, 0.5], [2.5, 0], [1, 9]]
    assert ft.Map(path, column="N", fill="nearest").sample(SQUARE, points) == pytest.approx([3.5, 4, 6])
    assert ft.Map(path, column="n", fill=0, method="nearest").sample(SQUARE, points).tolist() == [2, 4, 0]


def test_a_transect_serves_an_interval(tmp_path):
    (tmp_path / "a.csv").write_text("x,K\n1e-6,3\n0,1\n")
    line = ft.domains.interval(1e-6, size=1e-7)
    np.testing.assert_allclose(ft.Map(tmp_path / "a.csv").sample(line), 1 + 2e6 * line.points[:, 0])
    with pytest.raises(ft.FemtaxisError, match="a map in 1D"):
        ft.Map(tmp_path / "a.csv").sample(SQUARE)


def test_a_disguised_file_cannot_point_at_another(tmp_path):
    real = geotiff(tmp_path / "real.tif", np.ones((10, 10)))
    for name in ("disguised.tif", "real.tif.msk"):
        (tmp_path / name).write_text(
            '<VRTDataset rasterXSize="10" rasterYSize="10"><VRTRasterBand dataType="Byte" band="1">'
            f"<SimpleSource><SourceFilename>{real}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
        )
        with pytest.raises(ft.FemtaxisError, match=f"{name} is not a valid GeoTIFF"):
            ft.Map(tmp_path / name.removesuffix(".msk"))


def test_cut_and_oversized_rasters_are_refused(tmp_path, monkeypatch):
    path = geotiff(tmp_path / "a.tif", np.ones((500, 500)), step=0.02)
    with monkeypatch.context() as small:
        small.setattr("femtaxis.support.limits.memory_limit", lambda: 1e6)
        assert ft.Map(path).sample(SQUARE, [[5, 5]]) == 1
        with pytest.raises(ft.FemtaxisError, match="500 by 500 pixels"):
            ft.Map(path).sample(SQUARE)
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(ft.FemtaxisError, match="not a valid GeoTIFF"):
        ft.Map(path).sample(SQUARE)


HEADER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 5\n"


@pytest.mark.parametrize(
    ("name", "text", "options", "message"),
    [
        ("a.asc", HEADER + "1 2 3", {}, "3 values for 2 rows of 2"),
        ("a.asc", HEADER + "1 2 x 4", {}, "'x'"),
        ("a.asc", HEADER.replace("cellsize 5", "") + "1 2 3 4", {}, "lacks 'cellsize'"),
        ("a.asc", HEADER + "1 2 3 4", {"fill": "closest"}, "fill must be"),
        ("a.asc", HEADER + "1 2 3 4", {"method": "cubic"}, "Unknown method"),
        ("a.png", "", {}, "Unknown map format"),
        ("a.csv", "x,y\n0,0\n", {}, "no column of numbers"),
        ("a.csv", "x,y,v\n0,0,1\n1,1,2\n2,2,3\n", {}, "on one line"),
        ("a.csv", "lon,lat,v\n-42,146,1\n", {}, "Line 2 .* not a longitude"),
    ],
)
def test_bad_maps_are_refused(tmp_path, name, text, options, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.Map(tmp_path / name, **options).sample(SQUARE)
