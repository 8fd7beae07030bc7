import numpy as np
import pytest

import femtaxis as ft


def test_an_orbit_and_a_total_that_rest_on_means():
    """The means obey z' = (p + 2i) z − |z|² z, and a only moves from place to place."""
    equations = {
        "u": "lap(u) + (1 + p)*mean(u) - (1 + u^2 + v^2)*u - 2*mean(v)",
        "v": "lap(v) + (1 + p)*mean(v) - (1 + u^2 + v^2)*v + 2*mean(u)",
        "a": "lap(a) + mean(a*(2 + u)) - a*(2 + u)",
    }
    model, line = ft.Model(equations, parameters={"p": 0.2}), ft.domains.interval(1, size=1)
    orbit = ft.periodic_orbit(model, line, {"u": 0.45, "v": 0, "a": "1.5 + x"}, order=1)
    assert orbit.period == pytest.approx(np.pi, rel=1e-6)
    assert orbit.multipliers[:2] == pytest.approx([1, np.exp(-0.4 * np.pi)], abs=3e-4)
    assert orbit.at(1).integral("a") == pytest.approx(2, rel=1e-6)


def test_orbits_leave_the_zero_state_though_a_signal_cancels_in_them():
    equations = {
        "u": "lap(u) + div(u*grad(w)) + (p - u^2 - v^2)*u - v",
        "v": "lap(v) + (p - u^2 - v^2)*v + u",
        "w": "lap(w) + u - mean(u)",
    }
    model, line = ft.Model(equations, parameters={"p": 0}, elliptic=["w"]), ft.domains.interval(1, size=1)
    options = {"between": (-0.1, 0.09), "order": 1, "step": 1}
    (hopf,) = ft.continuation(model, line, "p", start={"u": 0, "v": 0, "w": 0}, **options).bifurcations
    with pytest.warns(ft.FemtaxisWarning, match="max_points"):
        orbits = ft.continuation(model, line, "p", start=hopf, max_points=2, **options)
    end = orbits[1].at(1)
    assert end["u"] ** 2 + end["v"] ** 2 == pytest.approx(orbits.values[1], rel=1e-4)
