"""One edge in the habitat, against closed forms."""

import numpy as np
import pytest
from landscapes import POSITIVE, SCHEMES, at_rest, shaken
from pytest import approx
from scipy.optimize import brentq

import femtaxis as ft
from femtaxis.domains import box, disk, interval, rectangle

EDGE = 0.537  # inside a cell of every mesh here
STEP = f"where(x < {EDGE}, 4, 1)"


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize(
    "equation, ratio",
    [
        ("lap(m*u)", 4),
        ("div(m*grad(u) + u*grad(m))", 4),
        ("lap(m*u^2)", 2),
        ("lap(u/m^2)", 1 / 16),
        ("div(m*grad(u))", 1),
        ("lap(u) - div(u*grad(m))", np.exp(-3)),
        ("div(m*(grad(u) + 5*u*grad(m)))", np.exp(15)),
    ],
)
def test_density_steps_at_an_edge(equation, ratio, options):
    model = ft.Model({"u": equation}, parameters={"m": STEP}, bounds=POSITIVE)
    last = at_rest(model, interval(1, size=0.05), **options)
    left = 1 / (EDGE + ratio * (1 - EDGE))
    assert last.at([[0.1], [EDGE - 1e-3], [EDGE + 1e-3]])["u"] == approx([left, left, ratio * left], rel=1e-3)
    assert last.integral("u") == approx(1, abs=1e-12)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize(
    "equation, bounds, potential",
    [
        ("lap(u) - div(u*(1 - u)*grad(m))", (0, 1), lambda u, m: np.log(u / (1 - u)) - m),
        ("lap((m + 2*u)*u)", (0, None), lambda u, m: (m + 2 * u) * u),
    ],
)
def test_nonlinear_fluxes_balance_across_an_edge(equation, bounds, potential, options):
    model = ft.Model({"u": equation}, parameters={"m": STEP}, bounds={"u": bounds})
    last = at_rest(model, interval(1, size=0.02), 0.5, **options)
    left, right = last.at([[0.1], [0.9]])["u"]
    assert potential(left, 4) == approx(potential(right, 1), rel=1e-5)
    assert EDGE * left + (1 - EDGE) * right == approx(0.5, rel=5e-3)


def slowest_decay(fast, capacity, ratio):
    """Of c u_t = k u_xx with u = 0 at both ends, and (k, c) = (fast, capacity) on the left, else 1."""

    def mismatch(k):
        left = k * np.sqrt(capacity / fast)
        return fast * left / ratio * np.cos(left * EDGE) * np.sin(k * (1 - EDGE)) + k * np.sin(
            left * EDGE
        ) * np.cos(k * (1 - EDGE))

    grid = np.linspace(0.1, 10, 200)
    first = np.flatnonzero(np.diff(np.sign(mismatch(grid))))[0]
    return brentq(mismatch, grid[first], grid[first + 1]) ** 2


@pytest.mark.parametrize("domain", ["line", "shaken square", "box"])
@pytest.mark.parametrize(
    "equation, reference",
    [
        ("div(m*grad(u))", (4, 1, 1)),
        ("lap(m*u)", (4, 1, 4)),
        ("lap(u)/m", (1, 4, 1)),
        ("lap(u) - div(u*grad(m))", (1, 1, np.exp(-3))),
    ],
)
def test_eigenvalues_across_an_edge(equation, reference, domain):
    mesh, tolerance = {
        "line": lambda: (interval(1, size=0.02), 3e-4),
        "shaken square": lambda: (shaken(rectangle(1, 0.2, size=0.04), 0.04), 3e-3),
        "box": lambda: (box(1, 0.1, 0.1, size=0.05), 5e-3),
    }[domain]()
    mesh = mesh.with_boundary("ends", "x < 1e-9 or x > 1 - 1e-9")
    model = ft.Model({"u": equation}, parameters={"m": STEP}, boundary=[ft.Dirichlet("u", 0, on="ends")])
    growth = ft.stability(model, mesh, state={"u": 0}).growth_rate
    assert -growth == approx(slowest_decay(*reference), rel=tolerance)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_threshold_of_a_patch_that_the_mesh_does_not_follow(order):
    growth = f"where(x < {EDGE}, r, -3)"
    model = ft.Model({"u": f"lap(u) + u*({growth} - u)"}, parameters={"r": 1})
    onset = ft.threshold(model, interval(1, size=0.05), "r", between=(0, 5), state={"u": 0}, order=order)
    root = brentq(lambda k: k * np.tan(k * EDGE) - 3**0.5 * np.tanh(3**0.5 * (1 - EDGE)), 0.1, 2)
    assert onset.value == approx(root**2, rel=2e-3 if order == 1 else 2e-4)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("capacity", ["where(x^2 + y^2 < 0.3, 5, 1)", "2 + x*y + x"])
def test_capacity_weighs_the_total(capacity, options):
    model = ft.Model({"u": "lap(u)/C"}, parameters={"C": capacity})
    run = ft.simulate(model, disk(1, size=0.2), 100, initial={"u": "x^2 + x"}, frames=1, **options)
    total = run[0].integral("C*u")
    assert run[-1].integral("C*u") == approx(total, rel=1e-11)
    assert run[-1]["u"] == approx(total / run[0].integral("C"), rel=1e-5)


def test_steady_state_keeps_the_weighted_total():
    model = ft.Model({"u": "lap(u)/C"}, parameters={"C": STEP})
    mean = (2 * EDGE**2 + (1 - EDGE**2) / 2) / (4 * EDGE + 1 - EDGE)
    assert ft.steady_state(model, interval(1, size=0.02), guess={"u": "x"})["u"] == approx(mean, rel=1e-3)


@pytest.mark.parametrize("options", SCHEMES)
def test_walls_of_an_ecological_diffusion(options):
    walls = [ft.Flux("u", "3 - 2*u", on="left"), ft.Dirichlet("u", 0.5, on="right")]
    model = ft.Model({"u": "lap(m*u)"}, parameters={"m": STEP}, boundary=walls)
    # m u is linear, from 4 u(0) to 0.5, and its slope is the inflow.
    last = at_rest(model, interval(1, size=0.05), **options)
    assert last.at([[0.0], [1.0]])["u"] == approx([3.5 / 6, 0.5], rel=1e-5)


def test_motility_of_zero_traps_everything():
    model = ft.Model({"u": "lap(m*u)"}, parameters={"m": f"where(x < {EDGE}, 1, 0)"}, bounds=POSITIVE)
    last = at_rest(model, interval(1, size=0.05))
    assert last.integral("u") == approx(1, abs=1e-12)
    assert last.integral(f"where(x < {EDGE}, u, 0)") < 1e-6


@pytest.mark.parametrize("options", SCHEMES)
def test_following_a_signal_that_jumps(options):
    equations = {"u": "lap(u) - div(2*u*grad(v))", "v": "lap(m*v)"}
    model = ft.Model(equations, parameters={"m": STEP}, bounds={"u": (0, None), "v": (0, None)})
    last = ft.simulate(model, interval(1, size=0.05), 100, initial={"u": 1, "v": 1}, frames=1, **options)[-1]
    u, v = (last.at([[0.1], [0.9]])[field] for field in "uv")
    assert np.log(u[1] / u[0]) == approx(2 * (v[1] - v[0]), rel=1e-4)
    assert v[1] / v[0] == approx(4, rel=1e-5)


def test_two_coefficients_that_jump_together_are_called_ambiguous():
    parameters = {"D": STEP, "V": lambda x: 1.0 * (x < EDGE)}
    with pytest.warns(ft.FemtaxisWarning, match="same edge"):
        at_rest(ft.Model({"u": "div(D*grad(u) - u*grad(V))"}, parameters=parameters), interval(1, size=0.1))


def test_gradient_of_a_jump_outside_a_flux():
    equation = {"u": "lap(u) - dot(grad(V), grad(u))"}
    with pytest.raises(ft.FemtaxisError, match="only in a flux"):
        ft.Model(equation, parameters={"V": STEP})
    with pytest.warns(ft.FemtaxisWarning, match="point by point"):
        at_rest(ft.Model(equation, parameters={"V": lambda x: 1.0 * (x < EDGE)}), interval(1, size=0.1))


@pytest.mark.parametrize(
    "motility, ratio",
    [
        (f"where(x < {EDGE}, 4, 1)*(2 + exp(-t))", 4),
        (f"where(x < {EDGE}, 4, 2 + exp(-t))", 2),
        (f"where(x > {EDGE} and t > 5, 1, 4)", 4),
        (f"2.5 - 1.5*tanh((x - {EDGE} - exp(-t))/1e-3)", 4),
    ],
)
def test_edge_that_changes_with_time(motility, ratio):
    model = ft.Model({"u": "lap(m*u)"}, parameters={"m": motility}, bounds=POSITIVE)
    left, right = at_rest(model, interval(1, size=0.05), t_end=40).at([[0.1], [0.9]])["u"]
    assert right / left == approx(ratio, rel=1e-4)


@pytest.mark.parametrize("options", SCHEMES)
def test_diffusion_that_depends_on_the_density_on_one_side(options):
    walls = [ft.Dirichlet("u", 0, on="left"), ft.Dirichlet("u", 2, on="right")]
    model = ft.Model({"u": f"div(where(x < {EDGE}, 1, 1 + u)*grad(u))"}, boundary=walls)
    # u on the left and u + u²/2 on the right are linear, with the same slope.
    slope = brentq(lambda q: q * EDGE + (q * EDGE) ** 2 / 2 + q * (1 - EDGE) - 4, 0, 9)
    assert at_rest(model, interval(1, size=0.02), **options).at([[0.2]])["u"] == approx(0.2 * slope, rel=1e-3)


@pytest.mark.parametrize("options", SCHEMES)
def test_initial_data_that_jump_with_the_capacity(options):
    model = ft.Model({"u": f"lap(u)/where(x < {EDGE}, 1, 100)"})
    last = at_rest(model, interval(1, size=0.05), f"where(x < {EDGE}, 1, 0)", **options)
    assert last["u"] == approx(EDGE / (EDGE + 100 * (1 - EDGE)), rel=1e-5)


def test_current_sends_no_wiggles_upstream_of_a_patch():
    equation = "div(1e-3*grad(u) - vector(1)*u) - where(5.33 < x < 5.36, 50, 0)*u"
    walls = [ft.Dirichlet("u", 1, on="left"), ft.Flux("u", "-u", on="right")]
    last = at_rest(
        ft.Model({"u": equation}, bounds=POSITIVE, boundary=walls), interval(10, size=0.1), t_end=30
    )
    assert last["u"][:52] == approx(1, abs=5e-3)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("other", ["lap(m*v)", "1/m - v"])
@pytest.mark.parametrize("own", ["1", "m"])
def test_cross_diffusion_through_a_field_that_jumps(own, other, options):
    model = ft.Model({"u": f"lap({own}*(0.1 + v)*u)", "v": other}, parameters={"m": STEP}, bounds=POSITIVE)
    last = ft.simulate(model, interval(1, size=0.05), 200, initial={"u": 1, "v": 1}, frames=1, **options)[-1]
    u, v = (last.at([[0.1], [0.9]])[field] for field in "uv")
    assert v[1] / v[0] == approx(4, rel=1e-4)
    assert u[0] * (0.1 + v[0]) * (4 if own == "m" else 1) == approx(u[1] * (0.1 + v[1]), rel=1e-4)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("edge", [0.4, EDGE])
def test_wall_value_that_jumps_with_the_motility(edge, options):
    parameters, wall = {"m": f"where(y < {edge}, 1, 0.1)"}, ft.Dirichlet("u", "1/m", on="left")
    last = at_rest(
        ft.Model({"u": "lap(m*u)"}, parameters=parameters, boundary=[wall]),
        rectangle(1, 1, size=0.2),
        **options,
    )
    assert last.at([[0.9, 0.1], [0.9, 0.9], [0, edge - 0.01]])["u"] == approx([1, 10, 1], rel=1e-5)


def test_step_spelt_as_a_ratio():
    model = ft.Model({"u": "lap((2.5 - 1.5*(x - 0.53)/abs(x - 0.53))*u)"})
    assert at_rest(model, interval(1, size=0.1))["u"][0] == approx(1 / (0.53 + 4 * 0.47), rel=1e-4)
