"""Run a compiled loop on several ranges at once.

These are plain Python threads, since the loops release the GIL. Unlike numba's own threading layers they
survive a fork and may be used from several threads. Results repeat exactly for a given number of threads.
"""

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from .native import kernel, yield_core

Ranges = Sequence[tuple[int, int]]

_MOST_THREADS = 8  # beyond this, the serial work between the parts outweighs the gain
_WATCHES = 500  # turns for which a thread watches for news before it sleeps; each takes about a microsecond
_workers: list["_Worker"] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.clear)


def thread_count() -> int:
    """Return the first of FEMTAXIS_THREADS, NUMBA_NUM_THREADS and OMP_NUM_THREADS, or else the cores."""
    for variable in ("FEMTAXIS_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (text := os.environ.get(variable, "").strip()).isdecimal() and int(text) > 0:
            return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def even_ranges(count: int, parts: int) -> Ranges:
    return list(pairwise(count * k // parts for k in range(parts + 1)))


def in_parallel(loop: Callable[..., Any], ranges: Ranges, *arguments: Any) -> list[Any]:
    """Return ``loop(start, stop, *arguments)`` for each range, in order."""
    if len(ranges) == 1:
        return [loop(*ranges[0], *arguments)]
    while len(_workers) < len(ranges) - 1:
        _workers.append(_Worker())
    jobs = [
        worker.submit(loop, (*limits, *arguments))
        for worker, limits in zip(_workers, ranges[1:], strict=False)
    ]
    results = [loop(*ranges[0], *arguments), *(collect() for collect in jobs)]
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


class _Worker:
    """A thread that takes jobs from a queue.

    Waking a sleeping thread takes as long as many loops do. So each side watches a counter for a moment,
    without the GIL, before it blocks on a queue. The counters are only hints: the queues keep the order.
    """

    def __init__(self) -> None:
        self._inbox: SimpleQueue = SimpleQueue()
        self._submitted, self._finished = np.zeros((2, 16), np.int64)  # a cache line apart
        threading.Thread(target=self._serve, daemon=True, name="femtaxis").start()

    def submit(self, loop: Callable[..., Any], arguments: tuple) -> Callable[[], Any]:
        """Start a job, and return the function that waits for its result."""
        reply: SimpleQueue = SimpleQueue()
        self._inbox.put((loop, arguments, reply))
        self._submitted[0] = count = int(self._submitted[0]) + 1

        def collect() -> Any:
            _watch(self._finished, count, self._finished[1:], 0, 0)
            return reply.get()

        return collect

    def _serve(self) -> None:
        for count in itertools.count(1):
            loop, arguments, reply = self._inbox.get()
            try:
                reply.put(loop(*arguments))
            except BaseException as error:
                reply.put(error)
            del arguments  # or an idle thread would keep a finished run's arrays alive
            # The extra turns let the caller start its own share, and so release the GIL, first.
            _watch(self._submitted, count + 1, self._finished, count, 12)


@kernel
def _watch(counter: NDArray, awaited: int, notice: NDArray, news: int, extra_turns: int) -> None:
    """Post some news, then watch for a while until a counter reaches a value."""
    notice[0] = news
    for _ in range(_WATCHES):
        if counter[0] >= awaited:
            break
        yield_core()
    for _ in range(extra_turns):
        yield_core()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager:
    """Keep BLAS on the calling thread, so that its idle threads do not spin on the cores that ours need."""
    return _blas().limit(limits=1, user_api="blas")
