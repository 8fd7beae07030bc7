"""Storing, resuming, exporting and drawing branches, and the command line."""

import csv
import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner

import femtaxis as ft
from femtaxis.bifurcation import tracing
from femtaxis.cli.main import main

MODEL = ft.Model({"u": "lap(u) + p*u - u**3"}, parameters={"p": 0}, boundary=[ft.Dirichlet("u", 0)])
LINE = ft.domains.interval(np.pi, size=0.3)
CASE = """
[domain]
shape = "interval"
length = 3.141592653589793
size = 0.3
[model]
preset = "keller_segel"
[continuation]
parameter = "chi"
between = [3, 4.2]
step = 0.2
output = "out/branch.npz"
"""


@pytest.fixture(scope="module")
def diagram():
    return ft.diagram(MODEL, LINE, "p", between=(0, 5), step=0.15)


def test_a_diagram_draws_stability_points_and_patterns(diagram):
    assert [origin and round(origin.value, 2) for origin in diagram.origins] == [None, 1, 4]
    figure = diagram.plot()
    ax, *pictures = figure.axes
    assert (ax.get_xlabel(), ax.get_ylabel(), len(pictures)) == ("p", "greatest u", 2)
    solid, dashed = (line for line in ax.lines if line.get_color() == "black" and len(line.get_xdata()) > 1)
    assert (solid.is_dashed(), dashed.is_dashed()) == (False, True)
    assert solid.get_xdata()[-1] == dashed.get_xdata()[0] == diagram.origins[1].value
    plt.close(figure)
    assert "supercritical" in repr(diagram.branches[0])
    assert diagram._repr_html_().count("<tr>") == 4


def test_a_stored_branch_comes_back_whole(diagram, tmp_path):
    for number, branch in enumerate(diagram.branches[:2]):
        branch.write(path := tmp_path / f"{number}.npz")
        for copy in (ft.load(path), pickle.loads(pickle.dumps(branch))):
            assert repr(copy) == repr(branch)
            assert np.array_equal(copy[-1].values, branch[-1].values)
            assert copy.at(2.5)[-1]["u"] == pytest.approx(branch.at(2.5)[-1]["u"], abs=1e-9)
    with pytest.raises(ft.FemtaxisError, match="overwrite=True"):
        branch.write(path)
    with pytest.raises(ft.FemtaxisError, match="overwrite=True"):
        ft.continuation(MODEL, LINE, "p", between=(0, 5), output=path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ft.FemtaxisError, match="damaged"):
        ft.load(path)


def test_a_stored_diagram_comes_back_whole(diagram, tmp_path):
    diagram.write(tmp_path / "all.npz")
    copy = ft.load(tmp_path / "all.npz")
    assert repr([copy, copy.branches, copy.origins]) == repr([diagram, diagram.branches, diagram.origins])
    assert np.array_equal(copy.branches[2][-1].values, diagram.branches[2][-1].values)
    assert np.array_equal(copy.origins[2].modes[0].values, diagram.origins[2].modes[0].values)


def test_an_interrupted_branch_resumes_on_both_sides(diagram, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tracing, "_advance", interrupt)
        ft.continuation(MODEL, LINE, "p", between=(0, 5), start=diagram.origins[1], output=tmp_path / "b.npz")
    stored = ft.load(tmp_path / "b.npz")
    assert stored.reasons == ("unfinished", "unfinished")
    with pytest.warns(ft.FemtaxisWarning, match="max_points"):
        short = stored.resume(max_points=3)
    assert (len(short), short.reasons) == (8, ("max_points", "max_points"))
    for state, expected in zip(short.resume(max_points=99).at(5), diagram.branches[1].at(5), strict=True):
        assert state["u"] == pytest.approx(expected["u"], abs=1e-8)


def test_orbits_are_stored_too(tmp_path):
    model, domain = ft.models.stage_structured(), ft.domains.interval(5 * np.pi / 3, size=0.6)
    orbits = ft.diagram(model, domain, "alpha", between=(43, 45), step=0.5).branches[1]
    orbits.write(tmp_path / "orbits.npz")
    stored = ft.load(tmp_path / "orbits.npz")
    assert np.array_equal(stored[-1].multipliers, orbits[-1].multipliers)
    assert stored.resume(between=(43, 46))[-1].period == pytest.approx(2.992471, rel=1e-3)


def test_exports_for_a_spreadsheet_and_paraview(diagram, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    diagram.write(tmp_path / "all.csv")
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    assert [round(float(row["p"]), 2) for row in rows if row["bifurcation"]] == [1, 4]
    branch = diagram.branches[1]
    assert [float(row["u_max"]) for row in rows if row["branch"] == "1"] == [s.values.max() for s in branch]
    branch.write(tmp_path / "branch.pvd")
    reader = pyvista.get_reader(tmp_path / "branch.pvd")
    reader.set_active_time_point(3)
    mesh = reader.read()[0]
    assert len(reader.time_values) == len(branch)
    assert mesh.field_data["parameter:p"][0] == branch.values[3]
    assert np.array_equal(mesh["u"][: len(LINE.points)], branch[3]["u"])


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)

    def run(*arguments):
        return CliRunner().invoke(main, ["continue", "case.toml", *arguments], catch_exceptions=False)

    (first,) = json.loads(run("--json").stdout)["branches"]
    assert first["bifurcations"][0]["value"] == pytest.approx(4, rel=1e-5)
    assert first["bifurcations"][0]["supercritical"] is True
    assert "--resume" in run().output
    assert "another model" in run("--resume", "--set", "r=2").output
    assert (
        "at chi = 4.5" in run("--resume", "--between", "3", "4.5", "--depth", "1", "--plot", "d.png").output
    )
    assert np.ptp(ft.load("out/branch_1.npz")[-1]["u"]) > 0.1
    assert Path("d.png").stat().st_size > 10_000
