import json
import pickle
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose, assert_array_equal

import femtaxis as ft
from femtaxis.results.storage import series

STORED = Path(__file__).parent / "stored" / "format_1.pvd"


def vector_run(output):
    """u = x²y + t and w = (t, -2t), which elements of order 3 hold exactly."""
    model = ft.Model({"u": "r", "w": "vector(r, -2*r)"}, parameters={"r": 1}, vectors=["w"])
    domain = ft.domains.rectangle(2, 1, size=1).with_region("east", "x > 1")
    return ft.simulate(
        model, domain, 0.21, initial={"u": "x**2*y"}, times=[0, 0.1, 0.21], order=3, output=output
    )


def check_vector_run(run):
    assert (run.times.tolist(), run.order, run.scheme, run.finished) == ([0, 0.1, 0.21], 3, "galerkin", True)
    assert run.model.parameters == {"r": 1}
    assert set(run.domain.boundaries) == {"left", "right", "bottom", "top"}
    points = np.random.default_rng(0).random((30, 2)) * [2, 1]
    for state in run:
        assert_allclose(state.at(points)["u"], points[:, 0] ** 2 * points[:, 1] + state.time, atol=1e-6)
        assert_allclose(state.at(points)["w"], [[state.time, -2 * state.time]] * 30, atol=1e-6)
    assert run[0].integral("u", region="east") == pytest.approx(7 / 6)


@pytest.mark.parametrize("name", ["é & 'co' <1>.PVD", "é & 'co'.xdmf"])
def test_vtk_and_load_read_a_moved_run(tmp_path, name):
    if name.endswith("xdmf"):
        pytest.importorskip("h5py")
    stats = vector_run(tmp_path / "first" / name).stats
    file = (tmp_path / "first").rename(tmp_path / "second") / name
    reader = pyvista.get_reader(file)
    assert reader.time_values == [0, 0.1, 0.21]
    for time in reader.time_values:
        reader.set_active_time_value(time)
        grid = reader.read()
        grid = grid[0] if isinstance(grid, pyvista.MultiBlock) else grid
        x, y, _ = grid.points.T
        assert set(grid.point_data) == {"u", "w"}
        assert_allclose(grid["u"], x**2 * y + time, atol=1e-6)
        assert_allclose(grid["w"], [[time, -2 * time, 0]] * len(x), atol=1e-6)
        assert grid.area == pytest.approx(2)
    check_vector_run(pickle.loads(pickle.dumps(ft.load(file))))
    assert ft.load(file).stats == stats != {}


def test_meshio_reads_an_xdmf_series(heat, tmp_path):
    pytest.importorskip("h5py")
    run = heat()
    run.write(tmp_path / "run.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "run.xdmf") as reader:
        assert_array_equal(reader.read_points_cells()[1][0].data, run.domain.cells)
        time, fields, _ = reader.read_data(4)
    assert time == 1
    assert_array_equal(fields["u"], run[-1]["u"])


def test_a_run_stored_in_format_1_still_loads():
    """The files were made by vector_run. They stand for users' old results, so never make them again."""
    check_vector_run(ft.load(STORED))


def test_the_model_comes_back_with_its_functions_sampled(tmp_path):
    domain = ft.domains.interval(2, size=0.5).with_region("east", "x > 1")
    x = domain.points[:, 0]
    parameters = {
        "a": lambda x: 1 + x,
        "b": x**2,
        "c": {"east": lambda x: np.sqrt(x - 0.9), "default": "a"},
        "M": 9,
    }
    model = ft.Model(
        {"u": "lap(u) + a + b + c", "v": "lap(v) + u - v"},
        parameters=parameters,
        bounds={"u": (0, "M")},
        elliptic=["v"],
        boundary=[ft.Dirichlet("u", lambda x: 2 / x, on="right"), ft.Flux("v", "-v")],
        name="mine",
    )
    ft.simulate(model, domain, 0.1, initial={"u": 1}, frames=1, output=tmp_path / "run.pvd")
    loaded = ft.load(tmp_path / "run.pvd").model
    for attribute in "equations", "bounds", "elliptic", "name":
        assert getattr(loaded, attribute) == getattr(model, attribute)
    assert_allclose([loaded.parameters["a"], loaded.parameters["b"]], [1 + x, x**2])
    assert_allclose(loaded.parameters["c"]["east"][x >= 1], np.sqrt(x[x >= 1] - 0.9))
    assert loaded.parameters["c"]["default"] == "a"
    assert loaded.boundary[0].value[x == 2] == 1
    assert loaded.boundary[1] == model.boundary[1]


def test_the_domain_comes_back_with_its_place_and_curved_wall(tmp_path):
    disk = ft.domains.disk(1, size=0.5)
    mapped = ft.Domain(disk.points, disk.cells, crs="a WKT").scaled(3)
    for name, domain in {"disk.pvd": disk, "mapped.pvd": mapped}.items():
        ft.simulate(
            ft.Model({"u": "lap(u) + 1"}), domain, 1, initial={"u": 0}, frames=1, output=tmp_path / name
        )
        loaded = ft.load(tmp_path / name).domain
        assert (loaded.crs, loaded.scale) == (domain.crs, domain.scale)
        assert_array_equal(loaded.refined().points, domain.refined().points)


def flip_a_value(file):
    text = file.read_text()
    middle = text.rindex("</DataArray>") - 100
    file.write_text(text[:middle] + ("B" if text[middle] == "A" else "A") + text[middle + 1 :])


def halve(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("format_1.pvd", halve, "damaged"),
        ("format_1.pvd", lambda file: file.write_text("<VTKFile/>"), "not written by femtaxis"),
        ("format_1_frames", shutil.rmtree, "moved together"),
        ("format_1_frames/run.json", halve, "run.json is damaged"),
        ("format_1_frames/run.json", lambda file: file.write_text(json.dumps({"format": 2})), "Upgrade"),
        ("format_1_frames/arrays.npz", halve, "arrays.npz is damaged"),
        ("format_1_frames/arrays.npz", lambda file: np.savez(file, points=[{}]), "allow_pickle"),
        ("format_1_frames/frame_000002.vtu", halve, "000002.vtu is damaged"),
        ("format_1_frames/frame_000002.vtu", flip_a_value, "000002.vtu is damaged"),
        ("format_1_frames/frame_000002.vtu", Path.unlink, "000002.vtu is missing"),
    ],
)
def test_damage_is_reported(tmp_path, name, damage, message):
    shutil.copytree(STORED.parent, tmp_path, dirs_exist_ok=True)
    damage(tmp_path / name)
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.load(tmp_path / STORED.name)[-1]


def test_a_run_never_passes_off_the_frames_that_replaced_its_own(heat, tmp_path):
    first = heat(output=tmp_path / "run.pvd")
    heat(d=2, output=tmp_path / "run.pvd", overwrite=True)
    with pytest.raises(ft.FemtaxisError, match="overwritten"):
        first[-1]


def test_a_run_is_not_written_over_itself(heat, tmp_path):
    run = heat(output=tmp_path / "run.pvd")
    with pytest.raises(ft.FemtaxisError, match="already stored"):
        run.write(tmp_path / "run.pvd", overwrite=True)
    assert run[-1].time == 1


def test_the_index_of_a_long_run_is_not_rewritten_for_each_frame(heat, tmp_path, monkeypatch):
    lengths, index = [], series.Series.index
    monkeypatch.setattr(series.Series, "index", lambda self, t: lengths.append(len(t)) or index(self, t))
    heat(frames=500, size=1, output=tmp_path / "run.pvd")
    assert lengths[-1] == len(ft.load(tmp_path / "run.pvd")) == 501
    assert sum(lengths) < 120 * 501
