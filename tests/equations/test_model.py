import copy
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import skfem

import femtaxis as ft
from femtaxis.equations.conservation import conserved_weights
from femtaxis.equations.model import form_of, limits_of, numbers_of


@pytest.fixture
def model():
    return ft.Model(
        {"u": "d*lap(u) - div(chi*u*grad(v)) + u*(1 - u/K)", "v": "lap(v) + u - v"},
        parameters={"d": 1, "chi": 8, "K": "M/2", "M": 4, "data": [1, 2]},
        bounds={"u": (0, "M")},
        elliptic="v",
        boundary=[ft.Flux("v", "-2*v", on="right")],
    )


def test_new_values_change_the_copy_but_not_the_structure(model):
    changed = model.with_parameters(M=6, χ=2)
    assert (model.parameters["M"], changed.parameters["M"], changed.parameters["chi"]) == (4, 6, 2)
    assert form_of(changed, 2) is form_of(model, 2)
    assert limits_of(changed) == [(0, 6), (-np.inf, np.inf)]
    assert changed.equilibrium() == pytest.approx({"u": 3, "v": 3})


def test_an_unknown_parameter_gets_a_suggestion(model):
    with pytest.raises(ft.FemtaxisError, match="Did you mean 'chi'"):
        model.with_parameters(chii=1)


def test_nothing_that_the_user_holds_can_change_a_model(model):
    data = np.ones(3)
    changed = model.with_parameters(data=data)
    data[0] = 5
    changed.parameters["d"] = 7
    assert (changed.parameters["data"][0], changed.parameters["d"]) == (1, 1)


def test_new_conditions_come_last(model):
    changed = model.with_boundary(ft.Dirichlet("u", "1 + t", on=["left", 7]))
    assert [condition.on for condition in changed.boundary] == [("right",), ("left", "7")]
    assert [condition.dirichlet for condition in form_of(changed).conditions] == [False, True]
    assert len(model.boundary) == 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_model_survives_pickling(model, clone):
    twin = clone(model)
    assert (repr(twin), twin._structure, twin.boundary) == (repr(model), model._structure, model.boundary)
    assert twin.equilibria() == model.equilibria()


def test_the_printed_model_shows_its_equations(model):
    assert "0 = lap(v) + u - v" in repr(model)
    assert "chi = 8" in repr(model)


@pytest.mark.parametrize(
    ("equations", "weights"),
    [
        ({"S": "I*(1 - 2*S)", "I": "2*S*I - I"}, [[1, 1]]),
        ({"A": "-2*A**2 + 2*k*B", "B": "A**2 - k*B"}, [[1, 2]]),
        ({"u": "where(x < 1, v - u, 0)", "v": "where(x < 1, u - v, 0)"}, [[1, 1]]),
        ({"u": "lap(u)", "v": "u - v"}, [[1, 0]]),
        ({"u": "v - u", "v": "u - v - 1e-20*v**2"}, []),
    ],
)
def test_conserved_totals(equations, weights):
    model = ft.Model(equations, parameters={"k": 3})
    sources = [component.source for component in form_of(model).components]
    assert conserved_weights([sources], [True, True], numbers_of(model)).tolist() == weights


def test_a_dict_or_a_boundary_array_that_the_user_holds_cannot_change_a_model(model):
    wall = np.ones(3)
    changed = model.with_parameters(chi={"reeds": 1}).with_boundary(ft.Dirichlet("u", wall))
    changed.parameters["chi"]["reeds"] = wall[0] = 5
    later = changed.with_parameters(d=2)
    assert (later.parameters["chi"], later.boundary[-1].value[0]) == ({"reeds": 1}, 1)


@pytest.mark.parametrize("number", [np.float32(1), np.True_, Decimal(1), Fraction(1), np.ma.array(1.0)])
def test_every_kind_of_number_is_a_constant(model, number):
    assert model.with_parameters(K=number).equilibrium() == pytest.approx({"u": 1, "v": 1})


@pytest.mark.parametrize("value", [np.ma.masked_equal([1, -9999], -9999), np.ma.masked, [10**400], b"12"])
def test_masked_and_unreadable_values_are_refused(model, value):
    with pytest.raises(ft.FemtaxisError, match="The parameter d is"):
        model.with_parameters(d=value)


def test_the_typeset_model_shows_that_an_equation_has_a_form():
    @skfem.LinearForm
    def grazing(phi, w):
        return -w["u"] * phi

    lines = ft.Model({"u": "lap(u)", "v": "u"}, forms={"u": grazing})._repr_latex_().splitlines()
    assert [line for line in lines if "form" in line] == [
        r"\partial_t u &= \Delta u + \text{form grazing} \\"
    ]
