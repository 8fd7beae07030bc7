"""The compiled Jacobian where the chain rule gives 0·∞, or has to pick a side."""

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.discretize.system import Discretization

LINE = ft.domains.interval(1, size=0.25)
POSITIVE = {"u": (0, None)}


def jacobian(equations, values, domain=LINE, scheme="galerkin", **options):
    system = Discretization(ft.Model(equations, parameters={"k": 0.5}, **options), domain, 1, scheme)
    y = system.pack(np.broadcast_to(values, (system.space.size, system.width)).astype(float))
    return system.jacobian(0.0, y).tocsr().toarray()


@pytest.mark.parametrize("scheme", ["galerkin", "bounded"])
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("u*(1 - u^k)", 1),
        ("sqrt(u)*tanh(3*sqrt(u))", 3),
        ("sqrt(4*u^2 + u^3)", 2),
        ("max(0, 2*u) - abs(-5*u)", -3),
        ("where(u > 0, 2*u, 0)", 2),
        ("(1 - exp(-u^k))^2", 1),
        ("u^(1 + k)", 0),
    ],
)
def test_a_source_at_zero_has_its_slope_from_above(term, slope, scheme):
    mass = jacobian({"u": "u"}, 0, scheme=scheme)
    assert jacobian({"u": term}, 0, scheme=scheme, bounds=POSITIVE) == pytest.approx(slope * mass)


def test_a_source_at_its_upper_bound_has_its_slope_from_below():
    found = jacobian({"u": "max(0, 1 - u)*(2 + sqrt(1 - u))"}, 1, bounds={"u": (0, 1)})
    assert found == pytest.approx(jacobian({"u": "-2*u"}, 1))


def test_a_limited_flux_is_linear_in_a_small_gradient():
    square = ft.domains.rectangle(1, 1, size=0.5)
    limited = {"u": "-div(u*grad(v)/(1 + abs(grad(v))))", "v": "div((1 + abs(grad(v))^k)*grad(v))"}
    plain = {"u": "-div(u*grad(v))", "v": "lap(v)"}
    assert jacobian(limited, [2, 0], square) == pytest.approx(jacobian(plain, [2, 0], square))


@pytest.mark.parametrize("scheme", ["galerkin", "bounded"])
@pytest.mark.parametrize("term", ["sqrt(u)", "max(u, 0)^0.7", "u^k*(1 - u)"])
def test_an_infinite_slope_does_not_stop_newton(term, scheme):
    assert np.isfinite(jacobian({"u": f"lap(u) - {term}"}, 0, scheme=scheme)).all()


def test_away_from_kinks_the_jacobian_is_that_of_differences():
    equations = {
        "u": "div(max(u, v)^k*grad(u)/(1 + abs(grad(v)))) + min(u*v, 2)/(1 + k/u) + abs(u - 1.5)^v",
        "v": "lap(v) + where(u > v, log(u + sqrt(v)), sin(v))*tanh(u)",
    }
    system = Discretization(ft.Model(equations, parameters={"k": 0.5}), LINE, 2)
    y = np.random.default_rng(0).uniform(1, 2, system.size)
    steps = 1e-6 * np.eye(system.size)
    differences = np.array([system.rate(0, y + step) - system.rate(0, y - step) for step in steps]).T / 2e-6
    assert system.jacobian(0.0, y).tocsr().toarray() == pytest.approx(differences, abs=1e-6)
