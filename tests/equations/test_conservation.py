"""A total is found however the two sides of an exchange are spelt, and only if they are equal."""

import pytest

import femtaxis as ft
from femtaxis.discretize.system import Discretization

LINE = ft.domains.interval(3, size=0.3)
ALIKE = [
    ("S*I/(S + I)", "I*(1 - I/(S + I))"),
    ("S*I/(S + I)", "1/(1/S + 1/I)"),
    ("S*I/(h + S)", "S*I/h/(1 + S/h)"),
    ("S*I/(0.3 + 0.1*S)", "10*I - 30*I/(3 + S)"),
    ("(S + I)^2/(1 + S)^2", "(S^2 + 2*S*I + I^2)/(1 + 2*S + S^2)"),
    ("S*exp(-h*(S + I))", "S/exp(h*S)/exp(h*I)"),
    ("S/(1 + exp(-I))", "S*exp(I)/(1 + exp(I))"),
    ("sqrt(S*I)", "sqrt(S)*I^0.5"),
    ("S^h*S", "S^(h + 1)"),
    ("(1 + S)^1.5", "sqrt(1 + S) + S*sqrt(1 + S)"),
    ("min(S, I)", "S + I - max(I, S)"),
    ("max(S - 1, 0)", "where(S > 1, S - 1, 0)"),
    ("where(x < 1, S, I)", "where(x >= 1, I, S)"),
    ("tanh(h*(S - I))", "-tanh(h*I - h*S)"),
]
UNLIKE = [
    ("S*I/(S + I)", "S*I/(S + 1.000001*I)"),
    ("S*I/(S + I)", "I*(1 - I/(S + I)) + 1e-20*S"),
    ("S", "S*tanh(50 - t)"),
    ("S", "where(S > 1e9, 0, S)"),
    ("S - I", "sqrt((S - I)^2)"),
    ("S", "sqrt(S^2)"),
    ("where(S > 0, I, 0)", "where(S >= 0, I, 0)"),
]


def exchange(loss, gain):
    return ft.Model({"S": f"lap(S) - ({loss}) + I", "I": f"0.1*lap(I) + {gain} - I"}, parameters={"h": 0.7})


@pytest.mark.parametrize(("loss", "gain"), ALIKE + UNLIKE)
def test_the_total_of_an_exchange(loss, gain):
    (weights,) = Discretization(exchange(loss, gain), LINE).conserved
    assert weights.round(12).tolist() == ([[1, 1]] if (loss, gain) in ALIKE else [])


def test_a_steady_state_keeps_a_total_that_is_spelt_in_two_ways():
    model = exchange("(2 + cos(x))*S*I/(S + I)", "(2 + cos(x))*I*(1 - I/(S + I))")
    state = ft.steady_state(model, LINE, guess={"S": 0.1, "I": 2.9})
    assert state.integral("S + I") == pytest.approx(9, rel=1e-10)
