"""Theory against simulation."""

import re

import numpy as np
import pytest
from pytest import approx

import femtaxis as ft
from femtaxis.results.state import function_space


@pytest.mark.parametrize(
    ("model", "parameter", "between", "width"),
    [
        (ft.models.stage_structured(), "alpha", (0, 100), 5),
        (ft.models.predator_taxis(), "xi", (400, 0), 20),
        (ft.models.fear(), "alpha", (12, 0), 3.6),
        (ft.models.acceleration(), "gamma", (0.5, 2), 4),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_ripple_decays_and_grows_at_the_predicted_rate(irregular, model, parameter, between, width):
    domain = irregular(width, 0.6 * width, width / 5)
    onset = ft.threshold(model, domain, parameter, between=between)
    for factor in (0.95, 1.05):
        tuned = model.with_parameters(**{parameter: factor * onset.value})
        predicted = ft.stability(tuned, domain)
        assert predicted.stable == (onset.stable_below == (factor < 1))
        # Whole periods apart, and late enough for the faster decaying parts of the ripple to be gone.
        span = 0.5 / abs(predicted.growth_rate)
        if predicted.frequency:
            span = np.ceil(span * predicted.frequency / (2 * np.pi)) * 2 * np.pi / predicted.frequency
        rest = predicted.state.values
        if predicted.mode is None:
            ripple = predicted.disturbance.values
        else:
            ripple = ft.spectrum(domain, predicted.mode + 1)[predicted.mode].values * rest
        start = ft.State(tuned, function_space(predicted.state), rest + 1e-4 * ripple / np.abs(ripple).max())
        run = ft.simulate(
            tuned, domain, 3 * span, initial=start, times=[2 * span, 3 * span], order=2, rtol=1e-8
        )
        before, after = (np.linalg.norm(state.values - rest) for state in run)
        assert np.log(after / before) / span == approx(predicted.growth_rate, rel=0.02)


@pytest.mark.parametrize(
    "model", [ft.models.stage_structured(), ft.models.stage_structured(a="2 + 0.1*cos(x)")]
)
def test_simulate_warns_of_a_coarse_mesh_and_suggests_one_that_will_do(model):
    with pytest.warns(ft.FemtaxisWarning, match="too coarse") as caught:
        ft.simulate(model, ft.domains.interval(60, size=4), 0.1, frames=1)
    size = float(re.search(r"size=([\d.]+)", str(caught[0].message))[1])
    assert 0.3 < size < 1
    ft.simulate(model, ft.domains.interval(60, size=size), 0.1, frames=1)


def test_a_coarse_mesh_will_do_where_no_pattern_grows():
    ft.simulate(ft.models.stage_structured(alpha=10), ft.domains.interval(60, size=4), 0.1, frames=1)
