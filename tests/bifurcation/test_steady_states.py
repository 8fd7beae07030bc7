from itertools import product

import numpy as np
import pytest

import femtaxis as ft

LINE = ft.domains.interval(1, size=0.1)
BRATU = ft.Model({"u": "lap(u) + k*exp(u)"}, parameters={"k": 3}, boundary=[ft.Dirichlet("u", 0)])
ALLEE = ft.Model({"u": "d*lap(u) + u*(1 - u)*(u - 0.45)"}, parameters={"d": 1}, bounds={"u": (0, None)})


def test_the_two_states_of_bratu_and_a_branch_through_the_upper_one():
    lower, upper = ft.steady_states(BRATU, LINE, count=5)
    assert [lower["u"].max(), upper["u"].max()] == pytest.approx([0.640147, 1.975267], abs=1e-4)
    assert [ft.stability(BRATU, LINE, state=state).stable for state in (lower, upper)] == [True, False]
    branch = ft.continuation(BRATU, LINE, "k", between=(2, 4), start=upper, step=0.2)
    assert branch.values[0] == 3 and branch.reasons == ("range", "range")
    assert [point.value for point in branch.bifurcations] == pytest.approx([3.513831], abs=1e-3)
    with pytest.warns(ft.FemtaxisWarning, match="No steady state"):
        assert ft.steady_states(BRATU.with_parameters(k=4), LINE) == []


def test_each_island_takes_each_state():
    islands = ft.Domain(np.array([[0], [0.5], [1], [2], [2.5], [3.0]]), [[0, 1], [1, 2], [3, 4], [4, 5]])
    found = [tuple(state["u"][[0, -1]].round(9)) for state in ft.steady_states(ALLEE, islands, count=9)]
    assert sorted(found) == list(product([0, 0.45, 1], repeat=2))


def test_states_that_only_the_mesh_holds_are_not_passed_off():
    with pytest.warns(ft.FemtaxisWarning) as caught:
        states = ft.steady_states(ALLEE.with_parameters(d=1e-4), LINE, count=4)
    assert [np.ptp(state["u"]) < 1e-9 for state in states] == [True, True, True, False]
    assert any("too coarse for state 3 " in str(each.message) for each in caught)


def test_patterns_keep_the_total_of_the_guess_whatever_the_units():
    equations = {"u": "0.01*lap(u) + 1e6*f", "v": "lap(v) - f"}
    model = ft.Model(equations, parameters={"f": "v*(0.067 + u^2/(1e12 + u^2)) - u/1e6"})
    line = ft.domains.interval(1, size=0.05)
    states = ft.steady_states(model, line, guess={"u": 3e5, "v": 2}, count=5)
    assert [state.integral("u/1e6 + v") for state in states] == pytest.approx([2.3] * 5)
    peak = max(states, key=lambda state: state["u"][0])
    assert any(np.allclose(state["u"][::-1], peak["u"]) and np.ptp(state["u"]) > 1e5 for state in states)


def test_a_line_of_equilibria_is_listed_once():
    model = ft.Model({"u": "lap(u) + u*(1 - u - v)", "v": "lap(v) + v*(1 - u - v)"})
    with pytest.warns(ft.FemtaxisWarning, match="continuous family"):
        states = ft.steady_states(model, ft.domains.interval(1, size=1), guess={"u": 0.3, "v": 0.7})
    assert [state.integral("u + v") for state in states] == pytest.approx([1, 0])
