"""Constant states against closed forms and against roots found by other means."""

import itertools
import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.special import lambertw

import femtaxis as ft
from femtaxis.equations.equilibria import positive_state
from femtaxis.equations.model import form_of, numbers_of
from femtaxis.equations.symbols import T, X


def roots(equations, mass=1, **arguments):
    states = ft.Model(equations, **arguments).equilibria(mass=mass)
    return np.array([list(state.values()) for state in states]).reshape(-1, len(equations))


def assert_same(found, expected, rtol=1e-12):
    """Zeros must be exact, and the order does not matter."""
    expected = np.reshape(expected, (-1, found.shape[1]))
    assert len(found) == len(expected)
    assert np.isclose(found[:, None], expected[None], rtol=rtol, atol=0).all(axis=2).any(axis=0).all()


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("(u + 2)*(u - 3)", [3]),
        ("(u - 1e-9)*(u - 1)*(u - 1e9)", [1e-9, 1, 1e9]),
        ("*".join(f"(u - {k})" for k in range(12)), range(12)),
        ("(u - 1)*(u - 1.000000001)*(u - 1.000000002)", [1, 1.000000001, 1.000000002]),
        ("u*(u - 0.3)**2", [0, 0.3]),
        ("(u - 0.3)**3", [0.3]),
        ("0.5*u*(1 - u/10) - u**2/(1 + u**2)", [0, 4 - math.sqrt(11), 2, 4 + math.sqrt(11)]),
        ("u*(5*exp(-u*1e-9) - 1)", [0, 1e9 * math.log(5)]),
        ("exp(u) - 3*u", [-lambertw(-1 / 3, branch).real for branch in (0, -1)]),
        ("u*log(1e-9/u)", [1e-9]),
        ("sqrt(u) - u", [0, 1]),
        ("sqrt(4 - u)", [4]),
        ("abs(u - 3)", [3]),
        ("tanh(100*(u - 7))", [7]),
        ("min(u, 2) - 1", [1]),
        ("where(u < 1, 0.5 - u, u - 3)", [0.5, 3]),
        # Roots between close poles, and poles that round-off makes finite.
        ("1/(u - 1) + 1/(u - 1.001)", [1.0005]),
        ("u*(1/(u - 3) + 3/(u - 3.00000004))", [0, 3.00000001]),
        ("1/(u - 1.999) + 1/(u - 2) + 1/(u - 2.001)", [2 - 1e-3 / 3**0.5, 2 + 1e-3 / 3**0.5]),
        ("(u**2 - 0.01)/(u - 0.1)", []),
        ("exp(u)/(49*u - 1)", []),
        # Rates that only approach zero, or that round-off or underflow make zero.
        ("where(u < 1, 1, -1)", []),
        ("u**2 - 2*u + 1 + 1e-12", []),
        ("u*(1 - u)*exp(-u)", [0, 1]),
        ("1 - tanh(u)", []),
        ("u/(1 + u) - 1", []),
        ("1 - exp(-u) - u", [0]),
        ("sin(u) - u", [0]),
        ("u/(1 + u) - u + u**2", [0]),
        ("1", []),
    ],
)
def test_one_field(rate, expected):
    assert_same(roots({"u": rate}), list(expected))


def test_close_and_double_roots_that_are_multiplied_out_keep_the_digits_they_have():
    assert_same(roots({"u": "u**2 - 2*u + 1 - 1e-12"}), [1 - 1e-6, 1 + 1e-6], rtol=1e-9)
    assert_same(roots({"u": "u**2 - 0.6*u + 0.09"}), [0.3], rtol=1e-7)
    assert_same(roots({"u": "u**2 + v**2 - 2", "v": "u + v - 2"}), [1, 1], rtol=1e-7)


def test_poles_of_a_tangent_are_no_roots_and_those_of_a_system_hide_none():
    assert_same(roots({"u": "tan(pi*u/2) - 1"}, bounds={"u": (0, 3)}), [0.5, 2.5])
    assert_same(roots({"u": "v/(u - 1) + 1/(u - 1.001)", "v": "3 - v"}), [1.00075, 3])


def test_bounds_select_the_roots():
    assert_same(roots({"u": "sin(u)"}, bounds={"u": (1, 20)}), np.pi * np.arange(1, 7))
    assert_same(roots({"u": "u*(1 - u/M)"}, parameters={"M": 0.7}, bounds={"u": (-5, "M")}), [0, 0.7])


@pytest.mark.parametrize("seed", range(8))
def test_every_face_of_a_random_community_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 4
    growth, interaction = rng.normal(0.7, 1, size), rng.normal(0.2, 0.5, (size, size)) + np.eye(size)
    units, speeds = 10 ** rng.uniform(-9, 9, (2, size))
    equations = {
        f"u{i}": f"{speeds[i]}*u{i}*({growth[i]} - "
        + " - ".join(f"{interaction[i, j] / units[j]}*u{j}" for j in range(size))
        + ")"
        for i in range(size)
    }
    expected = []
    for present in map(np.array, itertools.product([False, True], repeat=size)):
        state = np.zeros(size)
        state[present] = np.linalg.solve(interaction[np.ix_(present, present)], growth[present])
        expected += [state * units] * bool((state >= 0).all())
    assert_same(roots(equations), expected, rtol=1e-10)


@pytest.mark.parametrize("seed", [*range(8), 75])  # the last has three roots within 3 %
def test_all_intersections_of_two_random_curves(seed):
    rng = np.random.default_rng(seed)
    line = Polynomial(rng.normal(1, 1, 3))
    crossings = rng.uniform(-0.5, 3, 5)
    curve = line + Polynomial.fromroots(crossings)
    a, b = 10 ** rng.uniform(-9, 9, 2)
    first, second = (" + ".join(f"{c}*(u/{a})**{k}" for k, c in enumerate(p.coef)) for p in (line, curve))
    expected = [(a * u, b * line(u)) for u in crossings if u > 0 and line(u) > 0]
    assert_same(
        roots({"u": f"{first} - v/{b}", "v": f"(v/{b} - ({second}))/(1 + u/{a})"}), expected, rtol=1e-7
    )


def test_many_roots_and_many_fields():
    switches = {name: f"{name}*(1 - {name})*({name} - 0.3)" for name in "abcd"}
    assert_same(roots(switches), list(itertools.product([0, 0.3, 1], repeat=4)))
    ring = {f"u{k}": f"u{(k - 1) % 16} - u{k}" for k in range(16)}
    assert_same(roots(ring, mass=4), [0.25] * 16)


def test_a_state_that_has_just_met_the_boundary_is_listed_once():
    assert_same(roots({"u": "u*(v - 1)", "v": "v*(1 - v - u)"}), [(0, 0), (0, 1)])
    near = roots({"u": "u*(v - 0.999999999)", "v": "v*(1 - v - u)"})
    assert_same(near, [(0, 0), (0, 1), (1e-9, 1)], rtol=1e-6)


EPIDEMIC = {"S": "-2*S*I + I", "I": "2*S*I - I"}
ENZYME = {"C": "S*E - 2*C", "S": "C - S*E + P", "E": "2*C - S*E", "P": "C - P"}


@pytest.mark.parametrize(
    ("mass", "expected"),
    [(1, [(0.5, 0.5), (1, 0)]), (1e9, [(0.5, 1e9 - 0.5), (1e9, 0)]), (0.5, [(0.5, 0)]), (0, [0, 0])],
)
def test_the_mass_picks_the_state(mass, expected):
    assert_same(roots(EPIDEMIC, mass), expected)


def test_a_field_without_a_source_is_at_the_mass():
    assert_same(roots({"u": "lap(u)", "v": "lap(v) + 2*u - v"}, mass=3), [3, 6])


def test_an_elliptic_field_is_no_part_of_a_total():
    assert_same(roots({"v": "lap(v) + 2*u - v", "u": "v - 2*u"}, mass=3, elliptic=["v"]), [6, 3])


def test_several_totals_share_one_mass_or_have_one_each():
    ((c, s, e, p),) = roots(ENZYME, mass=2)
    assert (c + e, c + s + p, s * e, p) == pytest.approx((2, 2, 2 * c, c), rel=1e-13)
    assert_same(roots(ENZYME, mass={"E + C": 3, "S + C + P": 3}), [1, 1, 2, 1])
    with pytest.raises(ft.FemtaxisError, match=r"The totals are: 'C \+ E', 'C \+ S \+ P'"):
        roots(ENZYME, mass={"E + C": 1, "S": 1})


@pytest.mark.parametrize("mass", [-1, math.nan, "1", None, {"S*I": 1}, {"S + I": -1}])
def test_a_bad_mass_is_refused(mass):
    with pytest.raises(ft.FemtaxisError, match="mass"):
        roots(EPIDEMIC, mass)


def test_a_vector_field_is_at_rest():
    model = ft.Model({"w": "lap(w) + grad(u)", "u": "-div(u*w) + 2 - u + dot(w, w)"}, vectors=["w"])
    assert model.equilibrium() == {"w": 0, "u": 2}
    assert ft.Model({"w": "lap(w)"}, vectors=["w"]).equilibria() == [{"w": 0}]
    assert ft.Model({"u": "1 - u", "w": "vector(1, 0) - w"}, vectors=["w"]).equilibria() == []


@pytest.mark.parametrize(
    "equations",
    [
        {"u": "u*(1 - u - v)", "v": "v*(1 - u - v)"},
        {"u": "u*(1e-9 - u - v*1e-18)", "v": "v*(1e9 - 1e18*u - v)"},
        {"S": "-2*S*I", "I": "2*S*I - I", "R": "I"},
        {"u": "max(u - 1, 0)"},
        {"u": "sin(u)"},
    ],
)
def test_a_continuum_is_reported(equations):
    with pytest.raises(ft.FemtaxisError, match=r"continuum(.|\n)*initial="):
        roots(equations)


def test_a_continuum_on_the_boundary_does_not_hide_the_positive_state():
    assert ft.Model({"u": "u*v*(2 - u)", "v": "v*(u - v)"}).equilibrium() == pytest.approx({"u": 2, "v": 2})


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({"u": "u*(1 - u)*(u - 0.25)"}, r"2 positive equilibria:\n +u = 0.25\n +u = 1\n.*initial=.*state="),
        ({"u": "u*(v - 2)", "v": "v*(1 - v - u)"}, r"no positive(.|\n)*u = 0, v = 1\n.*initial="),
        ({"u": "1 + u - v", "v": "u - v"}, "drifts"),
        ({"S": "I - S*I/2", "I": "S*I/2 - I"}, r"S \+ I = 1 \(set by mass=\)"),
    ],
)
def test_without_one_positive_state_the_error_lists_what_there_is(equations, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.Model(equations).equilibrium()


@pytest.mark.parametrize(
    ("rate", "value", "message"),
    [
        ("K - u", "1 + x", r"space \(through x\)"),
        ("K - u", "2 + sin(t)", r"time \(through t\)"),
        ("K - u", np.ones(3), r"space \(through K\)"),
        ("K - u", {"lake": 1}, r"space \(through K\)"),
        ("div(u*grad(K)) + 1 - u", np.ones(3), r"space \(through K\)"),
        ("div(u*vector(K)) + 1 - u", "where(x < 1, 1, 2)", r"space \(through x\)"),
    ],
)
def test_varying_coefficients_are_refused(rate, value, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        roots({"u": rate}, parameters={"K": value})


def test_varying_diffusion_and_a_current_without_sinks_keep_the_constant_states():
    assert_same(roots({"u": "(1 + x)*lap(u) - div(u*vector(-y, x)) + 2 - u"}), [2])


def test_a_point_freezes_the_coefficients():
    model = ft.Model({"u": "div(u*vector(x)) + x + t - u"})
    assert positive_state(form_of(model), numbers_of(model), 1, {X: 2, T: 3}) == {"u": 5}


@pytest.mark.parametrize(("rate", "value"), [("u*(1 - u/K)", 0), ("1 - u*sqrt(K)", -1)])
def test_an_undefined_coefficient_is_named(rate, value):
    for ask in (ft.Model.equilibria, ft.Model.equilibrium):
        with pytest.raises(ft.FemtaxisError, match=f"undefined at K = {value}"):
            ask(ft.Model({"u": rate}, parameters={"K": value}))
    assert_same(roots({"u": f"where(K > 0, {rate}, 2 - u)"}, parameters={"K": value}), [2])
