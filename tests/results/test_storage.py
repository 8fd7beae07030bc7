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
from femtaxis.domains.domain import arrays_of, unchecked_domain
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
    mapped = unchecked_domain(arrays_of(disk), crs="a WKT").scaled(3)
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
        ("format_1_frames/run.json", lambda file: file.write_text(json.dumps({"format": 99})), "Upgrade"),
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
    lengths, index = [], series.TimeSeries.index
    monkeypatch.setattr(series.TimeSeries, "index", lambda self, t: lengths.append(len(t)) or index(self, t))
    heat(frames=500, size=1, output=tmp_path / "run.pvd")
    assert lengths[-1] == len(ft.load(tmp_path / "run.pvd")) == 501
    assert sum(lengths) < 120 * 501


def inflow_run(output, t_end, capacity=lambda x: 2 + 0 * x, **options):
    """The mass of u grows by 2·2 from its source and by 3 through the wall in each unit of time."""
    model = ft.Model(
        {"u": "div(d*grad(u)) + K", "v": "lap(v) + u - v"},
        parameters={"d": {"east": 2, "default": "1 + x"}, "K": capacity},
        bounds={"u": (0, None)},
        elliptic=["v"],
        boundary=[ft.Flux("u", 3, on="left")],
    )
    line = ft.Domain([[0], [0.5], [1], [1.5], [2]], [[0, 1], [1, 2], [2, 3], [3, 4]])
    line = line.with_boundary("left", "x < 0.1").with_region("east", "x > 1")
    return ft.simulate(model, line, t_end, initial={"u": "1 + x"}, frames=1, output=output, **options)


def test_a_checkpoint_stored_in_format_1_still_resumes(tmp_path):
    """inflow_run was stopped on its way to t = 1. Never make the files again.

    1 was then added to u in the checkpoint, so that the mass shows whether the run goes on from there.
    """
    shutil.copytree(STORED.parent, tmp_path, dirs_exist_ok=True)
    output = tmp_path / "stopped_1.pvd"
    assert not ft.load(output).finished
    with pytest.raises(ft.FemtaxisError, match="another K"):
        inflow_run(output, 1, lambda x: 2 + 1e-6 * x, resume=True)
    # Another machine rounds a function differently.
    run = inflow_run(output, 1, lambda x: 2 + 1e-15 * x, resume=True)
    assert [state.integral("u") for state in run] == pytest.approx([4, 4 + 7 + 2])
    assert ft.load(output).finished


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m, d: (m, d.with_region("west", "x < 1")), "other named regions"),
        (lambda m, d: (m, d.scaled(1 + 1e-6)), "different mesh"),
        (lambda m, d: (m.with_boundary(ft.Flux("u", 1)), d), "other boundary conditions"),
        (lambda m, d: (m.with_parameters(d={"east": 3, "default": "1 + x"}), d), "another d"),
        (lambda m, d: (m.with_parameters(K=np.full(5, 2.0)), d), "another K"),
    ],
)
def test_a_run_is_not_resumed_with_another_problem(tmp_path, change, cause):
    run = inflow_run(tmp_path / "run.pvd", 0.1)
    with pytest.raises(ft.FemtaxisError, match=cause):
        ft.simulate(*change(run.model, run.domain), 1, output=run.path, resume=True)


def test_a_loaded_model_and_domain_resume_their_run(tmp_path):
    run = ft.load(inflow_run(tmp_path / "run.pvd", 0.1, capacity=2).path)
    longer = ft.simulate(run.model, run.domain, 1, frames=1, output=run.path, resume=True)
    assert longer[-1].integral("u") == pytest.approx(11)


def test_writing_does_not_cost_another_run(heat, tmp_path):
    pytest.importorskip("h5py")
    stored, other = heat(output=tmp_path / "run.xdmf"), heat(2)
    with pytest.raises(ft.FemtaxisError, match="True or False"):
        other.write(stored.path, overwrite="false")
    with pytest.raises(ft.FemtaxisError, match="index of a stored run"):
        other[-1].write(stored.path)
    assert ft.load(stored.path)[-1].time == 1


def test_a_loaded_run_with_a_rough_map_is_still_at_rest(tmp_path):
    model = ft.Model({"u": "0.01*lap(u) + u*(K - u)"}, parameters={"K": lambda x: 2 + np.sin(9 * x)})
    line = ft.domains.interval(4, size=0.2)
    run = ft.simulate(model, line, 400, initial={"u": 1}, order=2, frames=12, output=tmp_path / "run.pvd")
    assert run.summary().kind == ft.load(run.path).summary().kind == "steady pattern"
