import numpy as np
import pytest
from manufactured import unit_box
from pytest import approx

import femtaxis as ft
from femtaxis import Dirichlet
from femtaxis.discretize.system import Discretization
from femtaxis.domains import interval

CARRIED, SWEPT = "div(D*grad(u) - c*u)", "D*lap(u) - dot(c, grad(u))"
LINE = interval(1, size=0.02)
X = LINE.points[:, 0]


def channel(equation, D, dim=1, outlet=0, speed="1", **parameters):
    """It is fed at the left. With ``outlet`` None, the right end is closed."""
    walls = [Dirichlet("u", 1, on="left")] + ([] if outlet is None else [Dirichlet("u", "end", on="right")])
    parameters |= {"D": D, "c": f"vector({speed}{', 0' * (dim - 1)})", "end": outlet or 0}
    return ft.Model({"u": equation}, parameters=parameters, bounds={"u": (0, None)}, boundary=walls)


def shaken(dim):
    return unit_box(dim, {1: 50, 2: 12, 3: 5}[dim], shake=0.2)


def layer(x, D, outlet=0):
    return outlet + (1 - outlet) * np.expm1((x - 1) / D) / np.expm1(-1 / D)


def steady(model, domain=LINE, **options):
    return ft.steady_state(model, domain, guess={"u": 1}, **options)["u"]


@pytest.mark.parametrize("equation", [CARRIED, SWEPT])
@pytest.mark.parametrize(("dim", "order"), [(1, 1), (1, 2), (1, 4), (2, 1), (2, 2), (3, 2)])
def test_a_steady_outflow_layer_at_any_peclet_number(equation, dim, order):
    domain = shaken(dim)
    for D in (5e-3, 1e-4, 1e-9):
        found = steady(channel(equation, D, dim, outlet=2), domain, order=order)
        assert found == approx(layer(domain.points[:, 0], D, 2), abs=0.01)


@pytest.mark.parametrize(
    ("equation", "dim"), [(CARRIED, 1), (SWEPT, 1), (CARRIED, 2), (SWEPT, 2), (CARRIED, 3)]
)
def test_a_run_settles_on_the_outflow_layer(equation, dim):
    domain = shaken(dim)
    for D in (5e-3, 1e-7):
        run = ft.simulate(channel(equation, D, dim, outlet=2), domain, 20, initial={"u": 1})
        assert run[-1]["u"] == approx(layer(domain.points[:, 0], D, 2), abs=0.01)


@pytest.mark.parametrize(
    ("speed", "expected"), [("2 - x", 2 / (2 - X)), ("where(x < 0.5, 1, 2)", np.where(X < 0.5, 1, 0.5))]
)
def test_a_run_settles_in_an_uneven_current(speed, expected):
    run = ft.simulate(channel(CARRIED, 1e-7, speed=speed), LINE, 20, initial={"u": 1})
    away = (np.abs(X - 0.5) > 0.07) & (X < 0.9)
    assert run[-1]["u"][away] == approx(expected[away], abs=3e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_a_weir_sends_no_wiggle_upstream(order):
    found = steady(channel(CARRIED, 1e-6, speed="where(x < 0.5, 1, 2)"), order=order)
    away = (np.abs(X - 0.5) > 0.03) & (X < 1)
    assert found[away] == approx(np.where(X < 0.5, 1, 0.5)[away], abs=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_a_current_that_depends_on_the_density(order):
    found = steady(channel("div(D*(1 + u)*grad(u) - c*u*(1 - u/4))", 1e-6), order=order)
    assert found[X < 0.9] == approx(1, abs=0.01)


def test_a_layer_in_the_flow_down_a_head():
    walls = [Dirichlet("u", "1 + x"), Dirichlet("head", "x")]
    model = ft.Model(
        {"u": "div(1e-5*grad(u) - u*grad(head))", "head": "lap(head)"}, elliptic=["head"], boundary=walls
    )
    assert steady(model)[:-1] == approx(1, abs=0.01)
    assert ft.simulate(model, LINE, 5, initial={"u": 1})[-1]["u"][:-1] == approx(1, abs=0.01)


def test_a_pile_at_a_dam_has_its_mass_and_a_warning():
    with pytest.warns(ft.FemtaxisWarning, match="piles u up against the wall at .x = 1."):
        state = ft.steady_state(channel(f"{CARRIED} - u", 1e-6, outlet=None), LINE, guess={"u": 1})
    assert state["u"][X < 0.9] == approx(np.exp(-X[X < 0.9]), abs=1e-4)
    assert state.integral("u") == approx(1, rel=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_a_tide_moves_the_layer_to_the_other_end(order):
    model = channel(CARRIED, 1e-4, outlet=2, speed="where(t < 3, 1, -1)")
    run = ft.simulate(model, LINE, 6, initial={"u": "1 + x"}, order=order, times=[2.9, 6])
    assert run[-2]["u"][1:-1] == approx(1, abs=0.01)
    assert run[-1]["u"][1:-1] == approx(2, abs=0.01)


@pytest.mark.parametrize(("scheme", "order"), [("galerkin", 2), ("bounded", 1)])
def test_the_jacobian_is_that_of_the_rate(scheme, order):
    model = channel("div(D*(1 + u)*grad(u) - c*u*(1 - u/4))", 1e-3)
    system = Discretization(model, LINE, order, scheme)
    y, direction = np.random.default_rng(0).uniform(0.5, 1, (2, system.size))
    slope = (system.rate(0, y + 1e-6 * direction) - system.rate(0, y - 1e-6 * direction)) / 2e-6
    assert system.jacobian(0, y).tocsr() @ direction == approx(slope, abs=1e-6)


def test_a_population_that_only_the_mesh_holds_draws_a_warning():
    model = ft.Model(
        {"u": "lap(u) - div(vector(3)*u) + u*(1 - u)"}, bounds={"u": (0, None)}, boundary=[Dirichlet("u", 0)]
    )
    with pytest.warns(ft.FemtaxisWarning, match="washes u out, but on this mesh it can persist"):
        ft.simulate(model, interval(100, size=4), 300, initial={"u": 1})


def test_current_that_grows_with_the_density_does_not_overshoot_at_the_outlet():
    walls = [ft.Dirichlet("u", 1, on="left"), ft.Dirichlet("u", 0, on="right")]
    model = ft.Model({"u": "div(1e-3*grad(u) - vector(1)*u^2/2)"}, bounds={"u": (0, None)}, boundary=walls)
    last = ft.simulate(model, ft.domains.interval(1, size=0.02), 15, initial={"u": 0}, frames=1)[-1]
    assert last["u"].max() < 1.01
    assert last["u"][:-4] == pytest.approx(1, abs=0.01)
