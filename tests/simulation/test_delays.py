"""Runs with delays, against the method of steps."""

import math
import shutil
import signal
from bisect import bisect_left
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femtaxis as ft
from femtaxis.solvers.time.history import History

LINE = ft.domains.interval(math.pi, size=0.4)
HUTCHINSON = ft.Model(
    {"u": "lap(u) + u*(1 - delayed(u, tau))"}, parameters={"tau": 2}, bounds={"u": (0, None)}
)
WAVY = {"u": "1.2 + 0.5*sin(3*t)*cos(x)"}


def by_steps(rate, past, lags, times, cuts=()):
    """Return (times, components) of y' = rate(t, y, y(t − lag), ...), one shortest delay after another."""
    ends, pieces = np.unique([*np.arange(0, times[-1], min(lags)), *cuts, times[-1]]), []

    def at(t):
        return np.atleast_1d(past(t)) if t <= 0 else pieces[min(bisect_left(ends, t), len(pieces)) - 1](t)

    def whole(t, y):
        return rate(t, y, *(at(t - lag) for lag in lags))

    for span in pairwise(ends):
        pieces.append(
            solve_ivp(whole, span, at(span[0]), "DOP853", dense_output=True, rtol=1e-9, atol=1e-10).sol
        )
    return np.array([at(t) for t in times])


def at_wall(run, field="u"):
    return np.array([state[field][0] for state in run])


@pytest.mark.parametrize(
    ("text", "past", "cuts"),
    [
        ("0.5", lambda t: 0.5, []),
        ("1 + 0.5*sin(9*t)", lambda t: 1 + 0.5 * math.sin(9 * t), []),
        ("where(t < -0.7, 0, where(t < 0, 2, 0.5))", lambda t: 0 if t < -0.7 else 2 if t < 0 else 0.5, [1.3]),
        (
            "1 + 30*exp(-(100*t + 70)^2)",
            lambda t: 1 + 30 * math.exp(-((100 * t + 70) ** 2)),
            [1.27, 1.3, 3.3],
        ),
    ],
)
def test_the_past_may_vary_jump_and_flash(text, past, cuts):
    run = ft.simulate(HUTCHINSON, LINE, 6, initial={"u": text}, frames=13)
    exact = by_steps(lambda t, y, old: y * (1 - old), past, [2], run.times, cuts)
    assert at_wall(run) == pytest.approx(exact[:, 0], abs=1e-5)


def test_a_tighter_tolerance_gives_a_smaller_error_at_a_higher_order():
    run = ft.simulate(HUTCHINSON, LINE, 4, initial={"u": 0.5}, frames=7, rtol=1e-9, order=2)
    t = run.times
    exact = 0.5 * np.exp(np.where(t < 2, t / 2, t - np.exp(t / 2 - 1)))
    assert at_wall(run) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("tau", [0, 1e-7, 1e-3])
def test_a_short_delay_does_not_shorten_the_steps(tau):
    run = ft.simulate(HUTCHINSON.with_parameters(tau=tau), LINE, 10, initial={"u": 0.1}, frames=10)
    # To first order in tau, u' (1 − tau u) = u (1 − u).
    exact = solve_ivp(
        lambda t, u: u * (1 - u) / (1 - tau * u), (0, 10), [0.1], t_eval=run.times, rtol=1e-9, atol=1e-10
    )
    assert at_wall(run) == pytest.approx(exact.y[0], abs=2e-6)
    assert run.stats["steps"] < 300


def test_a_population_comes_back_from_twenty_digits_below_its_peak():
    run = ft.simulate(HUTCHINSON.with_parameters(tau=4), LINE, 50, initial={"u": 0.5}, frames=25)
    exact = by_steps(lambda t, y, old: 1 - np.exp(old), lambda t: math.log(0.5), [4], run.times)[:, 0]
    assert exact.min() < -20
    assert np.log(at_wall(run)) == pytest.approx(exact, abs=2e-3)


def test_expressions_seasons_nested_delays_and_elliptic_fields():
    equations = {
        "u": "lap(u) + delayed(where(t < 0.2, 1, 2)*u*v, 0.45) - u*delayed(delayed(v, 0.3), 0.4) - u^3",
        "v": "lap(v) - v + u^2",
    }
    run = ft.simulate(ft.Model(equations, elliptic=["v"]), LINE, 3, initial={"u": "1 + t/2"}, frames=9)

    def rate(t, u, near, far):
        return (1 if t < 0.65 else 2) * near**3 - u * far**2 - u**3

    exact = by_steps(rate, lambda t: 1 + t / 2, [0.45, 0.7], run.times, [0.65, 0.7, 1.1])[:, 0]
    assert at_wall(run) == pytest.approx(exact, abs=1e-5)


def test_a_remembered_ripple_follows_its_mode_and_a_crowd_keeps_its_mass():
    model = ft.models.memory(r=0, D2=-0.8)
    run = ft.simulate(model, LINE, 3, initial={"u": "1 + 1e-5*cos(x)*(1 + t)"}, order=3, frames=6)
    exact = by_steps(lambda t, y, old: 0.8 * old - y, lambda t: 1 + t, [1], run.times)[:, 0]
    assert (at_wall(run) - 1) / 1e-5 == pytest.approx(exact, abs=1e-4)
    run = ft.simulate(
        model, ft.domains.disk(1, size=0.3), 1.5, initial={"u": "where(x < 0.4, 1, 0)"}, frames=5
    )
    assert min(state["u"].min() for state in run) == 0
    assert np.ptp([state.integral("u") for state in run]) < 1e-12


def test_what_is_under_way_is_not_counted_as_conserved():
    model = ft.Model({"S": "lap(S) - 3*S*I + delayed(I, 2)", "I": "lap(I) + 3*S*I - I"})
    run = ft.simulate(model, LINE, 5, initial={"S": 0.9, "I": 0.1}, frames=5)

    def rate(t, y, old):
        return [old[1] - 3 * y[0] * y[1], (3 * y[0] - 1) * y[1]]

    assert at_wall(run, "S") == pytest.approx(
        by_steps(rate, lambda t: [0.9, 0.1], [2], run.times)[:, 0], abs=1e-5
    )


def test_the_history_forgets_what_no_delay_reaches():
    history = History([1], 1.0, [])
    history.restart(0.0, np.zeros((3, 2)))
    for k in range(1, 500):
        history.append(k / 10, np.full((3, 2), (k / 10) ** 3), min(k, 3))
    assert len(history.pieces) <= 13
    assert history.delayed(1, 49.93, 1.0)[0] == pytest.approx(48.93**3, rel=1e-13)


@pytest.fixture(scope="module")
def unbroken():
    return np.array([state["u"] for state in ft.simulate(HUTCHINSON, LINE, 6, initial=WAVY, frames=6)])


def test_a_run_is_resumed_and_extended_with_its_past(unbroken, tmp_path):
    path = tmp_path / "run.pvd"
    ft.simulate(
        HUTCHINSON, LINE, 6, initial=WAVY, frames=6, output=path, callback=lambda state: state.time > 0
    )
    ft.simulate(HUTCHINSON, LINE, 2, frames=2, output=path, resume=True)
    with pytest.raises(ft.FemtaxisError, match="other initial values"):  # they differ only in the past
        ft.simulate(HUTCHINSON, LINE, 4, initial={"u": 1.2}, frames=4, output=path, resume=True)
    ft.simulate(HUTCHINSON, LINE, 4, frames=4, output=path, resume=True)
    (tmp_path / "run_frames" / "history.npz").unlink()
    with pytest.raises(ft.FemtaxisError, match="history"):
        ft.simulate(HUTCHINSON, LINE, 6, frames=6, output=path, resume=True)
    run = ft.simulate(HUTCHINSON, LINE, 6, initial=WAVY, frames=6, output=path, resume=True)
    assert np.array([state["u"] for state in run]) == pytest.approx(unbroken, abs=1e-5)


def test_the_pinned_run_is_extended(unbroken, tmp_path):
    stored = Path(__file__).parents[1] / "results" / "stored"
    shutil.copytree(stored / "delay_2_frames", tmp_path / "delay_2_frames")
    path = shutil.copy(stored / "delay_2.pvd", tmp_path)
    run = ft.simulate(ft.load(path).model, LINE, 6, frames=6, output=path, resume=True)
    assert np.array([state["u"] for state in run]) == pytest.approx(unbroken, abs=1e-5)


@pytest.mark.parametrize("lag", ["t", "1 + x", "u", "mean(u)"])
def test_a_delay_that_varies_is_refused(lag):
    with pytest.raises(ft.FemtaxisError, match="same everywhere and always"):
        ft.Model({"u": f"-delayed(u, {lag})"})


def test_a_negative_delay_and_a_negative_past_are_refused():
    with pytest.raises(ft.FemtaxisError, match="from 0 up"):
        ft.simulate(HUTCHINSON.with_parameters(tau=-1), LINE, 1)
    with pytest.raises(ft.FemtaxisError, match=r"reaches back to t = -.*outside its bounds"):
        ft.simulate(HUTCHINSON, LINE, 1, initial={"u": "1 + t"})


def test_ctrl_c_leaves_a_past_to_resume_from(unbroken, tmp_path, monkeypatch):
    path, append = tmp_path / "run.xdmf", History.append

    def interrupting(history, t, values, order):
        append(history, t, values, order)
        if 2.3 < t < 3:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(History, "append", interrupting)
        with pytest.raises(KeyboardInterrupt):
            ft.simulate(HUTCHINSON, LINE, 6, initial=WAVY, frames=6, output=path)
    run = ft.simulate(HUTCHINSON, LINE, 6, frames=6, output=path, resume=True)
    assert np.array([state["u"] for state in run]) == pytest.approx(unbroken, abs=1e-5)
