"""Rasters mean to femtaxis what they mean to GDAL."""

import socket

import numpy as np
import pytest
from numpy.testing import assert_allclose

import femtaxis as ft

rasterio = pytest.importorskip("rasterio")
pyproj = pytest.importorskip("pyproj")
copy = pytest.importorskip("rasterio.shutil").copy

DEGREES = np.array([(6.03, 49.63), (6.33, 49.63), (6.33, 49.93)])
PLOT = ft.Domain(DEGREES, [(0, 1, 2)], crs=4326)
UTM = np.column_stack(pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*DEGREES.T))
PIXELS = rasterio.Affine(8000, 0, 260e3, 0, -8000, 5560e3)
RAMP = np.arange(100, dtype="float32").reshape(10, 10)
EXPECTED = (UTM[:, 0] - 264e3) / 8000 + 10 * (5556e3 - UTM[:, 1]) / 8000


def geotiff(path, *bands, **options):
    options = {"crs": "EPSG:32632", "transform": PIXELS} | options
    file = rasterio.open(path, "w", "GTiff", 10, 10, len(bands), dtype=bands[0].dtype, **options)
    file.write(np.array(bands))
    return file


def converted(folder, name, driver):
    copy(folder / "source.tif", folder / name, driver=driver)
    return folder / name


@pytest.mark.parametrize(
    ("name", "driver"),
    {
        "a.grd": "RRASTER", "a.nc": "netCDF", "a.img": "HFA", "a.gpkg": "GPKG", "b.grd": "GS7BG",
        "a.sdat": "SAGA", "a.rst": "RST", "a.bil": "EHdr", "a.dat": "ENVI", "a.asc": "AAIGrid",
        "a.png": "PNG",
    }.items(),
)  # fmt: skip
def test_formats_that_gdal_writes(tmp_path, name, driver):
    geotiff(tmp_path / "source.tif", RAMP.astype("uint16" if driver == "PNG" else "float32")).close()
    assert_allclose(ft.Map(converted(tmp_path, name, driver)).sample(PLOT), EXPECTED, atol=1e-6)


@pytest.mark.parametrize(("name", "driver"), [("a.nc", "netCDF"), ("a.dat", "ENVI"), ("a.bil", "EHdr")])
def test_a_cut_file_is_not_padded(tmp_path, name, driver):
    geotiff(tmp_path / "source.tif", RAMP).close()
    path = converted(tmp_path, name, driver)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ft.FemtaxisError, match="cut short"):
        ft.Map(path)


@pytest.mark.parametrize(("name", "driver"), [("a.asc", "AAIGrid"), ("a.nc", "netCDF"), ("a.bil", "EHdr")])
def test_scale_and_offset_follow_the_values(tmp_path, name, driver):
    with geotiff(tmp_path / "source.tif", RAMP.astype("int16")) as file:
        file.scales, file.offsets = [0.01], [2.0]
    assert_allclose(ft.Map(converted(tmp_path, name, driver)).sample(PLOT), 2 + EXPECTED / 100)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_an_alpha_band_masks(tmp_path, dtype):
    alpha = np.where(np.indices((10, 10))[1] < 4, 255, 0)
    geotiff(tmp_path / "a.tif", RAMP.astype(dtype), alpha.astype(dtype), alpha="YES").close()
    assert_allclose(ft.Map(tmp_path / "a.tif", fill=-1).sample(PLOT)[1:], -1)


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.asc", "AAIGrid")])
@pytest.mark.parametrize("mark", ["palette", "categories"])
def test_classes_are_not_blended(tmp_path, name, driver, mark):
    with geotiff(tmp_path / "source.tif", RAMP.astype("uint8")) as file:
        if mark == "palette":
            file.write_colormap(1, {k: (k, 0, 0, 255) for k in range(100)})
    if mark == "categories":
        names = "".join(f"<Category>class {k}</Category>" for k in range(100))
        (tmp_path / "source.tif.aux.xml").write_text(
            f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{names}</CategoryNames></PAMRasterBand>'
            "</PAMDataset>"
        )
    with rasterio.open(tmp_path / "source.tif") as file:
        expected = np.ravel(list(file.sample(UTM)))
    assert_allclose(ft.Map(converted(tmp_path, name, driver)).sample(PLOT), expected)


@pytest.mark.parametrize(
    ("projection", "header", "place"),
    [
        ("UTM\nZone 32\nUnits METERS", "xllcorner 260e3\nyllcorner 5480e3\ncellsize 8000", None),
        ("GEOGRAPHIC\nUnits DS", "xllcorner 20520\nyllcorner 177120\ncellsize 360", (5.75, 50.15)),
    ],
)
def test_arcinfos_projection_file(tmp_path, projection, header, place):
    np.savetxt(tmp_path / "a.asc", RAMP, header=f"ncols 10\nnrows 10\n{header}", comments="")
    (tmp_path / "a.prj").write_text(f"Projection {projection}\nDatum WGS84\nSpheroid WGS84\nParameters\n")
    expected = EXPECTED if place is None else (DEGREES - place) @ [10, -100]
    assert_allclose(ft.Map(tmp_path / "a.asc").sample(PLOT), expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("world", ["a.tiffw", "a.TFW", "a.wld"])
def test_world_files_and_their_changes(tmp_path, world):
    geotiff(tmp_path / "a.tiff", RAMP, crs=None, transform=None).close()
    (tmp_path / world).write_text("8000\n0\n0\n-8000\n264000\n5556000\n")
    ramp = ft.Map(tmp_path / "a.tiff", crs=32632)
    assert_allclose(ramp.sample(PLOT), EXPECTED)
    (tmp_path / world).write_text("8000\n0\n0\n-8000\n256000.0\n5556000\n")
    assert_allclose(ramp.sample(PLOT), EXPECTED + 1)


def netcdf(path, lat, dimensions=("lat", "lon")):
    lon = np.arange(5, 7.6, 0.25)
    with pytest.importorskip("netCDF4").Dataset(path, "w") as file:
        for name, values, unit in ("lon", lon, "degrees_east"), ("lat", lat, "degrees_north"):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].units = unit
        plane = np.add.outer(10 * lat, lon)
        for name, sign in ("rain", 1), ("sun", -1):
            file.createVariable(name, "f8", dimensions)[:] = sign * (
                plane.T if dimensions[0] == "lon" else plane
            )
    return path


@pytest.mark.parametrize("dimensions", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("direction", [1, -1])
def test_netcdf_axes_in_any_order(tmp_path, dimensions, direction):
    path = netcdf(tmp_path / "a.nc", np.arange(49, 51, 0.25)[::direction], dimensions)
    assert_allclose(ft.Map(path, variable="sun").sample(PLOT), DEGREES @ [-1, -10])


def test_unclear_netcdf_is_refused(tmp_path):
    path = netcdf(tmp_path / "a.nc", np.array([49, 49.3, 49.5, 49.75, 50]))
    for variable, message in (None, "variables rain, sun"), ("snu", "mean 'sun'"), ("sun", "uneven"):
        with pytest.raises(ft.FemtaxisError, match=message):
            ft.Map(path, variable=variable)


def test_a_table_is_refused_in_a_few_words():
    with pytest.raises(ft.FemtaxisError, match=r"not this DataFrame\. Save it with to_csv"):
        ft.Map(pytest.importorskip("pandas").DataFrame(RAMP))


@pytest.mark.parametrize("place", ["overviews", "overviews of the mask", "system", "grid", "source"])
def test_no_address_in_a_file_is_opened(tmp_path, monkeypatch, place):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    monkeypatch.setenv("no_proxy", "*")
    path = tmp_path / "a.tif"
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        with geotiff(path, RAMP, crs="EPSG:32632" if "overviews" in place else None) as file:
            if place == "overviews":
                file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=address)
        if place == "overviews of the mask":
            with geotiff(tmp_path / "a.tif.msk", RAMP.astype("uint8")) as file:
                file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=address)
        elif place == "system":
            (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset><SRS>{address}</SRS></PAMDataset>")
            (tmp_path / "a.prj").write_text(address)
        elif place == "grid":
            (tmp_path / "a.prj").write_text(f"+proj=utm +zone=32 +ellps=intl +nadgrids={address}")
        elif place == "source":
            path = tmp_path / "a.vrt"
            path.write_text(
                '<VRTDataset rasterXSize="10" rasterYSize="10"><VRTRasterBand dataType="Byte" band="1">'
                f"<SimpleSource><SourceFilename>{address}</SourceFilename></SimpleSource></VRTRasterBand>"
                "</VRTDataset>"
            )
        with pytest.raises(
            ft.FemtaxisError, match=r"not followed|not a known|not a valid|Unknown map format"
        ):
            ft.Map(path).sample(PLOT)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
