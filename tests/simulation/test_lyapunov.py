"""The largest Lyapunov exponent where it is known."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import femtaxis as ft

LINE = ft.domains.interval(1, size=0.02)
POINT = ft.domains.interval(0.1, size=0.1)  # so short that diffusion leaves only the kinetics


@pytest.mark.parametrize(
    ("model", "start", "exact"),
    [
        (ft.Model({"u": "lap(u) + 2*u*(1 - u)"}, bounds={"u": (0, None)}), 0.9, -2),
        (ft.Model({"u": "0.1*lap(u)"}), "1 + x", -0.1 * np.pi**2),
        (
            ft.Model({"u": "0.1*lap(u) + 2*u"}, boundary=[ft.Dirichlet("u", 0)]),
            "x*(1 - x)",
            2 - 0.1 * np.pi**2,
        ),
        (ft.Model({"u": "lap(u) - v", "v": "lap(v) + 1.5*u - v"}, elliptic=["v"]), 1, -1.5),
    ],
    ids=["logistic", "conserved", "growing", "elliptic"],
)
def test_a_linear_rate(model, start, exact):
    result = ft.lyapunov(model, LINE, 12, transient=6, initial={"u": start})
    assert result.exponent == pytest.approx(exact, rel=2e-3)
    assert result.error < 0.01 and result.positive == (exact > 0)


@skfem.LinearForm
def crowding(phi, w):
    return -2 * w["u"] ** 2 * phi


@skfem.LinearForm
def diffusion(phi, w):
    return -0.05 * dot(grad(w["u"]), grad(phi))


def exponent(equation, forms=None, **options):
    model = ft.Model({"u": equation}, parameters={"r": "where(x < 0.53, 2, 1)"}, forms=forms)
    return ft.lyapunov(model, LINE, 6, transient=3, initial={"u": "0.7 + x/9"}, **options).exponent


@pytest.mark.parametrize("order", [1, 2])
def test_both_assemblies_and_a_form_agree_on_an_uneven_habitat(order):
    options = {"order": order, "scheme": "galerkin"}
    typed = exponent("lap(u) + r*u - 2*u^2", **options)
    assert -2 < typed < -1
    assert exponent("lap(u) + r*u - 2*u^2", order=order, assembly="scikit-fem") == pytest.approx(typed, 1e-5)
    assert exponent("lap(u) + r*u", {"u": crowding}, **options) == pytest.approx(typed, 1e-5)


@pytest.mark.parametrize("assembly", ["compiled", "scikit-fem"])
def test_a_total_that_a_form_keeps_is_not_disturbed(assembly):
    kept = exponent("0.15*lap(u)", {"u": diffusion}, assembly=assembly)
    assert kept == pytest.approx(-0.2 * np.pi**2, rel=2e-3)


def test_a_total_that_only_a_form_changes_is_disturbed():
    decay = skfem.LinearForm(lambda phi, w: -0.7 * w["u"] * phi)
    assert exponent("lap(u)", {"u": decay}) == pytest.approx(-0.7, rel=2e-3)


def test_the_assembly_is_checked():
    with pytest.raises(ft.FemtaxisError, match="is the Galerkin scheme"):
        exponent("lap(u)", assembly="scikit-fem", scheme="bounded")


def test_a_galerkin_solution_outside_its_bounds_is_followed_there():
    model = ft.Model({"u": "lap(u) - 2*(u + 1)"}, bounds={"u": (0, None)})
    with pytest.warns(ft.FemtaxisWarning, match="left its bounds") as caught:
        result = ft.lyapunov(model, LINE, 12, transient=6, initial={"u": 1}, order=2)
    assert result.exponent == pytest.approx(-2, rel=2e-3)
    assert len(caught) == 1


def test_a_cycle_has_the_exponent_zero():
    model = ft.Model({"a": "lap(a) + b", "b": "lap(b) + (1 - a**2)*b - a"})
    result = ft.lyapunov(model, POINT, 50, initial={"a": 2, "b": 0})
    assert abs(result.exponent) < result.error < 0.1 and not result.positive


def test_the_lorenz_attractor():
    model = ft.Model(
        {"a": "lap(a) + 10*(b - a)", "b": "lap(b) + a*(28 - c) - b", "c": "lap(c) + a*b - 8/3*c"}
    )
    start = {"a": 5, "b": 5, "c": 20}
    result = ft.lyapunov(model, POINT, 45, transient=5, initial=start)
    assert abs(result.exponent - 0.9056) < 2 * result.error < 0.4 and result.positive
    assert ft.simulate(model, POINT, 60, initial=start, frames=1200).summary().kind == "irregular"


def test_a_transient_within_the_measurement_is_reported():
    with pytest.warns(ft.FemtaxisWarning, match="not settled"):
        ft.lyapunov(ft.Model({"u": "lap(u) + u*(1 - u)"}), POINT, 16, transient=1, initial={"u": 1e-3})
    with pytest.raises(ft.FemtaxisError, match="transient must"):
        ft.lyapunov(ft.Model({"u": "lap(u)"}), POINT, 1, transient=2)
