"""Each sparse direct solver against dense algebra, and what they must do alike."""

import gc
import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import psutil
import pytest
from scipy import linalg, sparse

import femtaxis as ft
from femtaxis.runtime.interrupts import Interruptible
from femtaxis.solvers.linear import direct, pardiso
from femtaxis.solvers.linear.direct import SOLVERS, Factors, SingularError
from femtaxis.solvers.linear.fill import factor_entries
from femtaxis.support import limits

needs_mkl = pytest.mark.skipif(pardiso.library() is None, reason="the extra fast is not installed")


@pytest.fixture(params=[pytest.param(name, marks=[needs_mkl] * (name == "pardiso")) for name in SOLVERS])
def solver(request, monkeypatch):
    monkeypatch.setenv(direct.CHOICE, request.param)
    return SOLVERS[request.param]


def grid(*sides, seed=0):
    """Convection and diffusion with random coefficients."""
    matrix = sparse.csr_array((1, 1))
    for side in sides:
        matrix = sparse.kronsum(
            matrix, sparse.diags_array([1.5, -3, 0.5], offsets=[-1, 0, 1], shape=(side, side))
        )
    matrix = sparse.csr_array(matrix)
    matrix.data *= np.random.default_rng(seed).uniform(0.9, 1.1, matrix.nnz)
    return matrix


@pytest.mark.parametrize("shift", [0, 1 + 2j])
def test_solves_agree_with_dense_algebra(solver, shift):
    matrix = grid(9, 8) + sparse.eye_array(72, k=30) - shift * sparse.eye_array(72)  # an unsymmetric pattern
    factors, random = Factors(matrix), np.random.default_rng(1)
    assert type(factors.solver) is solver
    for right in (
        random.normal(size=72),
        random.normal(size=(72, 3)) * (1 - 1j),
        np.ones((144, 2), int)[::2],
    ):
        assert factors.solve(right) == pytest.approx(linalg.solve(matrix.toarray(), right), abs=1e-12)
        assert factors.solve_transposed(right) == pytest.approx(
            linalg.solve(matrix.toarray().T, right), abs=1e-12
        )
    with pytest.raises(ValueError, match=r"shape|rows"):
        factors.solve(np.ones(71))


def test_a_zero_diagonal_is_no_obstacle(solver):
    matrix = grid(20, 20)[np.random.default_rng(0).permutation(400)]
    assert Factors(matrix).solve(matrix @ np.arange(400)) == pytest.approx(np.arange(400), abs=1e-8)


@pytest.mark.parametrize(
    "rows", [[[1, 2], [2, 4]], [[1, 2], [0, 0]], [[1, 0], [1, 0]], [[1, 2], [np.nan, 1]]]
)
def test_a_singular_matrix_is_refused(solver, rows):
    with pytest.raises(SingularError):
        Factors(sparse.block_diag([grid(5, 5), sparse.csr_array(np.array(rows, float))]))


def test_a_kept_analysis_changes_no_digit_and_no_other_factors(solver):
    matrices, right = [grid(31, 17, seed=seed) for seed in range(5)], np.ones(31 * 17)
    first = Factors(matrices[0])
    expected = first.solve(right)
    for matrix in matrices[1:]:
        assert matrix @ Factors(matrix).solve(right) == pytest.approx(right, abs=1e-12)
    assert np.array_equal(first.solve(right), expected)
    assert np.array_equal(Factors(matrices[0]).solve(right), expected)


def test_one_pattern_is_ordered_once(monkeypatch):
    """At order 2 on a grid some entries vanish, or nearly, as round-off has it."""
    calls, spilu = [], direct.spilu
    monkeypatch.setattr(direct, "spilu", lambda *a, **k: calls.append(1) or spilu(*a, **k))
    system = ft.discretize(ft.models.keller_segel(), ft.domains.rectangle(3, 1.3, size=0.43), order=2)
    for shift, u in ((0.5, "1 + 0.3*cos(x)"), (1j, "1 + x*y"), (0.7, "where(x < 1, 1, 2)")):
        system.linearize(0, system.vector({"u": u, "v": u})).factor(shift)
    assert len(calls) == 1


@pytest.mark.parametrize("seed", range(5))
def test_the_fill_is_counted_exactly(seed):
    pattern = sparse.random_array((60, 60), density=0.02, format="csr", rng=seed)
    filled = (pattern + pattern.T + sparse.eye_array(60)).toarray() != 0
    for k in range(60):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert factor_entries(pattern) == filled.sum()


def test_memory_is_given_back_from_another_thread(solver, monkeypatch):
    monkeypatch.setattr(direct, "_LARGE_SIZE", 0)
    monkeypatch.setattr(direct, "_LARGE_FACTORS", 0)
    matrix, used = grid(50, 50), []
    for _ in range(24):
        size = 8 * Factors(matrix).solver.entries
        for thread in threading.enumerate():
            if thread.name == "femtaxis-task":
                thread.join(0.2)
        used.append(psutil.Process().memory_info().rss)
    assert np.median(np.diff(used)) < size / 4


def test_factors_that_cannot_fit_are_refused_before_they_are_begun(solver, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2e7)
    monkeypatch.delattr(direct, "splu")
    monkeypatch.delattr(pardiso.Handle, "factor")
    with pytest.raises(ft.FemtaxisError, match=r"17576 unknowns needs about \d+(\.\d)? MB.*coarser mesh"):
        Factors(grid(26, 26, 26))


def test_ctrl_c_does_not_wait_for_the_task(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    go_on, ended = threading.Event(), threading.Event()

    def task():
        time.sleep(0.05)
        signal.raise_signal(signal.SIGINT)
        assert go_on.wait(10)
        weakref.finalize(result := np.ones(3), ended.set)
        return result

    with pytest.raises(KeyboardInterrupt):
        Interruptible(task, is_long=True)
    go_on.set()
    assert ended.wait(10)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_process_forks_and_ends_cleanly_while_threads_hold_or_make_factors():
    script = """
import os, signal, sys, threading
from scipy import sparse
from scipy.sparse.linalg import splu
from femtaxis.runtime.interrupts import Interruptible

def task():
    factors = splu(sparse.eye_array(5, format="csc"))
    signal.raise_signal(signal.SIGINT)
    threading.Event().wait()

signal.signal(signal.SIGINT, signal.default_int_handler)
held = Interruptible(lambda: splu(sparse.eye_array(5, format="csc")), True)
if not os.fork():
    os._exit(0)
try:
    Interruptible(task, True)
except KeyboardInterrupt:
    print(os.wait()[1])
    sys.exit(3)
"""
    ended = subprocess.run(
        [sys.executable, "-Wignore", "-c", script], capture_output=True, text=True, timeout=60
    )
    assert (ended.returncode, ended.stdout, ended.stderr) == (3, "0\n", "")


def test_factors_refuse_to_be_pickled(solver):
    """A copy would point into the memory of another process."""
    with pytest.raises((TypeError, ValueError, AttributeError, pickle.PicklingError)):
        pickle.dumps(Factors(grid(5, 5)))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_the_same_digits(solver):
    def solve():
        return Factors(grid(12, 12)).solve(np.ones(144))

    expected = solve()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(int((solve() != expected).any()))
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@needs_mkl
def test_pardiso_is_taken_only_for_dense_factors(monkeypatch):
    monkeypatch.delenv(direct.CHOICE, raising=False)
    assert type(Factors(grid(20, 20, 20)).solver) is direct.Pardiso
    assert type(Factors(grid(64, 64)).solver) is direct.SuperLU


def test_without_the_extra(monkeypatch):
    monkeypatch.setattr(pardiso, "library", lambda: None)
    monkeypatch.delenv(direct.CHOICE, raising=False)
    assert type(Factors(grid(20, 20, 20)).solver) is direct.SuperLU
    for name, message in (("pardiso", r"femtaxis\[fast\]"), ("superlo", "superlu")):
        monkeypatch.setenv(direct.CHOICE, name)
        with pytest.raises(ft.FemtaxisError, match=message):
            Factors(grid(3))


def test_an_uneven_growth_rate_with_each_solver(solver):
    """The leading mode of u'' + (1 − x²) u is exp(−x²/2), with the rate 0; here it is lowered by 0.5."""
    model = ft.Model({"u": "lap(u) + (0.5 - (x - 8)^2)*u"})
    found = ft.stability(model, ft.domains.interval(16, size=0.1), state={"u": 0}, order=3)
    assert found.growth_rate == pytest.approx(-0.5, abs=1e-7)


def test_factors_in_a_reference_cycle_leave_a_sound_analysis(monkeypatch):
    if pardiso.library() is None:
        pytest.skip("needs oneMKL")
    monkeypatch.setenv(direct.CHOICE, "pardiso")
    matrix = sparse.diags_array([1.0, 4.0, 2.0], offsets=[-1, 0, 1], shape=(53, 53))
    for _ in range(3):
        cycle = [direct.Factors(matrix)]
        assert isinstance(cycle[0].solver, direct.Pardiso)
        assert matrix @ cycle[0].solve(np.ones(53)) == pytest.approx(1)
        cycle.append(cycle)
        del cycle
        gc.collect(0)
