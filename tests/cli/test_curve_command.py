"""Without a domain, the Keller–Segel model turns unstable at chi = (1 + √r)²."""

import json
from pathlib import Path

import numpy as np
import pytest

CASE = """
model.preset = "keller_segel"
threshold = { parameter = "chi", between = [0, 20] }
curve = { parameter = "r", between = [1, 2], step = 0.5, output = "out/curve.npz" }
"""


def test_a_curve_is_followed_stored_and_drawn(femtaxis):
    Path("case.toml").write_text(CASE)
    chi, r = np.transpose(
        json.loads(femtaxis("curve", "case.toml", "--between", 1, 4, "--json").stdout)["values"]
    )
    assert r[-1] == 4 and chi == pytest.approx((1 + np.sqrt(r)) ** 2)
    assert "exists already" in femtaxis("curve", "case.toml", status=1).output
    femtaxis("plot", "out/curve.npz", "out/curve.npz", "-o", "both.svg")
    assert Path("both.svg").read_text().count("branch points") == 1
