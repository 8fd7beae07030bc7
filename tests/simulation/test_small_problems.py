"""Problems with known answers, chosen because a careless solver gets them wrong."""

import math

import numpy as np
import pytest
from manufactured import unit_box
from scipy.integrate import solve_ivp

import femtaxis as ft

POSITIVE = (0, None)


def test_uptake_in_a_thin_film_stays_positive():
    model = ft.Model(
        {"s": "1e-4*lap(s) - where(x > 2.7e-4, 14000, 0)*s/(s + 6e-4)"},
        bounds={"s": POSITIVE},
        boundary=[ft.Dirichlet("s", 1, on="left")],
    )
    domain = ft.domains.interval(3e-4, size=1e-6)
    run = ft.simulate(model, domain, 0.01, initial={"s": 1})
    assert min(state["s"].min() for state in run) >= 0
    # The steady state is a line, then a parabola of curvature k that touches zero at the depth d.
    k, wall = 14000 / 1e-4, 2.7e-4
    depth = math.sqrt(wall**2 + 2 / k) - wall
    assert run[-1].at([[wall]])["s"][0] == pytest.approx(k * depth**2 / 2, rel=0.1)


def test_a_diffusivity_that_nearly_vanishes_is_stable_and_conservative():
    line = ft.domains.interval(10, size=0.1)
    domain = ft.Domain(line.points - 5, line.cells)
    run = ft.simulate(
        ft.Model({"u": "div((1.01 + tanh(x))*grad(u))"}), domain, 1e4, initial={"u": "exp(-x*x)"}
    )
    np.testing.assert_allclose([state.integral("u") for state in run], math.sqrt(math.pi), rtol=1e-10)
    np.testing.assert_allclose(run[-1]["u"], math.sqrt(math.pi) / 10, rtol=1e-6)


def test_an_epidemic_without_diffusion():
    model = ft.Model(
        {"S": "-beta*S*I + gamma*I", "I": "beta*S*I - gamma*I"}, parameters={"beta": 2, "gamma": 1}
    )
    run = ft.simulate(model, unit_box(1, 4), 30, initial={"S": 0.99, "I": 0.01})
    logistic = 0.5 / (1 + 49 * np.exp(-np.array(run.times)))
    np.testing.assert_allclose([state["I"][0] for state in run], logistic, rtol=2e-4)


def test_a_field_without_a_bound_may_be_negative():
    model = ft.Model({"n": "2*lap(n) - div(0.2*n*grad(a))", "a": "5*lap(a) + (n - a)/2"})
    initial = {"n": "exp(-(x - 6)**2)", "a": "cos(pi*x)"}
    run = ft.simulate(model, ft.domains.interval(12, size=0.05), 4, initial=initial, times=[0.01, 1, 4])
    assert run[0]["a"].min() < -0.5
    for state in run:
        assert state.integral("n") == pytest.approx(math.sqrt(math.pi), rel=1e-10)
        assert state.integral("a") == pytest.approx(
            math.sqrt(math.pi) * -math.expm1(-state.time / 2), abs=1e-4
        )


@pytest.mark.parametrize(
    ("source", "gain"),
    [
        ("where(t > 50 and t < 50.001, 1000, 0)", 1),
        ("where(abs(t - 61.23456) < 1e-6, 5e5, 0)", 1),
        ("exp(-((t - 37.123)/0.001)**2)/(0.001*sqrt(pi))", 1),
        ("max(0, 1 - 1000*abs(t - 20))*1000", 1),
        ("where(sin(pi*t) > 0, 1, 0)", 50),
        ("where(t >= 0 and t <= 100, 1, 0)", 100),
        ("where(t > 0, 1, 0)", 100),
    ],
)
def test_no_step_jumps_over_an_event_in_time(source, gain):
    run = ft.simulate(ft.Model({"u": f"lap(u) + {source}"}), unit_box(1, 4), 100, initial={"u": 1}, frames=3)
    np.testing.assert_allclose(run[-1]["u"], 1 + gain, rtol=2e-4)


def test_a_wall_that_switches_on_and_an_elliptic_field_that_follows():
    model = ft.Model(
        {"u": "v", "v": "lap(v)"}, elliptic=["v"], boundary=[ft.Dirichlet("v", "where(t < 3, 0, 2*x)")]
    )
    run = ft.simulate(model, (domain := unit_box(1, 4)), 5, initial={"u": 0}, frames=5)
    np.testing.assert_allclose(run[2]["v"], 0, atol=1e-12)
    np.testing.assert_allclose(run[-1]["u"][1:-1], 4 * domain.points[1:-1, 0], rtol=1e-6)


@pytest.mark.parametrize("bounds", [{"u": POSITIVE}, None])
def test_a_population_recovers_from_a_deep_crash(bounds):
    model = ft.Model({"u": "lap(u) + (t - 10)*u"}, bounds=bounds)
    run = ft.simulate(model, unit_box(1, 4), 20, initial={"u": 1}, frames=2)
    np.testing.assert_allclose([state["u"][0] for state in run], [1, math.exp(-50), 1], rtol=0.01)


def test_a_faint_inoculum_beside_a_full_habitat_grows_on_time():
    model = ft.Model({"u": "u*(1 - u)"}, bounds={"u": POSITIVE})
    run = ft.simulate(model, unit_box(1, 9), math.log(1e6 - 1), initial={"u": "where(x < 0.5, 1, 1e-6)"})
    assert run[-1]["u"][-1] == pytest.approx(0.5, rel=0.02)


def test_robertsons_stiff_kinetics():
    def rates(_, y):
        a, b, c = y
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    equations = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b*b", "c": "3e7*b*b"}
    model = ft.Model(equations, bounds=dict.fromkeys("abc", POSITIVE))
    state = ft.simulate(model, unit_box(1, 2), 1e8, initial={"a": 1, "b": 0, "c": 0})[-1]
    expected = solve_ivp(rates, (0, 1e8), [1, 0, 0], method="Radau", rtol=1e-8, atol=1e-16).y[:, -1]
    np.testing.assert_allclose([state[field][0] for field in "abc"], expected, rtol=1e-3)


@pytest.mark.parametrize(("length", "density", "time"), [(1e-4, 1e12, 1e-6), (1e6, 1e-12, 1e9)])
@pytest.mark.parametrize("order", [1, 2])
def test_units_do_not_matter(length, density, time, order):
    def final(length, density, time):
        model = ft.models.keller_segel(
            du=length**2 / time, dv=length**2 / time, chi=2 * length**2 / time, r=0
        )
        model = model.with_parameters(a=1 / time / density, b=1 / time)
        initial = {"u": f"{density}*(1 + 0.1*cos(pi*x/{5 * length}))", "v": 1}
        domain = unit_box(2, 12).scaled(5 * length)
        return ft.simulate(model, domain, 5 * time, initial=initial, order=order)[-1]["u"] / density

    plain = final(1, 1, 1)
    np.testing.assert_allclose(final(length, density, time), plain, atol=1e-3 * np.ptp(plain))


@pytest.mark.parametrize(
    "diffusion",
    [{"reserve": 1, "default": 4}, "where(x < 0.5, 1, 4)"],
    ids=["by region", "by condition"],
)
@pytest.mark.parametrize("scheme", ["bounded", "galerkin"])
def test_a_jump_in_diffusion_gives_the_exact_broken_line(diffusion, scheme):
    grid = unit_box(2, 8)
    sheared = grid.points + np.outer(0.2 * np.sin(np.pi * grid.points[:, 1]) * grid.points[:, 0], [0, 1])
    domain = ft.Domain(sheared, grid.cells, boundaries=grid.boundaries).with_region("reserve", "x < 0.5")
    walls = [ft.Dirichlet("u", 0, on="left"), ft.Dirichlet("u", 5, on="right")]
    model = ft.Model({"u": "div(D*grad(u))"}, parameters={"D": diffusion}, boundary=walls)
    state = ft.simulate(model, domain, 10, initial={"u": 0}, scheme=scheme)[-1]
    np.testing.assert_allclose(state["u"], np.interp(domain.points[:, 0], [0, 0.5, 1], [0, 4, 5]), atol=1e-6)


@pytest.mark.parametrize(
    "quality",
    [
        "1 + x*y",
        lambda x, y: 1 + x * y,
        lambda p: 1 + p[0] * p[1],
        lambda p: 1 + p[:, 0] * p[:, 1],
        lambda x, y: 1 + math.prod([float(x), float(y)]),
        1 + unit_box(2, 16).points.prod(axis=1),
    ],
)
def test_taxis_up_any_kind_of_parameter_reaches_the_boltzmann_state(quality):
    model = ft.Model({"u": "lap(u) - div(u*grad(K))"}, parameters={"K": quality}, bounds={"u": POSITIVE})
    state = ft.simulate(model, (domain := unit_box(2, 16)), 5, initial={"u": 1})[-1]
    ratio = state["u"] / np.exp(domain.points.prod(axis=1))
    assert np.ptp(ratio) < 1e-5


def test_a_later_condition_takes_over_from_an_earlier_one():
    model = ft.Model({"u": "lap(u)"}, boundary=[ft.Dirichlet("u", 1)]).with_boundary(
        ft.Flux("u", "-u", on="right")
    )
    state = ft.simulate(model, (domain := unit_box(1, 5)), 20, initial={"u": 1})[-1]
    np.testing.assert_allclose(state["u"], 1 - domain.points[:, 0] / 2, atol=1e-6)


def test_the_default_start_is_the_equilibrium_of_the_mean_habitat_with_noise():
    model = ft.Model({"u": "lap(u) + u*(1 - u/K)"}, parameters={"K": "1 + 2*x"})
    first, again, other = (ft.simulate(model, unit_box(1, 200), 0.1, seed=seed)[0]["u"] for seed in (0, 0, 1))
    assert 1.98 <= first.min() < 1.985 < 2.015 < first.max() <= 2.02
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


def test_a_state_starts_a_run_of_another_order_or_on_another_mesh():
    model, coarse = ft.Model({"u": "lap(u)"}), unit_box(2, 3)
    state = ft.simulate(model, coarse, 1, initial={"u": "x*y"}, order=2)[0]
    for domain, order in ((coarse, 3), (unit_box(2, 7, 0.2), 2)):
        start = ft.simulate(model, domain, 1, initial=state, order=order)[0]
        assert start.integral("abs(u - x*y)") < 1e-12


@pytest.mark.parametrize(
    "velocity", ["vector(x, 2)", ("x", 2), lambda x, y: (x, 2), unit_box(2, 3).points * [1, 0] + [0, 2]]
)
def test_every_way_to_give_a_vector(velocity):
    model, domain = ft.Model({"w": "lap(w)"}, vectors=["w"]), unit_box(2, 3)
    start = ft.simulate(model, domain, 1, initial={"w": velocity})[0]
    np.testing.assert_allclose(start["w"], domain.points * [1, 0] + [0, 2])


def test_extinction_in_a_finite_time():
    model = ft.Model({"u": "lap(u) - 2*sqrt(u)"}, bounds={"u": POSITIVE})
    run = ft.simulate(model, unit_box(1, 4), 2, initial={"u": 1}, frames=8)
    np.testing.assert_allclose(
        [s["u"][0] for s in run], np.maximum(1 - np.array(run.times), 0) ** 2, atol=1e-5
    )


def test_an_elliptic_field_that_starts_at_zero():
    model = ft.Model({"u": "lap(u) - u + sin(2*t)"}, elliptic=["u"])
    run = ft.simulate(model, unit_box(1, 8), 3, initial={"u": 1})
    np.testing.assert_allclose([state["u"][0] for state in run], np.sin(2 * np.array(run.times)), atol=1e-4)
