"""Simulations against growth rates, steady patterns and periods that come from other methods."""

import numpy as np
import pytest
from manufactured import unit_box

import femtaxis as ft

U, V, W = 10 / 13, 120 / 91, 4 / 7


def stage_structured_eigenpair(alpha, mu):
    """The leading eigenpair of the linearisation at a mode, written out from the equations."""
    kinetics = np.array([[-1.2, 0.7, 0], [3 * W, -1, 3 * U], [-W, -0.5 * W, -W]])
    motion = np.array([[1, 0, 0], [0, 1, 0], [alpha * (1 - W / 10) * W, 0, 1]])
    values, vectors = np.linalg.eig(kinetics - mu * motion)
    leading = np.lexsort((values.imag, values.real.round(12)))[-1]
    return values[leading], vectors[:, leading]


def measured_exponent(times, amplitudes):
    """Fit a_{n+2} = p a_{n+1} + q a_n (Prony), and return the exponent λ of a ∝ exp(λ t)."""
    (p, q), *_ = np.linalg.lstsq(np.column_stack([amplitudes[1:-1], amplitudes[:-2]]), amplitudes[2:])
    root = max(np.roots([1, -p, -q]).astype(complex), key=abs)
    exponent = np.log(root) / (times[1] - times[0])
    return complex(exponent.real, abs(exponent.imag))


@pytest.mark.parametrize("amplitude", [1e-3, 1e-5])
@pytest.mark.parametrize("alpha", [30, 43.897263, 60])
@pytest.mark.parametrize(("dim", "cells", "order"), [(1, 100, 1), (2, 5, 4)])
def test_ripples_grow_and_turn_as_linear_theory_says(dim, cells, order, alpha, amplitude):
    exponent, vector = stage_structured_eigenpair(alpha, 0.36)
    initial = {
        f: f"{c} + {amplitude * a.real}*cos(0.6*x)" for f, c, a in zip("uvw", (U, V, W), vector, strict=True)
    }
    domain = unit_box(dim, cells).scaled(np.pi / 0.6)
    run = ft.simulate(
        ft.models.stage_structured(alpha=alpha), domain, 6, initial=initial, order=order, frames=20
    )
    found = measured_exponent(run.times, np.array([s.integral(f"(w - {W})*cos(0.6*x)") for s in run]))
    assert found == pytest.approx(exponent, abs=5e-4)
    if alpha == 43.897263:
        assert found == pytest.approx(2.073816j, abs=5e-4)


def test_the_fear_model_grows_at_its_published_rate():
    model = ft.models.fear(alpha=8)
    initial = {"u": "0.15176085 + 1e-6*cos(pi*x/4)", "v": 0.15043233}
    run = ft.simulate(model, ft.domains.interval(4, size=0.02), 200, initial=initial, times=[100, 200])
    first, last = (np.ptp(state["u"]) for state in run)
    assert np.log(last / first) / 100 == pytest.approx(0.00882, abs=1e-5)


def test_the_acceleration_model_is_neutral_at_its_threshold():
    initial = {"u": "16/9 + 1e-5*cos(0.3*pi*x)", "v": "7/15"}
    model, times = ft.models.acceleration(gamma=0.551212), np.linspace(60, 100, 21)
    run = ft.simulate(model, ft.domains.interval(10, size=0.025), 100, initial=initial, times=times)
    found = measured_exponent(times, np.array([s.integral("(u - 16/9)*cos(0.3*pi*x)") for s in run]))
    assert found == pytest.approx(0.425725j, abs=1e-4)


@pytest.mark.parametrize(("order", "cells"), [(1, 400), (4, 24)])
@pytest.mark.parametrize(
    ("xi", "extremes"),
    [
        (320, (0.176060, 0.218961, 0.398928, 0.401154)),
        (200, (0.073328, 0.277253, 0.397171, 0.407891)),
        (0, (0.010843, 0.429906, 0.391099, 0.415159)),
    ],
)
def test_steady_patterns_of_predator_taxis(xi, extremes, order, cells):
    half_wave = ft.domains.interval(20 * np.pi / 3, size=20 * np.pi / 3 / cells)
    initial = {"u": 0.4, "v": "0.2 + 0.02*cos(0.15*x)"}
    state = ft.simulate(ft.models.predator_taxis(xi=xi), half_wave, 1e5, initial=initial, order=order)[-1]
    found = [extreme(state[field]) for field in "vu" for extreme in (np.min, np.max)]
    np.testing.assert_allclose(found, extremes, atol=2e-5)


@pytest.mark.parametrize(("alpha", "period"), [(46, 2.992471), (50, 2.930813), (60, 2.81173)])
@pytest.mark.parametrize(("order", "cells"), [(1, 150), (3, 16)])
def test_periods_of_stage_structured(alpha, period, order, cells):
    domain, times = unit_box(1, cells).scaled(5 * np.pi / 3), np.linspace(280, 300, 401)
    initial = {"u": "10/13 + 0.02*cos(0.6*x)"}
    run = ft.simulate(
        ft.models.stage_structured(alpha=alpha), domain, 300, initial=initial, order=order, times=times
    )
    tilt = np.array([state["u"][0] - state["u"][-1] for state in run])
    up = np.flatnonzero((tilt[:-1] < 0) & (tilt[1:] >= 0))
    crossings = times[up] - tilt[up] * 0.05 / (tilt[up + 1] - tilt[up])
    assert np.diff(crossings).mean() == pytest.approx(period, rel=2e-4)


@pytest.mark.parametrize(
    ("model", "t_end"),
    [(ft.models.stage_structured(), 20), (ft.models.predator_taxis(), 300), (ft.models.keller_segel(), 10)],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_default_time_error_is_a_thousandth_of_the_pattern(model, t_end):
    length = 20 * np.pi if model.name != "keller_segel" else 6
    domain, field = unit_box(2, 32).scaled(length / 2), model.fields[-1]
    k = 2 * np.pi / length
    ripple = f"0.02*cos({k}*x)*cos({2 * k}*y)"
    initial = {field: f"{model.equilibrium()[field]}*(1 + {ripple}) + 0.01*cos({2 * k}*x)"}
    default, tight = (
        ft.simulate(model, domain, t_end, initial=initial, rtol=r)[-1].values for r in (None, 1e-8)
    )
    assert np.linalg.norm(default - tight) < 1e-3 * np.linalg.norm(tight - tight.mean(axis=0))


PRESETS = [
    ("stage_structured", {"alpha": 149.128}, 20, 20),
    ("predator_taxis", {}, 60, 500),
    ("sis", {}, 5, 20),
    *(("fear", {"response": r}, 5, 300) for r in ("linear", "holling2", "ratio", "beddington")),
    ("acceleration", {"gamma": 200}, 4, 5),
    ("acceleration", {"response": "holling2", "gamma": 300}, 4, 5),
    ("acceleration", {"response": "holling3"}, 4, 20),
    ("prey_taxis", {}, 10, 50),
    ("indirect_prey_taxis", {}, 5, 30),
    ("keller_segel", {}, 5, 20),
    ("keller_segel", {"M": 2, "chi": 30}, 5, 20),
    ("keller_segel", {"elliptic": True}, 5, 20),
    ("skt", {}, 1, 50),
]


@pytest.mark.filterwarnings("ignore:.*too coarse:femtaxis.FemtaxisWarning")
@pytest.mark.parametrize(("dim", "cells"), [(1, 100), (2, 16), (3, 5)])
@pytest.mark.parametrize(("name", "options", "length", "t_end"), PRESETS)
def test_every_preset_runs_untuned(name, options, length, t_end, dim, cells):
    model = getattr(ft.models, name)(**options)
    run = ft.simulate(model, unit_box(dim, cells, 0.15).scaled(length), t_end)
    assert all(state[field].min() >= 0 for state in run for field in model.bounds)
    assert run.stats["rejected_steps"] < 0.2 * run.stats["steps"]
    assert run.stats["steps"] < 5000
