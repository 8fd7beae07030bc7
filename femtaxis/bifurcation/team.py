"""Follow the branches of a diagram side by side, in the processes or on the Dask workers of a sweep.

A branch depends on its bifurcation alone, so it has the same digits wherever it is followed. Whether the
diagram wants it depends on the branches before it, so the caller takes them in the order of one worker.
"""

import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil
from numpy.typing import NDArray

from femtaxis.runtime.threads import thread_count
from femtaxis.support.arguments import whole
from femtaxis.support.errors import FemtaxisError, FemtaxisWarning, require, warn
from femtaxis.support.limits import memory_limit
from femtaxis.support.progress import deferred_interrupt, progress_bar

from .departures import Departure, Followed, follow, lack_of, recorded
from .driver import Driver
from .family import BranchFamily
from .points import Bifurcation, event_of
from .records import Event, Options

if TYPE_CHECKING:
    from femtaxis.sweeps.cases import Case
    from femtaxis.sweeps.dispatch import Workers
    from femtaxis.sweeps.outcome import Outcome

_LEAST_GAIN = 10  # seconds that workers must promise to save, unless asked for: thrice what their start takes
_GROWTH = 2  # of a process's memory while it follows a branch, over what the caller holds between two
_GRACE = 30  # seconds after Ctrl-C for the workers to finish their steps


class Team:
    """The ``workers`` or the ``client`` of a diagram. It checks them before any work is done."""

    def __init__(self, workers: int | None, client: Any) -> None:
        if workers is not None and client is not None:
            raise FemtaxisError(
                "workers starts local processes, and a client or scheduler has its own. Give one."
            )
        self._count = None if workers is None else whole(workers, "workers", 1)
        self._client, self._stack = client, ExitStack()
        self._workers: Workers | None = None
        self._is_asked = client is not None or (self._count or 1) > 1
        self._is_spent = self._count == 1

    def __enter__(self) -> "Team":
        if self._is_asked:
            require("cloudpickle", "cluster", "A diagram on several workers")
            from femtaxis.sweeps.dispatch import started

            self._workers = self._stack.enter_context(started(self._client, self._count or 1))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def is_due(self, branches: int, seconds_each: float) -> bool:
        """Tell whether to hand over the waiting branches, given what one is expected to take."""
        if self._is_spent or self._is_asked:
            return not self._is_spent
        gain = seconds_each * branches * (1 - 1 / min(branches, _spare_processes()))
        return gain > _LEAST_GAIN and find_spec("cloudpickle") is not None

    def follow(
        self, driver: Driver, advance: Callable[[], Sequence[Departure]], progress: bool | None
    ) -> None:
        """Fill in departures until ``advance``, which takes the finished ones, wants no more.

        Those that no worker could follow are left to the caller. So are all, if the workers are lost.
        """
        from femtaxis.sweeps import supervisor
        from femtaxis.sweeps.dispatch import started
        from femtaxis.sweeps.shipping import packed, packed_data

        self._is_spent, family = True, driver.family
        try:
            problem = packed(family, "The model"), driver.options, family.base.layout.order
        except FemtaxisError as error:
            return self._explain(error)
        # The number of threads decides the order of the unknowns and of each sum, and so the last digits.
        job = supervisor.new_job(packed_data(partial(_follow_there, *problem)), thread_count(), None)
        workers = self._workers or self._stack.enter_context(started(None, _spare_processes()))
        shown = progress_bar(progress, desc="diagram", unit=" branches", leave=False)
        with shown as bar, deferred_interrupt() as interrupt:
            queue = _Queue(advance, self._is_asked, bar)

            def is_over() -> bool:
                if interrupt.is_set() and queue.close():
                    workers.on_each(supervisor.ask_to_finish, job)
                return queue.is_over()

            try:
                workers.collect(job, queue.waiting, queue.keep, is_over)
            except FemtaxisError as error:
                self._explain(f"The Dask scheduler was lost ({error.__cause__ or error}).")
            finally:
                workers.on_each(supervisor.stop, job)
        return None

    def _explain(self, cause: object) -> None:
        if self._is_asked:
            warn(f"The diagram goes on in this process alone. {cause}")


class _Queue:
    """Keeps the workers supplied with the departures that are wanted."""

    def __init__(self, advance: Callable[[], Sequence[Departure]], is_asked: bool, bar: Any) -> None:
        self.waiting: deque[Case] = deque()
        self._advance, self._is_asked, self._bar = advance, is_asked, bar
        self._sent: dict[str, Departure] = {}
        self._retried: set[str] = set()
        self._wanted: Sequence[Departure] = []
        self._closed_at: float | None = None
        self._refill()

    def keep(self, case: "Case", outcome: "Outcome") -> None:
        departure = self._sent[case.key]
        has_died = outcome.failure is not None and outcome.traceback is None
        if outcome.failure is None:
            departure.followed = Followed.from_text(outcome.results["followed"])
            self._bar.update()
        elif self._closed_at is not None:
            return
        elif has_died and case.key not in self._retried:  # it may have been another's victim
            self._retried.add(case.key)
            self.waiting.append(case)
        elif not self._is_asked:
            departure.failure = ""
        elif has_died:  # it would take the caller with it
            departure.followed = Followed(
                None, [(lack_of(departure.point, outcome.failure), FemtaxisWarning)]
            )
        else:
            departure.failure = outcome.failure
        if self._closed_at is None:
            self._refill()

    def close(self) -> bool:
        """Start nothing more. Tell whether this is news."""
        if is_news := self._closed_at is None:
            self._closed_at = time.monotonic()
            self.waiting.clear()
        return is_news

    def is_over(self) -> bool:
        return not self._wanted or (
            self._closed_at is not None and time.monotonic() > self._closed_at + _GRACE
        )

    def _refill(self) -> None:
        from femtaxis.sweeps.cases import Case
        from femtaxis.sweeps.shipping import packed_data

        self._wanted = self._advance()
        for case in [case for case in self.waiting if self._sent[case.key] not in self._wanted]:
            self.waiting.remove(case)
        for departure in [each for each in self._wanted if each not in self._sent.values()]:
            self._sent[key := str(len(self._sent))] = departure
            start = event_of(departure.point), departure.pattern
            self.waiting.append(Case(key, {}, {"start": packed_data(start)}))
        self._bar.total = self._bar.n + len(self._wanted)


def _spare_processes() -> int:
    """Return one for each thread that femtaxis may use, or as many as fit in memory."""
    own = psutil.Process().memory_info().rss
    room = min(psutil.virtual_memory().available, memory_limit() - own)
    return max(1, min(thread_count(), int(room / (_GROWTH * own))))


def _follow_there(pack: bytes, options: Options, order: NDArray, start: tuple[Event, int]) -> dict[str, str]:
    from femtaxis.sweeps.runner import asked_to_finish

    family, (event, pattern) = _family_in(pack), start
    if not np.array_equal(family.base.layout.order, order):
        raise FemtaxisError(
            "It numbers the unknowns differently, so its femtaxis or SciPy is another version."
        )
    driver = Driver(family, options, None, False, False, asked_to_finish.is_set)
    return {"followed": recorded(lambda: follow(driver, Bifurcation(family, event), pattern, "")).as_text()}


@lru_cache(1)
def _family_in(pack: bytes) -> BranchFamily:
    from femtaxis.sweeps.shipping import unpacked

    with warnings.catch_warnings(action="ignore"):  # the caller has had these
        return unpacked([pack])[0]
