"""Sensitivities against closed forms, and against thresholds that are found again after a small change."""

import copy
import dataclasses
import json
import pickle

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from click.testing import CliRunner
from landscapes import raster
from scipy.optimize import brentq

import femtaxis as ft
from femtaxis.cli.commands.sensitivity import command
from femtaxis.discretize.habitat import medium
from femtaxis.discretize.spaces.geometry import measures
from femtaxis.discretize.subcell.phases import mixture

LINE = ft.domains.interval(2, size=0.2)
BUMP, SHIFT = "exp(-(x - 0.7)^2)", "1 + x*y/2"
HOSTILE = [ft.Dirichlet("u", 0)]
BRATU = ft.Model(
    {"u": "lap(u) + k*exp(u/(1 + eps*u))"},
    parameters={"k": 0, "eps": 0, "g": 0},
    boundary=[ft.Dirichlet("u", "g")],
)


def irregular(width, height, size):
    plain = ft.domains.rectangle(width, height, size=size)
    points = plain.points + np.random.default_rng(0).uniform(-0.2, 0.2, plain.points.shape) * size
    points[plain.boundary_facets] = plain.points[plain.boundary_facets]
    mesh = ft.Domain(points, plain.cells, boundaries=dict(plain.boundaries))
    return mesh.deformed(shore=f"s*({SHIFT})", parameters={"s": 0})


def found_again(change, function, step=1e-4):
    return (function(step).value - change.value) / step


def added_by_shift(domain):
    x, y = domain.points[domain.boundary_facets].mean(axis=1).T
    return measures(domain.points, domain.boundary_facets) * (1 + x * y / 2)


def persistence(rate, domain=LINE, boundary=HOSTILE, **parameters):
    model = ft.Model({"u": rate}, parameters={"r": 0, **parameters}, boundary=boundary)
    return ft.threshold(model, domain, "r", between=(0.1, 200), order=3, state={"u": 0})


@pytest.fixture(scope="module")
def onset():
    return ft.threshold(ft.models.keller_segel(), irregular(2.5, 2, 0.3), "chi", between=(0, 10), order=4)


def test_keller_segel_on_a_rectangle(onset):
    """chi = (1 + μ)(r + μ)/μ for the mode cos(kx), with k = π/2.5."""
    change, domain = onset.sensitivity(), onset.sensitivity().domain
    assert change.parameters["r"] == pytest.approx(1.633257, abs=1e-6)
    assert change.parameters["chi"] == -1
    assert change.parameters["scale"] == pytest.approx(2.5 * -0.756703, abs=1e-5)
    assert change.map("r").integral("r") == pytest.approx(1.633257, abs=1e-6)
    wave = np.cos(np.pi / 2.5 * domain.points[:, 0])
    assert change.map("r")["r"] == pytest.approx(1.633257 * 2 * wave**2 / 5, abs=1e-3)
    ends = domain.points[domain.boundary_facets][:, :, 0]
    middle, half = 2 * np.pi / 2.5 * ends.mean(axis=1), np.ptp(ends, axis=1) / 2.5
    assert change.shore == pytest.approx(-0.756703 / 2 * np.cos(middle) * np.sinc(half), abs=1e-5)
    assert change.shore @ added_by_shift(domain) == pytest.approx(change.parameters["s"], rel=1e-5)


def test_a_threshold_stays_a_plain_record(onset):
    assert dataclasses.asdict(onset) == vars(onset)
    assert type(onset)(**vars(onset)) == onset == copy.deepcopy(onset)
    assert pickle.loads(pickle.dumps(onset)).sensitivity().parameters == onset.sensitivity().parameters
    unpicklable = persistence("lap(u) + u*(r - m)", m=lambda x: 0 * x)
    shipped = pickle.loads(pickle.dumps(unpicklable))
    assert shipped == unpicklable
    with pytest.raises(ft.FemtaxisError, match="only its numbers"):
        shipped.sensitivity()


def test_without_a_domain():
    change = ft.threshold(ft.models.keller_segel(r=4), None, "chi", between=(0, 20)).sensitivity()
    assert change.parameters["r"] == pytest.approx(1.5)  # chi = (1 + √r)²
    with pytest.raises(ft.FemtaxisError, match="need a domain"):
        change.map("r")


@pytest.mark.parametrize("slope", [0, 0.1], ids=["by modes", "whole operator"])
def test_a_hopf_crossing_whose_state_moves(slope):
    domain = irregular(3, 2, 0.75)

    def find(domain=domain, a="2 + c*x*y + e*" + BUMP, **changes):
        equations = ft.models.stage_structured().equations
        parameters = ft.models.stage_structured().parameters | {"a": a, "c": slope, "e": 0} | changes
        return ft.threshold(ft.Model(equations, parameters=parameters), domain, "alpha", between=(40, 90))

    point = find() if slope else find(a=2)
    change = point.sensitivity()
    assert (point.kind, point.mode is None) == ("hopf", bool(slope))
    assert change.map("a").integral(f"a*{BUMP}") == pytest.approx(
        found_again(change, lambda e: find(e=e)), rel=1e-3
    )
    if slope:
        moved = found_again(change, lambda e: find(domain.with_parameters(s=e)))
        assert change.parameters["s"] == pytest.approx(moved, rel=1e-3)
        assert change.shore @ added_by_shift(domain) == pytest.approx(moved, rel=0.02)  # 3 facets to a wall


def test_persistence_behind_walls_of_each_kind():
    domain, walls = irregular(2.5, 2, 0.7), [ft.Dirichlet("u", 0, on="left"), ft.Flux("u", "-k*u", on="top")]

    def find(domain=domain, e=0.0):
        rate = "lap(mu*u) + u*(r*(1 + x*y/3) - u)"
        return persistence(rate, domain, walls, mu=f"1 + x/4 + e*{BUMP}", k="1 + x", e=e)

    change = find().sensitivity()
    assert change.map("mu").integral(f"mu*{BUMP}") == pytest.approx(
        found_again(change, lambda e: find(e=e)), rel=1e-3
    )
    moved = found_again(change, lambda e: find(domain.with_parameters(s=e)))
    assert change.shore @ added_by_shift(domain) == pytest.approx(moved, rel=0.01)


def test_a_shifted_shore_leaves_a_region_where_the_sensitivity_does():
    patch = LINE.with_region("poor", "x < 0.6").deformed(shore="s", parameters={"s": 0})

    def find(shift):
        return persistence("lap(u) + u*(r - m)", patch.with_parameters(s=shift), m={"poor": 9, "default": 0})

    change = find(0).sensitivity()
    assert change.shore.sum() == pytest.approx(found_again(change, find), rel=1e-3)


def test_the_shore_of_a_solid():
    """r = π²/L² between two hostile faces, and the others feel sin² − cos²."""
    walls = [ft.Dirichlet("u", 0, on=["left", "right"])]
    change = persistence("lap(u) + r*u", box := ft.domains.box(2, 0.5, 0.5, size=0.5), walls).sensitivity()
    on_end = np.ptp(box.points[box.boundary_facets][:, :, 0], axis=1) == 0
    assert change.shore[on_end] == pytest.approx(-2 * np.pi**2 / 8 / 0.25, rel=0.01)


def test_a_motility_that_jumps():
    domain = ft.domains.interval(2, size=0.1).with_region("wood", "x < 0.8")

    def find(e):
        return persistence("lap(mu*u) + r*u", domain, mu={"wood": 0.2 + e, "default": 1})

    change = find(0).sensitivity()
    wood = change.map("mu").integral("mu", region="wood")
    assert wood == pytest.approx(found_again(change, find), rel=0.02)


def test_a_strong_current():
    """r = c²/4 + π²/L², with a mode that no polynomial on this mesh resolves."""
    change = persistence("lap(u) - div(u*vector(c)) + r*u", c=25).sensitivity()
    assert change.parameters == pytest.approx({"r": -1, "c": 12.5, "scale": -(np.pi**2) / 2}, rel=1e-4)
    assert change.shore == pytest.approx(-(np.pi**2) / 4, rel=1e-4)


def test_a_conserved_total_and_a_mean():
    equations = {"S": "lap(S) - b*S*I + g*I", "I": "div(d*grad(I)) + b*S*I - g*I - I*mean(S*w)"}
    equations["S"] += " + I*mean(S*w)"

    def find(e=0.0, domain=LINE):
        parameters = {"b": "c*(1 + x)", "c": 0, "g": 1, "d": 0.3, "w": f"0.2 + e*{BUMP}", "e": e}
        model = ft.Model(equations, parameters=parameters)
        return ft.threshold(model, domain, "c", between=(0.1, 2), state={"S": 1.5, "I": 0})

    change = find().sensitivity()
    assert change.map("w").integral(f"w*{BUMP}") == pytest.approx(found_again(change, find), rel=1e-3)
    longer = found_again(change, lambda e: find(domain=LINE.scaled(1 + e)))
    assert change.parameters["scale"] == pytest.approx(longer, rel=1e-3)
    assert 2 * change.shore[LINE.points[LINE.boundary_facets].argmax()] == pytest.approx(longer, rel=1e-3)


def test_a_fold(tmp_path):
    """k = 3.513831 exp(−g)/L². The branch is stored, and the threshold's state ends there."""
    line = ft.domains.interval(1, size=0.125)
    with pytest.warns(ft.FemtaxisWarning, match="max_points"):
        ft.continuation(BRATU, line, "k", between=(0, 4), order=4, step=0.2, max_points=12).write(
            tmp_path / "b.npz"
        )
    ending = ft.threshold(BRATU, line, "k", between=(0, 10), order=4)
    for point in ft.load(tmp_path / "b.npz").bifurcations[0], ending:
        change = point.sensitivity()
        assert change.parameters["g"] == pytest.approx(-3.513831, rel=1e-4)
        assert change.map("g").integral("g") == pytest.approx(-3.513831, rel=1e-4)
        assert change.shore == pytest.approx(-2 * 3.513831, rel=1e-4)


def test_two_branches_that_both_move():
    """u = a p meets u = q at p = q/a. Any immigration parts them."""
    model = ft.Model({"u": "lap(u) + (u - a*p)*(q - u) + i"}, parameters={"p": 1, "q": 1, "a": 2, "i": 0})
    options = {"between": (1, 0), "assembly": "scikit-fem"}
    branch = ft.continuation(model, LINE, "p", start={"u": 2}, step=0.3, **options)
    for point in branch.bifurcations[0], ft.threshold(model, LINE, "p", state={"u": 2}, **options):
        exact = {"p": -1, "q": 0.5, "a": -0.25, "i": np.nan, "scale": 0}
        assert point.sensitivity().parameters == pytest.approx(exact, abs=1e-6, nan_ok=True)
        assert point.sensitivity().map("q")["q"] == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("is_modal", [True, False])
def test_a_repeated_eigenvalue_gives_the_mean_and_the_range(is_modal):
    square = ft.domains.rectangle(2.5, 2.5, size=0.5).deformed("vector(L*x, y)", parameters={"L": 1})
    model = ft.models.keller_segel(r=1 if is_modal else "1 + 1e-9*x")
    with pytest.warns(ft.FemtaxisWarning, match="2 modes cross together"):
        change = ft.threshold(model, square, "chi", between=(4, 4.5), order=3).sensitivity()
    assert change.parameters["L"] == pytest.approx(1.25 * -0.756703, rel=1e-3)
    assert change.ranges["L"] == pytest.approx((2.5 * -0.756703, 0), abs=2e-3)
    assert change.ranges["b"] == pytest.approx((1.633257, 1.633257), rel=1e-3)


def test_what_has_no_sensitivity_is_refused(onset):
    with pytest.raises(ft.FemtaxisError, match="degenerate"):
        persistence("lap(u) + (r - 1)^3*u", boundary=[]).sensitivity()
    with pytest.raises(ft.FemtaxisError, match="belongs to the domain"):
        onset.sensitivity().map("s")
    with pytest.raises(ft.FemtaxisError, match="chi"):
        onset.sensitivity().map("chj")


def test_files_and_figures(onset, tmp_path):
    change = onset.sensitivity()
    change.write(tmp_path / "a.vtu")
    mesh = meshio.read(tmp_path / "a.vtu")
    assert set(mesh.point_data) == {"du", "dv", "chi", "r"}  # a local change of a or b blurs the threshold
    assert np.array_equal(mesh.point_data["dv"], change.map("dv").values[:, 0])
    assert np.array_equal(mesh.cells[1].data, change.domain.boundary_facets)
    assert np.array_equal(mesh.cell_data["shore"][1], change.shore)
    assert len(change.plot().axes[0].patches) == 6
    assert "local rise of r" in change.plot("r").axes[0].get_title()
    plt.close("all")
    rasterio = pytest.importorskip("rasterio")
    change.write(tmp_path / "a.tif", maps="r", pixel=0.05)
    with rasterio.open(tmp_path / "a.tif") as file:
        (habitat, shore), names = file.read(), file.descriptions
    assert names == ("r", "shore")
    assert habitat.sum() * 0.05**2 == pytest.approx(1.633257, rel=1e-3)
    assert shore[1:-1, -1] == pytest.approx(-0.756703 / 2, rel=1e-3)
    assert np.isnan(shore[1:-1, 1:-1]).all()


def test_the_command(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        '[domain]\nshape = "interval"\nlength = 2.5\nsize = 0.1\n[model]\npreset = "keller_segel"\n'
        '[threshold]\nparameter = "chi"\nbetween = [0, 10]\n[sensitivity]\nmaps = ["r"]\n'
    )
    result = CliRunner().invoke(command, [str(case), "--json", "-o", str(tmp_path / "a.vtu")])
    assert json.loads(result.output)["parameters"]["r"] == pytest.approx(1.633257, rel=1e-5)
    assert list(meshio.read(tmp_path / "a.vtu").point_data) == ["r"]


@pytest.mark.parametrize("name", ["elliptic", "vector"])
def test_maps_with_other_kinds_of_field(name):
    """The bump is even about the middle, so it keeps the pitchfork."""
    bump, line = "cos(2*pi*x/2.5)", ft.domains.interval(2.5, size=0.2)
    equations = {"u": "lap(u) - div(chi*u*grad(v)) + u*(1 - u)", "v": "lap(v) + a*u - v"}
    options = {"elliptic": ["v"]}
    if name == "vector":
        equations |= {"u": "lap(u) - div(u*w) + u*(1 - u)", "w": "lap(w) + chi*grad(v) - w"}
        options = {"vectors": ["w"], "boundary": [ft.Dirichlet("w", 0)]}

    plain = ft.Model(equations, parameters={"chi": 1, "a": 1}, **options)
    point = ft.threshold(plain, line, "chi", between=(3, 15))

    def on_a_branch(e):
        parameters = {"chi": point.value - 0.1, "a": f"1 + e*{bump}", "e": e}
        model, ends = (
            ft.Model(equations, parameters=parameters, **options),
            point.value + np.array([-0.1, 0.2]),
        )
        return ft.continuation(model, line, "chi", between=tuple(ends), step=0.5).bifurcations[0].value

    shift = (on_a_branch(1e-3) - on_a_branch(-1e-3)) / 2e-3
    with pytest.warns(ft.FemtaxisWarning, match="forces the critical mode"):
        found = point.sensitivity().map("a")
    assert found.integral(f"a*{bump}") == pytest.approx(shift, rel=1e-3)


def test_an_edge_that_stays_with_the_ground():
    """With D = 1/4 up to x = 1 and D = 1 beyond it, tan(2√r) = −tan(√r (L − 1))/2."""

    def exact(length):
        return brentq(lambda k: np.tan(2 * k) + np.tan(k * (length - 1)) / 2, 0.9, 1.4) ** 2

    change = persistence("div(D*grad(u)) + r*u", D="where(x < 1, 0.25, 1)").sensitivity()
    assert change.parameters["scale"] == pytest.approx((exact(2.0002) - exact(1.9998)) / 2e-4, rel=1e-3)


def test_a_map_of_the_earth_is_traced_once_for_all_scales(tmp_path, monkeypatch):
    """The map is stretched with the domain, so a dilation only divides D by its square."""
    pytest.importorskip("rasterio")
    square, calls = ft.domains.rectangle(4000, 4000, size=2000), []
    path = raster(tmp_path, np.random.default_rng(0).uniform(1, 3, (5, 5)), 900).path
    model = ft.Model(
        {"u": "D*lap(u) + r*q*u"},
        parameters={"D": 1, "r": 0, "q": ft.Map(path, crs=32632, method="nearest")},
        boundary=HOSTILE,
    )
    plot = ft.Domain(square.points, square.cells, crs=32632)
    change = ft.threshold(model, plot, "r", between=(0, 3), state={"u": 0}).sensitivity()
    monkeypatch.setattr(medium, "mixture", lambda *given: calls.append(given) or mixture(*given))
    assert change.parameters["scale"] == pytest.approx(-2 * change.parameters["D"], rel=1e-3)
    assert not calls


def test_delays_are_refused():
    model = ft.Model({"u": "lap(u) + r*u*(1 - delayed(u, 1))"}, parameters={"r": 1})
    with pytest.raises(ft.FemtaxisError, match="delay"):
        ft.threshold(model, None, "r", between=(1, 2)).sensitivity()
