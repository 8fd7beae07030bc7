"""Hand cases to workers and collect their outcomes."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, Protocol

from femtaxis.support.errors import require

from . import supervisor
from .cases import Case
from .outcome import Outcome
from .supervisor import Job

Keep = Callable[[Case, Outcome], None]


class Workers(Protocol):
    def collect(self, job: Job, waiting: deque[Case], keep: Keep, is_interrupted: Callable[[], bool]) -> None:
        """Run cases, and call ``keep`` with each outcome as it arrives. That may change ``waiting``."""

    def on_each(self, action: Callable[[str], None], job: Job) -> None:
        """Call a function of `supervisor` with the job's token, wherever its processes were started."""


class LocalWorkers:
    """Threads that wait for the cases' processes. They talk through pipes, which no other user can reach."""

    def __init__(self, pool: ThreadPoolExecutor, count: int) -> None:
        self._pool, self._count = pool, count

    def collect(self, job: Job, waiting: deque[Case], keep: Keep, is_interrupted: Callable[[], bool]) -> None:
        running: dict[Future[Outcome], Case] = {}
        while not is_interrupted():
            while waiting and len(running) < self._count:
                case = waiting.popleft()
                running[self._pool.submit(supervisor.run_case, job, case.arguments)] = case
            if not running:
                return
            for future in wait(running, supervisor.POLL_SECONDS, FIRST_COMPLETED).done:
                keep(running.pop(future), _outcome(future))

    def on_each(self, action: Callable[[str], None], job: Job) -> None:
        action(job.token)


def _outcome(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except OSError as error:
        return Outcome(failure=f"The case's process could not start ({error}).", retry_alone=True)


@contextmanager
def started(client: Any, count: int) -> Iterator[Workers]:
    """Yield the workers of a Dask client, cluster or address, or without one ``count`` local ones."""
    if client is None:
        with ThreadPoolExecutor(count) as pool:
            yield LocalWorkers(pool, count)
    else:
        require("distributed", "cluster", "Work on a cluster")
        from .cluster import connected

        with connected(client) as workers:
            yield workers


def run_cases(
    workers: Workers, job: Job, cases: Sequence[Case], keep: Keep, is_interrupted: Callable[[], bool]
) -> None:
    """Call ``keep`` with each case's final outcome."""
    retries: list[Case] = []

    def keep_or_retry(case: Case, outcome: Outcome) -> None:
        if outcome.retry_alone and len(cases) > 1:
            retries.append(case)
        else:
            keep(case, outcome)

    try:
        workers.collect(job, deque(cases), keep_or_retry, is_interrupted)
        # A case that died with a worker, or for lack of memory, may be another's victim. Alone it is not.
        for case in retries:
            workers.on_each(supervisor.retire_idle, job)
            workers.collect(job, deque([case]), keep, is_interrupted)
    finally:
        workers.on_each(supervisor.stop, job)
