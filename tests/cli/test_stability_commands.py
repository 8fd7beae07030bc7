import json

import pytest
from click.testing import CliRunner

from femtaxis.cli.main import main

MODEL = '[model]\npreset = "stage_structured"\n'
CASE = f'[domain]\nshape = "interval"\nlength = 62.83185307\nsize = 0.2\n{MODEL}'
RANGE = '[threshold]\nparameter = "alpha"\nbetween = [0, 100]\n'


@pytest.fixture
def femtaxis(tmp_path):
    def run(command, case, *options):
        (tmp_path / "case.toml").write_text(case)
        return CliRunner().invoke(main, [command, str(tmp_path / "case.toml"), *options])

    return run


def test_stability(femtaxis, tmp_path):
    assert "7 to 19" in femtaxis("stability", CASE, "--plot", str(tmp_path / "curve.png")).stdout
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    report = json.loads(femtaxis("stability", CASE, "--set", "alpha=45", "--json").stdout)
    assert (report["stable"], report["unstable_modes"]) == (False, [11, 12, 13])
    extinct = femtaxis("stability", CASE + "[stability]\nstate = { u = 0, v = 0, w = 0 }", "--json")
    assert json.loads(extinct.stdout)["growth_rate"] == pytest.approx(2)


def test_threshold(femtaxis):
    report = json.loads(femtaxis("threshold", CASE + RANGE, "--json").stdout)
    assert (report["value"], report["mode"], report["kind"]) == (pytest.approx(43.897263), 12, "hopf")
    assert "43.89715" in femtaxis("threshold", MODEL, "--parameter", "alpha", "--between", "0", "99").stdout
    assert "does not change" in femtaxis("threshold", CASE + RANGE, "--between", "0", "9").stdout
    assert (
        json.loads(femtaxis("threshold", CASE + RANGE, "--between", "0", "9", "--json").stdout)["value"]
        is None
    )


def test_mistakes_are_named(femtaxis):
    for case, words in [(CASE, "parameter is missing"), (CASE + RANGE.replace("alpha", "alfa"), "'alpha'")]:
        result = femtaxis("threshold", case)
        assert (result.exit_code, words in result.stderr) == (1, True)
