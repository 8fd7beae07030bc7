"""Run a compiled loop on several ranges at once.

A time step is a dozen loops of some microseconds each, and waking a thread takes longer than that. So the
workers watch for jobs in compiled code, and sleep only after a pause. The caller does any part that no worker
has begun, so busy cores slow nothing down, and unlike numba's own threading layers this survives a fork and
may be used from several threads. Results repeat exactly for a given number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import LibController, ThreadpoolController

from .jobs import exchange, has_failed, loop_types, make_job, peek, run_job, type_code, yield_core
from .native import IS_COMPILED, kernel, subroutine

Ranges = NDArray  # (parts, 2): where each part starts and stops

_MOST_THREADS = 8  # beyond this, the serial work between the parts outweighs the gain
_WATCHES = 5000  # turns for which an idle worker stays awake; each takes under a microsecond
_ENTRIES_FOR_NEW_THREADS = 50_000
_FREE, _FAILED = 0, -1

# A worker's slot is free, or holds a job's address, plus 1 once it is begun. Each has its own cache line.
_slots = np.zeros((256, 16), np.int64)
_alarms: list[threading.Event] = []


def _forget_workers() -> None:
    _slots[:] = _FREE
    _alarms.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)


def thread_count() -> int:
    """Return the first of FEMTAXIS_THREADS, NUMBA_NUM_THREADS and OMP_NUM_THREADS, or else the cores."""
    for variable in ("FEMTAXIS_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (text := os.environ.get(variable, "").strip()).isdecimal() and int(text) > 0:
            return min(int(text), len(_slots))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def ranges_between(limits: Sequence[int] | NDArray) -> Ranges:
    return np.array(list(pairwise(limits)), np.int64).reshape(-1, 2)


def even_ranges(count: int, parts: int) -> Ranges:
    return ranges_between([count * k // parts for k in range(parts + 1)])


def side_by_side(tasks: Sequence[Callable[[], Any]], *, entries: int) -> list[Any]:
    """Return the results of tasks of NumPy or SciPy, each on a thread if they handle many ``entries``."""
    if len(tasks) == 1 or entries < _ENTRIES_FOR_NEW_THREADS or thread_count() == 1:
        return [task() for task in tasks]
    with ThreadPoolExecutor(len(tasks) - 1) as pool:
        others = [pool.submit(task) for task in tasks[1:]]
        return [tasks[0](), *(other.result() for other in others)]


class Parallel:
    """Decorates ``loop(start, stop, *arguments)``, which is then called as ``loop(ranges, *arguments)``."""

    def __init__(self, loop: Callable[..., None]) -> None:
        self._loop = kernel(loop, from_python=False)
        self._addresses: dict[int, int] = {}
        self._latest = (0, 0)  # a code for the types of the arguments, and the address of the loop for them

    def __call__(self, ranges: Ranges, *arguments: Any) -> None:
        if not IS_COMPILED:
            for part, limits in enumerate(ranges.tolist()):
                self._loop(*limits, *(part if each is None else each for each in arguments))
            return
        if len(ranges) > 1:
            _wake(len(ranges) - 1)
        while code := _start(_slots, *self._latest, ranges, arguments):
            if code == _FAILED:
                raise MemoryError("A compiled loop could not allocate its work space.")
            if code not in self._addresses:
                kinds = loop_types(numba.typeof(arguments))
                self._loop.compile(kinds)
                compiled = self._loop.overloads[kinds]
                self._addresses[code] = compiled.library.get_pointer_to_function(
                    compiled.fndesc.llvm_func_name
                )
            self._latest = code, self._addresses[code]

    def summed(self, ranges: Ranges, count: int, *arguments: Any) -> NDArray:
        """Run ``loop(start, stop, part, sums, *arguments)``, which fills sums[part], and add the rows."""
        sums = np.zeros((len(ranges), count))
        self(ranges, None, sums, *arguments)
        return sums[0] if len(sums) == 1 else np.add.reduce(sums)


@kernel
def _start(slots: NDArray, code: int, address: int, ranges: Ranges, arguments: tuple) -> int:
    """Run a loop and return 0. If it was compiled for other types, return the code of these instead."""
    if code != type_code(arguments):
        return type_code(arguments)
    return _share_out(slots, make_job(address, ranges, arguments), len(ranges))


@subroutine
def _share_out(slots: NDArray, job: int, parts: int) -> int:
    for part in range(1, parts):
        if not exchange(slots[part], _FREE, job):  # that worker serves another caller
            run_job(job, part)
    run_job(job, 0)
    for part in range(1, parts):
        if peek(slots[part]) == job and exchange(slots[part], job, _FREE):
            run_job(job, part)
    for part in range(1, parts):
        while peek(slots[part]) == job + 1:
            yield_core()
    return _FAILED if has_failed(job) else 0


def _wake(workers: int) -> None:
    while len(_alarms) < workers:
        _serve(_slots[0], 0, 0)  # compile it here, where a fork cannot catch the compiler at work
        _alarms.append(alarm := threading.Event())
        threading.Thread(target=_work, args=(len(_alarms), alarm), daemon=True, name="femtaxis").start()
    for alarm in _alarms[:workers]:
        if not alarm.is_set():
            alarm.set()


def _work(part: int, alarm: threading.Event) -> None:
    while alarm.wait():
        _serve(_slots[part], part, _WATCHES)
        alarm.clear()


@kernel
def _serve(slot: NDArray, part: int, patience: int) -> None:
    idle = 0
    while idle < patience:
        job = peek(slot)
        if job != _FREE and job % 2 == 0 and exchange(slot, job, job + 1):
            run_job(job, part)
            exchange(slot, job + 1, _FREE)
            idle = 0
        else:
            idle += 1
            yield_core()


@cache
def _blas() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on the calling thread, so that its idle threads do not spin on the cores that ours need.

    Some libraries have one limit for the whole process. A caller that finds it at 1 therefore leaves it
    alone: that 1 may be another thread's, and must not be put back after that thread has lifted it.
    """
    found = [(library, count) for library in _blas() if (count := library.get_num_threads() or 1) > 1]
    try:
        for library, _ in found:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in found:
            library.set_num_threads(count)
