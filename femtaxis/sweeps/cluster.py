"""Hand cases to a Dask scheduler and collect their outcomes."""

import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import distributed

from femtaxis.support.errors import FemtaxisError, warn

from . import supervisor
from .cases import Case
from .outcome import Outcome
from .supervisor import POLL_SECONDS, Job

_PATIENCE = 60  # seconds without a worker before the user is told
_ANSWER_SECONDS = 10  # the wait for a worker that may be gone, as a sweep ends


@contextmanager
def connected(client: Any) -> Iterator["DaskWorkers"]:
    """Yield the workers of a client, a cluster or a scheduler's address."""
    with ExitStack() as stack:
        if not isinstance(client, distributed.Client):
            if not (isinstance(client, str) or hasattr(client, "scheduler_address")) or client == "":
                raise FemtaxisError(
                    f"client must be a Dask client, a cluster or a scheduler's address, not {client!r:.60}."
                )
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise FemtaxisError(
                    f"Cannot reach a Dask scheduler at {client} ({error}). Check that it is running, and "
                    "give its address as tcp://HOST:PORT."
                ) from error
        if client.asynchronous or client.status != "running":
            raise FemtaxisError("The Dask client is closed or asynchronous. Make a new, ordinary one.")
        yield DaskWorkers(client)


class DaskWorkers:
    def __init__(self, client: distributed.Client) -> None:
        self._client = client

    def on_each(self, action: Callable[[str], None], job: Job) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # Idle processes also end by themselves.
                self._client.run(action, job.token, on_error="ignore", callback_timeout=_ANSWER_SECONDS)

    def collect(
        self, job: Job, waiting: deque[Case], keep: Callable[[Case, Outcome], None],
        is_interrupted: Callable[[], bool],
    ) -> None:  # fmt: skip
        last_seen = time.monotonic()
        running: dict[distributed.Future, Case] = {}
        finished: SimpleQueue = SimpleQueue()
        try:
            while (waiting or running) and not is_interrupted():
                if threads := _thread_count(self._client):
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > _PATIENCE:
                    warn("The Dask scheduler has no workers. The work waits for some; Ctrl-C stops it.")
                    last_seen = float("inf")
                # A short queue keeps large meshes out of the scheduler, yet lets an adaptive cluster grow.
                while waiting and len(running) < 2 * threads + 2:
                    case, key = waiting.popleft(), f"femtaxis-{uuid.uuid4().hex}"
                    # Dask does not search the arguments of a partial for keys and futures.
                    task = partial(supervisor.run_case, job, case.arguments)
                    future = self._client.submit(task, key=key, pure=False)
                    running[future] = case
                    future.add_done_callback(finished.put)
                with suppress(Empty):
                    while running:
                        future = finished.get(
                            timeout=0 if waiting and len(running) <= threads else POLL_SECONDS
                        )
                        keep(running.pop(future), _outcome(future))
                        future.release()
                        if is_interrupted():
                            break
        finally:
            for future, case in running.items():
                with suppress(Exception):
                    if future.status == "finished":
                        keep(case, future.result(timeout=_ANSWER_SECONDS))
                    future.release()


def _thread_count(client: distributed.Client) -> int:
    try:
        if client.status != "running":
            raise OSError(f"the client is {client.status}")
        return sum(client.nthreads().values())
    except (OSError, RuntimeError, AttributeError, CancelledError) as error:
        raise _lost(error) from error


def _outcome(future: distributed.Future) -> Outcome:
    try:
        return future.result()
    except distributed.KilledWorker as error:
        return Outcome(
            failure=f"The Dask worker at {error.last_worker.address} died during this case. Its log may say "
            "why; the usual causes are a job's limits on memory and time.",
            retry_alone=True,
        )
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise _lost(error) from error
    except Exception as error:
        return Outcome(
            failure=f"The worker could not start the case ({type(error).__name__}: {error}). It needs the "
            "same versions of Python and femtaxis as the caller.",
            traceback="".join(traceback.format_exception(error)),
        )


def _lost(error: BaseException) -> FemtaxisError:
    return FemtaxisError(
        f"The Dask scheduler was lost or cancelled the sweep ({error}). Check that it runs and has femtaxis "
        "installed, then sweep again: with an output, the finished cases are skipped."
    )
