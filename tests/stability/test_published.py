"""The papers' thresholds, as recomputed by closed forms and spectral methods."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import femtaxis as ft

# fmt: off
FEAR_7 = {
    "response": "ratio", "r0": 1.7939, "d": 0.2842, "a": 0.4373, "b1": 2.9354, "b2": 3.2998, "m1": 0.5614,
    "c": 0.6010, "du": 0.0344, "dv": 7.2808, "k0": 8.0318, "alpha": 0.7957,
}
FEAR_11 = {
    "response": "ratio", "r0": 4.8712, "d": 0.9235, "a": 0.9508, "b1": 0.3433, "b2": 0.6731, "m1": 0.0228,
    "m2": 0.7908, "c": 0.2959, "du": 0.1516, "dv": 8.5545, "k0": 10, "alpha": 7.4798,
}
# fmt: on


def line(length):
    return ft.domains.interval(length, size=length / 180)


def stage_hopf(mu):
    return (8 * mu**3 + 22.1714285714 * mu**2 + 19.1945996860 * mu + 3.5971114600) / (0.87032967033 * mu)


def test_stage_structured_on_the_line(long_interval):
    model = ft.models.stage_structured()
    anywhere = ft.threshold(model, None, "alpha", between=(0, 100))
    assert (anywhere.value, anywhere.mu, anywhere.mode) == (
        approx(43.897159, abs=1e-6),
        approx(0.358970, abs=1e-6),
        None,
    )
    onset = ft.threshold(model, long_interval, "alpha", between=(0, 100))
    assert (onset.value, onset.frequency) == approx((43.897263, 2.073816), abs=1e-6)
    assert (onset.kind, onset.mode, onset.stable_below) == ("hopf", 12, True)
    each = ft.critical_values(model, long_interval, "alpha", between=(0, 200), count=33)
    assert each.values[[11, 16, 32]] == approx([44.264588, 48.581132, 149.124387], rel=2e-6)
    assert each.values[4:] == approx(stage_hopf(each.mu[4:]), rel=1e-9)
    assert np.isnan(each.values[:3]).all()
    result = ft.stability(model, long_interval)
    assert (result.stable, result.unstable_modes) == (False, list(range(7, 20)))
    assert result.dispersion.bands == [approx((0.118802, 0.978341), abs=1e-6)]


def test_stage_structured_on_the_disk():
    onset = ft.threshold(
        ft.models.stage_structured(), ft.domains.disk(2, size=0.1), "alpha", between=(0, 100)
    )
    assert (onset.value, onset.frequency, onset.mode) == (
        approx(55.122779, rel=5e-4),
        approx(2.961201, rel=5e-4),
        1,
    )
    beyond = ft.stability(ft.models.stage_structured(alpha=56), ft.domains.disk(2, size=0.2))
    assert beyond.unstable_modes == [1, 2]


@pytest.mark.parametrize(("side", "value", "mode"), [(1, 82.461412, 1), (2, 43.906648, 1), (3, 44.000362, 2)])
def test_stage_structured_on_the_l(l_shape, side, value, mode):
    onset = ft.threshold(
        ft.models.stage_structured(), l_shape(0.1, graded=True).scaled(side), "alpha", between=(0, 100)
    )
    assert (onset.value, onset.mode) == (approx(value, rel=1e-3), mode)


def test_the_critical_size_of_the_l(l_shape):
    onset = ft.threshold(ft.models.stage_structured(), l_shape(0.1, graded=True), "scale", between=(0.5, 5))
    assert (onset.value, onset.mu, onset.mode) == (approx(1.228124, rel=5e-4), approx(0.978341, abs=1e-6), 1)
    assert 0.2 < onset.error / abs(onset.value - 1.228124) < 5


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", ["l", "disk", "interval"])
def test_the_error_estimate_is_within_a_factor_of_five(l_shape, shape, order):
    domain, exact = {
        "l": (l_shape(0.125), 82.461412),
        "disk": (ft.domains.disk(2, size=0.3), 55.122779),
        "interval": (ft.domains.interval(3, size=0.3 * order), stage_hopf(np.pi**2 / 9)),
    }[shape]
    onset = ft.threshold(ft.models.stage_structured(), domain, "alpha", between=(0, 100), order=order)
    assert 0.2 < onset.error / abs(onset.value - exact) < 5


def test_predator_taxis(long_interval):
    model = ft.models.predator_taxis()
    assert ft.threshold(model, None, "xi", between=(400, 0)).value == approx(327.134154, abs=1e-6)
    for between in [(400, 0), (0, 400)]:
        onset = ft.threshold(model, long_interval, "xi", between=between)
        assert (onset.value, onset.kind, onset.mode) == (approx(326.388889, abs=1e-6), "steady", 3)
        assert (onset.frequency, onset.stable_below) == (0, False)
    each = ft.critical_values(model, long_interval, "xi", between=(400, -220), count=9)
    known = [-212.5, 281.25, 326.388889, 287.5, 209.5, 103.472222, -26.785714, -179.6875]
    assert each.values[1:] == approx(known, abs=1e-4)
    assert ft.stability(model.with_parameters(xi=330), long_interval).stable


@pytest.mark.parametrize(
    ("options", "length", "equilibrium", "modes", "growth", "cures"),
    [
        ({}, 4, (0.15176085, 0.15043233), [1], 0.00882, [{"alpha": 12}, {"k0": 20}]),
        ({"response": "ratio"}, 5.0212, (0.24124428, 0.25331773), list(range(1, 9)), None, [{"alpha": 12}]),
        (FEAR_7, 2.6602, (0.20082363, 0.13038851), [1], 0.02896, [{"alpha": 0.3}, {"k0": 2}]),
        (FEAR_11, 10, (0.03384787, 0.04152518), [0, 1, 2], None, []),
        (
            {"response": "beddington"},
            7,
            (8.4350821, 1.46480028),
            [1, 2],
            0.00421,
            [{"alpha": 0.1}, {"k0": 10}],
        ),
    ],
)
def test_fear_figures(options, length, equilibrium, modes, growth, cures):
    model, domain = ft.models.fear(**options), line(length)
    result = ft.stability(model, domain)
    assert tuple(result.dispersion.equilibrium.values()) == approx(equilibrium, abs=1e-7)
    assert result.unstable_modes == modes
    assert growth is None or result.growth_rate == approx(growth, abs=5e-6)
    assert all(ft.stability(model.with_parameters(**cure), domain).stable for cure in cures)


def fear_onset():
    """The alpha at which min det(J − mu D) = 0 for figure 7, which is quoted as 0.5277."""
    p = SimpleNamespace(**FEAR_7)
    share = p.m1 / (p.c * p.b1)
    predation, ratio = p.b1 * (1 - share) / p.b2, (1 - share) / (share * p.b2)

    def discriminant(alpha):
        u = brentq(lambda u: p.r0 / (1 + p.k0 * alpha * ratio * u) - p.d - p.a * u - predation, 0, 10)
        f_u, g_u, g_v = predation * share - p.a * u, p.c * predation * (1 - share), -p.m1 * (1 - share)
        f_v = -p.b1 * share**2 - p.r0 * p.k0 * alpha * u / (1 + p.k0 * alpha * ratio * u) ** 2
        middle = f_u * p.dv + g_v * p.du - g_u * alpha * u * (1 - u / 10)
        return middle - 2 * np.sqrt(p.du * p.dv * (f_u * g_v - f_v * g_u))

    onset = brentq(discriminant, 0.3, 0.8)
    assert 0.5277 < onset < 0.5278
    return onset


def test_fear_thresholds_with_a_moving_equilibrium():
    ratio, moving = ft.models.fear(response="ratio"), ft.models.fear(**FEAR_7)
    assert ft.threshold(ratio, None, "alpha", between=(12, 0)).value == approx(9.874301, abs=1e-6)
    here = ft.threshold(ratio, line(5.0212), "alpha", between=(0, 12))
    assert (here.value, here.mode) == (approx(9.85415, abs=1e-5), 2)
    assert ft.threshold(moving, None, "alpha", between=(0.3, 50)).value == approx(fear_onset(), rel=1e-7)
    assert ft.threshold(moving, line(2.6602), "alpha", between=(0.3, 50)).value == approx(0.558102, abs=1e-6)
    assert ft.threshold(ft.models.fear(response="linear"), None, "alpha", between=(0, 1000)) is None


@pytest.mark.parametrize(
    ("response", "value", "mode", "frequency"),
    [("holling1", 0.551212, 3, 0.425725), ("holling2", 1.660364, 2, 0.280161)],
)
def test_acceleration_decouples_on_the_line(response, value, mode, frequency):
    onset = ft.threshold(ft.models.acceleration(response=response), line(10), "gamma", between=(0, 10))
    assert (onset.value, onset.frequency) == approx((value, frequency), abs=1e-6)
    assert (onset.kind, onset.mode) == ("hopf", mode)


def test_acceleration_needs_the_whole_operator_in_the_plane():
    onset = ft.threshold(
        ft.models.acceleration(), ft.domains.rectangle(10, 6, size=0.8), "gamma", between=(0.6, 1)
    )
    assert (onset.value, onset.frequency) == approx((0.64673, 0.49001), rel=2e-3)
    assert (onset.kind, onset.mode, onset.mu) == ("hopf", None, None)
    assert 0.2 < onset.error / abs(onset.value - 0.64673) < 5


def test_skt_branch_points():
    equations = {"u": "lap((d + 3*v)*u) + (5 - 3*u - v)*u", "v": "d*lap(v) + (2 - u - 3*v)*v"}
    each = ft.critical_values(
        ft.Model(equations, parameters={"d": 1}), line(1), "d", between=(0.1, 0.005), count=4
    )
    assert each.values[1:] == approx([0.0327884, 0.0204946, 0.0113835], abs=1e-7)
