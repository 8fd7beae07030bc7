import numpy as np
import pytest
from pytest import approx

import femtaxis as ft

LINE = ft.domains.interval(1, size=0.01)
RATES = {"transmission": "1 + 0.8*cos(pi*x)", "recovery": 1.2}


@pytest.mark.parametrize("domain", [LINE, ft.domains.rectangle(1, 0.2, size=0.04)])
def test_known_values(domain):
    values = [ft.reproduction_number(domain, diffusion=d, **RATES) for d in (0.01, 0.1, 1)]
    assert values == approx([1.317025, 1.046368, 0.864469], abs=2e-6)
    assert ft.critical_diffusion(domain, **RATES) == approx(0.144599, abs=1e-6)


def test_the_limits_of_slow_and_fast_diffusion():
    assert ft.reproduction_number(LINE, diffusion=1e-8, **RATES) == approx(1.5, rel=1e-3)
    for fast in (1e8, 1e16):
        assert ft.reproduction_number(LINE, diffusion=fast, **RATES) == approx(1 / 1.2, rel=1e-8)
    assert ft.critical_diffusion(LINE, transmission="1 + x", recovery=1.2) is None
    assert ft.critical_diffusion(LINE, transmission="x", recovery=1.2) is None


def test_the_worst_piece_decides():
    two = ft.Domain([[0], [1], [2], [3]], [[0, 1], [2, 3]]).refined(5).with_region("far", "x > 2")
    assert ft.reproduction_number(
        two, transmission={"far": 3, "default": 1}, recovery=2, diffusion=9
    ) == approx(1.5)


def test_r0_is_the_factor_that_makes_the_healthy_state_neutral():
    beta, gamma, d = "1 + x", "where(x < 0.3, 0, 3*x)", "0.05*(1 + 4*x)"
    r0 = ft.reproduction_number(LINE, transmission=beta, recovery=gamma, diffusion=d)
    model = ft.Model({"u": f"div({d}*grad(u)) + ({beta})*u/R - {gamma}*u"}, parameters={"R": 1})
    assert ft.threshold(model, LINE, "R", between=(9, 0.5), state={"u": 0}).value == approx(r0, rel=1e-6)


@pytest.mark.parametrize(("factor", "persists"), [(0.8, True), (1.25, False)])
def test_simulations_on_either_side(factor, persists):
    d = factor * ft.critical_diffusion(LINE, **RATES)
    model = ft.models.sis(d=d, beta=RATES["transmission"], gamma=RATES["recovery"])
    run = ft.simulate(model, LINE, 400, initial={"u": 0.01, "v": 1}, frames=1)
    assert run[-1].integral("u") > 0.01 if persists else run[-1].integral("u") < 1e-6


def test_a_hot_spot_smaller_than_a_cell_is_reported():
    with pytest.warns(ft.FemtaxisWarning, match="too coarse"):
        coarse = ft.domains.interval(1, size=0.2)
        ft.reproduction_number(coarse, transmission="exp(-900*(x - 0.33)**2)", recovery=1, diffusion=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"recovery": 0}, "infinite"),
        ({"transmission": "x - 0.5"}, "cannot be negative"),
        ({"diffusion": -1}, "cannot be negative"),
        ({"recovery": "1 + t"}, "depends on t"),
        ({"recovery": np.nan}, "finite"),
    ],
)
def test_bad_rates(change, words):
    with pytest.raises(ft.FemtaxisError, match=words):
        ft.reproduction_number(LINE, **RATES | {"diffusion": 1} | change)
