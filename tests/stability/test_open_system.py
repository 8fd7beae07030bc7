"""Users' forms and the scikit-fem assembly, against the same model typed as text and compiled."""

import numpy as np
import pytest
import skfem
from pytest import approx
from skfem.helpers import dot, grad

import femtaxis as ft
from femtaxis.discretize.system import Discretization

LINE = ft.domains.interval(4, size=0.25)
UNEVEN = {"r": 1, "a": "1 + 0.5*cos(x)"}
PATCH = ft.Model({"u": "lap(u) + u*(r*a - u)"}, parameters=UNEVEN, boundary=[ft.Dirichlet("u", 0)])
RATES = {"transmission": "1 + 0.8*cos(x)", "recovery": 1.2}
EMPTY = {"between": (0, 3), "state": {"u": 0}}
ANALYSES = {
    "steady_state": lambda **how: ft.steady_state(PATCH, LINE, **how)["u"],
    "stability": lambda **how: ft.stability(PATCH, LINE, **how).growth_rate,
    "threshold": lambda **how: ft.threshold(PATCH, LINE, "r", **EMPTY, **how).value,
    "scale": lambda **how: ft.threshold(PATCH, LINE, "scale", between=(0.3, 2), state={"u": 0}, **how).value,
    "boundary": lambda **how: (
        ft.stability_boundary(PATCH, LINE, "r", against="scale", values=[1], **EMPTY, **how).first
    ),
    "R0": lambda **how: ft.reproduction_number(LINE, diffusion=0.1, **RATES, **how),
    "critical_diffusion": lambda **how: ft.critical_diffusion(LINE, **RATES, **how),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_every_system_of_an_analysis_has_the_assembly_asked_for(name, monkeypatch):
    expected, used, original = ANALYSES[name](), set(), Discretization.jacobian

    def jacobian(system, *arguments):
        used.add(system.assembly)
        return original(system, *arguments)

    monkeypatch.setattr(Discretization, "jacobian", jacobian)
    assert ANALYSES[name](assembly="scikit-fem") == approx(expected, rel=1e-5, abs=1e-12)
    assert used == {"scikit-fem"}


def test_the_analyses_by_modes_check_the_assembly():
    model = ft.models.keller_segel()
    for call in (
        lambda **how: ft.spectrum(LINE, 3, **how).values[1],
        lambda **how: ft.dispersion(model, **how).fastest,
        lambda **how: ft.stability(model, LINE, **how).growth_rate,
        lambda **how: ft.critical_values(model, LINE, "chi", between=(0, 9), count=2, **how).values[1],
        lambda **how: len(ft.guarantees(model, LINE, **how)),
    ):
        assert call(assembly="scikit-fem") == call()
        with pytest.raises(ft.FemtaxisError, match="assembly"):
            call(assembly="fenics")


def pair(typed, text, forms, **options):
    """Return a model with forms, and the same with their ``text`` added to the equations."""
    whole = {field: f"{equation} + {text.get(field, 0)}" for field, equation in typed.items()}
    forms = {field: skfem.LinearForm(form) for field, form in forms.items()}
    return ft.Model(typed, forms=forms, **options), ft.Model(whole, **options)


def infection(phi, w):
    return w["p"] * w["S"] * w["I"] * phi


CASES = {
    "no typed equilibrium": pair(
        {"u": "lap(u) + p*u"}, {"u": "-u^2"}, {"u": lambda phi, w: -(w["u"] ** 2) * phi}, parameters={"p": 3}
    ),
    "a total that the form breaks": pair(
        {"u": "lap(u)"},
        {"u": "u*(p + cos(x) - u)"},
        {"u": lambda phi, w: w["u"] * (w["p"] + np.cos(w.x[0]) - w["u"]) * phi},
        parameters={"p": 20},
    ),
    "a total that the forms keep": pair(
        {"S": "lap(S) + I", "I": "lap(I) - I"},
        {"S": "-p*S*I", "I": "p*S*I"},
        {"S": lambda phi, w: -infection(phi, w), "I": infection},
        parameters={"p": 3},
    ),
    "two totals that the forms join": pair(
        {"S": "lap(S)", "I": "lap(I)"},
        {"S": "I - p*S*I", "I": "p*S*I - I"},
        {
            "S": lambda phi, w: w["I"] * phi - infection(phi, w),
            "I": lambda phi, w: infection(phi, w) - w["I"] * phi,
        },
        parameters={"p": 3},
    ),
    "a current that washes out": pair(
        {"u": "0.1*lap(u) - div(u*vector(2))"},
        {"u": "p*u*(1 - u)"},
        {"u": lambda phi, w: w["p"] * w["u"] * (1 - w["u"]) * phi},
        parameters={"p": 3},
        boundary=[ft.Dirichlet("u", 0)],
        bounds={"u": (0, None)},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_form_gives_the_default_state_and_the_growth_rate_of_its_text(case):
    found, expected = (ft.stability(model, LINE, order=3) for model in CASES[case])
    assert found.state.values == approx(expected.state.values, abs=1e-7)
    assert found.growth_rate == approx(expected.growth_rate, rel=1e-6)
    assert ft.steady_state(CASES[case][0], LINE, order=3).values == approx(expected.state.values, abs=1e-7)


def test_taxis_as_a_form_has_the_threshold_of_the_modes(irregular):
    with_form, typed = pair(
        {"u": "lap(u) + u*(1 - u)", "v": "lap(v) + u - v"},
        {"u": "-div(chi*u*grad(v))"},
        {"u": lambda phi, w: w["chi"] * w["u"] * dot(grad(w["v"]), grad(phi))},
        parameters={"chi": 1},
    )
    domain = irregular(3, 1, 0.4)
    found, expected = (ft.threshold(model, domain, "chi", between=(2, 8)) for model in (with_form, typed))
    assert (found.value, found.mode) == (approx(expected.value, rel=1e-6), None)
    plane = ft.stability_boundary(with_form, LINE, "chi", between=(2, 8), against="scale", values=[0.8])
    assert plane.first == approx([ft.threshold(typed, LINE.scaled(0.8), "chi", between=(2, 8)).value])


def test_what_would_ignore_a_form_refuses_it():
    model = CASES["no typed equilibrium"][0]
    for call in (
        lambda: ft.dispersion(model, LINE),
        lambda: ft.critical_values(model, LINE, "p", between=(1, 2)),
        lambda: ft.stability(model, None),
        lambda: ft.threshold(model, None, "p", between=(1, 2)),
        lambda: ft.guarantees(model, LINE),
    ):
        with pytest.raises(ft.FemtaxisError, match="ignore the form of u"):
            call()


def test_a_form_that_diffuses_backward_gets_a_warning():
    backward = skfem.LinearForm(lambda phi, w: 2 * dot(grad(w["u"]), grad(phi)))
    with pytest.warns(ft.FemtaxisWarning, match="diffuses backward"):
        ft.stability(ft.Model({"u": "lap(u) + 1 - u"}, forms={"u": backward}), LINE)


def test_a_form_that_depends_on_time_has_no_steady_state():
    seasons = skfem.LinearForm(lambda phi, w: np.sin(w["t"]) * w["u"] * phi)
    with pytest.raises(ft.FemtaxisError, match="depends on the time"):
        ft.steady_state(ft.Model({"u": "lap(u) + 1 - u"}, forms={"u": seasons}), LINE)
