"""Run a compiled loop on several ranges at once.

These are plain Python threads, since the loops release the GIL. Unlike numba's own threading layers they
survive a fork and may be used from several threads. Results repeat exactly for a given number of threads.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

from threadpoolctl import ThreadpoolController

Ranges = Sequence[tuple[int, int]]

_MOST_THREADS = 8  # beyond this, the serial work between the parts outweighs the gain
_inboxes: list[SimpleQueue] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_inboxes.clear)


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
    while len(_inboxes) < len(ranges) - 1:
        inbox: SimpleQueue = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), daemon=True, name="femtaxis").start()
        _inboxes.append(inbox)
    replies: list[SimpleQueue] = [SimpleQueue() for _ in ranges[1:]]
    for inbox, limits, reply in zip(_inboxes, ranges[1:], replies, strict=False):
        inbox.put((loop, (*limits, *arguments), reply))
    results = [loop(*ranges[0], *arguments), *(reply.get() for reply in replies)]
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


def _serve(inbox: SimpleQueue) -> None:
    while True:
        loop, arguments, reply = inbox.get()
        try:
            reply.put(loop(*arguments))
        except BaseException as error:
            reply.put(error)
        del arguments  # or an idle thread would keep a finished run's arrays alive


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be found)

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager:
    """Keep BLAS on the calling thread, so that its idle threads do not spin on the cores that ours need."""
    return _blas().limit(limits=1, user_api="blas")
