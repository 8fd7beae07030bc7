import json
import subprocess
import sys

import numpy as np
import pytest
import skfem
from PIL import Image

import femtaxis as ft
from femtaxis.cli.commands import plot
from femtaxis.cli.options import print_json
from femtaxis.simulation.trajectory import Trajectory

DECAY = """
domain = { shape = "interval", length = 2, size = 0.5 }
model = { equations = { u = "lap(u) - k*u" }, parameters = { k = 1 } }
initial = { u = 3 }
simulate = { t_end = 1, frames = 2, output = "out/decay.pvd" }
"""


@pytest.fixture
def decay(tmp_path):
    (tmp_path / "decay.toml").write_text(DECAY)
    return "decay.toml"


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "femtaxis", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Usage: femtaxis" in result.stdout
    assert not any(line.endswith("...") for line in result.stdout.splitlines()[1:])
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "sympy", "numba", "matplotlib"}


def test_run_reports_resumes_and_overwrites(femtaxis, decay):
    def mean(*arguments):
        return json.loads(femtaxis("run", decay, "--json", *arguments).stdout)["fields"]["u"]["mean"]

    assert "3 frames are in" in femtaxis("run", decay).stdout
    assert "--overwrite" in femtaxis("run", decay, "--set", "k=2", status=1).stderr
    assert mean("--set", "simulate.t_end=2", "--resume") == pytest.approx(3 * np.exp(-2), rel=1e-3)
    assert ft.load("out/decay.pvd").times.tolist() == [0, 0.5, 1, 2]
    assert mean("--set", "k=0.5", "--overwrite") == pytest.approx(3 * np.exp(-0.5), rel=1e-3)


def test_ctrl_c_says_how_to_go_on(femtaxis, decay, monkeypatch):
    advance = Trajectory.advance_to

    def advance_to(self, time, on_step):
        if time > 0.5:
            raise KeyboardInterrupt
        return advance(self, time, on_step)

    monkeypatch.setattr(Trajectory, "advance_to", advance_to)
    message = femtaxis("run", decay, status=130).stderr
    assert message.startswith("Stopped. The 2 frames up to t = 0.5 are in")
    assert "--resume" in message


def test_a_warning_is_one_plain_line(femtaxis, tmp_path):
    (tmp_path / "old.toml").write_bytes(("# Léman" + DECAY).encode("cp1252"))
    result = femtaxis("mesh", "old.toml", "--json")
    (line,) = result.stderr.splitlines()
    assert line.startswith("Warning: old.toml is not UTF-8")
    assert json.loads(result.stdout)["measure"] == 2


def test_a_new_case_runs_and_plots(femtaxis, tmp_path):
    femtaxis("new", "my pond.toml")
    assert "exists" in femtaxis("new", "my pond.toml", status=1).stderr
    femtaxis("run", "my pond.toml", "--set", "simulate.t_end=1", "--set", "simulate.frames=1")
    femtaxis("plot", "out/my pond.pvd", "--field", "w", "--time", "inf")
    with Image.open(tmp_path / "out/my pond.png") as picture:
        assert len(picture.getcolors(10**6)) > 200


def test_plot_makes_a_movie(femtaxis, decay):
    femtaxis("run", decay)
    femtaxis("plot", "out/decay.pvd", "-o", "decay.gif")
    with Image.open("decay.gif") as movie:
        assert movie.n_frames == 3
    assert "Did you mean 'u'" in femtaxis("plot", "out/decay.pvd", "--field", "U", status=1).stderr


BRANCHES = """
domain = { shape = "interval", length = 3, size = 0.25 }
model = { equations = { u = "lap(u) + p*(u - 1) - K*(u - 1)^3" }, parameters = { p = 0.5, K = 1 } }
initial = { u = 1 }
continuation = { parameter = "p", between = [0.5, 2], depth = 1, output = "out/branch.npz" }
"""


def test_plot_draws_stored_branches_as_one_diagram(femtaxis, decay, tmp_path, monkeypatch):
    (tmp_path / "case.toml").write_text(BRANCHES)
    assert "branch_1.npz" in femtaxis("continue", "case.toml").stdout
    femtaxis("plot", "out/branch.npz")
    assert (tmp_path / "out/branch.png").read_bytes().startswith(b"\x89PNG")
    figures = []
    monkeypatch.setattr(plot, "save_figure", lambda figure, file: figures.append(figure))
    femtaxis("plot", "out/branch.npz", "out/branch_1.npz", "--measure", "min")
    ax = figures[0].axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p", "least u")
    assert ax.dataLim.ymin == pytest.approx(ft.load("out/branch_1.npz").measure(kind="min").min())

    femtaxis("run", decay)
    for arguments, words in [
        (["out/branch.npz", "--time", 0], "for a run"),
        (["out/branch.npz", "-o", "a.gif"], ".png"),
        (["out/branch.npz", "out/decay.pvd"], "on its own"),
        (["out/decay.pvd", "--measure", "min"], "for a branch"),
        (["out/decay.pvd", "--time", "nan"], "between 0 and 1"),
    ]:
        assert words in femtaxis("plot", *arguments, status=1).stderr
    assert "branch_1.npz" in femtaxis("continue", "case.toml", "--overwrite", "--depth", 0).stderr


def test_a_branch_is_resumed_with_its_map_and_only_on_its_mesh(femtaxis, tmp_path):
    (tmp_path / "k.csv").write_text("x,k\n0,1\n1.1,3\n3,1\n")
    (tmp_path / "case.toml").write_text(BRANCHES.replace("K = 1", 'K = { map = "k.csv" }'))
    femtaxis("continue", "case.toml", "--depth", 0, "--between", 0.5, 0.8)
    for change in "domain.size=0.5", "K=2", "continuation.order=1":
        assert (
            "--overwrite" in femtaxis("continue", "case.toml", "--resume", "--set", change, status=1).stderr
        )
    resumed = femtaxis("continue", "case.toml", "--resume", "--json")
    whole = femtaxis("continue", "case.toml", "--set", 'continuation.output="whole.npz"')
    assert not resumed.stderr and not whole.stderr
    ends = [ft.load(name).measure()[-1] for name in ("out/branch_1.npz", "whole_1.npz")]
    assert ends[0] == pytest.approx(ends[1], rel=1e-7)


@pytest.mark.parametrize("command", ["mesh", "stability", "continue"])
def test_a_picture_of_an_unknown_kind_is_refused_first(femtaxis, command):
    assert ".png" in femtaxis(command, "absent.toml", "--plot", "a.doc", status=1).stderr


def test_json_has_no_infinity(capsys):
    print_json({"a": [np.array([1, np.inf]), {"b": np.float64("nan")}], "c": (np.int64(2), "x")})
    assert json.loads(capsys.readouterr().out) == {"a": [[1, None], {"b": None}], "c": [2, "x"]}


def test_models_lists_every_preset(femtaxis):
    assert set(ft.models.__all__) <= set(femtaxis("models").stdout.split())
    assert "alpha = 60" in femtaxis("models", "stage_structured").stdout
    assert json.loads(femtaxis("models", "sis", "--json").stdout)["sis"]["parameters"]["beta"] == 2
    assert "Did you mean 'fear'" in femtaxis("models", "feer", status=1).stderr


def test_mesh_makes_and_inspects_a_mesh(femtaxis, tmp_path):
    pytest.importorskip("shapely")
    (tmp_path / "pond.csv").write_text("x,y\n0,0\n4,0\n0,3\n")
    made = femtaxis(
        "mesh", "pond.csv", "--size", 0.5, "--scale", 2, "-o", "out/pond.msh", "--plot", "pond.png"
    )
    assert "outer:" in made.stdout
    report = json.loads(femtaxis("mesh", "out/pond.msh", "--json").stdout)
    assert report["measure"] == pytest.approx(24)
    assert "outer" in report["boundaries"]
    assert (tmp_path / "pond.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in femtaxis("mesh", "pond.csv", "--size", 1, "-o", "out/pond.msh", status=1).stderr


def test_the_assembly_reaches_a_run_and_stays_with_a_stored_branch(femtaxis, decay):
    assert "scikit-fem" in femtaxis("run", decay, "--set", "simulate.assembly=scikit", status=1).stderr
    femtaxis("run", decay, "--set", "simulate.assembly=scikit-fem")
    run = ft.load("out/decay.pvd")
    assert (run.scheme, run[-1]["u"]) == ("galerkin", pytest.approx(3 / np.e, rel=1e-3))
    follow = ["continue", decay, "--parameter", "k", "--between", 1, 2, "--set", "continuation.output=a.npz"]
    femtaxis(*follow, "--set", "continuation.assembly=scikit-fem", "--set", "continuation.max_points=3")
    refusal = femtaxis(*follow, "--set", "continuation.assembly=compiled", "--resume", status=1)
    assert "the assembly scikit-fem" in refusal.stderr


def test_a_stored_run_is_drawn_without_its_forms(femtaxis, monkeypatch):
    model = ft.Model({"u": "lap(u)"}, forms={"u": skfem.LinearForm(lambda phi, w: -w["u"] * phi)})
    ft.simulate(model, ft.domains.interval(2, size=0.5), 1, initial={"u": 3}, frames=2, output="a.pvd")
    figures = []
    monkeypatch.setattr(plot, "save_figure", lambda figure, file: figures.append(figure))
    femtaxis("plot", "a.pvd", "--time", 1)
    assert figures[0].axes[0].lines[0].get_ydata() == pytest.approx(3 / np.e, rel=1e-3)


def test_a_stored_branch_is_read_and_drawn_without_its_forms_and_computes_nothing(femtaxis):
    loss = skfem.LinearForm(lambda phi, w: -w["u"] * phi)
    model = ft.Model({"u": "lap(u) + k*u"}, parameters={"k": 0.5}, forms={"u": loss})
    line = ft.domains.interval(1, size=0.5)
    ft.continuation(model, line, "k", between=(0.5, 1.5), start={"u": 0}, step=0.3, output="a.npz")
    femtaxis("plot", "a.npz")
    branch = ft.load("a.npz")
    assert [point.value for point in branch.bifurcations] == pytest.approx([1])
    assert "onset" in repr(branch)
    for compute in (lambda: branch.at(0.77), branch.resume, lambda: branch.bifurcations[0].patterns):
        with pytest.raises(ft.FemtaxisError, match="code"):
            compute()
    assert branch.resume(model=model, between=(0.5, 2)).values.max() == pytest.approx(2)
