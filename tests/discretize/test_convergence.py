"""Orders of convergence. SymPy works out each forcing from the exact solution, apart from femtaxis."""

import numpy as np
import pytest
import sympy
from manufactured import divergence, fitted_order, gradient, l2_error, t, text, unit_box, x, y, z
from sympy import Matrix, cos, exp, pi, sin

import femtaxis as ft


def order_of(model, exact, meshes, cells, t_end=0.1, **options):
    initial = {
        field: f"vector({', '.join(map(text, value))})" if isinstance(value, Matrix) else text(value)
        for field, value in exact.items()
        if field not in model.elliptic
    }
    errors = []
    for mesh in meshes:
        state = ft.simulate(model, mesh, t_end, initial=initial, frames=1, rtol=1e-8, **options)[-1]
        errors.append([l2_error(state, field, value) for field, value in exact.items()])
    return fitted_order(cells, errors).min(), max(errors[-1])


def inflows(field, flux, box, skip=()):
    """The Flux conditions that an exact flux meets on each side of a unit box."""
    conditions = []
    for name, facets in box.boundaries.items():
        corners = box.points[facets.ravel()]
        axis = int(np.ptp(corners, axis=0).argmin())
        if name not in skip:
            conditions.append(ft.Flux(field, text(flux[axis] * (1 if corners[0, axis] else -1)), on=name))
    return conditions


def taxis_problem(dim):
    """Taxis with volume filling, nonlinear diffusion, a current, and Dirichlet, Neumann and Robin walls."""
    phase = sum([x, 0.7 * y, 0.5 * z][:dim])
    u, v = 1 + sin(2 * phase + t) / 2, 2 + exp(-t) * cos(1.5 * phase)
    current = Matrix([1 + x, t, 0.5][:dim])
    flux_u = (1 + u) * gradient(u, dim) - 2 * u * (1 - u / 4) * gradient(v, dim) - u * current
    flux_v = (1 + x * x) * gradient(v, dim)
    box = unit_box(dim, 1)
    model = ft.Model(
        {
            "u": "div((1 + u)*grad(u) - 2*u*volume_filling(u, 4)*grad(v) - u*current) - u*v + f",
            "v": "div((1 + x*x)*grad(v)) + u + g",
        },
        parameters={
            "current": f"vector({', '.join(map(text, current))})",
            "f": text(u.diff(t) - divergence(flux_u) + u * v),
            "g": text(v.diff(t) - divergence(flux_v) - u),
        },
        bounds={"u": (0, 4), "v": (0, None)},
        boundary=[
            ft.Dirichlet("u", text(u), on="left"),
            *inflows("u", flux_u, box, skip=["left"]),
            *inflows("v", flux_v, box),
            ft.Flux("v", f"{text(flux_v[0] + 2 * v)} - 2*v", on="right"),
        ],
    )
    return model, {"u": u, "v": v}


@pytest.mark.parametrize(("dim", "cells"), [(1, [16, 32, 64]), (2, [8, 16, 32]), (3, [8, 16])])
@pytest.mark.parametrize("scheme", ["bounded", "galerkin"])
def test_linear_elements_are_second_order_on_shaken_meshes(dim, cells, scheme):
    meshes = [unit_box(dim, n, shake=0.2) for n in cells]
    order, error = order_of(*taxis_problem(dim), meshes, cells, scheme=scheme)
    assert order > 1.8
    assert error < 5e-3


@pytest.mark.parametrize(("dim", "cells"), [(1, [3, 6]), (2, [3, 6]), (3, [3, 5])])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_galerkin_converges_at_one_more_than_its_order(dim, cells, degree):
    order, error = order_of(*taxis_problem(dim), [unit_box(dim, n) for n in cells], cells, order=degree)
    assert order > degree + 0.7
    assert error < 10.0 ** (-1 - degree)


@pytest.mark.parametrize(("dim", "cells"), [(2, [24, 48, 96]), (3, [6, 12, 24])])
@pytest.mark.parametrize("drift", [0, 3])
def test_bounded_is_second_order_at_a_wall_held_at_zero(dim, cells, drift):
    """With the drift b, u = exp(b x/2 − (dπ² + b²/4) t) Π sin(π x_i) needs no forcing."""
    waves = sympy.prod(sin(pi * axis) for axis in (x, y, z)[:dim])
    u = exp(drift * x / 2 - (dim * pi**2 + drift**2 / 4) * t) * waves
    equation = f"lap(u) - div(u*vector({drift}{', 0' * (dim - 1)}))"
    model = ft.Model({"u": equation}, bounds={"u": (0, None)}, boundary=[ft.Dirichlet("u", 0)])
    meshes = [unit_box(dim, n, shake=0.25 if dim == 2 else 0.2) for n in cells]
    assert order_of(model, {"u": u}, meshes, cells, 0.03)[0] > 1.85


@pytest.mark.parametrize("scheme", ["bounded", "galerkin"])
def test_a_cosine_decays_at_second_order_on_a_shaken_square(scheme):
    cells = [10, 20, 40]
    meshes = [unit_box(2, n, shake=0.25) for n in cells]
    exact = {"u": exp(-(pi**2) * t) * cos(pi * x)}
    order, error = order_of(ft.Model({"u": "lap(u)"}), exact, meshes, cells, scheme=scheme)
    assert order > 1.85
    assert error < 1e-3


CASES = [(1, "bounded", 2), (1, "galerkin", 2), (2, "galerkin", 3)]


@pytest.mark.parametrize(("degree", "scheme", "expected"), CASES)
@pytest.mark.parametrize(("dim", "cells"), [(1, [8, 16, 32]), (2, [6, 12, 24]), (3, [6, 10])])
def test_a_vector_field(dim, cells, degree, scheme, expected):
    axes = (x, y, z)[:dim]
    u = 2 + exp(-t) * sympy.prod(cos(pi * axis) for axis in axes)
    w = Matrix([(k + 1 + t) * sympy.prod(a * (1 - a) for a in axes) * exp(x) for k in range(dim)])
    forcing = w.diff(t) - Matrix([divergence(gradient(part, dim)) for part in w]) - gradient(u, dim)
    model = ft.Model(
        {
            "u": f"lap(u) - div(u*w) + {text(u.diff(t) - divergence(gradient(u, dim) - u * w))}",
            "w": f"lap(w) + grad(u) + vector({', '.join(map(text, forcing))})",
        },
        bounds={"u": (0, None)},
        vectors=["w"],
        boundary=[ft.Dirichlet("w", 0)],
    )
    meshes = [unit_box(dim, n, shake=0.1) for n in cells]
    assert order_of(model, {"u": u, "w": w}, meshes, cells, order=degree, scheme=scheme)[0] > expected - 0.3


@pytest.mark.parametrize(("degree", "scheme", "expected"), CASES)
@pytest.mark.parametrize("cells", [[8, 16, 32], [32, 64]], ids=["direct", "multigrid"])
def test_a_nonlinear_elliptic_field(cells, degree, scheme, expected):
    u, v = 2 + exp(-t) * cos(pi * x) * cos(pi * y), 2 + (1 + t) * cos(pi * x) / 2
    forcing = u.diff(t) - divergence(gradient(u, 2) - u * gradient(v, 2))
    model = ft.Model(
        {
            "u": f"lap(u) - div(u*grad(v)) + {text(forcing)}",
            "v": f"lap(v) + u - v**3 - {text(divergence(gradient(v, 2)) + u - v**3)}",
        },
        bounds={"u": (0, None)},
        elliptic=["v"],
    )
    meshes = [unit_box(2, n, shake=0.1) for n in cells]
    assert order_of(model, {"u": u, "v": v}, meshes, cells, order=degree, scheme=scheme)[0] > expected - 0.2


@pytest.mark.parametrize(("degree", "scheme", "expected"), CASES)
def test_a_flux_that_is_anisotropic_and_nonlinear_in_the_gradient(degree, scheme, expected):
    u = 2 + sin(x + 2 * y - t)
    slope, along = gradient(u, 2), Matrix([1, 0.5])
    flux = slope / sympy.sqrt(1 + slope.dot(slope)) + along * along.dot(slope)
    forcing = u.diff(t) - divergence(flux) - x * divergence(slope)
    model = ft.Model(
        {"u": "div(grad(u)/sqrt(1 + dot(grad(u), grad(u))) + e*dot(e, grad(u))) + x*lap(u) + f"},
        parameters={"e": "vector(1, 0.5)", "f": text(forcing)},
        bounds={"u": (0, None)},
        boundary=[ft.Dirichlet("u", text(u))],
    )
    cells = [8, 16, 32]
    meshes = [unit_box(2, n, shake=0.2) for n in cells]
    assert order_of(model, {"u": u}, meshes, cells, order=degree, scheme=scheme)[0] > expected - 0.2


def test_bounded_is_second_order_with_no_diffusion_at_all():
    """The current x(1 − x) carries a density along the logistic curves."""
    start = x * exp(-t) / (1 - x + x * exp(-t))
    u = (2 + cos(pi * start)) * start.diff(x)
    model = ft.Model({"u": "-div(u*vector(x*(1 - x)))"}, bounds={"u": (0, None)})
    cells = [20, 40, 80, 160]
    errors = []
    for n in cells:
        state = ft.simulate(model, unit_box(1, n), 0.5, initial={"u": "2 + cos(pi*x)"}, frames=1, rtol=1e-8)[
            -1
        ]
        errors.append(state.integral(f"abs(u - {text(u)})"))
    assert fitted_order(cells, errors) > 1.85


@pytest.mark.parametrize("scheme", ["bounded", "galerkin"])
def test_a_spherical_harmonic_decays_on_a_surface(scheme):
    ball, errors = ft.domains.ball(1, size=0.5), []
    for finer in (ball.refined(), ball.refined(2)):
        sphere = ft.Domain(finer.points, finer.boundary_facets)
        run = ft.simulate(
            ft.Model({"u": "lap(u)"}), sphere, 0.1, initial={"u": "x*z"}, scheme=scheme, frames=1
        )
        errors.append(l2_error(run[-1], "u", x * z * exp(-6 * t)))
    assert fitted_order([1, 2], errors) > 1.8
    assert errors[-1] < 5e-3
