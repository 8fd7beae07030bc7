"""Rare populations recover on time, and absent ones stay absent."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import femtaxis as ft

WELL_MIXED = ft.domains.interval(1, size=0.25)


def populations(**equations):
    return ft.Model(equations, bounds=dict.fromkeys(equations, (0, None)))


@pytest.mark.parametrize(
    ("growth", "order"),
    [("u", 1), ("u", 2), ("1 - exp(-u)", 1), ("1 - 1/(1 + u)", 1), ("log(1 + u)", 1)],
)
def test_a_population_comes_back_from_1e_minus_20_however_its_growth_is_spelt(growth, order):
    model = populations(u=f"lap(u) + where(t < 46, 0, 2)*({growth}) - u")
    end = ft.simulate(model, WELL_MIXED, 80, initial={"u": 1}, order=order, frames=1)[-1]
    assert end["u"] == approx(np.exp(-12), rel=2e-3)


def test_one_part_of_a_habitat_recovers_while_another_stays_full():
    model = populations(u="1e-5*lap(u) + u*(where(x > 5 and t < 46, -1, 1) - u)")
    end = ft.simulate(model, ft.domains.interval(10, size=0.2), 92, initial={"u": 1}, frames=1)[-1]
    assert end.at([[10]])["u"] == approx(1 / 3, rel=0.01)  # 1/u solves a linear equation


def test_a_life_cycle_of_three_stages_recovers():
    model = populations(E="lap(E) + where(t < 50, 0, 32)*A - 2*E", L="lap(L) + E - 2*L", A="lap(A) + L - A")
    bad, good = (np.array([[-2, 0, births], [1, -2, 0], [0, 1, -1]]) for births in (0, 32))
    end = ft.simulate(model, WELL_MIXED, 80, initial=dict.fromkeys("ELA", 1), frames=1)[-1]
    assert end["A"] == approx((expm(30 * good) @ expm(50 * bad)).sum(axis=1)[2], rel=5e-3)


def test_prey_comes_back_from_1e_minus_70():
    def rates(t, logs):
        u, v = np.exp(logs)
        return 1 - u / 8 - v / (1 + u), 0.3 * u / (1 + u) - 0.02

    logs = solve_ivp(rates, (0, 400), [0, 0], rtol=1e-10, atol=1e-10, method="LSODA").y
    model = populations(u="lap(u) + u*(1 - u/8) - u*v/(1 + u)", v="lap(v) + 0.3*u*v/(1 + u) - 0.02*v")
    end = ft.simulate(model, WELL_MIXED, 400, initial={"u": 1, "v": 1}, frames=1)[-1]
    assert logs.min() < np.log(1e-70)
    assert end["v"] == approx(np.exp(logs[1, -1]), rel=5e-3)


def test_a_trough_too_deep_to_follow_is_told_only_if_it_matters():
    model = populations(u="lap(u) + u*(where(t < 400, -1, 1) - u)")
    assert ft.simulate(model, WELL_MIXED, 450, initial={"u": 1}, frames=1)[-1]["u"].max() < 1e-70
    with pytest.warns(ft.FemtaxisWarning, match="no longer followed"):
        ft.simulate(model, WELL_MIXED, 800, initial={"u": 1}, frames=1)


@pytest.mark.parametrize("rest", ["0", "where(x < 3, 1, 0)"])
def test_a_trickle_of_immigrants_fills_an_empty_habitat_on_time(rest):
    model = populations(u="1e-9*lap(u) + 1e-20 + u*(1 - u)")
    end = ft.simulate(model, ft.domains.interval(10, size=0.5), 46, initial={"u": rest}, frames=1)[-1]
    assert end.at([[10]])["u"] == approx(1 / (1 + 1e20 * np.exp(-46)), rel=0.02)


def test_a_tiny_dose_into_an_empty_habitat():
    model = populations(u="lap(u) + 1e-20*exp(-(t - 50)^2)")
    end = ft.simulate(model, WELL_MIXED, 100, initial={"u": 0}, frames=1)[-1]
    assert 1e20 * end["u"] == approx(np.sqrt(np.pi), rel=1e-3)


@pytest.mark.parametrize(("order", "size"), [(1, 0.125), (2, 0.25)])
def test_a_population_tunnels_through_a_hostile_gap(order, size):
    """Explicit differences keep each value to a relative error. Theirs, of order h², is extrapolated away."""

    def by_differences(h):
        x, dt = np.arange(0, 65 + h / 2, h), 0.4 * h * h
        growth, u = 1 - np.tanh(x - 10) + np.tanh(x - 55), np.exp(-((x / 8) ** 8))
        for _ in range(round(62 / dt)):
            u = u + dt * (np.diff(np.r_[u[1], u, u[-2]], 2) / h**2 + u * (growth - u))
        return u[-1]

    expected = by_differences(0.125) ** (4 / 3) / by_differences(0.25) ** (1 / 3)
    model = populations(u="lap(u) + u*(1 - tanh(x - 10) + tanh(x - 55) - u)")
    line = ft.domains.interval(65, size=size)
    end = ft.simulate(model, line, 62, initial={"u": "exp(-(x/8)^8)"}, order=order, frames=1)[-1]
    assert end.at([[65]])["u"] == approx(expected, rel=0.1 if order == 1 else 0.02)


@pytest.mark.parametrize("order", [1, 2])
def test_the_far_tail_of_a_front_costs_few_steps(order):
    model, line = populations(u="lap(u) + u*(1 - u)"), ft.domains.interval(300, size=0.25)
    run = ft.simulate(model, line, 100, initial={"u": "exp(-x^2)"}, order=order, frames=1)
    assert run.stats["steps"] + run.stats["rejected_steps"] < 750


def test_round_off_does_not_seed_an_absent_population():
    model = populations(S="lap(S) + 1 + 0.3*cos(x) - S", I="lap(I) + 3*(S - S^2/(S + I)) - I")
    run = ft.simulate(model, ft.domains.interval(3, size=0.1), 100, initial={"S": 1, "I": 0}, frames=1)
    assert not run[-1]["I"].any()


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        ("1e-7*(1 + cos(x))", "steady pattern"),
        ("1e-20*(1 + cos(x))", "steady pattern"),
        ("1e-7*cos(x)", "steady pattern"),
        ("1 + 1e-8*cos(x)", "steady pattern"),
        ("1e-7", "constant"),
        ("1", "constant"),
        ("0", "constant"),
    ],
)
def test_a_faint_pattern_is_told_from_a_constant(source, kind):
    model, line = ft.Model({"u": f"lap(u) + {source} - u"}), ft.domains.interval(3, size=0.15)
    assert ft.simulate(model, line, 200, initial={"u": "1 + x"}).summary().kind == kind


@pytest.mark.parametrize("size", [0.2, 0.25])
def test_an_extinction_in_a_finite_time_does_not_stall(size):
    line = ft.domains.interval(10, size=size)
    run = ft.simulate(populations(u="lap(u) - sqrt(u)"), line, 10, initial={"u": "1.1 + cos(x)"}, frames=1)
    assert run[-1]["u"].max() < 1e-10


@pytest.mark.parametrize(
    ("decay", "walls"), [("- v", []), ("", [ft.Dirichlet("u", 0), ft.Dirichlet("v", 0)])]
)
def test_a_population_that_multiplies_through_an_elliptic_field_recovers(decay, walls):
    """In both, v = u and u changes at the rate ∓1."""
    equations = {"u": f"lap(u) + where(t < 40, 0, 2)*v {decay}", "v": f"lap(v) + u {decay}"}
    model, line = ft.Model(equations, elliptic=["v"], boundary=walls), ft.domains.interval(np.pi, size=0.2)
    run = ft.simulate(model, line, 80, initial={"u": "sin(x)" if walls else 1}, order=2, frames=1)
    assert run[-1].at([[np.pi / 2]])["u"] == approx(1, rel=0.01)


def test_a_trough_in_one_part_of_a_habitat_is_told_unless_a_front_refills_it():
    equations = {"u": "D*lap(u) + u*(1 - u)*where(x > 2 and t < 300, -1, 1)"}
    model = ft.Model(equations, parameters={"D": 1e-6}, bounds={"u": (0, None)})
    line, options = ft.domains.interval(300, size=1), {"initial": {"u": "0.5"}, "frames": 1}
    with pytest.warns(ft.FemtaxisWarning, match="fell below"):
        ft.simulate(model, line, 700, **options)
    assert ft.simulate(model.with_parameters(D=1), line, 700, **options)[-1]["u"] == approx(1)


def test_a_trough_is_not_told_if_the_walls_drain_what_grows():
    model = ft.Model({"u": "0.3*lap(u) + where(t < 100, -1, 1)*u"}, boundary=[ft.Dirichlet("u", 0)])
    assert ft.simulate(model, WELL_MIXED, 800, initial={"u": "sin(pi*x)"}, frames=1)[-1]["u"].max() < 1e-50


@pytest.mark.parametrize("capacity", ["1", "K"])
def test_a_departure_from_saturation_is_right_or_told(capacity):
    equation = f"lap(u) + where(t < a, 1, -1)*u*(1 - u/{capacity})"
    model = ft.Model({"u": equation}, parameters={"a": 15, "K": 3})

    def end(turn, t_end):
        run = ft.simulate(model.with_parameters(a=turn), WELL_MIXED, t_end, initial={"u": 0.5}, frames=1)
        return run[-1]["u"]

    assert end(15, 30) == approx(0.5, rel=1e-3)
    assert end(60, 80) == approx(1 if capacity == "1" else 3)
    for turn in (25, 60):
        with pytest.warns(ft.FemtaxisWarning, match="came within"):
            end(turn, 2 * turn)
