"""Whatever the text, a model is either built or refused with the cause."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femtaxis as ft
from femtaxis.equations.model import form_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import derivative


def model_of(text, **parameters):
    return ft.Model({"u": text, "v": "0"}, parameters={"alpha": 1, **parameters})


def nested(pattern, times, core="u"):
    for _ in range(times):
        core = pattern.replace("#", core)
    return core


@pytest.mark.parametrize(
    ("text", "term", "advice"),
    [
        ("lap(u) + dot(u, v)", "u", "a vector is needed in dot"),
        ("1 + div(u)", "u", "a vector is needed in div"),
        ("lap(u) + grad(u)", "grad(u)", "vector is added to a scalar"),
        ("grad(u)", "grad(u)", "u is a scalar field"),
        ("u - alpah*u", "alpah", "Did you mean 'alpha'"),
        ("u + uv", "uv", r"write u\*v"),
        ("lapp(u)", "lapp(u)", "Did you mean 'lap'"),
        ("2u", "u", "operator is missing"),
        ("u(1 - u)", "u(1 - u)", r"write u\*\("),
        ("u.real", ".", "no attributes"),
        ("__import__('os')", "'", "not part of the language"),
        ("u_t = u", "=", "only the right-hand side"),
        ("0,5*u", ",", "Decimals take a point"),
        ("u + 9**9**9**9", "9**9**9", "too large"),
        ("u + 1/0", "1/0", "undefined"),
        ("u*sqrt(-1)", "sqrt(-1)", "undefined"),
        ("u*1e999", "1e999", "too large"),
        ("u*(x < 1)", "(x < 1)", "Use where"),
        ("where(u, 1, 2)", "u", "a condition is needed"),
        ("min(u)", "min(u)", "2 to 32 argument"),
        ("scale*u", "scale", "reserved"),
        ("grad(u)*grad(v)", "grad(u)*grad(v)", "Use dot"),
        ("lap(lap(u))", "lap(u)", "second derivatives"),
        ("u + lap(u)**2", "lap(u)", "second derivatives"),
        ("where(u < 1, 1, 2)*lap(u)", "lap(u)", "jumps"),
        ("u + dot(grad(where(x < 1, 1, 2)), grad(u))", "grad(where(x < 1, 1, 2))", "jumps"),
        ("Δu²", "Δu²", "ambiguous"),
    ],
)
def test_the_error_points_at_the_term(text, term, advice):
    with pytest.raises(ft.FemtaxisError, match=advice) as caught:
        model_of(text)
    *_, shown, carets = str(caught.value).splitlines()
    assert shown[carets.index("^") : len(carets)] == term


@pytest.mark.parametrize(
    "text",
    [
        "u + " * 3000 + "u",
        "(" * 4000 + "u" + ")" * 4000,
        "-" * 5000 + "u",
        "not " * 2000 + "u",
        "Δ" * 5000 + "u",
        "u**" * 3000 + "u",
        nested("sin(1 + 2*#)", 31),
        nested("min(#, " + ", ".join(f"u + {k}" for k in range(30)) + ")", 20),
        nested("where(0 < # < 1, u, x)", 30),
        nested("lap(#)", 30, "exp(sin(x))/(1 + x**2)"),
        "*".join(f"(u + {k})" for k in range(900)),
        "+".join(f"u**{k}*lap(u)" for k in range(600)),
    ],
    ids=lambda text: text[:12],
)
def test_a_text_that_is_too_long_deep_or_costly_states_the_limit(text):
    with pytest.raises(ft.FemtaxisError, match=r"limit (is|of) \d+"):
        model_of(text)


@pytest.mark.parametrize(
    ("step", "count"), [("sin(#) + cos(#)", 40), ("#", 2000), (nested("sin(#)", 30, "#"), 9)]
)
def test_parameters_cannot_expand_without_limit(step, count):
    chain = {f"p{k + 1}": step.replace("#", f"p{k}") for k in range(count)}
    with pytest.raises(ft.FemtaxisError, match=r"limit of \d+"):
        model_of(f"p{count}*u", p0="x", **chain)


@pytest.mark.parametrize("pattern", ["sin(#)", "abs(#)", "sqrt(#)", "u**#", "cos(#)", "tanh(#)"])
def test_deeply_nested_texts_can_be_differentiated(pattern):
    u, _ = form_of(model_of(nested(pattern, 30))).components
    below, above = compute(u.source, {u.symbol: np.array([0.499999, 0.500001])})
    slope = compute(derivative(u.source, u.symbol), {u.symbol: np.float64(0.5)})
    assert slope == pytest.approx((above - below) / 2e-6, abs=1e-8)


WORDS = (
    "u v alpha x t pi 0 1 2 -1 1e308 .5 + - * / ** ^ ( ) , < >= and or not Δ ∇ · √ | ² lap( div( grad( dot("
)
WORDS += " vector( where( exp( log( sqrt( tan( tanh( abs( min( volume_filling("
PATTERNS = ["#+@", "#*@", "#/@", "(#)**(@)", "-#", "where(#<@,#,@)", "dot(#,@)", "vector(#)", "max(#,@)"]
PATTERNS += [f"{name}(#)" for name in ("lap", "div", "grad", "exp", "log", "sqrt", "tan", "tanh", "abs")]
WELL_FORMED = st.recursive(
    st.sampled_from(["u", "v", "x", "alpha", "0", "-1", "2", "1e308", "1e-320", "0.5"]),
    lambda parts: st.builds(
        lambda pattern, a, b: pattern.replace("#", a).replace("@", b), st.sampled_from(PATTERNS), parts, parts
    ),
    max_leaves=8,
)


@settings(max_examples=400)
@given(
    st.text(max_size=30) | st.lists(st.sampled_from(WORDS.split()), max_size=12).map(" ".join) | WELL_FORMED
)
def test_any_text_is_refused_or_gives_equations_that_can_be_evaluated(text):
    with contextlib.suppress(ft.FemtaxisError):
        u, _ = form_of(model_of(text)).components
        for part in (*u.flux, u.source, derivative(u.source, u.symbol)):
            assert np.isrealobj(compute(part, dict.fromkeys(part.free_symbols, np.float64(0.3))))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equations": {}}, "at least one equation"),
        ({"equations": "lap(u)"}, "must be a dict"),
        ({"equations": {"u": None}}, "must be a text"),
        ({"equations": {"u": ""}}, "the text ends"),
        ({"equations": {"x": "1"}}, "reserved"),
        ({"equations": {"u v": "1"}}, "cannot name a field"),
        ({"equations": {"u1": "1", "u₁": "2"}}, "given twice"),
        ({"parameters": {"d1": 1, "d₁": 2}}, "given twice"),
        ({"parameters": {"u": 1}}, "both a field and a parameter"),
        ({"parameters": {"scale": 1}}, "reserved"),
        ({"parameters": {"a": np.nan}}, "not a finite number"),
        ({"parameters": {"a": 10**400}}, "not a finite number"),
        ({"parameters": {"a": [1, np.inf]}}, "at entry 1"),
        ({"parameters": {"a": None}}, "Give a number"),
        ({"parameters": {"a": 1j}}, "Give a number"),
        ({"parameters": {"a": "b", "b": "2*a"}}, "circular"),
        ({"parameters": {"a": "1 + q"}}, "In the parameter a: unknown name 'q'"),
        ({"bounds": {"w": (0, 1)}}, "Unknown field 'w'"),
        ({"bounds": {"u": 0}}, "must be a pair"),
        ({"bounds": {"u": (1, 0)}}, "lower must be less"),
        ({"bounds": {"u": (np.inf, None)}}, "A bound of u"),
        ({"bounds": {"u": (0, 10**400)}}, "A bound of u"),
        ({"bounds": {"u": (0, "M")}}, "unknown name 'M'"),
        ({"bounds": {"u": (0, "M")}, "parameters": {"M": "1 + x"}}, "same everywhere"),
        ({"bounds": {"u": (0, 1)}, "vectors": ["u"]}, "cannot have bounds"),
        ({"elliptic": ["U"]}, "Did you mean 'u'"),
        ({"boundary": [("u", 0)]}, "no boundary condition"),
        ({"boundary": [ft.Dirichlet("w", 0)]}, "Unknown field 'w'"),
        ({"boundary": [ft.Dirichlet("u", "2*u")]}, "cannot depend on the fields"),
        ({"boundary": [ft.Flux("u", "dot(grad(u), grad(u))")]}, "not on their gradients"),
        ({"equations": {"u": "div(u*vector(1, 0) + vector(1))"}}, "component"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.Model(**({"equations": {"u": "lap(u)"}} | arguments))
