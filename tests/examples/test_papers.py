"""The scripts in examples/papers, at their small size. Each checks its own claims and exits if one fails."""

import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "examples" / "papers"
FIGURES = {"sun_wang_2020": 5, "wu_wang_shi_2018": 2, "wang_zou_2018": 13, "mu_tao_wang_2024": 7}


@pytest.fixture(autouse=True)
def command_line(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr("sys.argv", ["script", "--small", "--out", str(tmp_path)])


# The chaotic spikes are narrower than a cell, as docs/papers.md says.
@pytest.mark.filterwarnings("ignore:.*u has gathered on a single node:femtaxis.FemtaxisWarning")
@pytest.mark.parametrize(("paper", "count"), FIGURES.items())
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
