import numpy as np
import pytest

import femtaxis as ft

LINE = ft.domains.interval(1, size=0.34)


@pytest.fixture(scope="module")
def bubble():
    """u + iv = exp(2it), and a + ib = W exp(it) with W_t = W_xx/π² + (1.25 − p²) W − W³."""
    equations = {
        "u": "lap(u) + (1 - u^2 - v^2)*u - 2*v",
        "v": "lap(v) + (1 - u^2 - v^2)*v + 2*u",
        "a": "lap(a)/pi^2 + g*a - b + u*a + v*b",
        "b": "lap(b)/pi^2 + g*b + a + v*a - u*b",
    }
    walls = [ft.Dirichlet("a", 0), ft.Dirichlet("b", 0)]
    model = ft.Model(equations, parameters={"p": -0.8, "g": "0.25 - p^2 - a^2 - b^2"}, boundary=walls)
    run = ft.simulate(model, LINE, 10, initial={"u": 1, "v": 0, "a": 0, "b": 0}, order=3, frames=1)
    return ft.diagram(model, LINE, "p", between=(-0.8, 0.8), start=run, order=3, step=1)


def test_a_doubling_that_varies_in_space_opens_and_closes_as_one_branch(bubble):
    single, double = bubble.branches
    assert [(point.kind, point.value) for point in single.bifurcations] == [
        ("period-doubling", pytest.approx(value, abs=1e-4)) for value in (-0.5, 0.5)
    ]
    assert double.reasons == ("period-halving",) and double.stable.all()
    assert double.values[-1] == pytest.approx(0.5, abs=0.01)
    (orbit,) = double.at(0.1)
    envelope = ft.Model({"w": "lap(w)/pi^2 + 1.24*w - w^3"}, boundary=[ft.Dirichlet("w", 0)])
    expected = ft.steady_state(envelope, LINE, guess={"w": "sin(pi*x)"}, order=3)["w"]
    assert orbit.period == pytest.approx(2 * np.pi, rel=1e-6)
    assert np.hypot(orbit.at(1)["a"], orbit.at(1)["b"]) == pytest.approx(expected, abs=1e-5)


def test_a_stored_doubling_is_switched_at_and_resumed(bubble, tmp_path):
    bubble.write(tmp_path / "diagram.npz")
    single, double = ft.load(tmp_path / "diagram.npz").branches
    assert double.reasons == ("period-halving",)
    with pytest.warns(ft.FemtaxisWarning, match="max_points"):
        short = ft.continuation(
            single.model, single.domain, "p", between=(0.6, 0.48), start=single.bifurcations[1], max_points=1
        )
    longer = short.resume(max_points=20)
    assert (longer.values[-1], longer[-1].period) == pytest.approx((0.48, 2 * np.pi))


def test_the_doubled_cycle_of_hastings_and_powell():
    equations = {
        "a": "lap(a) + a*(1 - a) - f*b",
        "b": "lap(b) + f*b - g*c - 0.4*b",
        "c": "lap(c) + g*c - 0.01*c",
    }
    model = ft.Model(equations, parameters={"h": 2.285, "f": "5*a/(1 + h*a)", "g": "0.1*b/(1 + 2*b)"})
    line = ft.domains.interval(1, size=1)
    run = ft.simulate(model, line, 300, initial={"a": 0.8, "b": 0.2, "c": 9}, frames=1)
    (point,) = ft.continuation(model, line, "h", between=(2.285, 2.295), start=run, step=1).bifurcations
    assert point.value == pytest.approx(2.290883, abs=5e-6)
    double = ft.continuation(model, line, "h", between=(2.29, 2.32), start=point, step=1)
    assert double[-1].period == pytest.approx(125.9106, abs=1e-4)
    assert double.stable.all()
