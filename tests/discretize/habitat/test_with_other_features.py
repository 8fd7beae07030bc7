"""Rough habitats in continuation, R0, storage, resuming, and on surfaces."""

import numpy as np
import pytest
from landscapes import POSITIVE, at_rest, raster
from pytest import approx
from scipy.optimize import brentq
from scipy.spatial import ConvexHull

import femtaxis as ft
from femtaxis.discretize.system import Discretization
from femtaxis.domains import interval, rectangle

MOSAIC = np.random.default_rng(0).choice([1, 0.1], (40, 40))


@pytest.mark.parametrize("parameter, between", [("r", (0.1, 1)), ("slow", (1, 0.02)), ("edge", (1.9, 0.2))])
def test_branch_point_of_persistence(parameter, between):
    values = {"r": 0.6, "slow": 0.1, "edge": 1.03}
    model = ft.Model(
        {"u": "lap(where(x < edge, 1, slow)*u) + u*(r - u)"},
        parameters=values,
        boundary=[ft.Dirichlet("u", 0)],
    )
    branch = ft.continuation(model, interval(2, size=0.04), parameter, between=between, start={"u": 0})
    r, slow, edge = (values | {parameter: branch.bifurcations[0].value}).values()

    def mismatch(rate):  # of the slopes of mu u
        a, b = rate**0.5, (rate / slow) ** 0.5
        return a * np.cos(a * edge) * np.sin(b * (2 - edge)) + b * np.sin(a * edge) * np.cos(b * (2 - edge))

    assert r == approx(brentq(mismatch, 0.05, 1.5 * r), rel=2e-3)


def test_threshold_in_the_size_of_a_habitat_with_a_fixed_edge():
    model = ft.Model({"u": "div(where(x < 1, 1, 0.25)*grad(u)) + u*(1 - u)"}, boundary=[ft.Dirichlet("u", 0)])
    onset = ft.threshold(model, interval(1, size=0.02), "scale", between=(1.1, 3), state={"u": 0})
    assert onset.value == approx(1 + (np.pi - np.arctan(np.tan(1) / 2)) / 2, rel=1e-3)


def test_reproduction_number_with_fine_detail():
    hot_spot = "where(abs(x - 0.537) < 1e-3, 500, 0)"
    found = ft.reproduction_number(interval(1, size=0.02), transmission=hot_spot, recovery=1, diffusion=1)
    assert found == approx(1 / (np.tanh(0.537) + np.tanh(0.463)), rel=2e-3)
    rates = {"transmission": "1 + 0.8*cos(pi*x)", "recovery": 1.2}
    layered, even = (
        ft.reproduction_number(interval(1, size=0.05), diffusion=d, **rates)
        for d in ("where(sin(400*pi*x) > 0, 1, 0.1)", 2 / 11)
    )
    assert layered == approx(even, rel=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_stored_run_is_read_and_resumed_as_it_was(order, tmp_path):
    model = ft.Model({"u": "lap(mu*u)"}, parameters={"mu": raster(tmp_path, MOSAIC, 1 / 40)}, bounds=POSITIVE)
    options = {"initial": {"u": "where(x < 0.33, 1, 0.1)"}, "order": order, "rtol": 1e-7}
    square, path, points = rectangle(1, 1, size=0.2), tmp_path / "run.pvd", [[0.31, 0.42], [0.77, 0.16]]
    whole = ft.simulate(model, square, 0.2, times=[0, 0.1, 0.2], **options)
    ft.simulate(model, square, 0.1, times=[0, 0.1], output=path, **options)
    ft.simulate(model, square, 0.2, times=[0, 0.1, 0.2], output=path, resume=True, **options)
    loaded = ft.load(path)
    assert loaded.integrals("u", "mu*u").to_numpy() == approx(
        whole.integrals("u", "mu*u").to_numpy(), rel=1e-5
    )
    assert loaded.probe(points).to_numpy()[-1] == approx(whole[-1].at(points)["u"], rel=1e-5)


def test_mass_survives_a_change_of_order(tmp_path):
    model = ft.Model({"u": "lap(mu*u)"}, parameters={"mu": raster(tmp_path, MOSAIC, 1 / 40)}, bounds=POSITIVE)
    square = rectangle(1, 1, size=0.2)
    steady = ft.steady_state(model, square, guess={"u": 1}, order=3)
    assert steady.integral("mu*u") == approx(1 / np.mean(1 / MOSAIC), rel=1e-9)
    assert ft.simulate(model, square, 1, initial=steady, frames=1)[0].integral("u") == approx(1, abs=1e-10)


def test_edge_on_a_curved_surface():
    flat = rectangle(np.pi, 1, size=0.15)
    angle, height = flat.points.T
    shell = ft.Domain(np.column_stack([np.cos(angle), np.sin(angle), height]), flat.cells)
    model = ft.Model(
        {"u": "div(D*grad(mu*u))"}, parameters={"mu": "where(x > 0.5, 4, 1)", "D": "where(z > 0.33, 2, 1)"}
    )
    assert at_rest(model, shell).at([shell.points[0]])["u"] == approx(1 / 3, rel=2e-3)


def test_function_that_changed_between_runs_is_sampled_again():
    place, line = [0.33], interval(1, size=0.1)
    model = ft.Model({"u": "lap(mu*u)"}, parameters={"mu": lambda x: np.where(x < place[0], 2, 1)})
    first = at_rest(model, line)
    place[0] = 0.77
    assert at_rest(model, line)["u"][-1] == approx(1 / (1 - 0.77 / 2), rel=1e-4)
    assert first["u"][-1] == approx(1 / (1 - 0.33 / 2), rel=1e-4)


@pytest.mark.parametrize("order, scheme", [(1, "bounded"), (2, "galerkin")])
def test_jacobian_on_the_lattice_equals_finite_differences(order, scheme):
    equations = {
        "u": "lap(m*u*(1 + v)) - div(k*u*grad(s)/(1 + abs(grad(s)))) + u*(m - u)/(m + v)",
        "v": "div(max(v - 0.9, 0)*grad(v) - v*(2 - v)*grad(m) + vector(m, y)*v) + dot(grad(u), grad(v))",
        "s": "lap((m + s)*s)/m + where(m > 1, u, sqrt(v))",
    }
    model = ft.Model(
        equations,
        parameters={"m": "where(x + 0.3*y < 0.57, 2, 0.5)", "k": 3},
        bounds={"u": (0, None), "v": (0, 2)},
        boundary=[ft.Flux("u", "-u*v", on="left"), ft.Dirichlet("s", 1, on="top")],
    )
    system, generator = (
        Discretization(model, rectangle(1, 1, size=0.2), order, scheme),
        np.random.default_rng(0),
    )
    y, direction = generator.uniform(0.5, 1.5, system.size), generator.normal(size=system.size)
    expected = (system.rate(0, y + 1e-7 * direction) - system.rate(0, y - 1e-7 * direction)) / 2e-7
    assert system.jacobian(0, y).tocsr() @ direction == approx(expected, abs=1e-6 * np.abs(expected).max())


def test_geotiff_does_not_overshoot_at_an_edge(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    model = ft.Model({"u": "lap(where(x < 0.53, 1, 0.01)*u)"})
    state = ft.steady_state(model, rectangle(1, 1, size=0.2), guess={"u": 1}, order=3)
    state.write(tmp_path / "u.tif", pixel=0.01)
    with rasterio.open(tmp_path / "u.tif") as file:
        values = file.read(1)
    assert [np.nanmin(values), np.nanmax(values)] == approx(np.array([1, 100]) / (0.53 + 47), rel=1e-3)


@pytest.mark.parametrize("road", ["abs(x - 1.025) < 0.01", "abs(x - 1) < 0.1"])
def test_each_side_of_a_road_keeps_its_own_total(road):
    equations = {"u": "div(D*grad(u)) - u + v", "v": "div(D*grad(v)) + u - v", "s": "lap(s)"}
    model, field = ft.Model(equations, parameters={"D": f"where({road}, 0, 1)"}), rectangle(2, 0.2, size=0.05)
    start = {"u": "where(x < 0.5, 1, 0)", "v": 0, "s": "x"}
    steady = ft.steady_state(model, field, guess=start)
    sides = steady.at([[0.2, 0.1], [1.8, 0.1]])
    assert sides["u"] == approx([0.25 / (1.025 if "1.025" in road else 0.9), 0], rel=0.02, abs=1e-12)
    assert sides["s"] == approx(1)
    assert ft.stability(model, field, state=steady).growth_rate == approx(-2)  # of u - v


@pytest.mark.parametrize("order", [1, 2])
def test_taxis_on_a_surface_without_a_wall(order):
    number = np.arange(300) + 0.5
    height, angle = 1 - number / 150, number * np.pi * (3 - 5**0.5)
    points = np.column_stack([np.sqrt(1 - height**2) * f(angle) for f in (np.cos, np.sin)] + [height])
    last = at_rest(
        ft.Model({"u": "lap(u) - div(u*grad(z))"}),
        ft.Domain(points, ConvexHull(points).simplices),
        order=order,
    )
    assert last["u"] == approx(np.exp(height) / np.sinh(1), rel=0.02)
