import numpy as np
import pytest
from manufactured import unit_box
from pytest import approx
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq

import femtaxis as ft
from femtaxis import Dirichlet, Flux
from femtaxis.domains import interval

CARRIED = "div(D*grad(u) - vector(c)*u) + r*u*(1 - u)"
SWEPT = "D*lap(u) - dot(vector(c), grad(u)) + r*u*(1 - u)"
HOSTILE = [Dirichlet("u", 0)]


def river(equation=CARRIED, walls=HOSTILE, **parameters):
    return ft.Model({"u": equation}, parameters={"D": 1, "c": 1, "r": 1} | parameters, boundary=walls)


def extinction(model, domain, **options):
    return ft.stability(model, domain, state=dict.fromkeys(model.fields, 0), **options)


def growth(D, c, length, robin_ends=0):
    """Return 1 − c²/4D − D k², where w = u exp(−c x/2D) has w' = ± c w/2D at some ends, or else is 0."""
    k = brentq(lambda k: k * length - np.pi + robin_ends * np.arctan(2 * D * k / abs(c)), 1e-9, 4 / length)
    return 1 - c**2 / (4 * D) - D * k**2


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("D", "c", "length"), [(0.02, 1, 1), (1e-5, 1, 1), (1e-10, 1, 1), (1, 1.9, 2000)])
@pytest.mark.parametrize(
    ("equation", "walls", "robin_ends"),
    [
        (CARRIED, HOSTILE, 0),
        (CARRIED, [Flux("u", "-c*u", on="right")], 2),
        (SWEPT, [Dirichlet("u", 0, on="left")], 1),
    ],
    ids=["hostile", "Danckwerts", "swept"],
)
def test_the_growth_rate_at_any_peclet_number(equation, walls, robin_ends, D, c, length, order):
    found = extinction(river(equation, walls, D=D, c=c), interval(length, size=length / 50), order=order)
    assert (found.growth_rate, found.frequency) == (approx(growth(D, c, length, robin_ends), rel=1e-5), 0)


def test_without_diffusion_nothing_persists():
    assert extinction(river(D=0), interval(1, size=0.05)).growth_rate < -1e6


def test_the_disturbance_lies_downstream():
    line = interval(30, size=0.5)
    x = line.points[:, 0]
    mode = np.exp(-x) * np.sin(np.pi * x / 30)
    assert extinction(river(c=-2), line).disturbance["u"] == approx(mode / mode.max(), abs=1e-4)


@pytest.mark.parametrize("D", [1e-2, 1e-7])
def test_a_dam_holds_a_population_back(D):
    dammed = river(walls=[Dirichlet("u", 0, on="left")], D=D)
    assert extinction(dammed, interval(1, size=0.02)).growth_rate == approx(1, rel=1e-6)


def test_a_conserved_total_is_left_out():
    found = ft.stability(river(walls=[], D=1e-6, r=0), interval(1, size=0.02), state={"u": 1})
    assert found.growth_rate == approx(growth(1e-6, 1, 1) - 1, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "speed"),
    [
        ("where(x < 100, 3, 1)", lambda x: np.where(x < 100, 3, 1)),
        ("2 + sin(x/5)", lambda x: 2 + np.sin(x / 5)),
        ("x/20 - 5", lambda x: x / 20 - 5),
    ],
)
def test_an_uneven_current_against_finite_volumes(text, speed):
    h = 0.002
    z = speed(np.arange(h / 2, 200, h)) * h
    forward, backward = -z / np.expm1(-z) / h**2, z / np.expm1(z) / h**2
    diagonal, beside = 1 - forward[1:] - backward[:-1], np.sqrt(forward * backward)[1:-1]
    expected = eigh_tridiagonal(diagonal, beside, True, "i", (len(beside),) * 2)[0]
    assert extinction(river(c=text), interval(200, size=1)).growth_rate == approx(expected, rel=1e-4)


@pytest.mark.parametrize("D", [1e-2, 1e-5])
@pytest.mark.parametrize(
    ("spreading", "rel"), [("div(mu*grad(u))", 0), ("lap(mu*u)", 0), ("mu*lap(u)", 0.01)]
)
def test_a_motility_that_drops_inside_a_cell(spreading, rel, D):
    """Downstream of the drop all is lost so fast that it acts nearly as a hostile wall."""
    model = river(f"{spreading} - div(vector(1)*u) + u", D=D, mu="where(x < 0.507, D, D/5)")
    found = extinction(model, interval(1, size=0.02))
    assert found.growth_rate == approx(growth(D, 1, 0.507), rel=rel, abs=8 * D)


@pytest.mark.parametrize(("dim", "cells", "velocity"), [(2, 10, "0.6, 0.8"), (3, 4, "0.6, 0, 0.8")])
def test_an_oblique_current_on_a_shaken_mesh(dim, cells, velocity):
    model = river(CARRIED.replace("(c)", f"({velocity})"), D=1e-3, r=250)
    found = extinction(model, unit_box(dim, cells, shake=0.2))
    assert found.growth_rate == approx(-dim * 1e-3 * np.pi**2, rel=0.02)


def test_a_mode_in_an_unresolved_lane_draws_a_warning():
    model = river(CARRIED.replace("(c)", "(y, 0)"), [Dirichlet("u", 0, on=["left", "right"])], D=1e-4)
    with pytest.warns(ft.FemtaxisWarning, match="at another order"):
        extinction(model, ft.domains.rectangle(1, 1, size=0.25))


@pytest.mark.parametrize(
    ("u", "v", "expected"),
    [
        ("u - 2*v", "lap(v) - div(vector(1)*v) + 2*u", lambda loss: (0.5 - loss, 3.75**0.5)),
        ("u*(0.5 - v)", "lap(v) + div(vector(1)*v) + v*(1 - u)", lambda loss: (1 - loss, 0)),
        ("v - u", "u - v/2", lambda loss: (np.linalg.eigvalsh([[-1 - loss, 1], [1, -0.5]])[-1], 0)),
    ],
    ids=["cycle", "opposite ways", "benthic stage"],
)
def test_two_fields_in_a_long_river(u, v, expected):
    walls = [Dirichlet(field, 0) for field in ("uv" if "lap" in v else "u")]
    model = ft.Model({"u": f"lap(u) - div(vector(1)*u) + {u}", "v": v}, boundary=walls)
    found = extinction(model, interval(300, size=3))
    assert (found.growth_rate, found.frequency) == approx(expected(1 - growth(1, 1, 300)), rel=1e-6)


@pytest.mark.parametrize(("name", "between"), [("c", (0, 30)), ("D", (1e-4, 10))])
def test_the_washout_threshold_of_a_long_river(name, between):
    expected = brentq(lambda value: growth(**{"D": 1, "c": 1, name: value}, length=500), 0.1, 3)
    found = ft.threshold(river(), interval(500, size=10), name, between=between, state={"u": 0})
    assert (found.value, found.kind) == (approx(expected, rel=1e-6), "steady")


def test_the_steady_state_of_a_long_fast_river_is_empty():
    assert not ft.steady_state(river(c=3), interval(1000, size=1), guess={"u": 1})["u"].any()


def test_the_gradient_of_another_field_as_the_current():
    model = ft.Model(
        {"u": "div(1e-4*grad(u) - u*grad(head)) + u", "head": "lap(head)"},
        elliptic=["head"],
        boundary=[*HOSTILE, Dirichlet("head", "x")],
    )
    assert extinction(model, interval(1, size=0.02)).growth_rate == approx(growth(1e-4, 1, 1), rel=1e-6)


def test_a_washed_out_branch_has_no_bifurcation():
    branch = ft.continuation(
        river(D=1e-5), interval(1, size=0.02), "r", between=(1, 2), start={"u": 0}, step=0.5
    )
    assert branch.stable.all()
    assert not branch.bifurcations
