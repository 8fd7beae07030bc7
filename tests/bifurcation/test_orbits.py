import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femtaxis as ft

SHORT = ft.domains.interval(1, size=0.125)


def oscillator(growth):
    """u + iv = r exp(iθ) with r' = growth·r, θ' = 2 + r², where q stands for r²."""
    equations = {"u": "lap(u) + g*u - (2 + q)*v", "v": "lap(v) + g*v + (2 + q)*u"}
    return ft.Model(equations, parameters={"p": 0, "q": "u**2 + v**2", "g": growth})


def from_hopf(model, domain, parameter, between, start=None, **options):
    hopf = ft.continuation(model, domain, parameter, between=between, start=start, step=0.2).bifurcations[0]
    return hopf, ft.continuation(model, domain, parameter, between=between, start=hopf, **options)


def test_the_three_periods_of_stage_structured():
    model, domain = ft.models.stage_structured(), ft.domains.interval(5 * np.pi / 3, size=0.25)
    hopf, branch = from_hopf(model, domain, "alpha", (40, 60))
    assert (hopf.kind, hopf.supercritical) == ("hopf", True)
    for alpha, period in {46: 2.992471, 50: 2.930813, 60: 2.81173}.items():
        (orbit,) = branch.at(alpha)
        assert orbit.period == pytest.approx(period, rel=1e-5)
        assert orbit.stable
        assert orbit.multipliers[0] == pytest.approx(1, abs=3e-4)
    first = orbit.states[0]
    run = ft.simulate(first.model, domain, orbit.period, initial=first, order=2, frames=2, rtol=1e-7)
    assert run[1]["u"] == pytest.approx(orbit.at(orbit.period / 2)["u"], abs=1e-4)
    assert run[2]["u"] == pytest.approx(first["u"], abs=1e-4)


def test_a_subcritical_hopf_point_a_fold_of_cycles_and_exact_multipliers():
    hopf, branch = from_hopf(oscillator("p + q - q**2"), SHORT, "p", (-0.5, 0.3), {"u": 0, "v": 0})
    assert hopf.supercritical is False
    assert hopf.patterns[0].cubic.imag / hopf.patterns[0].cubic.real == pytest.approx(1, rel=1e-3)
    assert [(point.kind, point.value) for point in branch.bifurcations] == [
        ("fold", pytest.approx(-0.25, abs=1e-5))
    ]
    for orbit, q in zip(branch.at(-0.16), (0.2, 0.8), strict=True):
        assert orbit.period == pytest.approx(2 * np.pi / (2 + q), rel=1e-6)
        radial = np.exp(2 * q * (1 - 2 * q) * orbit.period)
        assert sorted(abs(orbit.multipliers[:2])) == pytest.approx(sorted([1, radial]), rel=1e-3)
        assert orbit.stable is (q > 0.5)


def test_orbits_that_join_two_hopf_points_are_one_branch_of_the_diagram():
    diagram = ft.diagram(oscillator("1 - p**2 - q"), SHORT, "p", between=(-2, 2), start={"u": 0, "v": 0})
    steady, orbits = diagram.branches
    assert [point.value for point in steady.bifurcations] == pytest.approx([-1, 1], abs=1e-6)
    assert orbits.reasons == ("hopf",)
    assert [orbit.period for orbit in orbits] == pytest.approx(2 * np.pi / (3 - orbits.values**2), rel=1e-6)
    assert orbits.values[-1] == pytest.approx(1, abs=0.01)


def test_a_relaxation_cycle_from_a_simulation_agrees_with_its_ode():
    def kinetics(_, y, mu):
        u, v, *perturbations = y
        eaten, slope = v / (1 + v), u / (1 + v) ** 2
        mode = np.array([[eaten - 0.15 - mu, slope], [-eaten - mu * v, 1 - v - slope - mu]])
        return [
            u * (eaten - 0.15),
            v * (1 - v / 2) - u * eaten,
            *(mode @ np.reshape(perturbations, (2, 2))).ravel(),
        ]

    model = ft.models.predator_taxis(d=1, h=1, xi=1, N=2, l=0, k=0.15)
    domain = ft.domains.interval(5, size=0.5)
    run = ft.simulate(model, domain, 100, frames=2)
    orbit = ft.periodic_orbit(model, domain, run)
    start = [orbit.states[0][field][0] for field in "uv"]
    expected = []
    for mu in (0, (np.pi / 5) ** 2):
        span, accuracy = (0, orbit.period), {"rtol": 1e-11, "atol": 1e-20}
        end = solve_ivp(kinetics, span, [*start, 1, 0, 0, 1], "DOP853", args=[mu], **accuracy).y[:, -1]
        assert end[:2] == pytest.approx(start, rel=1e-3)
        expected += np.abs(np.linalg.eigvals(end[2:].reshape(2, 2))).tolist()
    assert orbit.states[0]["v"][0] != pytest.approx(orbit.at(orbit.period / 2)["v"][0], rel=0.1)
    assert np.abs(orbit.multipliers[:3]) == pytest.approx(sorted(expected)[:0:-1], rel=0.01)
    onwards = ft.continuation(model, domain, "k", between=(0.15, 0.2), start=orbit, step=1)
    assert onwards.values[[0, -1]].tolist() == [0.15, 0.2]
    assert onwards[-1].period == pytest.approx(20.902608, rel=1e-5)


def test_the_period_doubling_of_the_rossler_system():
    equations = {"u": "lap(u) - v - w", "v": "lap(v) + u + 0.2*v", "w": "lap(w) + 0.2 + w*(u - c)"}
    model = ft.Model(equations, parameters={"c": 2.6})
    run = ft.simulate(model, SHORT, 100, initial={"u": 1, "v": 1, "w": 0}, frames=1)
    branch = ft.continuation(model, SHORT, "c", between=(2.6, 3), start=run, step=0.5)
    (point,) = branch.bifurcations
    assert (point.kind, point.value) == ("period-doubling", pytest.approx(2.8324, abs=2e-3))


def test_an_orbit_keeps_a_conserved_total_and_leaves_out_its_multiplier():
    cycle = oscillator("p - q")
    exchange = {"a": "lap(a) + b - a*(1 + u)", "b": "lap(b) - b + a*(1 + u)"}
    model = ft.Model(cycle.equations | exchange, parameters=cycle.parameters)
    _, branch = from_hopf(model, SHORT, "p", (-0.1, 0.2), {"u": 0, "v": 0, "a": 1, "b": 2}, step=1)
    orbit = branch[-1]
    assert max(abs(state.integral("a + b") - 3) for state in orbit.states[::5]) < 1e-7
    assert abs(orbit.multipliers[1]) == pytest.approx(np.exp(-0.4 * orbit.period), rel=1e-3)


@pytest.mark.filterwarnings("ignore:The branch used up max_points")
def test_standing_and_rotating_waves_at_the_double_hopf_point_of_a_disk():
    model, disk = ft.models.stage_structured(), ft.domains.disk(2, size=0.6)
    (hopf,) = ft.continuation(model, disk, "alpha", between=(54, 57), step=0.3).bifurcations
    assert (hopf.multiplicity, len(hopf.patterns)) == (2, 2)
    assert (hopf.value, hopf.frequency) == pytest.approx((55.122779, 2.961201), rel=0.01)
    pulses = []
    for pattern in (0, 1):
        orbit = ft.continuation(
            model, disk, "alpha", between=(54, 57), start=hopf, pattern=pattern, max_points=1
        )[0]
        sizes = [np.ptp(state["u"]) for state in orbit.states]
        pulses.append(min(sizes) / max(sizes))
    assert min(pulses) < 0.15 and max(pulses) > 0.9


def test_no_orbit_where_the_simulation_settles():
    with pytest.raises(ft.FemtaxisError, match="settles to a steady state"):
        ft.periodic_orbit(oscillator("-0.3 - q"), SHORT, {"u": 1, "v": 0})


@pytest.mark.parametrize(
    ("equations", "between", "value"),
    [
        ({"u": "p + u^2*v - 3*u", "v": "2*u - u^2*v"}, (1.2, 0.85), 0.9),  # the Brusselator's supply
        ({"u": "u - u^3/3 - v + p", "v": "0.5*(u + 0.7 - 0.8*v)"}, (0.3, 0.7), 0.65),  # FitzHugh's current
    ],
)
def test_orbits_in_an_additive_parameter(equations, between, value):
    model = ft.Model({name: f"lap({name}) + {rate}" for name, rate in equations.items()}, parameters={"p": 1})
    line, start = ft.domains.interval(1, size=0.5), {"u": 1, "v": 1}
    (hopf,) = ft.continuation(model, line, "p", between=between, start=start).bifurcations
    (orbit,) = ft.continuation(model, line, "p", between=between, start=hopf).at(value)
    run = ft.simulate(model.with_parameters(p=value), line, 300, initial=start, frames=1500, rtol=1e-7)
    assert orbit.period == pytest.approx(run.summary().period, rel=1e-3)
