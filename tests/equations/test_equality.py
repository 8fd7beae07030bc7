import numpy as np
import pytest

import femtaxis as ft
from femtaxis.equations.translate import evaluate, evaluate_condition
from femtaxis.equations.typeset import typeset

LINE = ft.domains.interval(1, size=0.1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x == 0.3", [0, 0, 1, 0, 0]),
        ("0 == x", [1, 0, 0, 0, 0]),
        ("x == 0", [1, 0, 0, 0, 0]),
        ("x != -2", [1, 1, 1, 0, 1]),
        ("x ≠ 0 and not x == -2", [0, 1, 1, 0, 1]),
        ("0 < x == x^2", [0, 0, 0, 0, 1]),
    ],
)
def test_equality_overlooks_round_off_and_nothing_else(text, expected):
    points = np.array([[0], [1e-300], [0.1 + 0.2], [-2], [1]])
    assert evaluate_condition(text, points).tolist() == expected


def test_equality_is_a_condition_and_one_sign_is_not():
    with pytest.raises(ft.FemtaxisError, match="Use where"):
        evaluate("1 + (x == 1)", LINE.points)
    with pytest.raises(ft.FemtaxisError, match="compare with =="):
        evaluate("where(x = 1, 1, 0)", LINE.points)
    assert typeset("a == 1 or a != b") == r"a = 1 \text{ or } a \neq b"


@pytest.mark.parametrize("order", [1, 2])
def test_a_class_selects_its_rate(order):
    cover = {"forest": 42, "default": 11}
    model = ft.Model(
        {"u": "where(cover == 42, 3, 0) + where(cover != 42, 1, 0)"}, parameters={"cover": cover}
    )
    run = ft.simulate(model, LINE.with_region("forest", "x > 0.7"), 1, initial={"u": 0}, order=order)
    assert run[-1].integral("u") == pytest.approx(0.3 * 3 + 0.7)


@pytest.mark.parametrize("instant", [0, 0.5, 1])
def test_an_instant_adds_nothing(instant):
    model = ft.Model({"u": f"lap(u) - u + where(t == {instant}, 100, 0)"})
    assert ft.simulate(model, LINE, 1, initial={"u": 1})[-1]["u"] == pytest.approx(np.exp(-1), rel=1e-3)


def test_a_guard_on_a_field_keeps_an_empty_habitat_empty():
    model = ft.Model({"u": "where(u == 0, 0, -u*log(u))"}, bounds={"u": (0, None)})
    last = ft.simulate(model, LINE, 1, initial={"u": lambda x: np.where(x > 0.55, 0.5, 0)})[-1]["u"]
    assert last[0] == 0
    assert last[-1] == pytest.approx(0.5 ** np.exp(-1), rel=1e-3)
    assert model.equilibria() == [{"u": 0}, {"u": pytest.approx(1)}]
