"""Diffusion tensors, and the normal of a wall."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.cli.case import CaseFile
from femtaxis.equations.translate import evaluate

FICK = {"u": "div(dot(D, grad(u)))"}
POSITIVE = {"u": (0, None)}


def rotated(along, across, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return turn @ np.diag([along, across]) @ turn.T


def jittered(cells):
    """Return the square (−2, 2)², with its inner vertices moved at random."""
    square = ft.domains.rectangle(4, 4, size=4 / cells)
    points = square.points - 2
    shifts = np.random.default_rng(1).uniform(-0.8, 0.8, points.shape) / cells
    return ft.Domain(points + shifts * (np.abs(points) < 1.999), square.cells)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dot(vector(1, 0), dot(T, vector(0, 1)))", 2),
        ("dot(dot(vector(1, 0), T), vector(0, 1))", 2),
        ("dot(vector(0, 1), (2*T - dot(T, T)/2)*vector(1, 0))", 6 - 7.5),
        ("dot(div(y*T), vector(1, 10))", 42),
    ],
)
def test_products_follow_the_rows(text, expected):
    text = text.replace("T", "tensor(vector(1, 2), vector(3, 4))")
    assert evaluate(text, np.ones((1, 2))) == pytest.approx(expected)


def test_the_bounded_scheme_converges_and_stays_positive_under_strong_anisotropy():
    tensor = rotated(1, 1e-3, 0.6)

    def bell(points, time):
        spread = 0.05 * np.eye(2) + 2 * time * tensor
        exponent = np.einsum("pi,ij,pj->p", points, np.linalg.inv(spread), points) / 2
        return np.exp(-exponent) / np.sqrt(np.linalg.det(spread))

    model, errors = ft.Model(FICK, parameters={"D": tensor}, bounds=POSITIVE), []
    for domain in map(jittered, (24, 48)):
        run = ft.simulate(model, domain, 0.08, initial={"u": bell(domain.points, 0)})
        exact = bell(domain.points, 0.08)
        errors.append(np.linalg.norm(run[-1]["u"] - exact) / np.linalg.norm(exact))
        assert run[-1]["u"].min() >= 0
        assert run[-1].integral("u") == pytest.approx(run[0].integral("u"), rel=1e-12)
    assert errors[1] < min(0.02, errors[0] / 3)


@pytest.mark.parametrize("scheme", ["bounded", "galerkin"])
def test_layers_with_tensors_that_are_not_symmetric_are_exact_and_stored(scheme, tmp_path):
    """With u = 5 + y + p(x), the flux across the layers is D_xx p′ + D_xy = 1."""
    domain = ft.domains.rectangle(1, 1, size=0.25).with_region("west", "x < 0.5")
    tensors = {"west": [[2, 0.5], [-1, lambda x, y: 1 + x]], "default": "tensor(vector(1, -1), vector(0, 3))"}
    exact = "5 + y + where(x < 0.5, 0.25, 2)*(x - 0.5)"
    model = ft.Model(FICK, parameters={"D": tensors}, bounds=POSITIVE, boundary=ft.Dirichlet("u", exact))
    ft.simulate(model, domain, 1, initial={"u": 5}, scheme=scheme, output=tmp_path / "run.xdmf")
    run = ft.simulate(
        model, domain, 5, initial={"u": 5}, scheme=scheme, output=tmp_path / "run.xdmf", resume=True
    )
    np.testing.assert_allclose(run[-1]["u"], evaluate(exact, domain.points), rtol=1e-4)
    assert ft.load(tmp_path / "run.xdmf").model.parameters["D"]["west"][0] == (2, 0.5)


def test_a_pinned_run_opens_and_resumes_only_with_its_own_tensor(tmp_path):
    output = (
        shutil.copytree(Path(__file__).parents[1] / "results" / "stored", tmp_path / "s") / "tensor_2.pvd"
    )
    stored = ft.load(output)
    first, second = stored.model.parameters["D"]["west"]
    assert first == (2, "y/2")
    np.testing.assert_array_equal(second[1], 1 + stored.domain.points[:, 0])
    other = stored.model.with_parameters(D={"west": [(3, "y/2"), second], "default": 1})
    with pytest.raises(ft.FemtaxisError, match="another D"):
        ft.simulate(other, stored.domain, 1, output=output, resume=True)


def test_a_case_file_gives_a_tensor_by_rows(tmp_path):
    (tmp_path / "d.csv").write_text("x,y,d\n0,0,1\n1,0,2\n0,1,3\n")
    (tmp_path / "case.toml").write_text(
        '[model.equations]\nu = "div(D*grad(u))"\n[model.parameters]\nD = [[2, "x"], [0, { map = "d.csv" }]]'
    )
    first, (_, data) = CaseFile(tmp_path / "case.toml").model.parameters["D"]
    assert first == (2, "x") and data.path.name == "d.csv"


def test_a_population_with_a_tensor_and_a_current_invades_a_habitat_with_an_edge():
    """The edge in v's diffusivity puts both fields on the low-order mesh. u needs r = π² + c²/(4 D_xx)."""
    equations = {"u": "div(D*grad(u) - u*vector(3, 0)) + r*u", "v": "div(where(x < 0.77, 1, 9)*grad(v)) - v"}
    parameters = {"D": [[2, 0], [0, 0.5]], "r": 12}
    model = ft.Model(equations, parameters=parameters, bounds=POSITIVE, boundary=ft.Dirichlet("u", 0))
    rate = ft.stability(model, ft.domains.rectangle(2, 1, size=0.2), state={"u": 0, "v": 0})
    assert rate.growth_rate == pytest.approx(12 - np.pi**2 - 9 / 8, abs=0.07)


def test_a_threshold_does_not_take_the_modes_of_the_laplacian():
    """The mode cos y meets the diffusivity d = 1/4, and sets in at χ = 2 (1 + d)."""
    equations = {"u": "div(D*grad(u)) - div(chi*u*grad(v)) + u*(1 - u)", "v": "lap(v) + u - v"}
    model = ft.Model(equations, parameters={"D": [[1, 0], [0, 0.25]], "chi": 1})
    onset = ft.threshold(model, ft.domains.rectangle(np.pi, np.pi, size=1), "chi", between=(2, 3), order=3)
    assert onset.value == pytest.approx(2.5, rel=1e-4)
    with pytest.raises(ft.FemtaxisError, match="only without a domain"):
        ft.dispersion(model, ft.domains.rectangle(1, 1, size=1))
    # On the plane the waves take the direction of least diffusion, and set in at χ = (1 + √d)².
    turned = model.with_parameters(D=[[0.73, 0.36], [0.36, 0.52]])
    assert ft.threshold(turned, None, "chi", between=(2, 3)).value == pytest.approx(2.25, rel=1e-9)
    assert "-0.6, 0.8" in str(ft.dispersion(turned.with_parameters(chi=3)))


def test_a_tensor_that_is_not_positive_is_named():
    square = ft.domains.rectangle(1, 1, size=0.5)
    with pytest.raises(ft.FemtaxisError, match=r"tensor of u is not positive.*diffusivity is -1,"):
        ft.simulate(ft.Model(FICK, parameters={"D": [[1, 2], [2, 1]]}), square, 1, initial={"u": 1})
    crowded = ft.Model(FICK, parameters={"D": [[1, "u"], ["u", 1]]})
    with pytest.warns(ft.FemtaxisWarning, match="tensor of u is not positive"):
        ft.simulate(crowded, square, 0.01, initial={"u": 1.1})
    with pytest.raises(ft.FemtaxisError, match="tensor of u is not positive"):
        ft.stability(crowded, square, state={"u": 1.1})


@pytest.mark.parametrize(
    ("equation", "value", "message"),
    [
        ("D*lap(u)", np.eye(2), r"is div\(dot\(D, grad\(u\)\)\)"),
        ("div(D*grad(u))", [[1, 2, 3], [1, 2]], "no tensor"),
        ("div(D*grad(u))", {"a": np.eye(2), "b": np.eye(3)}, "2 rows in one region and 3 in another"),
        ("div(D*grad(u)) - div(u*grad(heaviside(x)))", [[2, 1], [1, 2]], "isotropic diffusion"),
        ("div(u*D)", "normal()", "only in a Flux"),
    ],
)
def test_misuse_is_explained(equation, value, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.Model({"u": equation}, parameters={"D": value})


@pytest.mark.parametrize(
    ("domain", "position"),
    [
        (ft.domains.interval(1, size=0.5), "vector(x)"),
        (ft.domains.disk(1, size=0.5), "vector(x, y)"),
        (ft.domains.box(1, 2, 1, size=1), "vector(x, y, z)"),
    ],
)
@pytest.mark.parametrize("scheme", ["bounded", "galerkin"])
def test_the_normal_obeys_the_divergence_theorem(domain, position, scheme):
    model = ft.Model({"u": "lap(u)"}, boundary=ft.Flux("u", f"dot({position}, normal())"))
    run = ft.simulate(model, domain, 1, initial={"u": 0}, scheme=scheme)
    assert run[-1].integral("u") == pytest.approx(domain.dim * domain.measure, rel=1e-5)


def test_a_patch_of_wall_and_a_pulse_are_found_through_the_normal():
    patch = "max(dot(vector(0, where(x < 0.33, 1, 0)), normal()), 0)"
    pulse = "where(t < dot(vector(0.001, 0), normal()), 1000, 0)"
    model = ft.Model({"u": "lap(u)"}, boundary=ft.Flux("u", f"{patch} + {pulse}"))
    run = ft.simulate(model, ft.domains.rectangle(1, 1, size=0.25), 1, initial={"u": 0})
    assert run[-1].integral("u") == pytest.approx(1.33, rel=1e-4)
