"""Maps, functions and overlapping regions mean the same after a result is loaded."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import femtaxis as ft
from femtaxis.discretize.spaces.sampling import Sampler, Sites

STORED = Path(__file__).with_name("stored")
CLASSES = np.random.default_rng(0).choice([11, 42, 95], (30, 50))


def grid_file(path, values, corner=(-0.25, -0.25), pixel=0.05):
    rows, columns = values.shape
    head = f"ncols {columns}\nnrows {rows}\nxllcorner {corner[0]}\nyllcorner {corner[1]}\ncellsize {pixel}"
    np.savetxt(path, values, header=head, comments="")
    return path


def stored_run(output, domain, t_end=0.01, resume=False, **parameters):
    model = ft.Model({"u": "lap(u) + " + " + ".join(parameters)}, parameters=parameters)
    start = {} if resume else {"initial": {"u": 1}}
    return ft.simulate(model, domain, t_end, frames=1, output=output, resume=resume, **start)


def scattered(run, name, count=4000):
    """Return a parameter at the same random points of any run on this mesh, and the points."""
    random, domain = np.random.default_rng(1), run.domain
    cells = random.integers(len(domain.cells), size=count)
    sites = Sites(domain, cells, random.dirichlet(np.ones(domain.dim + 1), count))
    return Sampler(run.model, sites).value(run.model.parameters[name], name), sites.points


@pytest.mark.parametrize("options", [{"method": "nearest"}, {}, {"fill": 7}, {"fill": "nearest"}])
def test_a_raster_comes_back_exactly_without_its_file(tmp_path, options):
    values = np.random.default_rng(2).random((200, 200))
    if "fill" in options:
        values[150:, :18] = np.nan  # the nearest data to the domain's corner lies far outside it
    path = grid_file(tmp_path / "k.asc", values)
    run = stored_run(tmp_path / "run.pvd", ft.domains.rectangle(1, 1, size=0.4), k=ft.Map(path, **options))
    path.unlink()
    loaded = pickle.loads(pickle.dumps(ft.load(run.path)))
    assert_array_equal(scattered(loaded, "k")[0], scattered(run, "k")[0])
    assert_array_equal(2 * loaded.model.parameters["k"], 2 * run.model.parameters["k"].sample(run.domain))
    assert (tmp_path / "run_frames" / "arrays.npz").stat().st_size < values.nbytes / 8
    with pytest.raises(ft.FemtaxisError, match="Only the part"):
        loaded.model.parameters["k"].sample(run.domain.scaled(9))


@pytest.mark.parametrize(("lon", "lat"), [(179, -17), (10, 70)])
def test_a_map_of_the_world_comes_back_on_a_projected_domain(tmp_path, lon, lat):
    pytest.importorskip("pyproj")
    world = grid_file(
        tmp_path / "w.asc", np.random.default_rng(3).integers(9, size=(180, 360)), (-180, -90), 1
    )
    domain = ft.Domain(np.add([[-9, 0], [9, 0], [0, 9]], (lon, lat)), [[0, 1, 2]], crs=4326)
    run = stored_run(tmp_path / "run.pvd", domain, k=ft.Map(world, crs=4326, method="nearest"))
    assert_array_equal(scattered(ft.load(run.path), "k")[0], scattered(run, "k")[0])


def test_point_samples_come_back(tmp_path):
    rows = np.random.default_rng(4).random((40, 3))
    np.savetxt(tmp_path / "k.csv", rows, delimiter=",", header="x,y,k", comments="")
    samples = ft.Map(tmp_path / "k.csv", fill="nearest")
    run = stored_run(tmp_path / "run.pvd", ft.domains.rectangle(1, 1, size=0.5), k=samples)
    assert_array_equal(scattered(ft.load(run.path), "k")[0], scattered(run, "k")[0])


@pytest.mark.parametrize(
    "domain",
    [ft.domains.interval(1, size=0.3), ft.domains.disk(1, size=0.3), ft.domains.box(1, 1, 1, size=0.5)],
    ids=["1D", "2D", "3D"],
)
def test_a_function_keeps_its_classes_and_its_curves(tmp_path, domain):
    functions = {"a": lambda x: np.where(x < 0.37, 42, 11), "b": lambda x: np.sin(2 * x)}
    loaded = ft.load(stored_run(tmp_path / "run.pvd", domain, **functions).path)
    classes, points = scattered(loaded, "a")
    x = points[:, 0]
    assert set(classes) == {11, 42}
    assert np.abs(x[classes != functions["a"](x)] - 0.37).max(initial=0) < 0.5 / 16
    assert_allclose(scattered(loaded, "b")[0], np.sin(2 * x), atol=1e-4)
    assert_allclose(loaded.model.parameters["b"](*points.T), np.sin(2 * x), atol=1e-4)


def test_a_thin_line_is_followed_through_a_large_mesh(tmp_path):
    def road(x, y):
        return np.where(np.abs(x - 0.3 * y - 0.4) < 0.001, 0, 1)

    loaded = ft.load(stored_run(tmp_path / "run.pvd", ft.domains.rectangle(1, 1, size=0.025), d=road).path)
    y = np.linspace(0.01, 0.99, 500)
    assert not loaded.model.parameters["d"](0.4 + 0.3 * y, y).any()


def test_resuming_notices_a_change_between_the_vertices(tmp_path):
    domain, changed = ft.domains.rectangle(2, 1, size=1), CLASSES.copy()
    changed[15, 12] = 12

    def run(values, width, **options):
        cover = ft.Map(grid_file(tmp_path / "k.asc", values), method="nearest")
        return stored_run(tmp_path / "run.pvd", domain, k=cover, f=lambda x: abs(x - 0.4) < width, **options)

    run(CLASSES, 0.1)
    for arguments, name in ((changed, 0.1), "k"), ((CLASSES, 0.2), "f"):
        with pytest.raises(ft.FemtaxisError, match=f"another {name}"):
            run(*arguments, t_end=0.02, resume=True)
    assert run(CLASSES, 0.1, t_end=0.02, resume=True).times[-1] == 0.02


def test_a_branch_with_a_map_goes_on_without_it(tmp_path):
    path = grid_file(tmp_path / "k.asc", 1 + np.tile(np.linspace(0, 1, 80), (80, 1)))
    model = ft.Model({"u": "lap(u) + k - u"}, parameters={"k": ft.Map(path, crs="none")})
    branch = ft.continuation(model, ft.domains.rectangle(1, 1, size=0.5), "scale", between=(1, 3))
    branch.write(tmp_path / "branch.npz")
    (state,) = ft.load(tmp_path / "branch.npz").at(2.5)
    assert_allclose(state.values, branch.at(2.5)[0].values, rtol=1e-8)


def habitat_run(output, folder, **options):
    domain = ft.domains.rectangle(2, 1, size=0.5).with_region("east", "x > 1").with_region("shore", "x > 1.5")
    return stored_run(
        output,
        domain,
        cover=ft.Map(grid_file(folder / "cover.asc", np.arange(1500).reshape(30, 50) % 7), method="nearest"),
        step=lambda x, y: np.where(x + y < 1.2, 3, 5),
        harvest={"shore": 0, "east": 1, "default": 2},
        **options,
    )


def test_a_run_stored_in_format_2_still_loads_and_resumes(tmp_path):
    """The files were made by habitat_run. They stand for users' old results, so never make them again."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    assert json.loads((tmp_path / "format_2_frames" / "run.json").read_text())["format"] == 2
    loaded = ft.load(tmp_path / "format_2.pvd")
    cover, points = scattered(loaded, "cover")
    column, row = np.floor((points - [-0.25, 1.25]) / [0.05, -0.05]).T
    assert_array_equal(cover, (50 * row + column) % 7)
    assert np.mean(scattered(loaded, "step")[0] == np.where(points.sum(1) < 1.2, 3, 5)) > 0.99
    assert_array_equal(scattered(loaded, "harvest")[0], 2 - np.digitize(points[:, 0], [1, 1.5]))
    assert habitat_run(loaded.path, tmp_path, t_end=0.02, resume=True).times[-1] == 0.02


def test_in_format_1_the_last_region_holds_and_a_map_resumes(tmp_path):
    """The first release made these files by habitat_run. Never make them again."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    loaded = ft.load(tmp_path / "habitat_1.pvd")
    harvest, points = scattered(loaded, "harvest")
    assert_array_equal(harvest, np.where(points[:, 0] > 1, 1, 2))
    with pytest.raises(ft.FemtaxisError, match="another harvest"):
        habitat_run(loaded.path, tmp_path, t_end=0.02, resume=True)
    model = habitat_run(None, tmp_path).model.with_parameters(harvest=loaded.model.parameters["harvest"])
    assert ft.simulate(model, loaded.domain, 0.02, frames=1, output=loaded.path, resume=True).finished
