"""A term that is one line away gets an error that names its recipe. tests/test_docs.py runs the recipes."""

import re
from pathlib import Path

import numpy as np
import pytest

import femtaxis as ft

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
TERMS = {
    "A fourth-order equation as two": ["lap(lap(u))", "Δ²u", "∇⁴u", "div(u*grad(lap(u)))", "u_xxxx"],
    "A term that is not in divergence form": ["lap(u)^2", "abs(grad(u))*lap(u)", "floor(lap(u))"],
    "Many similar species": ["u[i]", "a[i, j]*u", "sum(u)", "sum(u[j] for j in range(3))", "Σ_j u_j", "u_i"],
    "A river's drift": ["-2*u_x", "dx(u)", "∂u/∂x", "(2*u)_x", "lap(u) - 2*grad(u)"],
}


@pytest.mark.parametrize(("title", "term"), [(title, term) for title in TERMS for term in TERMS[title]])
def test_the_error_names_a_recipe_of_the_manual(title, term):
    assert f"\n## {title}\n" in PAGE
    with pytest.raises(ft.FemtaxisError, match=re.escape(f'recipe "{title}"')):
        ft.Model({"u": term})


def test_such_names_stay_free_for_parameters():
    model = ft.Model({"u": "sum - u_x*dx*u_i*u"}, parameters={"sum": 6, "u_x": 1, "dx": 2, "u_i": 3})
    assert model.equilibrium() == {"u": pytest.approx(1)}


def test_a_factor_before_a_laplacian_beside_a_held_wall():
    line, start = ft.domains.interval(np.pi, size=0.2), {"u": 1, "v": "sin(x)"}
    typed = ft.Model({"u": "u*lap(v)", "v": "lap(v)"}, boundary=ft.Dirichlet("v", 0))
    with pytest.warns(ft.FemtaxisWarning, match="not in divergence form"):
        ft.simulate(typed, line, 1e-3, initial=start)
    with pytest.warns(ft.FemtaxisWarning, match="not in divergence form"):
        ft.stability(ft.Model({"u": "lap(u) - u*div(vector(x))"}), line, state={"u": 0})
    for harmless in ("u*div(vector(sin(x)))", "u*div(vector(x)) - dot(vector(x), grad(u))"):
        ft.discretize(ft.Model({"u": f"lap(u) - {harmless}"}), line)
    walls = [ft.Dirichlet("v", 0), ft.Dirichlet("w", 0)]
    model = ft.Model({"u": "u*w", "v": "lap(v)", "w": "lap(v) - w"}, elliptic=["w"], boundary=walls)
    exact = np.exp(np.sin(line.points[:, 0]) * (np.exp(-1) - 1))
    np.testing.assert_allclose(ft.simulate(model, line, 1, initial=start)[-1]["u"], exact, rtol=5e-3)


def test_a_fourth_order_term_makes_backward_diffusion_well_posed():
    film = ft.Model(
        {"h": "-div(h^3*grad(w + 2*h))", "w": "lap(h) - w"}, elliptic=["w"], bounds={"h": (0, None)}
    )
    run = ft.simulate(film, ft.domains.interval(np.pi, size=0.1), 1, initial={"h": "1 + 0.001*cos(x)"})
    assert run[-1]["h"][0] - 1 == pytest.approx(0.001 * np.exp(1), rel=0.01)
