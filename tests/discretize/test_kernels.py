import numpy as np
import pytest
import skfem
from manufactured import unit_box
from scipy.spatial import KDTree
from skfem.helpers import dot, grad
from skfem.models import laplace, mass, unit_load

import femtaxis as ft
from femtaxis.discretize.kernels import compiler
from femtaxis.discretize.spaces import layout
from femtaxis.discretize.spaces.elements import Lagrange, quadrature
from femtaxis.discretize.system import Discretization
from femtaxis.equations.model import form_of, numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import COORDINATES, ZERO, T
from femtaxis.solvers.linear import multigrid


def everything(dim, bounds=None, boundary=()):
    """Three components and every function of the language, with gradients in fluxes and in sources."""
    current = f"vector({', '.join(['1 + x', 'sin(t)', '0.5'][:dim])})"
    return ft.Model(
        {
            "u": f"lap((1 + 3*v)*u) - div(chi*u*volume_filling(u, 4)*grad(v) + u*{current}) + u**1.5*exp(-v)",
            "v": "div(grad(v) - v*grad(u)/sqrt(1 + dot(grad(u), grad(u)))) + tanh(u) - log(v) + tan(v/4)",
            "s": "(2 + x)*lap(s) + where(u > v and x < t, abs(s - 1), max(u, s)) - min(v, 1)*cos(x*t + s)",
        },
        parameters={"chi": "2 + cos(3*x)"},
        bounds=bounds,
        boundary=boundary,
    )


def in_skfem(system):
    """Return scikit-fem's own basis, and for each of its dofs our node."""
    dim, order = system.domain.dim, system.space.order
    points, weights = quadrature(dim, order)
    rule = (points[:, 1:].T, weights / (1, 2, 6)[dim - 1])
    built_in = getattr(skfem, f"Element{('Line', 'Tri', 'Tet')[dim - 1]}P{order}", None)
    basis = skfem.Basis(system.domain.mesh, built_in() if built_in else Lagrange(dim, order), quadrature=rule)
    distances, nodes = KDTree(system.space.nodes).query(basis.doflocs.T)
    assert distances.max() < 1e-12
    assert len(set(nodes)) == system.space.size
    return basis, nodes


def plain_rate(model, basis, wall, t, values):
    """Assemble the weak form with scikit-fem's own bases, and none of the package's terms."""
    form = form_of(model, basis.mesh.dim())

    def sampled(expression, on):
        x = np.asarray(on.global_coordinates())
        known = numbers_of(model) | {T: t} | dict(zip(COORDINATES, x, strict=False))
        for component, column in zip(form.components, values.T, strict=True):
            u = on.interpolate(column)
            known |= {component.symbol: np.asarray(u)} | dict(zip(component.gradient, u.grad, strict=True))
        return compute(expression, known) + np.zeros_like(x[0])

    source = skfem.LinearForm(lambda phi, w: w.f * phi)
    flux = skfem.LinearForm(lambda phi, w: dot(w.f, grad(phi)))
    return np.column_stack(
        [
            source.assemble(basis, f=sampled(c.source, basis))
            - flux.assemble(basis, f=np.array([sampled(part, basis) for part in c.flux]))
            + source.assemble(wall, f=sampled(form.conditions[0].values.get(i, ZERO), wall))
            for i, c in enumerate(form.components)
        ]
    )


def random_values(system, low=0.8, high=1.2):
    return np.random.default_rng(1).uniform(low, high, (system.space.size, system.width))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_galerkin_kernels_equal_the_scikit_fem_forms(dim, order):
    model = everything(dim, boundary=[ft.Flux("v", "x + t - u", on="right")])
    system = Discretization(model, unit_box(dim, 2, shake=0.15), order, "galerkin")
    basis, nodes = in_skfem(system)
    values = random_values(system, 0.95, 1.05)
    expected = plain_rate(model, basis, basis.boundary("right"), 0.7, values[nodes])
    found = system.unpack(system.rate(0.7, system.pack(values)))[nodes]
    np.testing.assert_allclose(found, expected, atol=1e-11)
    for ours, form in ((system.space.mass_matrix(), mass), (system.space.stiffness_matrix(), laplace)):
        np.testing.assert_allclose(
            ours[nodes][:, nodes].toarray(), form.assemble(basis).toarray(), atol=1e-10
        )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_bounded_kernels_equal_scikit_fem_with_lumped_mass_away_from_the_bounds(dim):
    model = ft.Model({"u": "3*lap(u) + u*u + x", "v": "lap(u + v)"}, bounds={"u": (0, None)})
    system = Discretization(model, unit_box(dim, 5, shake=0.2))
    basis, _ = in_skfem(system)
    u, v = (values := random_values(system)).T
    stiffness, lumped = laplace.assemble(basis), unit_load.assemble(basis)
    expected = [lumped * (u * u + system.domain.points[:, 0]) - 3 * stiffness @ u, -stiffness @ (u + v)]
    np.testing.assert_allclose(system.unpack(system.rate(0, system.pack(values))).T, expected, atol=1e-12)


@pytest.mark.parametrize(("order", "scheme"), [(1, "bounded"), (1, "galerkin"), (3, "galerkin")])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_jacobian_equals_finite_differences(dim, order, scheme):
    walls = [ft.Dirichlet("u", "1 + t", on="left"), ft.Flux("v", "-u*v*v", on="right")]
    model = everything(dim, {"u": (0, 4), "v": (0, None), "s": (0, None)}, walls)
    system = Discretization(model, unit_box(dim, 3, shake=0.2), order, scheme)
    # Values over several decades make the caps of the bounded scheme bite.
    y = system.pack(
        3.9 * random_values(system, 0.01, 1) ** 2 if scheme == "bounded" else random_values(system)
    )
    direction = y * np.random.default_rng(2).normal(size=system.size)
    expected = (system.rate(0.3, y + 1e-7 * direction) - system.rate(0.3, y - 1e-7 * direction)) / 2e-7
    found = system.jacobian(0.3, y).tocsr() @ direction
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("dim", [2, 3])
def test_no_flux_leaves_an_empty_vertex_or_enters_a_full_one_and_none_is_lost(dim):
    domain = unit_box(dim, 6, shake=0.22)
    flux_limited = "div(0.1*grad(s) - 30*s*(1 - s)*grad(v)/sqrt(1 + dot(grad(v), grad(v))))"
    equations = {"u": "div(0.1*grad(u) - 50*u*(1 - u)*grad(v))", "v": "lap(v)", "s": flux_limited}
    system = Discretization(ft.Model(equations, bounds=dict.fromkeys("uvs", (0, 1))), domain)
    off_diagonal = system.space.stiffness_matrix().toarray()[np.triu_indices(len(domain.points), 1)]
    assert (off_diagonal > 1e-3).any(), "the mesh should have edges of negative weight"
    y = system.pack(np.clip(random_values(system, -1, 2), 0, 1))
    rate = system.rate(0, y)
    assert rate[y == 0].min() >= 0
    assert rate[y == 1].max() <= 0
    assert np.abs(system.totals @ (rate / system.mass.diagonal())).max() < 1e-13 * np.abs(rate).sum()


def test_changing_a_parameter_compiles_nothing(monkeypatch):
    model, domain = ft.models.stage_structured(), unit_box(2, 3)
    first = ft.simulate(model, domain, 0.1, frames=1)[-1]["w"]
    monkeypatch.setattr(compiler.Compiled, "_load", lambda *_: pytest.fail("compiled again"))
    second = ft.simulate(ft.models.stage_structured(alpha=1, M=3, a=1.5), domain, 0.1, frames=1)[-1]["w"]
    assert np.abs(first - second).max() > 1e-3


def test_no_name_of_a_user_reaches_the_compiler(monkeypatch):
    sources, load = [], compiler.Compiled._load
    monkeypatch.setattr(
        compiler.Compiled, "_load", lambda self, text: sources.append(text) or load(self, text)
    )
    model = ft.Model({"wombat": "quoll*lap(wombat) + wombat**2"}, parameters={"quoll": 1})
    ft.simulate(model, unit_box(1, 4), 0.1, initial={"wombat": 1})
    assert sources
    assert not any("wombat" in source or "quoll" in source for source in sources)


@pytest.mark.parametrize("order", [1, 2])
def test_threads_repeat_exactly_and_agree_with_one(monkeypatch, order):
    monkeypatch.setattr(layout, "_ENTRIES_FOR_A_THREAD", 100)
    model, domain = ft.models.stage_structured(), unit_box(2, 16, shake=0.2).scaled(10)

    def final(threads):
        monkeypatch.setenv("FEMTAXIS_THREADS", str(threads))
        assert len(Discretization(model, domain).pattern.parts) == threads
        return ft.simulate(model, domain, 2, frames=1, order=order)[-1]["w"]

    one, three = final(1), final(3)
    np.testing.assert_array_equal(three, final(3))
    assert np.abs(three - one).max() < 1e-3 * np.ptp(one)


def test_multigrid_on_threads_finds_the_decay_of_a_mode(monkeypatch):
    monkeypatch.setenv("FEMTAXIS_THREADS", "3")
    monkeypatch.setattr(layout, "_ENTRIES_FOR_A_THREAD", 100)
    monkeypatch.setattr(multigrid, "_ENTRIES_FOR_A_THREAD", 10)
    monkeypatch.setattr(multigrid, "_MOST_DIRECT_NODES", 20)
    domain = unit_box(2, 48, shake=0.2)
    run = ft.simulate(ft.Model({"u": "lap(u)"}), domain, 0.3, initial={"u": "cos(pi*x)"}, frames=1)
    exact = np.exp(-0.3 * np.pi**2) * np.cos(np.pi * domain.points[:, 0])
    assert run.stats["steps_with_multigrid"] > 10
    assert np.abs(run[-1]["u"] - exact).max() < 3e-3 * exact.max()


def test_a_patch_of_tiny_cells_does_not_hide_from_the_choice_of_preconditioner():
    square = unit_box(2, 40)
    points = 2 * square.points - 1
    graded = ft.Domain(10 * points * (0.003 + np.square(points).max(axis=1, keepdims=True)), square.cells)
    initial = {"w": "4/7*(1 + 0.05*cos(0.5*x)*cos(0.3*y))"}
    stats = ft.simulate(ft.models.stage_structured(), graded, 10, initial=initial, frames=1).stats
    assert stats["iterations"] < 2.5 * stats["steps"]  # ILU alone needs nearly five a step
