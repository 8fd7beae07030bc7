"""A deformed domain in a case file."""

import json
from pathlib import Path

import pytest

from femtaxis.cli.case import CaseFile

CASE = """
[domain]
shape = "rectangle"
width = 2
height = 2
size = 0.5

[[domain.deform]]
map = "vector(L*x, y/L)"
parameters = { L = 1 }

[[domain.deform]]
shore = { right = "s" }
parameters = { s = 0, a = 0 }

[model]
preset = "stage_structured"

[threshold]
parameter = "L"
between = [1, 3]
"""


def test_a_domains_parameter_is_varied_and_set(femtaxis):
    Path("case.toml").write_text(CASE)
    found = json.loads(femtaxis("threshold", "case.toml", "--set", "s=0.5", "--json").stdout)
    assert found["value"] == pytest.approx(1.588088 - 0.25, rel=1e-3)
    assert (
        "both the model and the domain" in femtaxis("threshold", "case.toml", "--set", "a=1", status=1).output
    )


def test_an_outline_is_deformed_before_it_is_extruded(femtaxis):
    changes = [
        "domain.extrude.depth=1",
        'domain.deform={ shore = "s", parameters = { s = 0 }, outline = true }',
    ]
    Path("case.toml").write_text(CASE)
    assert CaseFile("case.toml", [*changes, "s=1"]).domain.measure == pytest.approx(16)
