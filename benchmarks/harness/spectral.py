"""Reference solutions on boxes: cosine collocation in space, and Cox and Matthews' ETDRK4 in time.

It shares neither method with any solver that it judges.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .problems import Problem
from .solution import initial_values


def solve(problem: Problem, modes: int, steps: int) -> NDArray:
    """Return the final amplitudes (fields, modes, ...) of cos(i pi x / side) cos(j pi y / side) ..."""
    kinetics, dim = problem.kinetics, problem.dim
    nodes = (np.arange(modes) + 0.5) * problem.side / modes
    wavenumbers = np.arange(modes) * np.pi / problem.side
    phases = np.outer(nodes, wavenumbers)
    values, slopes = np.cos(phases), -wavenumbers * np.sin(phases)
    norms = np.square(values).sum(axis=0)[:, None]
    project, weak_divergence = values.T / norms, -slopes.T / norms

    def nonlinear(amplitudes: NDArray) -> NDArray:
        fields = _transform(amplitudes, [values] * dim)
        rate = _transform(np.array(kinetics.reactions(*fields)), [project] * dim)
        mobility = kinetics.mobility(fields[-1])
        for axis in range(dim):
            slope = _transform(amplitudes[0], [slopes if k == axis else values for k in range(dim)])
            back = [weak_divergence if k == axis else project for k in range(dim)]
            rate[-1] += _transform(mobility * slope, back)
        return rate

    dt = problem.t_end / steps
    decay = -dt * np.multiply.outer(kinetics.diffusion, sum(np.ix_(*[wavenumbers**2] * dim)))
    whole, half = np.exp(decay), np.exp(decay / 2)
    stage, first, middle, last = dt * _weights(decay)
    grid = np.array(np.meshgrid(*[nodes] * dim, indexing="ij"))
    y = _transform(initial_values(problem, grid), [project] * dim)
    for _ in range(steps):
        at_y = nonlinear(y)
        a = half * y + stage * at_y
        at_a = nonlinear(a)
        at_b = nonlinear(half * y + stage * at_a)
        at_c = nonlinear(half * a + stage * (2 * at_b - at_y))
        y = whole * y + first * at_y + middle * (at_a + at_b) + last * at_c
    return y


def evaluate(amplitudes: NDArray, side: float, points: NDArray) -> NDArray:
    """Return the (fields, n) values of a cosine series at (n, dim) points."""
    wavenumbers = np.arange(amplitudes.shape[1]) * np.pi / side
    *others, last = (np.cos(np.outer(wavenumbers, x)) for x in points.T)
    values = amplitudes @ last
    for cosines in reversed(others):
        values = np.einsum("...kn,kn->...n", values, cosines)
    return values


def _transform(array: NDArray, matrices: Sequence[NDArray]) -> NDArray:
    """Apply one matrix along each of the last axes."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, axes=(-len(matrices), 1))
    return array


def _weights(decay: NDArray) -> NDArray:
    """Return ETDRK4's weights as means over a circle, since the formulas cancel near zero."""
    z = decay[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    growth = np.exp(z)
    weights = [
        (np.exp(z / 2) - 1) / z,
        (growth * (4 - 3 * z + z**2) - 4 - z) / z**3,
        2 * (growth * (z - 2) + 2 + z) / z**3,
        (growth * (4 - z) - 4 - 3 * z - z**2) / z**3,
    ]
    return np.mean(weights, axis=-1).real
