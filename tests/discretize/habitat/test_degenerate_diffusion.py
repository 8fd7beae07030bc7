import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import femtaxis as ft
from femtaxis.domains import interval, rectangle

POSITIVE = {"u": (0, None)}
SCHEMES = [{}, {"scheme": "galerkin"}, {"order": 2}]


def barenblatt(m, t):
    """The source solution of u_t = lap(u^m) on a line, as a text."""
    k = 1 / (m + 1)
    return f"{t**-k}*max(1 - {k * (m - 1) / (2 * m) * t ** (-2 * k)}*x^2, 0)^{1 / (m - 1)}"


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize(
    "m, equation", [(8, "lap(u^8)"), (3.5, "div(m*u^(m - 1)*grad(u))"), (0.7, "lap(u^m)")]
)
def test_source_solutions_of_the_porous_medium_equation(m, equation, options):
    model = ft.Model({"u": equation}, parameters={"m": m}, bounds=POSITIVE)
    line = interval(8 if m > 1 else 60, size=0.05 if m > 1 else 0.1)
    last = ft.simulate(model, line, 3, initial={"u": barenblatt(m, 1)}, frames=1, **options)[-1]
    assert last.integral(f"abs(u - {barenblatt(m, 4)})") < 0.01 * last.integral("u")


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("bounds", [POSITIVE, None])
def test_fast_diffusion_fills_an_empty_habitat(bounds, options):
    model, start = ft.Model({"u": "lap(u^0.7)"}, bounds=bounds), {"u": "where(x < 0.25, 1, 0)"}
    last = ft.simulate(model, interval(1, size=0.02), 3, initial=start, frames=1, **options)[-1]
    assert last["u"] == approx(0.25, rel=1e-4)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize(
    "equation",
    [
        "lap(max(H - L, 0) + min(H, 0))",
        "lap(where(H < 0, H, where(H > L, H - L, 0)))",
        "div(where(H > L, 1, 0)*grad(H))",
    ],
)
def test_melting_front_follows_neumanns_solution(equation, options):
    model = ft.Model({"H": equation}, parameters={"L": 2}, boundary=[ft.Dirichlet("H", 3, on="left")])
    last = ft.simulate(model, interval(1, size=0.01), 0.5, initial={"H": 0}, frames=1, **options)[-1]
    rate = brentq(lambda k: k * math.exp(k**2) * math.erf(k) * math.sqrt(math.pi) - 1 / 2, 0.01, 2)
    assert last.integral("min(H/L, 1)") == approx(2 * rate * math.sqrt(0.5), rel=0.01)


@pytest.mark.parametrize("equation", ["lap(max(u - 0.5, 0)^2/2)", "div(max(u - 0.5, 0)*grad(u))"])
def test_crowd_spreads_until_it_is_no_longer_crowded(equation):
    model = ft.Model({"u": equation}, bounds=POSITIVE)
    start = {"u": "where(x < 0.3, 1, 0)"}
    last = ft.simulate(model, rectangle(1, 0.1, size=0.025), 300, initial=start, frames=1)[-1]
    x = last.domain.points[:, 0]
    assert last["u"][x < 0.55] == approx(0.5, abs=2e-3)
    assert np.abs(last["u"][x > 0.65]).max() < 1e-6


def test_jump_that_moves_with_a_field_is_refused():
    with pytest.raises(ft.FemtaxisError, match="jumps"):
        ft.Model({"u": "lap(where(u > 1, u, 0))"})
