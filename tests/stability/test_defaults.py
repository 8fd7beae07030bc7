"""The default steady state of an uneven habitat is where a run ends, and what "scale" does to a habitat."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import femtaxis as ft

LINE = ft.domains.interval(np.pi, size=0.1)
HABITATS = {
    "poor on average": {"u": "lap(u) + u*(0.1 + cos(x) - u)"},
    "hostile on average": {"u": "0.1*lap(u) + u*(cos(x) - 0.3 - u)"},
    "in small units": {"u": "0.1*lap(u) + u*(cos(x) - 0.3 - 1e6*u)"},
    "hostile": {"u": "lap(u) + u*(cos(x) - 0.6 - u)"},
    "a predator with a refuge of plenty": {
        "u": "0.1*lap(u) + u*(1 + 0.9*cos(x) - u - v)",
        "v": "0.05*lap(v) + v*(u - 1.2)",
    },
    "the slower disperser wins": {
        "u": "0.05*lap(u) + u*(0.5 + cos(x) - u - 0.99*v)",
        "v": "lap(v) + v*(0.5 + cos(x) - 0.99*u - v)",
    },
    "an epidemic in a hot spot": {
        "S": "lap(S) - (1.02 + cos(x))*S*I + I",
        "I": "0.02*lap(I) + (1.02 + cos(x))*S*I - I",
    },
}


def populations(equations, **options):
    return ft.Model(equations, bounds=dict.fromkeys(equations, (0, None)), **options)


@pytest.mark.parametrize("name", HABITATS)
def test_the_default_state_is_where_a_run_ends(name):
    model = populations(HABITATS[name])
    end = ft.simulate(model, LINE, 3000, initial=dict.fromkeys(model.fields, 0.5), order=2, frames=1)[-1]
    result = ft.stability(model, LINE)
    assert result.stable
    for state in (result.state, ft.steady_state(model, LINE)):
        assert state.values == approx(end.values, abs=1e-4 * end.values.max() + 1e-20)


def test_thresholds_and_branches_start_from_the_same_state():
    model = populations({"u": "lap(u) + u*(r + cos(x) - u)"}, parameters={"r": 0})
    critical = -0.378489  # a quarter of Mathieu's a₀ at q = 2
    found = ft.threshold(model, LINE, "r", between=(0.1, -1))
    assert (found.value, found.stable_below) == (approx(critical, abs=1e-4), False)
    branch = ft.continuation(model, LINE, "r", between=(0.1, 0))
    assert branch.stable.all() and branch.measure("u", kind="min").min() > 0


def test_the_default_state_with_lethal_walls_in_the_plane():
    model = populations({"u": "0.02*lap(u) + u*(3*x*y - 0.8 - u)"}, boundary=[ft.Dirichlet("u", 0)])
    field = ft.domains.rectangle(1.2, 1.2, size=0.1)
    end = ft.simulate(model, field, 300, initial={"u": 1}, order=2, frames=1)[-1]
    assert end["u"].max() > 0.1
    assert ft.steady_state(model, field)["u"] == approx(end["u"], abs=1e-4)


def test_a_state_about_which_a_run_oscillates_is_found_and_is_unstable():
    model = populations(
        {"u": "lap(u) + u*(0.5 + cos(x) - u/8) - u*v/(1 + u)", "v": "lap(v) + u*v/(1 + u) - 0.3*v"}
    )
    result = ft.stability(model, LINE)
    assert not result.stable and result.frequency > 0 and result.state.values.min() > 0


def test_a_population_without_limits_keeps_its_empty_state():
    result = ft.stability(ft.Model({"u": "lap(u) + cos(x)*u"}), LINE)
    assert result.growth_rate == approx(0.378489, abs=1e-5)


def test_a_faint_steady_state_is_not_taken_for_zero():
    state = ft.steady_state(populations({"u": "lap(u) + 1e-20*(1 + cos(x)) - u"}), LINE, guess={"u": 1})
    assert 1e20 * state.at([[0]])["u"] == approx(1.5, rel=1e-5)


def test_scale_stretches_an_array_but_not_a_formula():
    line, options = ft.domains.interval(2, size=0.05), {"between": (0.6, 3), "state": {"u": 0}}
    model = ft.Model({"u": "lap(u) + r*u"}, parameters={"r": "where(x < 1, 0.5, -1)"})
    # The patch keeps its length 1, and the hostile rest has the length 2s − 1.
    critical = brentq(lambda s: np.sqrt(0.5) * np.tan(np.sqrt(0.5)) - np.tanh(2 * s - 1), 0.6, 3)
    assert ft.threshold(model, line, "scale", **options).value == approx(critical, rel=0.02)
    stretched = model.with_parameters(r=np.cos(np.pi * line.points[:, 0] / 2) - 0.378489)
    assert ft.threshold(stretched, line, "scale", **options).value == approx(np.pi / 2, rel=2e-3)
