import json

import pytest

import femtaxis as ft
from femtaxis.bifurcation import departures

CASE = """
domain = { shape = "interval", length = 3, size = 0.5 }
model = { equations = { u = "lap(u) + p*u - u^3" }, parameters = { p = 0.25 } }
steady_states = { count = 3, output = "out/state.vtu" }
continuation = { parameter = "p", between = [-0.5, 2], step = 0.3, output = "out/branch.npz" }
"""


def test_states_are_listed_and_one_is_followed(femtaxis, tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    rows = json.loads(femtaxis("steady-states", "case.toml", "--json").stdout)
    found = {round(row["fields"]["u"]["max"], 6): row["stable"] for row in rows}
    assert found == {-0.5: True, 0: False, 0.5: True} and (tmp_path / "out/state_2.vtu").exists()
    assert "--overwrite" in femtaxis("steady-states", "case.toml", status=1).stderr
    femtaxis("continue", "case.toml", "--state", list(found).index(-0.5), "--between", 0.1, 1)
    branch = ft.load("out/branch.npz")
    assert branch.measure() == pytest.approx(branch.values**0.5 * branch[0]["u"][0] / 0.5)
    assert branch[0]["u"][0] == pytest.approx(-0.5)


def test_every_branch_of_an_interrupted_diagram_is_stored(femtaxis, tmp_path, monkeypatch):
    def traced(driver, starts, label, traced=departures.traced):
        if label == "branch 2":
            raise KeyboardInterrupt
        return traced(driver, starts, label)

    monkeypatch.setattr(departures, "traced", traced)
    (tmp_path / "case.toml").write_text(CASE + "initial = { u = 0 }")
    assert "branch_1.npz" in femtaxis("continue", "case.toml", "--depth", 1, status=130).stderr
    assert abs(ft.load("out/branch_1.npz").measure()).max() == pytest.approx(2**0.5)
