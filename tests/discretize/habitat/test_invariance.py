"""A result depends on the habitat, and not on how it was written down."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from landscapes import POSITIVE, pixel_centres, raster, shaken
from pytest import approx

import femtaxis as ft
from femtaxis.domains import rectangle

GROWTH = " + u*(where(x < 0.6, 2, -1) - u)"
FORMS = ["lap(m*u)", "div(m*grad(u))", "0.3*lap(u) - div(u*grad(m))", "lap(u)/m"]
few = settings(max_examples=4)


def outcome(equation, parameters, domain, t_end=0.3, start="1 + y", **options):
    model = ft.Model({"u": equation}, parameters=parameters, bounds=POSITIVE)
    last = ft.simulate(model, domain, t_end, initial={"u": start}, frames=1, rtol=1e-7, **options)[-1]
    return np.array([last.integral("u"), last.integral("u*m")]) / domain.measure


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "spellings",
    [
        [
            "lap(m*u)",
            "div(grad(u*m))",
            "div(m*grad(u)) + div(u*grad(m))",
            "0.5*lap(2*m*u)",
            "lap(u) + lap((m - 1)*u)",
            "lap(where(x + 0.3*y < 0.57, u, 0.2*u))",
        ],
        ["div(m*grad(u))", "div(grad(u)/(1/m))", "lap(u) - div((1 - m)*grad(u))"],
        ["lap(u) - 2*div(u*grad(m))", "div(grad(u) + u*grad(1 - 2*m))", "div(exp(2*m)*grad(u/exp(2*m)))"],
        ["lap(u)/m", "where(m > 0.5, lap(u), 5*div(grad(u)))", "lap(u)/(2*m) + lap(0.5*u)/m"],
    ],
)
def test_respelling_a_term(spellings, order):
    parameters, domain = {"m": "where(x + 0.3*y < 0.57, 1, 0.2)"}, rectangle(1, 1, size=0.2)
    first, *others = (outcome(text + GROWTH, parameters, domain, order=order) for text in spellings)
    for other in others:
        assert other == approx(first, rel=1e-5)


@pytest.mark.parametrize("equation", FORMS)
@pytest.mark.parametrize("options", [{}, {"order": 2}])
def test_the_route_of_a_coefficient(equation, options, tmp_path):
    domain = rectangle(1, 1, size=0.125).with_region("west", "x < 0.5")
    routes = [
        {"west": 1, "default": 0.2},
        "where(x < 0.5, 1, 0.2)",
        "where(x <= 0.5, 1, 0.2)",
        lambda x, y: np.where(x < 0.5, 1, 0.2),
        raster(tmp_path, np.where(pixel_centres(50, 50, 0.02)[0] < 0.5, 1, 0.2), 0.02),
        "0.6 - 0.4*tanh((x - 0.5)/1e-5)",
    ]
    first, *others = (outcome(equation + GROWTH, {"m": m}, domain, **options) for m in routes)
    for other in others:
        assert other == approx(first, rel=2e-3)


@pytest.mark.parametrize("equation", FORMS)
@few
@given(seed=st.integers(0, 1000), angle=st.floats(0, 6))
def test_shaking_rotating_and_renumbering_the_mesh(equation, seed, angle):
    square, generator = rectangle(1, 1, size=0.0625), np.random.default_rng(seed)
    moved, order = shaken(square, 0.0625, seed), generator.permutation(len(square.points))
    c, s = float(np.cos(angle)), float(np.sin(angle))
    cells = generator.permutation(np.argsort(order)[moved.cells])
    moved = ft.Domain(moved.points[order] @ [[c, s], [-s, c]], generator.permuted(cells, axis=1))
    results = [
        outcome(equation + " + u*(2*m - u)", {"m": f"where({a} < 0.5, 1, 0.2)"}, domain, start=f"1 + {b}")
        for domain, a, b in ((square, "x", "y"), (moved, f"{c}*x + {s}*y", f"{c}*y - {s}*x"))
    ]
    assert results[1] == approx(results[0], rel=5e-3)


@pytest.mark.parametrize("equation", ["lap(m*u)", "div(m*grad(u))", "m*lap(u)"])
@few
@given(length=st.integers(-6, 6), time=st.integers(-6, 6), number=st.integers(-9, 9))
def test_changing_the_units(equation, length, time, number):
    def scaled(length, time, number):
        parameters = {"m": "D*where(x + 0.3*y < 0.57*L, 1, 0.2)", "D": length**2 / time, "L": length}
        parameters |= {"r": 1 / time, "K": number}
        domain = rectangle(1, 1, size=0.2).scaled(length)
        start = "K*where(y < 0.3*L, 1, 0.1)"
        found = outcome(equation + " + r*u*(1 - u/K)", parameters, domain, 0.3 * time, start)
        return found / number / [1, length**2 / time]

    assert scaled(10.0**length, 10.0**time, 10.0**number) == approx(scaled(1.0, 1.0, 1.0), rel=2e-4)
