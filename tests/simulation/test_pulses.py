"""No pulse is stepped over. Each dose is known in closed form."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.special import i0e

import femtaxis as ft
from femtaxis.discretize.system import Discretization
from femtaxis.simulation.breakpoints import breakpoints

LINE = ft.domains.interval(1, size=0.1)
SHAPES = {  # of the start a and the width w, with the dose in units of w
    "tanh": ("(tanh(10*(t - a)/w) - tanh(10*(t - a - w)/w))/2", 1),
    "logistic": ("1/(1 + exp(-20*(t - a)/w)) - 1/(1 + exp(-20*(t - a - w)/w))", 1),
    "product": ("(1 + tanh(20*(t - a)/w))*(1 - tanh(20*(t - a - w)/w))/4", 1),
    "sech": ("1 - tanh((t - a)/w)^2", 2),
    "gauss": ("exp(-((t - a)/w)^2)", math.sqrt(math.pi)),
    "ramps": ("min(max((t - a)/w, 0), 1) - min(max((t - a)/w - 2, 0), 1)", 2),
    "alpha": ("where(t > a, (t - a)/w*exp(-(t - a)/w), 0)", 1),
    "kinked alpha": ("max(t - a, 0)/w*exp(-abs(t - a)/w)", 1),
    "box": ("where(t > a and t < a + w, 1, 0)", 1),
    "travelling": ("(tanh(10*(t - a - w*x)/w) - tanh(10*(t - a - w - w*x)/w))/2", 1),
}


def gain(model, domain=LINE, t_end=100, **options):
    return ft.simulate(model, domain, t_end, initial={"u": 1}, frames=1, **options)[-1].integral("u - 1")


@pytest.mark.parametrize("shape", SHAPES)
def test_a_pulse_gives_its_dose_whenever_it_comes_and_however_short_it_is(shape):
    pulse, dose = SHAPES[shape]
    model = ft.Model({"u": f"0.01*lap(u) + ({pulse})/w"}, parameters={"a": 1, "w": 1})
    for w, a in zip((1, 1e-3, 1e-6), np.random.default_rng(0).uniform(20, 70, 3), strict=True):
        assert gain(model.with_parameters(a=a, w=w)) == approx(dose, rel=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_a_soft_pulse_through_a_wall(order):
    inflow = ft.Flux("u", "tanh(20*(t - 50)) - tanh(20*(t - 51))", on="left")
    square = ft.domains.rectangle(1, 1, size=0.25)
    assert gain(ft.Model({"u": "10*lap(u)"}, boundary=[inflow]), square, order=order) == approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("u*tanh(9*(t - 50)) - u*tanh(9*(t - 51))", math.e**2 - 1),
        ("exp(-1e4*(t - 50)^2 - u + 1)*100", math.log(1 + math.sqrt(math.pi))),
        ("1e-3*t + tanh(9*(t - 50)) - tanh(9*(t - 51))", 7),
        ("1/(1 + (t/51)^150) - 1/(1 + (t/50)^150)", 1),
        ("1e5*exp(-1e5*t)*1e5*t", 1),
        ("exp(300*(cos(t/4 - 3) - 1))", 4 * 8 * math.pi * i0e(300)),
    ],
)
def test_a_pulse_within_other_terms(source, expected):
    assert gain(ft.Model({"u": f"lap(u) + {source}"})) == approx(expected, rel=1e-3)


def test_each_patch_has_its_own_time_of_release():
    dates = {"a": "where(x < 0.13, 20, where(x < 0.17, 45, where(x < 0.5, 60, 80)))"}
    model = ft.Model(
        {"u": "0.1*lap(u) + 50*(tanh(1e3*(t - a)) - tanh(1e3*(t - a - 0.01)))"}, parameters=dates
    )
    assert gain(model, ft.domains.interval(1, size=0.01)) == approx(1, rel=1e-3)


def test_the_last_of_very_many_periods_has_its_pulse():
    model = ft.Model({"u": "lap(u) + where(sin(2*pi*t)*min(t/39999, 1) > 0.9999999, 1, 0)"})
    width = 2 * math.acos(0.9999999) / (2 * math.pi)
    jumps = [
        s.time
        for s in breakpoints(Discretization(model, LINE), np.ones((11, 1)), 0, 40000)
        if s.resume > s.time
    ]
    assert jumps == approx([39999.25 - width / 2, 39999.25 + width / 2], abs=1e-7)


@pytest.mark.parametrize(
    ("pulse", "timing", "dose"),
    [
        ("exp(-((t - a)/0.01)^2)", "where(abs(x - 0.53) < 0.01, 70, 30)", 0.01 * math.sqrt(math.pi)),
        ("where(a < t < a + 0.01, 100, 0)", lambda x: np.where(abs(x - 0.53) < 0.01, 70, 30), 1),
        ("where(a < t < a + 0.01, 100, 0)", "where(abs(x - 0.53) < 0.01, 70, 30 + x)", 1),
    ],
)
def test_a_patch_within_a_cell_has_its_own_timing(pulse, timing, dose):
    model = ft.Model({"u": f"lap(u) + {pulse}"}, parameters={"a": timing})
    assert ft.simulate(model, LINE, 100, initial={"u": 0}, frames=1)[-1].integral("u") == approx(
        dose, rel=1e-3
    )


@pytest.mark.parametrize(
    ("source", "dose"),
    [
        ("1/(1 + exp(-(t - 50)/0.05))", 50),
        ("1/(1 + exp(-(x - 0.53)/0.0005))", 47),
        ("exp(5000*(cos(2*pi*(t - 13)/25) - 1))", 100 * i0e(5000)),
    ],
)
def test_a_steep_exponential_does_not_overflow(source, dose):
    assert gain(ft.Model({"u": f"lap(u) + {source}"})) == approx(dose, rel=1e-3)


def test_a_steep_logistic_step_attracts():
    """At rest u ∝ exp(V)."""
    model = ft.Model({"u": "lap(u) - div(u*grad(1/(1 + exp(-(x - 0.53)/0.0005))))"})
    end = ft.simulate(model, LINE, 50, initial={"u": 1}, frames=1)[-1]
    assert end.at([[0.2]])["u"] == approx(1 / (0.53 + 0.47 * math.e), rel=1e-3)
