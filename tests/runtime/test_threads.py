import multiprocessing
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import femtaxis as ft
from femtaxis.runtime.packs import PACK
from femtaxis.runtime.threads import even_ranges, serial_blas
from femtaxis.runtime.vectors import combine, fill_zero, squared_distance
from femtaxis.solvers.eigen import symmetric as eigen_symmetric


def shared_sums_are_right(seed, repeats=200):
    a, b, weights = np.random.default_rng(seed).random((3, 5000))
    sums = {squared_distance.summed(even_ranges(5000, 3), 1, a, b, weights)[0] for _ in range(repeats)}
    return len(sums) == 1 and sums.pop() == pytest.approx(np.square((a - b) * weights).sum(), rel=1e-12)


def test_several_callers_share_the_workers():
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(shared_sums_are_right, range(8)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_starts_workers_of_its_own():
    assert shared_sums_are_right(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(shared_sums_are_right, (1,)).get(timeout=120)


def test_overlapping_callers_give_blas_its_threads_back():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with serial_blas():  # loads the libraries
        pass
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        before, first, second = counts(), serial_blas(), serial_blas()
        first.__enter__()
        assert set(counts()) == {1}
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        other.submit(second.__exit__, None, None, None).result()
        assert counts() == before


def test_multigrid_modes_repeat_and_leave_the_global_generator_alone(monkeypatch):
    monkeypatch.setattr(eigen_symmetric, "_WIDEST_CHEAP_FRONT", 1)
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = (ft.spectrum(ft.domains.box(1, 1, 1, size=1 / 5), 4) for _ in range(2))
    assert first.values[1:] == pytest.approx([np.pi**2] * 3, rel=1e-3)
    assert np.array_equal(first.modes, second.modes)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_a_loop_follows_the_types_of_its_arguments():
    for kind in (np.float64, np.float32, np.float64):
        values = np.ones(10, kind)
        fill_zero(even_ranges(6, 2), values)
        assert values.tolist() == [0] * 6 + [1] * 4


@pytest.mark.parametrize("count", [1, PACK - 1, PACK, 2 * PACK + 1, 5 * PACK + 3])
def test_a_short_pack_writes_nothing_beyond_its_range(count):
    random = np.random.default_rng(count)
    weights, rows, out = random.random((2, 3)), random.random((3, count + 4)), np.zeros((2, count + 4))
    combine(even_ranges(count, 2), weights, rows, out)
    np.testing.assert_allclose(out[:, :count], weights @ rows[:, :count], rtol=1e-14)
    assert not out[:, count:].any()
