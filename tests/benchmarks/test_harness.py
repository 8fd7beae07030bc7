"""The benchmarks' references, error measure and peers are right. Nothing here is timed."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from harness import spectral
from harness.parts.race import Entrant, record
from harness.parts.step import jacobian_pattern
from harness.problems import TURING, WAVES, WAVES_3D, Kinetics, Mesh
from harness.report import Table
from harness.settings import FixedStep
from harness.solution import pattern_error, sample_points
from harness.solvers import with_skfem
from scipy.linalg import expm
from skfem import MeshTri


def one_ripple(cos, x, y, z=None):
    return 0.8 + 0.1 * cos(x) * cos(2 * y), 1.3, 0.6


SMALL = replace(WAVES, initial=one_ripple, side=np.pi, t_end=0.2)


def error_of(solution, problem):
    exact = spectral.evaluate(spectral.solve(problem, 24, 100), problem.side, solution.points)
    return pattern_error(solution.values, exact)


def square(cells):
    mesh = MeshTri.init_tensor(*[np.linspace(0, np.pi, cells + 1)] * 2)
    return Mesh(mesh.p.T, mesh.t.T)


def test_error_is_relative_to_the_pattern_and_not_to_the_mean():
    pattern = np.array([[1.0, -1.0], [2.0, -2.0]])
    exact = pattern + np.array([[100], [7]])
    assert pattern_error(exact + 0.01 * pattern, exact) == pytest.approx(0.01)
    assert pattern_error(exact + 1, exact) == pytest.approx(2 / np.sqrt(10))


@pytest.mark.parametrize("wave", [(1, 2), (3, 1, 2)])
def test_reference_matches_an_exact_linear_solution(wave):
    def mode(cos, *coordinates):
        return np.prod([cos(k * x) for k, x in zip(wave, coordinates, strict=True)], axis=0), 0

    kinetics = Kinetics("uv", (0.5, 2), lambda u, v: (v - u, 2 * u), lambda v: 3)
    problem = replace(SMALL, kinetics=kinetics, initial=mode, dim=len(wave))
    mu, points = np.dot(wave, wave), sample_points(problem)
    growth = expm(problem.t_end * np.array([[-1 - 0.5 * mu, 1], [2 - 3 * mu, -2 * mu]]))
    exact = np.outer(growth[:, 0], mode(np.cos, *points.T)[0])
    found = spectral.evaluate(spectral.solve(problem, 6, 100), problem.side, points)
    assert pattern_error(found, exact) < 1e-7


@pytest.mark.parametrize("problem", [WAVES, TURING, WAVES_3D], ids=lambda problem: problem.name)
def test_problems_ripple_about_an_equilibrium(problem):
    constants = problem.initial(lambda _: 0, *[0] * problem.dim)
    assert problem.kinetics.reactions(*constants) == pytest.approx([0] * len(constants), abs=1e-14)


def test_scikit_fem_peer_converges_to_the_reference():
    setting = FixedStep(None, order=1, steps=100, time_order=4)
    coarse, fine = (
        error_of(with_skfem.solve(replace(SMALL, mesh=square(n)), setting), SMALL) for n in (24, 48)
    )
    assert fine < 0.02
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("structured", [False, True])
def test_ngsolve_peer_agrees_with_the_reference(structured):
    pytest.importorskip("ngsolve")
    from harness.solvers import with_ngsolve

    setting = FixedStep(cells=3, order=7, steps=100, time_order=4, structured=structured)
    assert error_of(with_ngsolve.solve(SMALL, setting), SMALL) < 1e-3


def test_pattern_has_a_full_block_for_each_vertex_and_each_way_along_an_edge():
    assert jacobian_pattern(square(1), fields=3).nnz == 9 * (4 + 2 * 5)


@pytest.mark.parametrize(("error", "ratio"), [(9e-4, 3), (1.1e-3, None), (np.nan, None)])
def test_a_miss_is_a_failure_and_not_a_time(error, ratio):
    def entrant(seconds, error):
        solutions = [SimpleNamespace(seconds=each, unknowns=1, steps=1) for each in seconds]
        return Entrant(SimpleNamespace(package="any", threads=1), None, lambda _: error, solutions)

    table = Table("race")
    entrants = [entrant([1, 2, 9], error), entrant([8, 8, 8], 0), entrant([5, 6, 7], 0)]
    record(table, "waves", entrants, SimpleNamespace(seconds=lambda solution: solution.seconds))
    assert table.rows[0]["times faster"] == ratio
    assert bool(table.failures) == (ratio is None)
