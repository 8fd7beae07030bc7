"""Stability, thresholds and branches with delays, against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import newton
from scipy.special import lambertw

import femtaxis as ft

LINE = ft.domains.interval(math.pi, size=0.4)
HUTCHINSON = ft.Model({"u": "lap(u) + r*u*(1 - delayed(u, tau))"}, parameters={"tau": 1, "r": 1})
UNEVEN = HUTCHINSON.with_parameters(r="1 + 1e-10*x")  # which takes the route of the whole operator


def leading(model, domain=LINE, **options):
    found = ft.stability(model, domain, **options)
    return complex(found.growth_rate, found.frequency)


@pytest.mark.parametrize(("model", "domain"), [(HUTCHINSON, LINE), (UNEVEN, LINE)])
def test_hutchinsons_equation(model, domain):
    assert ft.stability(model, domain).eigenvalues[:2] == pytest.approx(lambertw(-1, [0, -1]))
    onset = ft.threshold(model, domain, "tau", between=(0, 3))
    assert (onset.value, onset.frequency, onset.kind) == (
        pytest.approx(math.pi / 2),
        pytest.approx(1),
        "hopf",
    )


@pytest.mark.parametrize("tau", [0, 1e-8, 300])
def test_short_and_long_delays(tau):
    exact = lambertw(-tau) / tau if tau else -1
    assert [leading(model.with_parameters(tau=tau)) for model in (HUTCHINSON, UNEVEN)] == pytest.approx(
        [exact] * 2
    )


def test_each_mode_has_its_own_critical_delay():
    found = ft.critical_values(HUTCHINSON.with_parameters(r=2), LINE, "tau", between=(0.5, 2), count=3)
    assert found.values == pytest.approx([math.pi / 4, 2 * math.pi / 3**1.5, math.nan], rel=1e-4, nan_ok=True)


def test_stability_comes_and_goes_as_the_delay_grows():
    """u'' + 0.1 u' + u + b u(t − tau) = 0 (Cooke and Grossman 1982)."""
    equations = {"u": "lap(u) + v", "v": "lap(v) - u - 0.1*v - b*delayed(u, tau)"}
    model = ft.Model(equations, parameters={"b": 0.2, "tau": 1})
    plane = ft.stability_boundary(
        model, None, "tau", between=(0.3, 7), against="b", values=[0.2], state={"u": 0, "v": 0}
    )
    frequencies = np.sqrt(np.roots([1, 0.01 - 2, 1 - 0.04]))
    phases = -np.angle(frequencies**2 - 1 - 0.1j * frequencies) + 2 * np.pi * np.arange(2)[:, None]
    exact = np.sort((phases / frequencies).ravel())
    assert [each.value for each in plane.thresholds[0]] == pytest.approx(exact[exact < 7])


def test_memory_is_as_stable_as_its_shortest_waves():
    model = ft.models.memory()
    assert ft.dispersion(model).eigenvalues(1)[0] == pytest.approx(-0.940779 + 2.048089j, abs=1e-6)
    assert leading(model) == pytest.approx(math.log(0.9) + 1j * math.pi)
    with pytest.warns(ft.FemtaxisWarning, match="short waves grow, because a flux with a delay"):
        assert ft.threshold(model, None, "D2", between=(0.9, 1.5)).value == pytest.approx(1)
    with pytest.warns(ft.FemtaxisWarning, match="short waves grow, because a flux with a delay"):
        found = ft.stability(model.with_parameters(K="1.3 + 0.3*cos(x)"), LINE)
    assert found.growth_rate == pytest.approx(math.log(0.9 * found.state["u"].max()))


def test_a_strong_memory_is_unstable_at_any_delay():
    with pytest.warns(ft.FemtaxisWarning, match="short waves grow"):
        assert 0 <= ft.threshold(ft.models.memory(D2=1.2), None, "tau", between=(0, 1)).value < 1e-8


def test_delayed_diffusion_alone_is_ill_posed():
    with pytest.raises(ft.FemtaxisError, match="ill-posed"):
        ft.stability(ft.Model({"u": "delayed(lap(u), 1) + 1 - u"}), None)


def test_a_delay_at_a_wall():
    model = ft.Model({"u": "lap(u)"}, boundary=[ft.Flux("u", "-delayed(u, 1)", on="right")])
    exact = newton(lambda z: np.sqrt(z) * np.tanh(np.sqrt(z)) + np.exp(-z), -0.5 + 2j)
    assert leading(model, ft.domains.interval(1, size=0.1), state={"u": 0}) == pytest.approx(exact, abs=1e-5)


def test_a_delay_in_a_river():
    """u = exp(c x / 2) w leaves w_t = w_xx − (c²/4) w − b w(t − 1)."""
    model = ft.Model(
        {"u": "lap(u) - div(4*vector(1)*u) + 3*u - 2*delayed(u, 1)"}, boundary=[ft.Dirichlet("u", 0)]
    )
    a = 3 - 4 - (math.pi / 30) ** 2
    found = leading(model, ft.domains.interval(30, size=1), state={"u": 0})
    assert found == pytest.approx(a + lambertw(-2 * math.exp(-a)), abs=1e-5)


def test_a_current_that_is_partly_delayed():
    """u = exp(c x / 2) w as above, for the speed c = 4 + 0.2 exp(−λ)."""
    model = ft.Model(
        {"u": "lap(u) - div(vector(1)*(4*u + 0.2*delayed(u, 1))) + 4*u"}, boundary=[ft.Dirichlet("u", 0)]
    )
    exact = newton(lambda z: 4 - (4 + 0.2 * np.exp(-z)) ** 2 / 4 - (math.pi / 10) ** 2 - z, -1 + 1j)
    assert leading(model, ft.domains.interval(10, size=0.25), state={"u": 0}) == pytest.approx(
        exact, abs=1e-3
    )


def test_a_rare_invader_with_memory_is_fed_at_the_head_of_a_river():
    """u = exp((2 − k) x) has λ = k² − 1, and the inflow 2 + k."""
    model = ft.Model(
        {"u": "lap(u) - div(4*vector(1)*u) + div(u*grad(delayed(u, 1))) + 3*u"},
        boundary=[ft.Dirichlet("u", 0, on="right"), ft.Flux("u", "4*delayed(u, 1)", on="left")],
    )
    exact = newton(lambda z: 2 + np.sqrt(z + 1) - 4 * np.exp(-z), 0.1)
    assert leading(model, ft.domains.interval(15, size=0.25), state={"u": 0}) == pytest.approx(
        exact, abs=1e-4
    )


def test_a_conserved_total_in_a_long_river():
    """u − v piles up at the wall, where it obeys w' = −0.2 w(t − 1). The next mode is carried away."""
    exchange = "0.1*delayed(v - u, 1)"
    model = ft.Model(
        {"u": f"lap(u) - div(vector(2)*u) + {exchange}", "v": f"lap(v) - div(vector(2)*v) - {exchange}"}
    )
    river = ft.domains.interval(30, size=0.4)
    found = ft.stability(model, river, state={"u": 0, "v": 0})
    assert found.eigenvalues[:2] == pytest.approx([lambertw(-0.2), -1 - (math.pi / 30) ** 2], abs=1e-4)
    assert abs(found.disturbance["u"]) == pytest.approx(np.exp(2 * (river.points[:, 0] - 30)), abs=1e-2)


def test_a_threshold_in_a_solid_and_its_error():
    model = HUTCHINSON.with_boundary(ft.Dirichlet("u", 1))
    onset = ft.threshold(model, ft.domains.box(10, 10, 10, size=3.4), "tau", between=(1.8, 2.2))
    loss = 3 * (math.pi / 10) ** 2
    assert abs(onset.value - math.acos(-loss) / math.sqrt(1 - loss**2)) == pytest.approx(onset.error, rel=0.2)
    assert onset.error < 0.02


def test_a_diagram_has_the_hopf_point_of_each_mode():
    found = ft.diagram(HUTCHINSON, ft.domains.interval(6, size=1), "tau", between=(1.5, 2), orbits=False)
    loss = np.array([0, (math.pi / 6) ** 2])
    exact = np.arccos(-loss) / np.sqrt(1 - loss**2)
    assert [point.value for point in found.branches[0].bifurcations] == pytest.approx(exact, rel=1e-4)


def test_a_delay_around_a_kernel():
    """The wave k of a ring obeys λ = −0.001 k² − K̂(k) exp(−λ τ), and a top hat has K̂ = sin(k)/k."""
    model = ft.Model(
        {"u": "0.001*lap(u) + u*(1 - convolve(K, delayed(u, 1)))"}, kernels={"K": ft.Kernel("1/2", reach=1)}
    )
    ring = ft.domains.interval(math.pi / 2, size=0.05).periodic("left", "right")
    exact = -0.016 + lambertw(-math.sin(4) / 4 * math.exp(0.016))
    assert leading(model, ring) == pytest.approx(exact, abs=1e-3)


def test_a_field_at_an_earlier_time_is_told_to_be_delayed():
    with pytest.raises(ft.FemtaxisError, match=r"write delayed\(u, tau\)"):
        ft.Model({"u": "lap(u) + u*(1 - u(x, t - 1))"})


@pytest.mark.parametrize(("beta", "back"), [(3, "I"), ("3 + 1e-10*x", "I"), (3, "mean(I)")])
def test_a_total_that_is_passed_on_with_a_delay_leaves_no_zero_root(beta, back):
    equations = {"S": f"9*lap(S) - beta*S*I + delayed({back}, 2)", "I": "9*lap(I) + beta*S*I - I"}
    exact = newton(lambda z: z + 2 + 2 * (1 - np.exp(-2 * z)) / z, -0.3 + 2j)
    assert leading(ft.Model(equations, parameters={"beta": beta})) == pytest.approx(exact)


def test_a_delay_around_a_mean():
    model = ft.Model({"u": "lap(u) + u*(1 - delayed(mean(u^2), 1)/2)"})
    assert leading(model) == pytest.approx(lambertw(-2))


def test_a_branch_has_its_hopf_point_and_refuses_what_would_ignore_the_delay():
    coarse = ft.domains.interval(1, size=0.5)
    branch = ft.continuation(HUTCHINSON, coarse, "r", between=(1, 2), step=0.3)
    (point,) = branch.bifurcations
    assert (point.kind, point.value, point.frequency) == ("hopf", *[pytest.approx(math.pi / 2, rel=1e-5)] * 2)
    assert list(branch.stable) == list(branch.values < math.pi / 2)
    onset = ft.threshold(HUTCHINSON, None, "r", between=(1.5, 1.6))
    seasonal = HUTCHINSON.with_parameters(r="1 + sin(2*pi*t)")
    for call in (
        lambda: ft.continuation(HUTCHINSON, coarse, "r", between=(1, 2), start=point),
        lambda: point.supercritical,
        point.sensitivity,
        onset.sensitivity,
        lambda: ft.periodic_orbit(HUTCHINSON, coarse, guess={"u": 0.5}),
        lambda: ft.lyapunov(HUTCHINSON, coarse, 10),
        lambda: ft.discretize(HUTCHINSON, coarse),
        lambda: ft.stability(seasonal, coarse, period=1),
    ):
        with pytest.raises(ft.FemtaxisError, match="model with a delay"):
            call()
