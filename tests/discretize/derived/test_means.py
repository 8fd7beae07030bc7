import numpy as np
import pytest
from numpy.testing import assert_allclose

import femtaxis as ft

DENSITY = {"u": (0, None)}
LINE = ft.domains.interval(np.pi, size=0.2)
ISLANDS = ft.Domain(np.r_[0:1:6j, 2:4:11j][:, None], [[k, k + 1] for k in range(16) if k != 5])
CELLS = ft.Model(
    {"u": "lap(u) - div(chi*u*grad(v))", "v": "lap(v) + u - mean(u)"},
    elliptic=["v"],
    parameters={"chi": 0.5},
    bounds=DENSITY,
)


def test_growth_that_the_mean_limits():
    model = ft.Model({"u": "0.1*lap(u) + u*(1 - mean(u))"})
    u = ft.simulate(model, LINE, 2, initial={"u": "0.1*(1 + 0.5*cos(x))"}, order=3, rtol=1e-9)[-1]["u"]
    assert_allclose(u, 0.4508531 + 0.1845636 * np.cos(LINE.points[:, 0]), atol=3e-7)


def test_a_signal_has_the_mean_zero():
    state = ft.simulate(CELLS, LINE, 2, initial={"u": "1 + 0.001*cos(x)", "v": 5}, order=2, rtol=1e-8)[-1]
    assert state.integral("v") == pytest.approx(0, abs=1e-9)
    assert state.integral("u*cos(x)") == pytest.approx(0.001 * np.exp(-1) * np.pi / 2, rel=1e-4)
    assert CELLS.equilibrium(mass=2) == {"u": 2, "v": 0}


def test_the_modes_and_the_whole_operator_find_the_same_collapse():
    assert ft.threshold(CELLS, LINE, "chi", between=(0, 3)).value == pytest.approx(1, rel=1e-5)
    (point,) = ft.continuation(CELLS, LINE, "chi", between=(0.9, 1.1)).bifurcations
    assert (point.value, point.supercritical) == (pytest.approx(1, rel=1e-5), True)
    assert ft.stability(CELLS.with_parameters(chi=-2), None).growth_rate == pytest.approx(-2, rel=1e-5)


def test_a_mean_moves_a_total_between_islands():
    model = ft.Model({"u": "lap(u) + mean(u) - u"})
    assert ft.stability(model, ISLANDS).growth_rate == pytest.approx(-1)
    assert_allclose(ft.steady_state(model, ISLANDS, guess={"u": "where(x < 1.5, 6, 0)"})["u"], 2)


def test_the_jacobian_passes_through_nested_calls_habitats_and_walls():
    model = ft.Model(
        {"u": "div((1 + mean(u*integral(abs(grad(u))^2)))*grad(u)) - u*seen"},
        parameters={"seen": "integral(where(x < 1.03, u, 0))"},
        boundary=[ft.Flux("u", "mean(u)^2", on="left"), ft.Dirichlet("u", 1, on="right")],
    )
    system = ft.discretize(model, LINE, order=2)
    y, v, w = np.random.default_rng(0).uniform(1, 1.1, (3, system.size))
    jacobian = system.jacobian(0, y)
    slope = (system.rate(0, y + 1e-5 * v) - system.rate(0, y - 1e-5 * v)) / 2e-5
    assert_allclose(jacobian @ v, slope, atol=1e-6)
    assert w @ (jacobian @ v) == pytest.approx(v @ (jacobian.T @ w))
    inner = np.abs(system.basis.doflocs[0] - 1.5) < 1
    assert_allclose(
        system.rate(0, np.ones(system.size))[inner], -1.03 * system.mass.sum(axis=1)[inner], rtol=1e-4
    )


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: ft.simulate(CELLS, ISLANDS, 1, order=2), "no solution on separate pieces"),
        (lambda: ft.Model({"u": "1 - integral(u)"}).equilibria(), "size of the domain"),
        (lambda: CELLS.with_boundary(ft.Dirichlet("u", "mean(u)")), "only in an equation or a Flux"),
        (lambda: ft.Model({"u": "mean(lap(u))"}), "second derivatives"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        action()


def test_a_parameter_may_still_be_called_mean():
    assert ft.Model({"u": "mean - mean(u)"}, parameters={"mean": 3}).equilibrium() == {"u": 3}


def test_a_short_pulse_inside_a_mean_is_not_stepped_over():
    model = ft.Model({"u": "mean(where(1 < t < 1.01, 100*x, 0))"})
    assert_allclose(ft.simulate(model, LINE, 50, initial={"u": 0})[-1]["u"], np.pi / 2, rtol=1e-6)


def test_a_start_and_an_integrand_may_have_means():
    initial = {"u": "3*where(x < 1.03, exp(x), 1)/(integral(where(x < 1.03, exp(x), 1)))"}
    run = ft.simulate(CELLS, LINE, 1e-3, initial=initial, order=2)
    assert run[0].integral("u") == pytest.approx(3, rel=1e-12)
    assert run[0].integral("mean(u)") == pytest.approx(3, rel=1e-12)
    assert run[0].integral("mean((x - mean(x))^2)") == pytest.approx(np.pi**3 / 12)
    with pytest.raises(ft.FemtaxisError, match="cannot depend on the fields"):
        ft.simulate(CELLS, LINE, 1, initial={"u": 1, "v": "mean(u)"}, order=2)


def test_the_default_state_is_not_empty_where_the_habitat_vanishes_at_the_centre():
    found = ft.stability(ft.Model({"u": "lap(u) + u*(mean(cos(x)^2) - u)"}), LINE)
    assert found.growth_rate == pytest.approx(-0.5, rel=1e-3)
