"""The parser against NumPy, and its calculus against SymPy's."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import femtaxis as ft
from femtaxis.equations.model import form_of, numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import X, Y, derivative
from femtaxis.equations.translate import evaluate, evaluate_condition

POINTS = np.random.default_rng(1).uniform(0.2, 1.7, (7, 2))
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)


def bracketed(tree, level):
    """Trees are (text, binding level, values). Brackets go only where Python's precedence needs them."""
    return tree[0] if tree[1] >= level else f"({tree[0]})"


def call(name, function, *trees):
    return f"{name}({', '.join(tree[0] for tree in trees)})", ATOM, function(*(tree[2] for tree in trees))


def positive(a):
    return f"1.5 + {bracketed(a, ATOM)}^2", SUM, 1.5 + a[2] ** 2


def bounded(a):
    return call("sin", np.sin, a)


RULES = [
    lambda a, b: (f"{a[0]} + {bracketed(b, PRODUCT)}", SUM, a[2] + b[2]),
    lambda a, b: (f"{a[0]}-{bracketed(b, PRODUCT)}", SUM, a[2] - b[2]),
    lambda a, b: (f"{bracketed(a, PRODUCT)}*{bracketed(b, SIGN)}", PRODUCT, a[2] * b[2]),
    lambda a, b: (f"{bracketed(a, PRODUCT)} / ({positive(b)[0]})", PRODUCT, a[2] / positive(b)[2]),
    lambda a, b: (f"-{bracketed(a, SIGN)}", SIGN, -a[2]),
    lambda a, b: (f"{bracketed(a, ATOM)}**2", POWER, a[2] ** 2),
    lambda a, b: (f"({positive(a)[0]})**-{bounded(b)[0]}", POWER, positive(a)[2] ** -bounded(b)[2]),
    lambda a, b: call("exp", np.exp, bounded(a)),
    lambda a, b: call("tan", np.tan, bounded(a)),
    lambda a, b: call("log", np.log, positive(a)),
    lambda a, b: call("sqrt", np.sqrt, positive(a)),
    lambda a, b: call("cos", np.cos, a),
    lambda a, b: call("tanh", np.tanh, a),
    lambda a, b: (f"sqrt(tanh({positive(a)[0]})**2)", ATOM, np.tanh(positive(a)[2])),
    lambda a, b: call("abs", np.abs, a),
    lambda a, b: call("min", np.minimum, a, b),
    lambda a, b: call("max", np.maximum, a, b),
    lambda a, b: call("volume_filling", lambda w, m: 1 - w / m, a, positive(b)),
    lambda a, b: (f"where(x < y, {a[0]}, {b[0]})", ATOM, np.where(POINTS[:, 0] < POINTS[:, 1], a[2], b[2])),
]
LEAVES = [("x", POINTS[:, 0]), ("y", POINTS[:, 1]), ("pi", np.pi), ("2", 2.0), (".5", 0.5), ("3e-1", 0.3)]
TREES = st.recursive(
    st.sampled_from([(text, ATOM, value) for text, value in LEAVES]),
    lambda trees: st.builds(lambda rule, a, b: rule(a, b), st.sampled_from(RULES), trees, trees),
    max_leaves=12,
)


@settings(max_examples=200)
@given(TREES)
def test_a_printed_tree_has_the_values_that_numpy_gives_it(tree):
    np.testing.assert_allclose(evaluate(tree[0], POINTS), tree[2], rtol=1e-9, atol=1e-11)


@given(TREES)
def test_derivatives_agree_with_finite_differences(tree):
    expression = form_of(ft.Model({"u": "0"}), 2).expression(tree[0], "a test")
    x, y = POINTS.T
    rise = compute(expression, {X: x + 1e-6, Y: y}) - compute(expression, {X: x - 1e-6, Y: y})
    np.testing.assert_allclose(
        compute(derivative(expression, X), {X: x, Y: y}), rise / 2e-6, rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2**2", -4),
        ("2**3**2", 512),
        ("2^-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1/2*4", 2),
        ("2⁻²", 0.25),
    ],
)
def test_precedence_is_that_of_mathematics(text, value):
    assert evaluate(text, POINTS)[0] == value


def test_conditions():
    x, y = POINTS.T
    expected = ((x > 0.5) & (x <= 1.2)) | (~(y >= 1) & (x > y))
    assert 0 < expected.sum() < len(expected)
    assert (evaluate_condition("0.5 < x <= 1.2 or not y ≥ 1 and x > y", POINTS) == expected).all()


def test_the_branch_not_taken_may_be_undefined():
    assert list(evaluate("where(x > 0, sin(x)/x, 1)", np.zeros((1, 1)))) == [1]


def test_a_power_with_a_parameter_has_a_finite_slope_at_zero():
    model = ft.Model({"u": "u**k"}, parameters={"k": 2.5})
    (u,) = form_of(model).components
    assert compute(derivative(u.source, u.symbol), numbers_of(model) | {u.symbol: np.float64(0)}) == 0


def test_a_coordinate_that_the_domain_lacks_is_zero_with_a_warning():
    with pytest.warns(ft.FemtaxisWarning, match="uses z"):
        assert evaluate("1 + z", POINTS)[0] == 1


U, V = 1 + X**2 * Y, 2 + sympy.sin(X - 2 * Y)
FACTORS = st.sampled_from(
    [
        ("3", sympy.Integer(3)),
        ("(1 + x*y)", 1 + X * Y),
        ("u", U),
        ("exp(-v)", sympy.exp(-V)),
        ("u/(x + v)", U / (X + V)),
        ("v**y", V**Y),
    ]
)


def gradient(scalar):
    return sympy.Matrix([scalar.diff(X), scalar.diff(Y)])


def divergence(flux):
    return flux[0].diff(X) + flux[1].diff(Y)


SHAPES = [
    ("{a}*lap({b}*u)", lambda a, b: a * divergence(gradient(b * U))),
    ("{a}*div({b}*grad(v))", lambda a, b: a * divergence(b * gradient(V))),
    ("div({a}*vector(y, {b}))/v", lambda a, b: divergence(a * sympy.Matrix([Y, b])) / V),
    (
        "dot(grad({a}), grad({b})) - lap(u)",
        lambda a, b: gradient(a).dot(gradient(b)) - divergence(gradient(U)),
    ),
    ("div({a}*vector(1, x))**2 + {b}", lambda a, b: divergence(a * sympy.Matrix([1, X])) ** 2 + b),
]


@settings(max_examples=40)
@given(st.sampled_from(SHAPES), FACTORS, FACTORS)
def test_flux_and_source_add_up_to_the_equation_as_written(shape, a, b):
    u, v = form_of(ft.Model({"u": shape[0].format(a=a[0], b=b[0]), "v": "0"}), 2).components
    fields = {u.symbol: U, v.symbol: V} | dict(
        zip(u.gradient + v.gradient, [*gradient(U), *gradient(V)], strict=True)
    )
    rate = divergence([part.xreplace(fields) for part in u.flux]) + u.source.xreplace(fields)
    point = {X: sympy.Float(0.7), Y: sympy.Float(1.3)}
    assert float(rate.xreplace(point)) == pytest.approx(
        float(shape[1](a[1], b[1]).xreplace(point)), rel=1e-10
    )


def test_a_constant_factor_outside_div_leaves_no_source():
    (u,) = form_of(ft.Model({"u": "d*lap(u)"}, parameters={"d": 2}), 2).components
    assert u.source == 0


def test_each_component_of_a_vector_field_gets_its_own_equation():
    model = ft.Model({"u": "-div(u*w)", "w": "2*lap(w) + grad(u)"}, vectors=["w"])
    u, *w = form_of(model, 3).components
    assert u.flux == tuple(-u.symbol * part.symbol for part in w)
    assert [part.source for part in w] == list(u.gradient)
    assert all(part.flux == tuple(2 * slope for slope in part.gradient) for part in w)


@pytest.mark.parametrize(
    ("pasted", "typed"),
    [
        ("d Δu − χ ∇·(u ∇v) + u×(1 − u²)", "d*lap(u) - div(chi*u*grad(v)) + u*(1 - u**2)"),
        ("d∇²u – χ·u·v", "d*lap(u) - chi*u*v"),
        ("∇u·∇v + |∇u|²", "dot(grad(u), grad(v)) + dot(grad(u), grad(u))"),
        ("∆[(d + v)*u] + √u ÷ d₁", "lap((d + v)*u) + sqrt(u)/d1"),
        ("\ufeffµ\u00a0*\u2009u\r\n + π*u⁻¹", "mu*u + pi/u"),
    ],
)
def test_an_equation_pasted_from_a_paper_is_the_typed_one(pasted, typed):
    parameters = {"d": 1, "chi": 2, "d1": 3, "mu": 4}
    first, second = (
        form_of(ft.Model({"u": text, "v": "0"}, parameters=parameters), 2) for text in (pasted, typed)
    )
    assert first.components == second.components


@pytest.mark.parametrize(
    "name", ["I", "E", "N", "S", "beta", "gamma", "lambda", "α", "if", "oo", "nan", "_u"]
)
def test_any_other_name_is_the_users(name):
    assert ft.Model({"u": f"{name} - u"}, parameters={name: 3}).equilibrium() == {"u": 3}
    assert ft.Model({name: f"3 - {name}"}).equilibrium() == {name: 3}
