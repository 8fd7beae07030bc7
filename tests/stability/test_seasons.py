import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import linalg, special
from scipy.integrate import quad, solve_ivp

import femtaxis as ft
from femtaxis import FemtaxisError
from femtaxis.cli.main import main
from femtaxis.stability.threshold import marginal_state_of

LINE = ft.domains.interval(math.pi, size=0.4)
TWO_SEASONS = ft.Model(
    {"u": "lap(u) - u + where(mod(t, 1) < 0.5, b*v, 0)", "v": "lap(v) - v + where(mod(t, 1) < 0.5, 0, b*u)"},
    parameters={"b": 1},
)
EMPTY = {"u": 0, "v": 0}
LOGISTIC = ft.Model(
    {"u": "lap(u) + u*(r + a*sin(2*pi*t/year) - u)"},
    parameters={"r": 0.5, "a": 3, "year": 10},
    bounds={"u": (0, None)},
)


@pytest.mark.parametrize("domain", [LINE, None])
def test_two_seasons_differ_from_their_mean(domain):
    onset = ft.threshold(TWO_SEASONS, domain, "b", between=(1, 3), state=EMPTY, period=1)
    assert onset.value == pytest.approx(4 * math.sinh(0.5), rel=1e-7)
    assert (onset.kind, onset.stable_below, onset.mu) == ("steady", True, 0)
    with pytest.raises(FemtaxisError, match="periodic state"):
        marginal_state_of(onset)


def test_a_breathing_habitat_has_the_mean_of_its_loss():
    model = ft.Model(
        {"u": "lap(u)/rho^2 - 0.4*pi*sin(2*pi*t)*u + u*(r - u)"},
        parameters={"r": 1, "rho": "exp(0.2*(1 - cos(2*pi*t)))"},
        boundary=[ft.Dirichlet("u", 0)],
    )
    onset = ft.threshold(model, LINE, "r", between=(0.5, 1), state={"u": 0}, period=1, order=3)
    assert onset.value == pytest.approx(math.exp(-0.4) * special.i0(0.4), rel=1e-6)
    assert onset.error < 1e-5


@pytest.mark.parametrize(("r", "a", "year"), [(0.5, 3, 10), (0.05, 0.3, 365)])
def test_a_population_that_is_rare_in_winter_has_its_periodic_state(r, a, year):
    found = ft.stability(LOGISTIC.with_parameters(r=r, a=a, year=year), LINE, period="year")

    def gain(t):
        return math.exp(r * t + a * year / (2 * math.pi) * (1 - math.cos(2 * math.pi * t / year)))

    assert found.state["u"] == pytest.approx((gain(year) - 1) / quad(gain, 0, year)[0], rel=1e-5, abs=0)
    assert found.growth_rate == pytest.approx(-r, rel=1e-6)
    assert "periodic state is stable" in repr(found)


def test_switches_on_a_patchy_plot_give_a_product_of_exponentials():
    plot = ft.domains.disk(1, size=0.45)
    equations = {"u": "0.1*lap(u) - u + s*b*v", "v": "0.3*lap(v) - v + (1 - s)*3*u"}
    model = ft.Model(equations, parameters={"b": "where(x > 0.1, 6, 1)", "s": "where(mod(t, 2) < 0.3, 1, 0)"})
    monodromy = 1
    for s, duration in (1, 0.3), (0, 1.7):
        system = ft.discretize(model.with_parameters(s=s), plot, order=2)
        rates = np.linalg.solve(system.mass.toarray(), system.jacobian(0, np.zeros(system.size)).toarray())
        monodromy = np.dot(linalg.expm(duration * rates), monodromy)
    expected = np.log(np.abs(np.linalg.eigvals(monodromy)).max()) / 2
    found = ft.stability(model, plot, state=EMPTY, period=2)
    assert found.growth_rate == pytest.approx(expected, abs=1e-6)
    assert found.mode is None and found.disturbance["u"].min() > 0


def test_seasons_can_excite_a_wave_with_twice_their_period():
    """u'' + 0.1 u' + (μ + 1 + e cos 2ωt) u = 0, Mathieu's equation, resonates at μ = ω² − 1."""
    equations = {"u": "v", "v": "lap(u) - 0.1*v - (1 + e*cos(2*sqrt(5)*t))*u"}
    model, period = ft.Model(equations, parameters={"e": 0}), math.pi / math.sqrt(5)
    onset = ft.threshold(model, LINE, "e", between=(0, 1), state=EMPTY, period=period, order=4)
    assert (onset.kind, onset.mode) == ("period-doubling", 2)

    def rate(t, y):
        return [y[2], y[3], *(-0.1 * y[2:] - (5 + onset.value * math.cos(2 * math.sqrt(5) * t)) * y[:2])]

    monodromy = solve_ivp(rate, (0, period), [1, 0, 0, 1], rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, 2)
    assert np.linalg.eigvals(monodromy).real.min() == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("drift", ["", " + div(1e-9*x*(pi - x)*vector(u))"])
def test_taxis_that_comes_and_goes_keeps_the_total_and_acts_by_its_mean(drift):
    equations = {"u": "lap(u) - div(chi*(1 + sin(t))*u*grad(v))" + drift, "v": "lap(v) + u - v"}
    model = ft.Model(equations, parameters={"chi": 2.4}, elliptic=["v"])
    found = ft.stability(model, LINE, state={"u": 1, "v": 1}, period="2*pi", order=3)
    assert (found.mode is None) == bool(drift)
    assert found.growth_rate == pytest.approx(2.4 / 2 - 1, rel=1e-5)


def test_a_long_river_with_a_breeding_season():
    equation = "0.1*lap(u) - div(vector(1)*u) + where(mod(t, 1) < 0.25, 12, 0)*u"
    model = ft.Model({"u": equation}, boundary=[ft.Dirichlet("u", 0)])
    found = ft.stability(model, ft.domains.interval(10, size=0.2), state={"u": 0}, period=1, order=3)
    assert found.growth_rate == pytest.approx(3 - 1 / 0.4 - 0.1 * (math.pi / 10) ** 2, rel=1e-3)


def test_a_river_that_is_dry_at_first_acts_by_its_mean_current():
    equation = "0.1*lap(u) - div(vector(where(mod(t, 1) < 0.5, 0, 2))*u) + 3*u"
    model = ft.Model({"u": equation}, boundary=[ft.Dirichlet("u", 0)])
    found = ft.stability(model, ft.domains.interval(10, size=0.2), state={"u": 0}, period=1)
    assert found.growth_rate == pytest.approx(3 - 1 / 0.4 - 0.1 * (math.pi / 10) ** 2, abs=5e-3)


@pytest.mark.parametrize(
    ("term", "mean"),
    [
        ("2e4/sqrt(pi)*exp(-((mod(t, 1) - 0.3137)/1e-4)^2)*u", 2),
        ("1000*exp(-1e6*cos(pi*t + 0.37)^2)*u", 1000 * special.i0e(5e5)),
        ("max(sin(2*pi*t)*u, 0)", 1 / math.pi),
    ],
)
def test_pulses_and_kinks_count_in_full(term, mean):
    model = ft.Model({"u": f"lap(u) - u + {term}"}, bounds={"u": (0, None)})
    assert ft.stability(model, LINE, state={"u": 0}, period=1).growth_rate == pytest.approx(
        mean - 1, abs=1e-5
    )


def test_a_root_at_an_absent_field_is_refused():
    model = ft.Model({"u": "lap(u) + (x + 2 + sin(t))*sqrt(u) - u"})
    with pytest.raises(FemtaxisError, match="cannot be linearised"):
        ft.stability(model, LINE, state={"u": 0}, period="2*pi")


def test_a_signal_of_zero_mean():
    equations = {"u": "lap(u) - div((0.5 + 0.4*sin(2*pi*t))*u*grad(v))", "v": "lap(v) + u - mean(u)"}
    found = ft.stability(ft.Model(equations, elliptic=["v"]), LINE, period=1)
    assert found.growth_rate == pytest.approx(-0.5, rel=1e-3)


def test_a_pattern_on_a_ring_may_slide_but_not_travel():
    taxis = "lap(u) - div(4.5*(1 + 0.2*sin(2*pi*t))*u*grad(v)) - div(vector(c)*u) + u*(1 - u)"
    model = ft.Model({"u": taxis, "v": "lap(v) + u - v"}, parameters={"c": 0})
    ring = ft.domains.interval(2 * math.pi, size=0.5).periodic("left", "right")

    def growth(model, domain, shift):
        state = {"u": f"1 + 0.4*cos(x - {shift})", "v": f"1 + 0.2*cos(x - {shift})"}
        return ft.stability(model, domain, state=state, period=1).growth_rate

    assert growth(model, ring, 0.43) == pytest.approx(growth(model, LINE, 0), rel=1e-3)
    with pytest.raises(FemtaxisError, match="travels"):
        growth(model.with_parameters(c=0.3), ring, 0)


def test_an_invader_meets_the_mean_of_the_uneven_resident_that_a_run_shows():
    equations = {"u": "0.2*lap(u) + u*(x + 2*sin(2*pi*t) - u - v)", "v": "1e4*lap(v) + v*(2 - u - v)"}
    model = ft.Model(equations, bounds={"u": (0, None), "v": (0, None)})
    times = np.linspace(15.3, 16.3, 21)
    run = ft.simulate(model, LINE, 16.3, initial={"u": 1, "v": 0}, times=times, order=2, rtol=1e-7)
    resident = np.mean([state.integral("u") for state in run][-20:]) / math.pi
    for state in {"u": 0.1, "v": 0}, run[-1]:
        found = ft.stability(model, LINE, state=state, period=1)
        assert found.growth_rate == pytest.approx(2 - resident, abs=2e-4)
    assert found.state["u"] == pytest.approx(run[-1]["u"], abs=1e-4) and not found.state["v"].any()


def test_the_size_of_the_domain_and_a_plane_of_parameters():
    model = ft.Model(
        {"u": "lap(u) - div(chi*(1 + sin(t))*u*grad(v))", "v": "lap(v) + u - v"},
        parameters={"chi": 2},
        elliptic=["v"],
    )
    options = {"state": {"u": 1, "v": 1}, "period": 2 * math.pi, "order": 3}
    onset = ft.threshold(model, LINE, "scale", between=(0.6, 1.3), **options)
    assert onset.value == pytest.approx(1, rel=1e-6)
    plane = ft.stability_boundary(
        model, LINE, "chi", between=(4, 6), against="scale", values=[0.5], **options
    )
    assert plane.first == pytest.approx([5], rel=1e-6)


@pytest.mark.parametrize(
    ("period", "message"),
    [(None, "period="), (7, "does not have the period 7"), (0, "positive"), ("x", "positive")],
)
def test_a_wrong_period_is_refused(period, message):
    with pytest.raises(FemtaxisError, match=message):
        ft.stability(LOGISTIC, LINE, period=period)


def test_backward_diffusion_in_one_season_is_refused():
    model = ft.Model({"u": "(0.5 + cos(t))*lap(u) - u"})
    with pytest.raises(FemtaxisError, match="ill-posed at t"):
        ft.stability(model, LINE, state={"u": 0}, period=2 * math.pi)


def test_a_period_changes_nothing_without_seasons():
    model = ft.Model({"u": "lap(u) + u*(2 - u)"})
    assert ft.stability(model, LINE, period=1).growth_rate == pytest.approx(-2)


def test_a_case_file_gives_the_period_and_the_infections(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        '[domain]\nshape = "interval"\nlength = 1\nsize = 0.5\n'
        '[model]\nequations = { I = "lap(I) + (3 + a*sin(t))*I - 2*I" }\nparameters = { a = 1 }\n'
        '[stability]\nperiod = "2*pi"\nstate = { I = 0 }\n[r0]\ninfections = { I = "3*I" }\n'
        'period = "2*pi"\n'
    )

    def printed(*arguments):
        return json.loads(CliRunner().invoke(main, [*arguments, str(case), "--json"]).output)

    assert printed("stability")["growth_rate"] == pytest.approx(1)
    assert printed("r0")["r0"] == pytest.approx(1.5)
