import csv
import pickle
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose, assert_array_equal

import femtaxis as ft

SHAPES = {
    1: lambda: ft.domains.interval(2, size=0.5),
    2: lambda: ft.domains.rectangle(2, 1, size=0.5),
    3: lambda: ft.domains.box(2, 1, 1, size=1),
}


def test_a_state_holds_a_cubic_exactly(state_of):
    domain = SHAPES[2]().with_region("east", "x > 1")
    state = state_of(domain, 3, time=2, u=lambda x, y: x**2 * y, w=lambda x, y: [y, -x])
    state = pickle.loads(pickle.dumps(state))
    x, y = domain.points.T
    assert_allclose(state["u"], x**2 * y)
    assert_allclose(state["w"], np.column_stack([y, -x]))
    found = state.at([[0.3, 0.7], [1.9, 0.2]])
    assert_allclose(found["u"], [0.063, 0.722])
    assert_allclose(found["w"], [[0.7, -0.3], [0.2, -1.9]])
    assert state.integral("u") == pytest.approx(4 / 3)
    assert state.integral("d*t*u", region="east") == pytest.approx(4 * 7 / 6)
    assert state.integral("dot(w, grad(u))") == pytest.approx(4 / 3 - 4)


def test_a_state_cannot_be_changed_by_accident(state_of):
    state = state_of(SHAPES[1](), u=lambda x: x)
    state["u"][:] = 7
    assert state["u"][0] == 0


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda state, _: state["U"], "Did you mean 'u'"),
        (lambda state, _: state.integral("u", region="lake"), "Unknown region"),
        (lambda state, _: state.at([[5.0]]), "outside"),
        (lambda state, folder: state.write(folder / "a.vtk"), r"ends in \.vtu"),
        (lambda state, folder: state.write(folder / "a.tif"), "flat 2D"),
        (lambda state, folder: state.write(folder / "a.csv", pixel=1), "for a GeoTIFF"),
    ],
)
def test_misuse_is_explained(state_of, tmp_path, misuse, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        misuse(state_of(SHAPES[1](), u=lambda x: x), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtk_reads_every_node_on_cells_that_tile_the_domain(state_of, tmp_path, dim, order):
    domain = SHAPES[dim]().with_region("east", "x > 1")
    state = state_of(domain, order, u=lambda *x: np.sin(sum(x)), w=lambda *x: list(x))
    state.write(tmp_path / "state.vtu")
    for grid in pyvista.read(tmp_path / "state.vtu"), state.to_pyvista():
        assert_array_equal(grid.points[: len(domain.points), :dim], domain.points)
        assert_allclose(grid["u"], np.sin(grid.points.sum(axis=1)), atol=1e-15)
        assert_array_equal(grid["w"], grid.points)
        sizes = grid.compute_cell_sizes()[("Length", "Area", "Volume")[dim - 1]]
        assert_allclose(sizes, 2 / (len(domain.cells) * order**dim))
        assert_array_equal(grid["region:east"], grid.cell_centers().points[:, 0] > 1)
    # Cells that overlapped or did not match would leave facets unpaired.
    tiles = ft.Domain(grid.points[:, :dim], grid.cell_connectivity.reshape(-1, dim + 1))
    assert len(tiles.boundary_facets) == len(domain.boundary_facets) * order ** (dim - 1)


def test_arrays_of_several_blocks_are_read_by_vtk(state_of, tmp_path):
    domain = ft.domains.interval(1, size=1 / (2**18 - 1))
    state_of(domain, u=lambda x: x).write(tmp_path / "state.vtu")
    assert_array_equal(pyvista.read(tmp_path / "state.vtu")["u"], domain.points[:, 0])


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_names_stay_text_in_xml(state_of, tmp_path, suffix):
    name = 'Léman <"&> ]]>'
    file = tmp_path / f"state{suffix}"
    state_of(SHAPES[2]().with_region(name, "x > 1"), α=lambda x, y: x / 3).write(file)
    ElementTree.parse(file)
    mesh = meshio.read(file)
    assert list(mesh.cell_data) == [f"region:{name}"]
    assert_allclose(mesh.point_data["α"], mesh.points[:, 0] / 3, rtol=1e-15)


@pytest.fixture
def mapped():
    """A right triangle of side 20 km, with its corner at (500, 5200) km in UTM zone 16."""
    pyproj = pytest.importorskip("pyproj")
    crs = pyproj.CRS("+proj=utm +zone=16 +datum=WGS84 +units=km").to_wkt()
    return ft.Domain([[500, 5200], [520, 5200], [500, 5220]], [[0, 1, 2]], crs=crs).refined(2)


def test_csv_has_longitude_and_latitude(state_of, mapped, tmp_path):
    state_of(mapped, 2, u=lambda x, y: x / 3, w=lambda x, y: [x, -y]).write(tmp_path / "state.CSV")
    rows = list(csv.DictReader((tmp_path / "state.CSV").read_text().splitlines()))
    assert len(rows) == len(mapped.points)
    # Easting 500 km is the zone's central meridian.
    expected = {
        "x": 500,
        "y": 5200,
        "longitude": -87,
        "latitude": 46.9535,
        "u": 500 / 3,
        "w.x": 500,
        "w.y": -5200,
    }
    assert {name: float(text) for name, text in rows[0].items()} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("scale", [1, 0.5])
def test_geotiff_lies_where_the_habitat_is(state_of, mapped, tmp_path, scale):
    rasterio = pytest.importorskip("rasterio")
    from rasterio.warp import transform

    state = state_of(
        mapped.scaled(scale), 2, u=lambda x, y: (x / scale - 500) ** 2, v=lambda x, y: y / scale - 5200
    )
    state.write(tmp_path / "state.tif", pixel=scale)
    with rasterio.open(tmp_path / "state.tif") as raster:
        assert raster.descriptions == ("u", "v")
        x, y = transform("EPSG:32616", raster.crs, [503_500, 518_500], [5_207_500, 5_218_500])
        inside, outside = raster.sample(zip(x, y, strict=True), masked=True)
    assert_allclose(inside, [3.5**2, 7.5])
    assert outside.mask.all()
    point = scale * np.array([[503.5, 5207.5]])
    assert_allclose(ft.Map(tmp_path / "state.tif", band=2).sample(state.domain, point), 7.5, rtol=1e-6)
    assert [file.name for file in tmp_path.iterdir()] == ["state.tif"]


def test_a_raster_covers_a_spit_narrower_than_its_pixels(state_of, tmp_path):
    pytest.importorskip("rasterio")
    domain = ft.Domain([[0, 0], [10, 0], [0, 1]], [[0, 1, 2]]).refined(4)
    state_of(domain, u=lambda x, y: x).write(tmp_path / "a.tif", pixel=0.5)
    assert_allclose(ft.Map(tmp_path / "a.tif").sample(domain), domain.points[:, 0], atol=0.75)


def test_a_huge_raster_is_refused(state_of, tmp_path):
    pytest.importorskip("rasterio")
    with pytest.raises(ft.FemtaxisError, match="larger pixel"):
        state_of(SHAPES[2](), u=lambda x, y: x).write(tmp_path / "a.tif", pixel=1e-7)
