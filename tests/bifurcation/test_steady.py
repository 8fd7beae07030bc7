import numpy as np
import pytest
from scipy.optimize import brentq

import femtaxis as ft
from femtaxis.stability import steady

LINE = ft.domains.interval(1, size=0.05)


def bratu(strength):
    return ft.Model({"u": "lap(u) + a*exp(u)"}, parameters={"a": strength}, boundary=[ft.Dirichlet("u", 0)])


@pytest.mark.parametrize(("guess", "bracket"), [(None, (0.1, 4.7)), ({"u": "2*sin(pi*x)"}, (4.8, 20))])
def test_the_guess_picks_the_lower_or_upper_bratu_solution(guess, bracket):
    theta = brentq(lambda theta: theta - np.sqrt(6) * np.cosh(theta / 4), *bracket)
    state = ft.steady_state(bratu(3), LINE, guess=guess)
    assert state["u"].max() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-4)


def test_each_piece_keeps_its_own_mass():
    x = np.linspace(0, 1, 11)
    cells = np.column_stack([np.arange(10), np.arange(1, 11)])
    pieces = ft.Domain(np.append(x, x + 2)[:, None], np.vstack([cells, cells + 11]))
    state = ft.steady_state(ft.Model({"u": "lap(u)"}), pieces, guess={"u": "x"})
    assert state["u"] == pytest.approx(np.repeat([0.5, 2.5], 11), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_pseudo_time_rescues_newton_in_any_units(unit):
    # Newton's method overshoots on tanh from far away, and v is in other units than u.
    model = ft.Model({"u": "lap(u) - K*tanh(u/K - 1)", "v": "lap(v) + u/K - v"}, parameters={"K": unit})
    state = ft.steady_state(model, LINE, guess={"u": 30 * unit, "v": 0})
    assert state["u"] / unit == pytest.approx(1, rel=1e-9)
    assert state["v"] == pytest.approx(1, rel=1e-9)


def test_a_root_outside_the_bounds_is_passed_over():
    model = ft.Model({"u": "lap(u) + (u + 0.1)*(2 - u)"}, bounds={"u": (0, None)})
    assert ft.steady_state(model, LINE, guess={"u": 0.1})["u"] == pytest.approx(2)


def test_krylov_solves_agree_with_factors_and_hold_the_total(monkeypatch):
    model = ft.models.sis(beta="2 + cos(pi*x)*y", d=0.1)
    domain, guess = ft.domains.rectangle(1, 1, size=0.1), {"u": 1, "v": 2}
    direct = ft.steady_state(model, domain, guess=guess)
    monkeypatch.setitem(steady._DIRECT_SIZES, 2, (0, 0))
    iterated = ft.steady_state(model, domain, guess=guess)
    assert iterated["u"] == pytest.approx(direct["u"], rel=1e-8)
    assert iterated.integral("u + v") == pytest.approx(3, rel=1e-10)
    assert np.ptp(direct["u"]) > 0.1


@pytest.mark.parametrize(
    ("model", "guess", "message"),
    [
        (bratu(4), None, "No steady state"),
        (ft.Model({"u": "lap(u) + 1"}), None, "u grew without limit"),
        (ft.Model({"u": "lap(u) - 1 - u"}, bounds={"u": (0, None)}), {"u": 1}, "outside the bounds"),
        (ft.Model({"u": "lap(u) + sin(t) - u"}), {"u": 1}, "depends on the time"),
        (ft.Model({"u": "lap(u) - log(u)"}), {"u": -1}, "NaN or infinite"),
        (ft.Model({"u": "lap(u) + u*(u - 0.3)*(1 - u)"}), None, "2 positive equilibria"),
        (ft.models.sis(beta="0.5 + 0.1*x"), None, "conserves a total"),
    ],
)
def test_failure_names_its_cause(model, guess, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.steady_state(model, LINE, guess=guess)
