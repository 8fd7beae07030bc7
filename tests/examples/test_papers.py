"""The scripts in examples/papers, at their small size. Each checks its own claims and exits if one fails."""

import runpy
from pathlib import Path

import pytest

import femtaxis as ft

FOLDER = Path(__file__).parents[2] / "examples" / "papers"
FIGURES = {"sun_wang_2020": 5, "wu_wang_shi_2018": 2, "wang_zou_2018": 13, "mu_tao_wang_2024": 7}
# At order 4 the chaotic spikes dip below zero, as docs/papers.md says.
UNDERSHOOT = pytest.mark.filterwarnings("ignore:.*u = -.* has left its bounds:femtaxis.FemtaxisWarning")
MARKS = {"mu_tao_wang_2024": [UNDERSHOOT, pytest.mark.slow]}


@pytest.fixture(autouse=True)
def command_line(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr("sys.argv", ["script", "--small", "--out", str(tmp_path)])


@pytest.mark.parametrize(
    ("paper", "count"),
    [pytest.param(paper, count, marks=MARKS.get(paper, [])) for paper, count in FIGURES.items()],
)
def test_every_figure_is_drawn_and_its_claims_hold(paper, count, tmp_path):
    runpy.run_path(str(FOLDER / f"{paper}.py"), run_name="__main__")
    files = (tmp_path / paper).glob("figure*.png")
    assert sorted(int(number) for file in files for number in file.stem.split("_")[1:]) == [
        *range(1, count + 1)
    ]
    assert len(list((tmp_path / paper).glob("*.pvd"))) == 2


@pytest.mark.parametrize("period", [2.1, None])
def test_a_false_claim_fails_the_script(period):
    study = runpy.run_path(str(FOLDER / "study.py"))["Study"]("paper", None)
    study.near("the period", period, 2, 0.01)
    with pytest.raises(SystemExit, match="the period"):
        study.finish()


def test_recurrence_tells_a_cycle_from_a_drifting_phase():
    recurrence = runpy.run_path(str(FOLDER / "study.py"))["recurrence"]
    model = ft.Model({"u": "lap(u) + cos(2*pi*t/3)", "v": "lap(v) + t*cos(t^2)"})
    run = ft.simulate(model, ft.domains.interval(1, size=0.5), 10, initial={"u": 0, "v": 0}, frames=500)
    assert recurrence(run, "u", shortest=1) == pytest.approx((3, 0), abs=5e-3)
    assert recurrence(run, "v", shortest=1)[1] > 0.5
