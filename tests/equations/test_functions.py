"""The functions of the language work everywhere."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.special

import femtaxis as ft
from femtaxis.equations.functions import FUNCTIONS, RESERVED, Elementary
from femtaxis.equations.kinks import Slopes
from femtaxis.equations.model import form_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import X, Y, derivative
from femtaxis.equations.translate import evaluate

BUILT_IN = [entry for entry in FUNCTIONS.values() if isinstance(entry, Elementary)]


@pytest.mark.parametrize("entry", BUILT_IN, ids=lambda entry: entry.name)
def test_the_facts_of_an_entry_agree_with_its_values(entry):
    a = np.array([0.3, 0.9, 1.4])
    np.testing.assert_allclose(entry.value(a), [getattr(math, entry.library)(each) for each in a])
    slope = (entry.value(a + 1e-6) - entry.value(a - 1e-6)) / 2e-6
    np.testing.assert_allclose(compute(derivative(entry(X), X), {X: a}), slope, rtol=1e-7)
    if entry.slope:
        np.testing.assert_allclose(entry.slope(a), slope, rtol=1e-7)
    if entry.parity:
        np.testing.assert_allclose(entry.value(-a), entry.parity * entry.value(a))
    if entry.sign:
        assert (entry.value(a) > 0).all() and ((entry.value(-a) > 0) == (entry.sign == "positive")).all()
    if entry.is_periodic:
        np.testing.assert_allclose(entry.value(a + 2 * np.pi), entry.value(a))


@pytest.mark.parametrize("order", [1, 2])
def test_a_simulation_follows_the_closed_form(order):
    """Under u' = −sinh u, tanh(u/2) decays as exp(−t)."""
    model, line = ft.Model({"u": "lap(u) - sinh(u)"}), ft.domains.interval(1, size=0.25)
    run = ft.simulate(model, line, 1, initial={"u": 2}, order=order, rtol=1e-8)
    np.testing.assert_allclose(run[-1]["u"], 2 * np.arctanh(np.tanh(1) / np.e), rtol=1e-5)


@pytest.mark.parametrize("assembly", ["compiled", "scikit-fem"])
def test_equilibria_and_thresholds_follow_the_closed_forms(assembly):
    (state,) = ft.Model({"u": "0.5 - erf(u)"}).equilibria()
    assert state["u"] == pytest.approx(scipy.special.erfinv(0.5), rel=1e-13)
    # Zero gives way where r erf′(0) = π², the first eigenvalue between lethal walls.
    model = ft.Model({"u": "lap(u) + r*erf(u)"}, parameters={"r": 1}, boundary=ft.Dirichlet("u", 0))
    onset = ft.threshold(
        model,
        ft.domains.interval(1, size=0.05),
        "r",
        between=(1, 20),
        state={"u": 0},
        order=2,
        assembly=assembly,
    )
    assert onset.value == pytest.approx(np.pi**2.5 / 2, rel=1e-5)


def test_a_turing_threshold_has_the_new_slope():
    """With sensitivity sinh(v), the mode cos x of u = v = 1 sets in at χ cosh(1) = 4."""
    equations = {"u": "lap(u) - div(chi*u*grad(sinh(v))) + u*(1 - u)", "v": "lap(v) + u - v"}
    model = ft.Model(equations, parameters={"chi": 1})
    onset = ft.threshold(model, ft.domains.interval(np.pi, size=0.1), "chi", between=(1, 10), order=2)
    assert onset.value == pytest.approx(4 / np.cosh(1), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "resistance"),
    [
        ("1 + 3*heaviside(x - 0.43)", lambda x: 1 / (1 + 3 * (x > 0.43))),
        ("2.5 + 1.5*erf(300*(x - 0.43))", lambda x: 1 / (2.5 + 1.5 * math.erf(300 * (x - 0.43)))),
    ],
)
def test_an_edge_within_a_cell_is_found(text, resistance):
    walls = [ft.Dirichlet("u", 0, on="left"), ft.Dirichlet("u", 1, on="right")]
    model = ft.Model({"u": "div(D*grad(u))"}, parameters={"D": text}, boundary=walls)
    state = ft.steady_state(model, ft.domains.interval(1, size=0.1), guess={"u": "x"})
    near, whole = (scipy.integrate.quad(resistance, 0, end, points=[0.43])[0] for end in (0.7, 1))
    assert state.at([[0.7]])["u"][0] == pytest.approx(near / whole, rel=1e-4)


def test_slopes_on_a_kink_are_right_or_unknown():
    def slope_at_zero(text):
        form = form_of(ft.Model({"u": text}))
        (u,) = form.components
        return Slopes(form, {u.symbol: 0.0}).slope(u.source, u.symbol)

    assert slope_at_zero("cosh(sqrt(u))") == 0.5
    assert slope_at_zero("erf(1/u)") == 0
    assert np.isnan(slope_at_zero("atan(1/u)"))  # it is −1, and must not pass for 0


def test_a_new_function_is_typeset_and_leaves_its_name_to_the_user():
    model = ft.Model({"erf": "sinh - erf(erf) - sinh(0)"}, parameters={"sinh": 0.5})
    assert model.equilibrium()["erf"] == pytest.approx(scipy.special.erfinv(0.5))
    assert r"\text{erf}\left(\text{erf}\right) - \text{sinh}\left(0\right)" in model._repr_latex_()
    assert len(RESERVED) == 27
    with pytest.raises(ft.FemtaxisError, match=r"erf\(\) takes 1 argument"):
        evaluate("erf(x, 1)", np.zeros((1, 1)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("floor(x) + ln(1 + y**2)", lambda x, y: np.floor(x) + np.log(1 + y**2)),
        ("mod(x, 1.5) + 10*mod(y, -2) + mod(49*x, 49)", lambda x, y: x % 1.5 + 10 * (y % -2) + 49 * x % 49),
        ("atan2(y, x)", lambda x, y: np.arctan2(y, x)),
        ("sign(x) + 3*heaviside(y)", lambda x, y: np.sign(x) + 3 * (y >= 0)),
        ("heaviside(x, 0.5)", lambda x, y: np.heaviside(x, 0.5)),
        ("where(floor(x) == -2 or y != 0, 1, 0)", lambda x, y: (np.floor(x) == -2) | (y != 0)),
    ],
)
def test_functions_with_jumps_agree_with_numpy(text, expected):
    points = np.mgrid[-12:13, -12:13].reshape(2, -1).T / 4
    np.testing.assert_allclose(evaluate(text, points), expected(*points.T), atol=1e-14)


@pytest.mark.parametrize(
    ("rate", "end", "total"),
    [
        ("where(mod(t, 0.1) < 1e-7, 1e7, 0)", 2.95, 30),
        ("where(abs(mod(t, 1) - 0.3) < 1e-6, 5e5, 0) + floor(t) + sign(t - 2)", 5, 5 + 10 + 1),
    ],
)
def test_no_pulse_is_stepped_over(rate, end, total):
    model, line = ft.Model({"u": f"lap(u) + {rate}"}), ft.domains.interval(1, size=0.5)
    np.testing.assert_allclose(ft.simulate(model, line, end, initial={"u": 0})[-1]["u"], total, rtol=1e-5)


def test_stripes_within_cells_resist_and_weigh_as_they_should():
    """Each stripe doubles the resistance of its period. The last node lies on the edge of a further one."""
    line, stripes = ft.domains.interval(3, size=0.75), {"D": "where(mod(x, 1) < 1/99, 0.01, 1)"}
    walls = [ft.Dirichlet("u", 0, on="left"), ft.Dirichlet("u", 6, on="right")]
    model = ft.Model({"u": "div(D*grad(u))"}, parameters=stripes, boundary=walls)
    x = line.points[:, 0]
    np.testing.assert_allclose(ft.steady_state(model, line, guess={"u": 1})["u"], x + np.ceil(x), rtol=1e-5)
    closed = ft.Model({"u": "lap(u)"})
    assert ft.simulate(closed, line, 1, initial={"u": "floor(4*x/3)"})[0].integral("u") == pytest.approx(4.5)


def test_equality_reads_data_as_classes(tmp_path):
    path = tmp_path / "cover.asc"
    path.write_text("ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n41 43 42\n42 11 90\n")
    model = ft.Model({"u": "lap(u) + where(cover == 42, 1, 0)"}, parameters={"cover": ft.Map(path)})
    run = ft.simulate(model, ft.domains.rectangle(3, 2, size=0.7), 1, initial={"u": 0})
    assert run[-1].integral("u") == pytest.approx(2, rel=1e-3)
    mixed = ft.Model({"u": "-cover*u/100"}, parameters=model.parameters)
    run = ft.simulate(mixed, run[0].domain, 0.1, initial={"u": "where(cover == 42, 1, 0)"})
    run.write(tmp_path / "run.pvd")
    for start in (run[0], ft.load(tmp_path / "run.pvd")[0]):
        assert start.integral("u") == pytest.approx(2, rel=1e-3)
        assert start.integral("where(cover != 11, 1, 0)") == pytest.approx(5, rel=1e-3)
    by_vertex = model.with_parameters(cover=[41, 43, 42, 42, 90])
    run = ft.simulate(by_vertex, ft.domains.interval(4, size=1), 1, initial={"u": 0})
    assert run[-1].integral("u") == pytest.approx(2, rel=1e-3)


def test_the_slope_of_a_narrow_bell_is_finite_far_from_it():
    slopes = evaluate("dot(vector(1), grad(1/cosh(x)^2))", np.array([[1.0], [800], [-2000]]))
    np.testing.assert_allclose(slopes, [-2 * np.tanh(1) / np.cosh(1) ** 2, 0, 0])


def test_a_function_of_the_angle_has_a_gradient_unless_it_jumps():
    points = np.array([[-1, 0], [0, 2], [0.3, -0.4]])
    model = ft.Model({"u": "dot(vector(-y, x), grad(sin(2*atan2(y, x))))"})
    slopes = compute(form_of(model).components[0].source, {X: points[:, 0], Y: points[:, 1]})
    np.testing.assert_allclose(slopes, 2 * np.cos(2 * np.arctan2(points[:, 1], points[:, 0])))
    with pytest.raises(ft.FemtaxisError, match="something that jumps"):
        ft.Model({"u": "dot(vector(-y, x), grad(sin(atan2(y, x)/2)))"})
