"""assembly="scikit-fem" against the compiled kernels, and as their fallback."""

import os
import subprocess
import sys

import numpy as np
import pytest
from landscapes import shaken
from manufactured import unit_box

import femtaxis as ft
from femtaxis.discretize.kernels import compiler

WALLS = [ft.Flux("v", "x + t - u", on="right"), ft.Dirichlet("u", "1 + t", on="left")]
CASES = {
    "taxis": "lap((1 + v)*u) - div((2 + sin(x))*u*volume_filling(u, 4)*grad(v)) + u^1.5*max(v - 1, 0)",
    "source with an edge": "lap(u) + where(x < 0.43, 1, -9)*u*v",
    "density with an edge": "lap(where(x < 0.43, 1, 9)*(2 + sin(t))*u) + u*(1 - u)",
    "strong current": "0.01*lap(u) - div(u*(1 + v)*grad(x))",
}


def assert_same_system(model, domain, order):
    compiled, plain = (
        ft.discretize(model, domain, order=order, scheme="galerkin", assembly=assembly)
        for assembly in ("compiled", "scikit-fem")
    )
    y = np.random.default_rng(0).uniform(0.8, 1.2, plain.size)
    for part in (lambda s: s.rate(0.7, y), lambda s: s.jacobian(0.7, y), lambda s: s.mass):
        assert abs(part(plain) - part(compiled)).max() < 1e-8 * abs(part(compiled)).max()


@pytest.mark.parametrize(("dim", "order"), [(1, 3), (2, 1), (3, 2)])
@pytest.mark.parametrize("case", CASES)
def test_both_assemblies_give_the_same_equations(case, dim, order):
    model = ft.Model({"u": CASES[case], "v": "lap(v) + u - v"}, elliptic="v", boundary=WALLS)
    assert_same_system(model, unit_box(dim, 4 if dim < 3 else 2, shake=0.15), order)


def test_they_agree_on_vector_fields_and_on_a_surface_with_a_rim():
    square = unit_box(2, 3, shake=0.15)
    assert_same_system(ft.models.acceleration(), square, 2)
    hill = ft.Domain(np.column_stack([square.points, np.square(square.points).sum(axis=1)]), square.cells)
    assert_same_system(ft.Model({"u": "div(u*grad(u + z))"}, boundary=ft.Flux("u", "z*u")), hill, 2)


def test_a_run_with_scikit_fem_compiles_no_model_and_agrees(monkeypatch):
    model = ft.Model({"u": "0.1*lap(u) - div(u*grad(v)) + u*(1 + x - u)", "v": "lap(v) + u - v"})
    arguments = model, shaken(ft.domains.rectangle(2, 1, size=0.25), 0.25), 2
    with monkeypatch.context() as patch:
        patch.setattr(compiler.Compiled, "_load", lambda *_: pytest.fail("it was compiled"))
        plain = ft.simulate(*arguments, frames=1, assembly="scikit-fem")
    assert plain.scheme == "galerkin"
    np.testing.assert_allclose(
        plain[-1].values, ft.simulate(*arguments, frames=1, scheme="galerkin")[-1].values, 1e-4
    )


def test_where_the_compiler_fails_a_run_goes_on_within_its_bounds(monkeypatch):
    def refuse(*_):
        raise RuntimeError("no such target")

    model = ft.Model({"u": "0.0123*lap(u) - div(3*u*grad(x))"}, bounds={"u": (0, None)})
    arguments, options = (
        (model, ft.domains.interval(1, size=0.05), 0.1),
        {"initial": {"u": "max(0.3 - x, 0)"}},
    )
    with monkeypatch.context() as patch, pytest.warns(ft.FemtaxisWarning, match="no such target.*scikit-fem"):
        patch.setattr(compiler.Compiled, "_load", refuse)
        last = ft.simulate(*arguments, **options)[-1]["u"]
    assert last.min() >= 0
    np.testing.assert_allclose(last, ft.simulate(*arguments, **options)[-1]["u"], atol=1e-4 * last.max())


def test_without_any_machine_code_runs_and_thresholds_are_right():
    script = """
import numpy as np, femtaxis as ft
line = ft.domains.interval(np.pi, size=0.1)
model = ft.Model({"u": "lap(u)", "v": "lap(v) + u - v"}, elliptic="v", bounds={"u": (0, None)})
print(ft.simulate(model, line, 1, initial={"u": "1 + cos(x)"})[-1]["v"][0])
patch = ft.Model({"u": "lap(u) + r*u*(1 - u)"}, parameters={"r": 2}, boundary=ft.Dirichlet("u", 0))
print(ft.threshold(patch, line, "r", between=(0.5, 2), state={"u": 0}).value)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script], env=environment
    )
    assert list(map(float, printed.split())) == pytest.approx([1 + 0.5 / np.e, 1], rel=1e-3)
