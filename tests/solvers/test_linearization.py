"""The linearization and all that rests on it, with and without a part that is only applied.

The reference is dense algebra on the same matrices.
"""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator

import femtaxis as ft
from femtaxis.discretize.system import Discretization
from femtaxis.simulation.trajectory import Trajectory
from femtaxis.solvers.eigen import rightmost as eigen_rightmost
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.solvers.nonlinear.stationary import Stationary


def applied(matrix):
    """Hide a matrix behind products with real vectors."""
    return LinearOperator(
        matrix.shape, lambda v: matrix @ v.astype(float, casting="safe"), lambda v: matrix.T @ v, dtype=float
    )


class Nonlocal(Discretization):
    """Adds ∫ K(x − x') coupling · y(x') dx' to the rates, with a lopsided kernel."""

    def __init__(self, equations, coupling, **options):
        super().__init__(ft.Model(equations, **options), ft.domains.disk(2, size=0.55))
        x = self.pack(self.domain.points[:, :1])
        weights = self.mass.scalar.diagonal()
        kernel = np.exp(-((x[:, None] - x - 0.5) ** 2)) * np.outer(weights, weights)
        self.integral = np.kron(kernel, coupling)

    def add_rate(self, t, y, out):
        super().add_rate(t, y, out)
        out += self.integral @ y

    def rate(self, t, y):
        self.add_rate(t, y, out := np.zeros(self.size))
        return out

    def residual(self, t, y, shift, base, out):
        super().residual(t, y, shift, base, out)
        out += self.integral @ y

    def linearize(self, t, y, out=None):
        return Linearization(self.jacobian(t, y, out), self.mass, applied(self.integral))

    def dense(self, y):
        return self.jacobian(0.0, y).tocsr().toarray() + self.integral


@pytest.fixture(scope="module")
def competition():
    equations = {"u": "0.1*lap(u) + u*(2 + sin(x) - u) + 1", "v": "lap(v) + u - v"}
    return Nonlocal(equations, [[-0.1, -0.05], [0.5, 0]])


@pytest.fixture(params=[False, True], ids=["sparse", "applied"])
def matrices(request):
    """A Laplacian, which is singular, with or without a dense part, in units that differ by 1e12."""
    size, random = 60, np.random.default_rng(0)
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    units = 10.0 ** random.integers(-6, 7, size)
    local = sparse.diags_array(units) @ (-50 * difference.T @ difference) @ sparse.diags_array(1 / units)
    dense = random.normal(size=(size, 4)) @ random.normal(size=(4, size)) * np.outer(units, 1 / units)
    linear = Linearization(local, sparse.eye_array(size), applied(dense) if request.param else None)
    return linear, (local.toarray() + request.param * dense) * np.outer(1 / units, units), units


@pytest.mark.parametrize("shift", [0.7, 0.3 + 2j])
@pytest.mark.parametrize("right", [np.ones(60), np.eye(60, 3) * (1 + 2j)], ids=["one", "several"])
def test_products_and_solves(matrices, shift, right):
    linear, jacobian, units = matrices
    matrix, factors = jacobian - shift * np.eye(60), linear.factor(shift, units)
    units = units if right.ndim == 1 else units[:, None]
    assert linear.jacobian @ (units * right) / units == pytest.approx(jacobian @ right, abs=1e-9)
    assert linear.jacobian.T @ (right / units) * units == pytest.approx(jacobian.T @ right, abs=1e-9)
    assert factors.solve(units * right) / units == pytest.approx(linalg.solve(matrix, right), abs=1e-10)
    found = factors.solve_transposed(right / units) * units
    assert found == pytest.approx(linalg.solve(matrix.T, right), abs=1e-10)


def test_a_border_makes_a_singular_matrix_regular(matrices):
    linear, jacobian, units = matrices
    jacobian = jacobian - (shift := min(linalg.eigvals(jacobian), key=abs)) * np.eye(60)
    columns, rows, right = np.random.default_rng(1).uniform(size=(3, 2, 60))
    whole = np.block([[jacobian, columns.T], [rows, np.eye(2)]])
    bordered = linear.bordered((columns * units).T, rows / units, np.eye(2), shift, units)
    x, z = bordered.solve(right[0] * units, np.array([1.0, 2.0]))
    assert np.append(x / units, z) == pytest.approx(linalg.solve(whole, [*right[0], 1, 2]), abs=1e-5)
    x, z = bordered.solve_transposed(right.T / units[:, None], np.eye(2))
    exact = linalg.solve(whole.T, np.vstack([right.T, np.eye(2)]))
    assert np.vstack([x * units[:, None], z]) == pytest.approx(exact, abs=1e-5)


def test_an_iteration_that_stalls_is_an_error():
    """On a cyclic shift, GMRES gains nothing until its last step."""
    identity = sparse.eye_array(200)
    linear = Linearization(identity, identity, applied(np.roll(np.eye(200), 1, axis=0) - np.eye(200)))
    with pytest.raises(SingularError):
        linear.factor().solve(np.eye(200)[0])


@pytest.mark.parametrize("direct_size", [0, 10_000], ids=["multigrid", "factors"])
def test_newton_with_an_integral(competition, direct_size):
    guess, unbounded = np.full(competition.size, 2.0), np.full(2, np.inf)
    exact = optimize.root(lambda y: competition.rate(0, y), guess, jac=competition.dense, tol=1e-13).x
    search = Stationary(competition, sparse.csr_array((0, competition.size)), direct_size, 0)
    assert next(search.solutions(guess, -unbounded, unbounded, False)) == pytest.approx(exact, abs=1e-9)


def test_time_steps_with_an_integral(competition):
    start, masses = np.ones(competition.size), competition.mass.diagonal()
    exact = solve_ivp(lambda t, y: competition.rate(t, y) / masses, (0, 2), start, rtol=1e-9, atol=1e-9).y
    trajectory = Trajectory(competition, competition.unpack(start), 0, 2, rtol=1e-7)
    assert competition.pack(trajectory.advance_to(2)) == pytest.approx(exact[:, -1], abs=2e-5)


def test_an_elliptic_field_with_an_integral():
    system = Nonlocal(
        {"u": "lap(u) - u*v", "v": "lap(v) + u*(1 + x^2) - v"}, [[0, 0], [1, -3]], elliptic=["v"]
    )
    y = system.pack(Trajectory(system, np.ones((system.space.size, 2)), 0, 1).advance_to(0))
    matrix = system.dense(y)[1::2]
    assert y[1::2] == pytest.approx(linalg.solve(matrix[:, 1::2], -matrix[:, ::2] @ y[::2]), abs=1e-8)


@pytest.mark.parametrize("strength", [4, -4, 1e3])
def test_rightmost_eigenvalues_with_an_integral(competition, strength, monkeypatch):
    """The strongest integral puts eigenvalues far beyond those of the sparse part."""
    monkeypatch.setattr(eigen_rightmost, "_DENSE_SIZE", 0)
    monkeypatch.setattr(eigen_rightmost, "_LARGEST_DENSE_SIZE", 0)
    local, integral = competition.linearize(0, np.ones(competition.size)), strength * competition.integral
    exact = linalg.eigvals((local.sparse_part.toarray() + integral) / local.mass.diagonal()[:, None])
    found = eigen_rightmost.rightmost(
        Linearization(local.sparse_part, local.mass, applied(integral)), count=3
    )
    assert found.unstable == np.count_nonzero(exact.real > 0)
    assert found.values.real == pytest.approx(-np.sort(-exact.real)[: len(found.values)], abs=1e-7)
