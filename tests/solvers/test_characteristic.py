"""The roots of delay equations, against Lambert's W and Chebyshev collocation."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import lambertw

from femtaxis.solvers.eigen.characteristic import DelayMatrices, characteristic_roots
from femtaxis.solvers.eigen.delayed import DelayedLinearization, _best_of_crowd, rightmost_roots
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.support.errors import FemtaxisWarning


def roots(present, past, lags, count=1):
    present, past = np.array(present, float), np.array(past, float)
    matrices = DelayMatrices(present[None], past[:, None], np.array(lags), np.zeros(len(present), bool))
    return characteristic_roots(matrices, count, count)[0]


def collocated(present, past, lags, degree, count=1):
    """Return the rightmost roots by the method of Breda, Maset and Vermiglio (2005)."""
    x, size = np.cos(np.pi * np.arange(degree + 1) / degree), len(present)
    c = np.r_[2, np.ones(degree - 1), 2] * (-1) ** np.arange(degree + 1)
    slopes = np.outer(c, 1 / c) / (x[:, None] - x + np.eye(degree + 1))
    generator = np.kron((slopes - np.diag(slopes.sum(axis=1))) * 2 / lags[-1], np.eye(size))
    generator[:size] = np.kron(np.eye(1, degree + 1), present)
    for matrix, lag in zip(past, lags, strict=True):
        weights = 1 / c / (1 - 2 * lag / lags[-1] - x + 1e-300)
        generator[:size] += np.kron(weights / weights.sum(), matrix)
    values = np.linalg.eigvals(generator)
    return np.sort(values[(values.imag >= 0) & (np.abs(values) * lags[-1] < 1.6 * degree)])[::-1][:count]


@pytest.mark.parametrize(
    ("a", "b", "lag"), [(0, -1, 1), (1, -3, 1e-6), (-500, 2, 1), (0, -1e4, 30), (40, 1, 2), (-0.1, 0.09, 900)]
)
def test_a_scalar_equation_has_lamberts_root(a, b, lag):
    assert roots([[a]], [[[b]]], [lag])[0] == pytest.approx(a + lambertw(b * lag * np.exp(-a * lag)) / lag)


def test_the_next_roots_are_lamberts_other_branches():
    assert roots([[0]], [[[-1]]], [1.0], 4) == pytest.approx(lambertw(-1, np.arange(4)))


@pytest.mark.parametrize(
    ("present", "past", "lags"),
    [
        ([[-0.05, 9], [-9, -0.05]], [[[0.3, 0], [0, 0]]], [10.0]),  # a resonance
        ([[-5, -6], [1, 0]], [[[-5.1, 0], [0, 0]]], [30.0]),  # a hump of the gain, with no resonance
        ([[0]], [[[-17]], [[0.5]]], [0.1, 5.0]),  # the short delay oscillates
        ([[-1, 0], [0, -1]], [[[0, 2], [0, 0]], [[0, 0], [-2, 0]]], [1.0, 7.3]),  # a loop through both
    ],
)
def test_roots_far_from_the_real_axis_are_found(present, past, lags):
    assert roots(present, past, lags) == pytest.approx(collocated(present, past, lags, 80), abs=1e-8)


def test_no_root_hides_in_the_beats_of_similar_delays():
    problem = [[-0.11]], [[[1.05]], [[0.93]], [[-0.53]]], [0.32, 2.23, 2.28]
    assert roots(*problem, 4) == pytest.approx(collocated(*problem, 80, 4), abs=1e-8)


def test_the_best_of_a_crowd_is_a_root_and_as_far_right_as_its_warning_says():
    exact = -0.1 - (np.linspace(-0.05, 0.05, 500)) ** 2 + 1j * np.linspace(1.9, 2.1, 500)
    gains = -exact.imag * np.exp(exact.real) / np.sin(exact.imag)
    past = sparse.diags_array(gains, format="csr")
    whole = sparse.diags_array((exact - gains * np.exp(-exact)).real) + past
    problem = DelayedLinearization(Linearization(whole, sparse.eye_array(500)), np.ones(1), [past])
    with pytest.warns(FemtaxisWarning, match="too low by about") as caught:
        (root,), _, (error,), _ = _best_of_crowd(problem, np.array([-0.095 + 1.95j, -0.096 + 2.08j]), 0.0)
    assert np.abs(exact - root).min() < error < 1e-5
    assert exact.real.max() - root.real < float(str(caught[0].message).split("about ")[1].split(",")[0])


def test_a_fast_oscillation_in_a_small_patch_is_found_behind_many_slow_modes():
    size, lag = 3000, 0.035
    laplacian = sparse.diags_array([1e-9, -2e-9, 1e-9], offsets=[-1, 0, 1], shape=(size, size))
    present = laplacian - sparse.diags_array(np.geomspace(1e-3, 1, size))
    past = sparse.diags_array(-50.0 * (np.arange(size) == size - 1), format="csr")
    problem = DelayedLinearization(
        Linearization(present + past, sparse.eye_array(size)), np.array([lag]), [past]
    )
    found = rightmost_roots(problem, 1, np.empty((0, size))).values[0]
    assert found == pytest.approx(-1 + lambertw(-50 * lag * np.exp(lag)) / lag)
    assert found.real > 0
