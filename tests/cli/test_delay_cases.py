"""A delay in a case file."""

import json
import math

import pytest
from click.testing import CliRunner

from femtaxis.cli.main import main

CASE = """
[domain]
shape = "interval"
length = 1
size = 0.5

[model]
equations = { u = "lap(u) + r*u*(1 - delayed(u, tau))" }
parameters = { tau = 2, r = 1 }

[initial]
u = "0.5*exp(t)"

[simulate]
t_end = 2
frames = 2

[threshold]
parameter = "tau"
between = [1.4, 1.7]
"""
AT_END = 0.5 * math.exp(2 - 0.5 * (1 - math.exp(-2)))  # one step of the method of steps


def test_a_case_file_has_a_past_and_a_threshold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)

    def answer(command):
        return json.loads(CliRunner().invoke(main, [command, "case.toml", "--json"]).stdout)

    assert answer("run")["fields"]["u"]["mean"] == pytest.approx(AT_END, rel=1e-5)
    assert answer("threshold")["value"] == pytest.approx(math.pi / 2)
