"""What only a large or a long branch meets: recycled subspaces, the cheap search, progress and Ctrl-C."""

import signal

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.bifurcation import eigenvalues, steady_curve, tracing
from femtaxis.support.limits import check_memory

MODEL = ft.Model({"u": "lap(u) + p*u - u**3"}, parameters={"p": 0}, boundary=[ft.Dirichlet("u", 0)])
LINE = ft.domains.interval(np.pi, size=0.5)


def test_a_far_hopf_pair_is_found_beyond_the_deflated_modes():
    """The modes of w are followed, and one of them grows. The pair 20 (p - 0.6) ± 90i comes from afar."""
    equations = {
        "u": "lap(u) + 20*(p - 0.6)*u - 90*v",
        "v": "lap(v) + 20*(p - 0.6)*v + 90*u",
        "w": "1e-2*lap(w) + 0.05*(p - 0.3)*w",
    }
    model, plot = ft.Model(equations, parameters={"p": 0}), ft.domains.rectangle(1, 0.8, size=0.05)
    start = dict.fromkeys(equations, 0)
    branch = ft.continuation(model, plot, "p", between=(0, 0.7), start=start, order=1, step=0.1)
    assert branch[0].values.size > eigenvalues._LEAST_DEFLATED
    found = [(point.value, point.frequency) for point in branch.bifurcations]
    assert np.array(found) == pytest.approx(np.array([(0.3, 0), (0.6, 90)]), abs=1e-5)
    assert list(branch.unstable_count) == list((branch.values > 0.3) + 2 * (branch.values > 0.6))


def test_recycling_gives_the_branch_that_new_factors_do_on_an_uneven_habitat(monkeypatch):
    """It has a conserved total and an elliptic field."""
    equations = {"u": "lap(u) - div(c*u*grad(v))", "v": "lap(v) + (1 + 0.1*x*y)*u - v"}
    model = ft.Model(equations, parameters={"c": 1}, elliptic=["v"])
    plot = ft.domains.rectangle(3, 2, size=0.3)

    def follow(least):
        monkeypatch.setattr(steady_curve, "_LEAST_PROJECTED", least)
        monkeypatch.setattr(eigenvalues, "_LEAST_DEFLATED", least)
        return ft.continuation(model, plot, "c", between=(0.1, 0.6), start={"u": 1}, step=0.1)

    plain, solve, calls = follow(10**9), steady_curve.SteadyCurve._newton, []
    monkeypatch.setattr(steady_curve.SteadyCurve, "_newton", lambda *given: calls.append(1) or solve(*given))
    recycled = follow(0)
    assert len(calls) < len(recycled) / 3
    assert recycled.values == pytest.approx(plain.values, rel=1e-5)
    assert list(recycled.unstable_count) == list(plain.unstable_count)
    assert recycled[-1].values == pytest.approx(plain[-1].values, rel=1e-7)
    assert recycled[-1].integral("u") == pytest.approx(6, rel=1e-12)


def test_a_branch_that_runs_out_of_memory_says_so_and_keeps_its_points(monkeypatch):
    solve = steady_curve.SteadyCurve._newton

    def crowded(curve, guess, normal):
        if guess[0] > 0.5:
            check_memory(1e30, "Factorising", "Use a coarser mesh.")
        return solve(curve, guess, normal)

    monkeypatch.setattr(steady_curve.SteadyCurve, "_newton", crowded)
    with pytest.warns(ft.FemtaxisWarning, match="Factorising needs about"):
        branch = ft.continuation(MODEL, LINE, "p", between=(0, 3), step=0.05)
    assert 0.3 < branch.values[-1] <= 0.5 and branch.stable.all()


@pytest.fixture
def press_ctrl_c(monkeypatch):
    def press_at(step):
        advance, steps = tracing._advance, iter(range(1, 1000))

        def pressing(*arguments):
            if next(steps) == step:
                signal.raise_signal(signal.SIGINT)
            return advance(*arguments)

        monkeypatch.setattr(tracing, "_advance", pressing)

    return press_at


def test_ctrl_c_keeps_every_point_and_bifurcation(press_ctrl_c, tmp_path, capsys):
    press_ctrl_c(7)
    with pytest.raises(KeyboardInterrupt) as stopped:
        ft.continuation(MODEL, LINE, "p", between=(0, 3), step=0.1, output=tmp_path / "b.npz", progress=True)
    assert "points" in capsys.readouterr().err
    for branch in (stopped.value.branch, ft.load(tmp_path / "b.npz")):
        assert (len(branch), branch.reasons) == (8, ("unfinished",))
        assert [point.value for point in branch.bifurcations] == pytest.approx([1], rel=1e-3)
        assert list(branch.stable) == list(branch.values < 1)
        assert branch.resume().values[-1] == 3


def test_ctrl_c_keeps_a_diagram(press_ctrl_c):
    press_ctrl_c(8)
    with pytest.raises(KeyboardInterrupt) as stopped:
        ft.diagram(MODEL, LINE, "p", between=(0, 3), step=0.5)
    first, second = stopped.value.diagram.branches
    assert (first.reasons, second.reasons) == (("range",), ("unfinished", "unfinished"))
    assert stopped.value.diagram.origins[1] is first.bifurcations[0]
    assert len(second) > 2
