import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import femtaxis as ft
from femtaxis.analysis.trajectory import Trajectory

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
