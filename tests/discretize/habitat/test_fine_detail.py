"""Detail finer than a cell acts by its proper mean."""

import numpy as np
import pytest
from landscapes import POSITIVE, SCHEMES, at_rest, pixel_centres, raster, shaken
from pytest import approx

import femtaxis as ft
from femtaxis.domains import box, disk, interval, rectangle


def conductivity(value, domain, axis, equation="div(D*grad(u))", **options):
    """Of a unit square or cube: u = 0 on one side, a unit inflow on the other, and the mean u there."""
    domain = domain.with_boundary("in", f"{axis} < 1e-9").with_boundary("out", f"{axis} > 1 - 1e-9")
    walls = [ft.Flux("u", "1e3*(1 - u)", on="in"), ft.Dirichlet("u", 0, on="out")]
    model = ft.Model({"u": equation}, parameters={"D": value}, boundary=walls)
    state = ft.steady_state(model, domain, guess={"u": 0}, **options)
    along = (np.arange(400) + 0.5) / 400
    points = np.full((400, domain.dim), 0.0)
    points[:, [k for k in range(domain.dim) if k != "xyz".index(axis)]] = np.column_stack(
        [along, along * 20 % 1]
    )[:, : domain.dim - 1]
    inflow = 1e3 * (1 - state.at(points)["u"].mean())
    return inflow / (1 - inflow / 1e3)


@pytest.mark.parametrize("mesh", ["grid", "shaken"])
@pytest.mark.parametrize("route", ["where", "function", "raster"])
def test_layers_conduct_by_direction(route, mesh, tmp_path):
    value = {
        "where": lambda: "where(sin(100*pi*x) > 0, 1, 0.1)",
        "function": lambda: lambda x, y: np.where(np.sin(100 * np.pi * x) > 0, 1, 0.1),
        "raster": lambda: raster(tmp_path, np.tile([1, 0.1], (100, 50)), 0.01),
    }[route]()
    square = rectangle(1, 1, size=0.125)
    square = shaken(square, 0.125) if mesh == "shaken" else square
    assert conductivity(value, square, "x", order=1) == approx(2 / 11, rel=0.01)
    assert conductivity(value, square, "y", order=1) == approx(0.55, rel=0.02)


def test_layers_in_a_solid():
    value, cube = "where(sin(16*pi*z) > 0, 1, 0.1)", box(1, 1, 1, size=0.5)
    assert conductivity(value, cube, "z", order=1) == approx(2 / 11, rel=0.02)
    assert conductivity(value, cube, "x", order=1) == approx(0.55, rel=0.03)


@pytest.mark.parametrize("route", ["where", "raster"])
def test_slanting_layers_spread_a_release_into_an_ellipse(route, tmp_path):
    x, y = pixel_centres(400, 400, 0.0025)
    value = "where(sin(200*(0.8*x + 0.6*y)) > 0, 1, 0.1)"
    if route == "raster":
        value = raster(tmp_path, np.where(np.sin(200 * (0.8 * x + 0.6 * y)) > 0, 1, 0.1), 0.0025)
    model = ft.Model({"u": "div(D*grad(u))"}, parameters={"D": value})
    start = {"u": "exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.02)"}
    run = ft.simulate(model, rectangle(1, 1, size=0.05), 0.005, initial=start, frames=1)
    for (a, b), expected in (((0.8, 0.6), 2 / 11), ((-0.6, 0.8), 0.55)):
        moment = f"u*({a}*(x - 0.5) + {b}*(y - 0.5))^2"
        growth = (run[-1].integral(moment) - run[0].integral(moment)) / run[0].integral("u") / 0.01
        assert growth == approx(expected, rel=0.03 if route == "where" else 0.15)


@pytest.mark.parametrize("shake", [0, 0.125])
@pytest.mark.parametrize("pattern", ["chequered", "random"])
def test_even_mosaic_conducts_by_the_geometric_mean(pattern, shake, tmp_path):
    """Dykhne (1971)."""
    is_fast = (
        np.indices((100, 100)).sum(axis=0) % 2
        if pattern == "chequered"
        else np.random.default_rng(0).random((100, 100)) < 0.5
    )
    value = raster(tmp_path, np.where(is_fast, 1, 0.1), 0.01)
    assert conductivity(value, shaken(rectangle(1, 1, size=0.125), shake), "x", order=1) == approx(
        0.1**0.5, rel=0.06
    )


def test_thin_fence_has_its_resistance():
    value = "where(abs(x - 0.537) < 1e-4, 1e-4, 1)"
    assert conductivity(value, shaken(rectangle(1, 1, size=0.125), 0.125), "x") == approx(1 / 3, rel=2e-3)


def test_thin_corridor_conducts():
    value = "where(abs(y - 0.537) < 1e-3, 500, 1)"
    assert conductivity(value, rectangle(1, 1, size=0.125), "x") == approx(2, rel=0.05)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize(
    "road", ["ring", "diagonal pixels", "diagonal cells", "interpolated", "pixels in a mosaic"]
)
def test_thin_impassable_line_stays_impassable(road, options, tmp_path):
    x, y = pixel_centres(100, 100, 0.01)
    square, near, far = rectangle(1, 1, size=0.1), "x + y < 0.3", "x + y > 1.6"
    if road == "ring":
        value = "where(abs(sqrt(x^2 + y^2) - 0.77) < 1e-5, 0, 1)"
    elif road == "diagonal pixels":
        value = raster(tmp_path, 1.0 * (np.abs(x + y - 1) > 1e-6), 0.01)
    elif road == "diagonal cells":
        value = raster(tmp_path, 1 - np.eye(10)[::-1], 0.1)
    elif road == "interpolated":
        value = raster(tmp_path, 1.0 * (np.abs(x - 0.475) > 1e-6), 0.01, "linear")
    else:
        mosaic = np.random.default_rng(1).choice([0.2, 1, 3], x.shape)
        value = raster(tmp_path, mosaic * (np.abs(x + y - 1 - 0.1 * np.sin(9 * x)) > 0.011), 0.01)
    model = ft.Model({"u": "div(D*grad(u))"}, parameters={"D": value}, bounds=POSITIVE)
    last = at_rest(model, square, f"where({near}, 1, 0)", 100, **options)
    assert abs(last.integral(f"where({far}, u, 0)")) < 1e-12
    assert last.at([[0.1, 0.1]])["u"] == approx(last.at([[0.1, 0.5]])["u"], rel=1e-3)


@pytest.mark.parametrize("options", SCHEMES)
def test_ecological_diffusion_in_a_mosaic(options, tmp_path):
    cover = np.random.default_rng(2).choice([41, 42, 52], (60, 60))
    parameters = {"cover": raster(tmp_path, cover, 1 / 60), "mu": "where(cover == 42, 0.1, 1)"}
    model = ft.Model({"u": "lap(mu*u)"}, parameters=parameters, bounds=POSITIVE)
    last, forest = at_rest(model, rectangle(1, 1, size=0.2), **options), np.mean(cover == 42)
    level = 1 / (1 + 9 * forest)
    assert last.integral("u") == approx(1, abs=1e-12)
    assert last.integral("where(cover == 42, u, 0)") == approx(10 * level * forest, rel=2e-3)
    centres = np.column_stack([axis.ravel() for axis in pixel_centres(60, 60, 1 / 60)])
    assert last.at(centres)["u"] == approx(np.where(cover == 42, 10, 1).ravel() * level, rel=5e-3)


def test_growth_in_a_mosaic_is_weighted_by_the_time_spent(tmp_path):
    """Garlick, Powell, Hooten and McFarlane (2011)."""
    cover = np.indices((60, 60)).sum(axis=0) % 3
    parameters = {
        "c": raster(tmp_path, cover, 1 / 60),
        "mu": "where(c == 0, 1, 10)",
        "r": "where(c == 0, 1, -2)",
    }
    model = ft.Model({"u": "lap(mu*u) + r*u"}, parameters=parameters)
    growth = ft.stability(model, rectangle(1, 1, size=0.25), state={"u": 0}).growth_rate
    assert growth == approx((1 - 2 * 2 / 10) / (1 + 2 / 10), rel=0.01)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("source", ["where(c == 2, 1, 0) - u", "c/(1 + c*u) - u"])
def test_source_acts_by_its_mean(source, options, tmp_path):
    from scipy.optimize import brentq

    cover = raster(tmp_path, np.tile([1, 3, 3, 2], (60, 15)), 1 / 60)
    last = at_rest(
        ft.Model({"u": f"100*lap(u) + {source}"}, parameters={"c": cover}),
        rectangle(1, 1, size=0.25),
        **options,
    )
    classes = np.array([1, 3, 3, 2])
    expected = 0.25 if "where" in source else brentq(lambda u: np.mean(classes / (1 + classes * u)) - u, 0, 3)
    assert last.integral("u") == approx(expected, rel=2e-3)


def test_integral_over_a_patch_that_the_mesh_does_not_follow():
    state = ft.simulate(
        ft.Model({"u": "0"}), disk(1, size=0.3), 1, initial={"u": "1 + x"}, frames=1, order=2
    )[0]
    assert state.integral("where((x - 0.2)^2 + y^2 < 0.25, u, 0)") == approx(1.2 * np.pi / 4, rel=2e-3)


def test_maze_finer_than_the_mesh_is_reported(tmp_path):
    value = raster(tmp_path, 1.0 * (np.random.default_rng(3).random((100, 100)) > 0.25), 0.01)
    with pytest.warns(ft.FemtaxisWarning, match="impassable ground"):
        at_rest(ft.Model({"u": "div(D*grad(u))"}, parameters={"D": value}), rectangle(1, 1, size=0.2))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("equation", ["lap(u)", "lap(where(y < 0.33, 1, 2)*u)"])
def test_inflow_through_a_narrow_mouth(equation, order):
    model = ft.Model(
        {"u": equation}, boundary=[ft.Flux("u", "where(abs(y - 0.537) < 0.01, 1, 0)", on="left")]
    )
    assert at_rest(model, rectangle(1, 1, size=0.2), 0, 1, order=order).integral("u") == approx(
        0.02, rel=1e-4
    )


def test_narrow_source_that_is_switched_off():
    model = ft.Model({"u": "lap(u) + where(abs(x - 0.537) < 0.002 and t < 0.5, 1, 0)"})
    assert at_rest(model, interval(1, size=0.1), 0, 1).integral("u") == approx(0.002, rel=1e-5)


def test_narrow_source_that_fades():
    model = ft.Model({"u": "lap(u) + exp(-((x - 0.43)^2 + (y - 0.52)^2)/1e-5 - t)/(pi*1e-5)"})
    assert at_rest(model, rectangle(1, 1, size=0.2), 0, 1).integral("u") == approx(1 - np.exp(-1), rel=3e-3)


def test_thin_ridge_in_a_nonlinear_taxis_is_reported():
    model = ft.Model({"u": "lap(u) - div(u*(1 - u)*grad(where(abs(x - 0.537) < 0.002, -30, 0)))"})
    with pytest.warns(ft.FemtaxisWarning, match="finer than the cells"):
        at_rest(model, rectangle(1, 1, size=0.2), 0.5)


@pytest.mark.parametrize("pattern", ["hedges", "corridors"])
def test_hedges_block_and_corridors_conduct(pattern, tmp_path):
    is_net = (np.indices((105, 105)) % 7 == 3).any(axis=0)
    value = raster(tmp_path, np.where(is_net == (pattern == "hedges"), 1e-3, 1), 1 / 105)
    # Each field crosses one hedge, and each corridor runs for six pixels and a crossing.
    expected = 6e-3 if pattern == "hedges" else 1 / 6.56
    assert conductivity(value, rectangle(1, 1, size=0.1), "x", order=1) == approx(expected, rel=0.15)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize(
    "fence", ["where({} and t > 1, 1e-3, 1)", "where({}, 1e-3 + exp(-t), 1)", "where({}, 1e-3, 1 + 1e-9*u)"]
)
def test_thin_fence_that_depends_on_time_or_density(fence, options):
    walls = [ft.Dirichlet("u", 1, on="left"), ft.Dirichlet("u", 0, on="right")]
    model = ft.Model({"u": f"div({fence.format('abs(x - 0.53) < 5e-4')}*grad(u))"}, boundary=walls)
    assert at_rest(model, interval(1, size=0.1), 0, 30, **options).at([[0.2]])["u"] == approx(0.9, rel=2e-4)


def test_stripes_that_appear_with_a_season():
    model = ft.Model({"u": "lap(where(t < 5 or sin(100*pi*x) > 0, 1, 0.1)*u)"})
    run = ft.simulate(model, interval(1, size=0.05), 20, initial={"u": 1}, times=[4, 20])
    assert run.integrals("where(sin(100*pi*x) > 0, u, 0)").to_numpy()[-2:, 0] == approx(
        [1 / 2, 1 / 11], rel=1e-3
    )


def test_sessile_field_in_a_mosaic_is_reported():
    with pytest.warns(ft.FemtaxisWarning, match="does not move"):
        at_rest(ft.Model({"u": "where(sin(100*pi*x) > 0, 1, -1)*u"}), interval(1, size=0.1), t_end=1)


def test_source_that_moves_is_reported_only_if_it_is_narrow():
    model = ft.Model({"u": "lap(u) + exp(-((x - 0.23 - 0.5*t)/w)^2)/w"}, parameters={"w": 0.08})
    assert at_rest(model, interval(1, size=0.1), 0, 1).integral("u") == approx(np.pi**0.5, rel=5e-3)
    with pytest.warns(ft.FemtaxisWarning, match="moves and is narrower"):
        at_rest(model.with_parameters(w=0.01), interval(1, size=0.1), 0, 1)
