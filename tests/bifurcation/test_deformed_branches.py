"""Branches along a deformation, which changes M and the weights of the totals."""

import re
from pathlib import Path

import numpy as np
import pytest

import femtaxis as ft

# Its length is 1 + q, however unevenly its cells grow. The last one folds at q = −1/1.375.
LINE = ft.domains.interval(1, size=0.25).deformed("x + q*x*(x + 1)/2", parameters={"q": 0})
# c = l exp(x)/(exp(l) − 1) has the mean 1 on (0, l). u and v turn at the rate 1, wherever they grow.
CYCLE = ft.Model(
    {
        "c": "lap(c) - div(c*grad(x))",
        "u": "lap(u) + (c - 1.2)*u - v - (u**2 + v**2)*u",
        "v": "lap(v) + (c - 1.2)*v + u - (u**2 + v**2)*v",
    }
)
REST = {"c": 1, "u": 0, "v": 0}


@pytest.fixture(scope="module")
def branch():
    return ft.continuation(CYCLE, LINE, "q", between=(0, 2), start=REST, order=4, step=0.2)


def test_states_keep_their_mean_density_on_their_own_shape(branch):
    for state, value in zip(branch, branch.values, strict=True):
        x, length = state.domain.points[:, 0], 1 + value
        assert x.max() == pytest.approx(length)
        assert state.at(x)["c"] == pytest.approx(length * np.exp(x) / np.expm1(length), rel=1e-6)
    assert branch.measure("c", kind="mean") == pytest.approx(1, rel=1e-10)


def test_a_hopf_point_and_its_orbits_are_those_of_a_dilation(branch):
    even = ft.domains.interval(1, size=0.25)
    scale = ft.threshold(CYCLE, even, "scale", between=(1, 3), state=REST, order=4).value
    onset = ft.threshold(CYCLE, LINE, "q", between=(0, 2), state=REST, order=4)
    (hopf,) = branch.bifurcations
    assert [hopf.value, onset.value] == pytest.approx([scale - 1] * 2, rel=1e-5)
    # The frequency stays 1, though M changes.
    assert hopf.frequency == pytest.approx(1) and hopf.patterns[0].slope.imag == pytest.approx(0, abs=1e-6)
    orbits = ft.continuation(CYCLE, LINE, "q", between=(0, 2), start=hopf)
    assert orbits.values[-1] == 2 and orbits.stable.all()
    assert [orbit.period for orbit in orbits] == pytest.approx([2 * np.pi] * len(orbits), rel=1e-6)
    assert orbits.measure("c", kind="mean") == pytest.approx(1, rel=1e-8)


def test_a_branch_from_a_length_of_zero_says_how_far_its_stretched_cells_move_a_bifurcation():
    model = ft.Model({"u": "lap(u) + u"}, boundary=[ft.Dirichlet("u", 0)])
    line = ft.domains.interval(1, size=0.25).deformed("L*x", parameters={"L": 1})
    with pytest.warns(ft.FemtaxisWarning) as caught:
        branch = ft.continuation(model, line, "L", between=(0, 4), start={"u": 0}, order=1, step=0.3)
    assert branch.reasons == ("range", "folded mesh")
    (doubt,) = (str(each.message) for each in caught if "distorted" in str(each.message))
    error = branch.bifurcations[0].value - np.pi
    assert float(re.search(r"by about ([\d.]+)\. ", doubt)[1]) == pytest.approx(error, rel=0.3)


def test_a_stored_branch_resumes_up_to_the_fold():
    """The file is pinned: never remake it. Its domain went through every kind of step."""
    stored = ft.load(Path(__file__).with_name("stored") / "deformed_2.npz")
    assert stored.domain.parameters == {"q": 0, "s": 0.5}
    with pytest.warns(ft.FemtaxisWarning, match="folds a cell near .* at q = -0.727273"):
        branch = stored.resume(between=(0, -1))
    assert branch.reasons == ("folded mesh",) and branch.values[-1] == pytest.approx(-1 / 1.375, rel=2e-3)
    # u = x (l − x)/2
    assert branch.measure("u", kind="mean") == pytest.approx((2 * (1.5 + branch.values)) ** 2 / 12)


def test_a_stored_branch_has_the_map_under_all_its_shapes(tmp_path):
    pixels = " ".join(str(1 + k) for k in range(40))
    header = "ncols 40\nnrows 4\nxllcorner 0\nyllcorner -0.5\ncellsize 0.5\n"
    (tmp_path / "k.asc").write_text(header + f"{pixels}\n" * 4)
    model = ft.Model({"u": "lap(u) + K - u"}, parameters={"K": ft.Map(tmp_path / "k.asc", fill="nearest")})
    plot = ft.domains.rectangle(1, 1, size=0.5).deformed("vector(x + a, y)", parameters={"a": 0})
    branch = ft.continuation(model, plot, "a", between=(0, 9), start={"u": 2}, step=1)
    branch.write(tmp_path / "branch.npz")
    stored = ft.load(tmp_path / "branch.npz")
    assert stored.at(8.6)[0].values == pytest.approx(branch.at(8.6)[0].values, rel=1e-9)
    with pytest.raises(ft.FemtaxisError, match="Give the model the map itself"):
        stored.resume(between=(0, 12))


def test_a_branch_that_dies_out_names_the_place():
    model = ft.Model({"u": "lap(u) + u - u^2"}, bounds={"u": (0, None)}, boundary=[ft.Dirichlet("u", 0)])
    branch = ft.continuation(model, LINE, "q", between=(3, 1), start={"u": 0.5}, order=4, step=0.3)
    assert branch.reasons == ("bound",) and "after the bifurcation at q = 2.14159" in str(branch)
