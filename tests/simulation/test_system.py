import numpy as np
import pytest
import skfem
from landscapes import shaken
from manufactured import unit_box
from scipy.integrate import solve_ivp
from skfem.models import laplace, mass

import femtaxis as ft


@pytest.mark.parametrize(("dim", "order"), [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 3)])
def test_y_holds_each_field_as_coefficients_of_the_basis(dim, order):
    model = ft.Model({"u": "2*lap(u) + v", "v": "lap(v)"})
    system = ft.discretize(model, unit_box(dim, 2, shake=0.15), order=order, scheme="galerkin")
    basis, y = system.basis, system.vector({"u": "1 + x^2", "v": "x"})
    u, v = system.dofs("u"), system.dofs("v")
    assert isinstance(basis, skfem.CellBasis) and system.size == 2 * basis.N
    np.testing.assert_allclose(y, np.concatenate([1 + basis.doflocs[0] ** 2, basis.doflocs[0]]), atol=1e-12)
    m, k = mass.assemble(basis).toarray(), laplace.assemble(basis).toarray()
    np.testing.assert_allclose(system.mass[u][:, u].toarray(), m, atol=1e-12)
    np.testing.assert_allclose(
        system.jacobian(0, y).toarray(), np.block([[-2 * k, m], [0 * m, -k]]), atol=1e-9
    )
    np.testing.assert_allclose(system.rate(0, y)[u], m @ y[v] - 2 * k @ y[u], atol=1e-9)
    np.testing.assert_array_equal(system.vector(system.state(y)), y)


def test_the_basis_of_a_curved_surface_measures_it():
    ball = ft.domains.ball(1, size=0.5)
    sphere = ft.Domain(ball.points, ball.boundary_facets)
    system = ft.discretize(ft.Model({"u": "lap(u)"}), sphere, order=2)
    y = system.vector({"u": "z"})
    assert mass.assemble(system.basis).sum() == pytest.approx(sphere.measure)
    np.testing.assert_allclose(system.rate(0, y), -laplace.assemble(system.basis) @ y, atol=1e-12)


def test_solve_ivp_follows_a_moving_wall_and_an_elliptic_field():
    """u = 2 + exp(-t) cos x, and v = 2 + exp(-t) cos(x)/2."""
    model = ft.Model(
        {"u": "lap(u)", "v": "lap(v) + u - v"},
        elliptic="v",
        boundary=ft.Dirichlet("u", "2 + exp(-t)", on="left"),
    )
    domain = ft.domains.interval(np.pi, size=0.6)
    system = ft.discretize(model, domain, order=4)
    y = solve_ivp(
        system.derivative, (0, 1), system.vector({"u": "2 + cos(x)"}), "LSODA", rtol=1e-7, atol=1e-9
    ).y[:, -1]
    ripple = np.cos(domain.points[:, 0]) / np.e
    np.testing.assert_allclose(
        [system.state(y)[name] for name in "uv"], [2 + ripple, 2 + ripple / 2], atol=2e-5
    )


@pytest.mark.parametrize("options", [{}, {"order": 2}])
def test_solve_ivp_agrees_with_simulate_on_a_habitat_with_an_edge(options):
    model = ft.Model({"u": "lap(where(x + y < 0.83, 0.02, 0.1)*u) + u*(1 - u)"}, bounds={"u": (0, None)})
    domain, initial = shaken(ft.domains.rectangle(1, 1, size=0.25), 0.25), {"u": "0.1 + x*y"}
    system = ft.discretize(model, domain, **options)
    y = solve_ivp(system.derivative, (0, 1), system.vector(initial), rtol=1e-8, atol=1e-10).y[:, -1]
    run = ft.simulate(model, domain, 1, initial=initial, frames=1, rtol=1e-8, **options)
    np.testing.assert_allclose(system.state(y, 1).values, run[-1].values, rtol=1e-6)


def test_the_derivative_follows_a_fast_wall_and_refuses_one_that_jumps():
    def slope(value, t):
        model = ft.Model({"u": "lap(u)"}, boundary=ft.Dirichlet("u", value))
        return ft.discretize(model, ft.domains.interval(1, size=0.5)).derivative(t, np.ones(3))[0]

    assert slope("1 + sin(2e6*t)", 0) == pytest.approx(2e6)
    assert slope("1 + sin(2e6*t)", 1e-6) == pytest.approx(2e6 * np.cos(2))
    assert slope("1 + t^1.5", 0) == pytest.approx(0, abs=1e-5)
    with pytest.raises(ft.FemtaxisError, match="cannot carry a jump"):
        slope("where(t > 0.5, 2, 1)", 0)


def test_newton_and_inverse_iteration_run_on_the_linearization():
    system = ft.discretize(ft.Model({"u": "lap(u) + 4 - u^2"}), ft.domains.interval(np.pi, size=0.2), order=3)
    y = system.vector({"u": "3 + cos(x)"})
    for _ in range(6):
        y -= system.linearize(0, y).factor().solve(system.rate(0, y))
    np.testing.assert_allclose(y, 2)
    linear, v = system.linearize(0, y), system.vector({"u": "x"})
    for _ in range(8):
        v = linear.factor(-5.01).solve(linear.mass @ v)
    assert v @ (linear.jacobian @ v) / (v @ (linear.mass @ v)) == pytest.approx(-5)


def test_a_wrong_vector_or_assembly_is_refused():
    model, line = ft.Model({"u": "lap(u)"}), ft.domains.interval(1, size=0.5)
    for y in (np.ones(4), np.ones((3, 1)), {"u": 1}, 1j * np.ones(3)):
        with pytest.raises(ft.FemtaxisError, match="y must be 3 real numbers"):
            ft.discretize(model, line).rate(0, y)
    with pytest.raises(ft.FemtaxisError, match="scikit-fem"):
        ft.discretize(model, line, assembly="skfem")
    with pytest.raises(ft.FemtaxisError, match="is the Galerkin scheme"):
        ft.discretize(model, line, scheme="bounded", assembly="scikit-fem")
