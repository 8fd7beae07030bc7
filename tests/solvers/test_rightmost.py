"""The sparse search against all the eigenvalues from QZ."""

import numpy as np
import pytest
from scipy import linalg, sparse

import femtaxis as ft
from femtaxis.discretize.spaces.space import space_of
from femtaxis.solvers.eigen import rightmost as eigen_rightmost
from femtaxis.solvers.eigen.rightmost import rightmost
from femtaxis.solvers.linear.linearization import Linearization


@pytest.fixture(autouse=True)
def no_dense_shortcut(monkeypatch):
    monkeypatch.setattr(eigen_rightmost, "_DENSE_SIZE", 0)
    monkeypatch.setattr(eigen_rightmost, "_LARGEST_DENSE_SIZE", 0)


def pencil(domain, reaction, diffusion):
    """Return J, M and their exact eigenvalues, which are those of reaction − mu diffusion."""
    space = space_of(domain, 2)
    stiffness, mass = space.stiffness_matrix(), space.mass_matrix()
    mu = linalg.eigvalsh(stiffness.toarray(), mass.toarray())
    exact = np.linalg.eigvals(reaction - np.multiply.outer(mu, diffusion)).ravel()
    jacobian = sparse.kron(mass, reaction) - sparse.kron(stiffness, diffusion)
    return jacobian, sparse.kron(mass, np.eye(len(reaction))), exact[np.argsort(-exact.real)]


@pytest.mark.parametrize("frequency", [3, 300, 3e4])
def test_a_pair_far_up_the_axis_is_not_hidden_by_slow_real_modes(frequency):
    reaction = np.array([[-0.001, 0, 0], [0, 0.1, frequency], [0, -frequency, 0.1]])
    jacobian, mass, _ = pencil(ft.domains.interval(3, size=0.03), reaction, np.diag([1e-4, 1, 1]))
    assert rightmost(Linearization(jacobian, mass)).values == pytest.approx(
        0.1 + np.array([1j, -1j]) * frequency, abs=1e-7
    )


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_in_any_units(seed):
    random = np.random.default_rng(seed)
    units, time = np.diag(10.0 ** random.integers(-5, 5, 3)), 10.0 ** random.integers(-6, 6)
    reaction = random.normal(size=(3, 3)) - 0.5 * np.eye(3)
    diffusion = np.diag(10 ** random.uniform(-1, 1, 3)) + np.tril(random.normal(0, 20, (3, 3)), -1)
    parts = (time * units @ part @ np.linalg.inv(units) for part in (reaction, diffusion))
    jacobian, mass, exact = pencil(ft.domains.disk(3, size=0.9), *parts)
    found = rightmost(Linearization(jacobian, mass), count=3)
    assert found.unstable == np.count_nonzero(exact.real > 0)
    assert len(found.values) >= 3
    assert found.values.real == pytest.approx(exact.real[: len(found.values)], abs=1e-6 * time)
    residuals = jacobian @ found.vectors - mass @ found.vectors * found.values
    assert (np.abs(residuals).max(axis=0) < 1e-6 * (abs(jacobian) @ np.abs(found.vectors)).max(axis=0)).all()


def test_a_previous_result_does_not_narrow_the_search():
    domain, found = ft.domains.disk(3, size=0.7), None
    for growth in (0.1, 0.11, 0.5, 0.51):
        jacobian, mass, exact = pencil(domain, np.array([[growth, 2], [-2, growth]]), np.eye(2))
        found = rightmost(Linearization(jacobian, mass), previous=found)
        assert found.values.real == pytest.approx(exact.real[exact.real > 0], abs=1e-5)


def test_an_unresolvable_crowd_is_an_error(monkeypatch):
    monkeypatch.setattr(eigen_rightmost, "_MOST_RUNS", 3)
    frequencies = np.linspace(1, 2, 300)
    jacobian = sparse.kron(sparse.diags_array(frequencies), [[0, 1], [-1, 0]])
    with pytest.raises(ft.FemtaxisError, match="did not converge"):
        rightmost(Linearization(jacobian, sparse.eye_array(600)))
