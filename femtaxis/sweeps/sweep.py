"""`sweep`: call a study for every combination of some values, in parallel, and return a table."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from femtaxis._version import __version__
from femtaxis.support.arguments import check_flags, positive, whole
from femtaxis.support.errors import FemtaxisError, require, warn
from femtaxis.support.progress import deferred_interrupt, progress_bar

from .outcome import Outcome
from .supervisor import Job, new_job

if TYPE_CHECKING:
    import pandas as pd

    from .cases import Case
    from .store import Store

_MOST_WARNINGS = 5


def sweep(
    function: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Iterable[Any]],
    *,
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    threads: int = 1,
    timeout: float | None = None,
    reuse: bool = False,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Call ``function`` with each combination of the values in ``grid``, and return a row for each.

    The columns are the names in the grid, the keys of the dicts that the function returns, ``failure`` and
    ``warnings``. A case that raises or crashes costs its own row alone, and ``failure`` says why.

    Parameters
    ----------
    grid
        For each argument, a list of values, or a dict of values by the label to show in the table.
    output
        A ``.csv`` file or a folder. Each case is stored as it finishes, and a rerun skips it unless it
        failed, or the function or something that it read has changed.
    workers, client
        The number of local processes, by default one for each core; or a Dask client, a cluster or the
        address of a scheduler.
    threads, timeout
        The threads and the seconds that each case may use.
    reuse
        Also accept cases that were stored by another version of the function, or of what it read.
    progress
        Whether to show a bar. By default there is one on a terminal and in a notebook.
    """
    for module in ("cloudpickle", "dask"):
        require(module, "cluster", "A sweep")
    from dask.system import CPU_COUNT

    from .cases import cases_of
    from .fingerprint import fingerprint
    from .shipping import packed
    from .store import Store
    from .table import table_of, write_csv

    cases = cases_of(grid)
    _check_call(function, list(grid))
    check_flags(reuse=reuse, progress=progress)
    if workers is not None and client is not None:
        raise FemtaxisError(
            "workers starts local processes, and a client or scheduler has its own. Give one."
        )
    threads = whole(threads, "threads", 1)
    workers = max(CPU_COUNT // threads, 1) if workers is None else whole(workers, "workers", 1)
    timeout = None if timeout is None else positive(timeout, "timeout")
    job = new_job(packed(function, "The function"), threads, timeout)
    store = None if output is None else Store(output, fingerprint((function, __version__)))
    distinct = list({case.key: case for case in cases}.values())
    outcomes: dict[str, Outcome] = {}
    with ExitStack() as stack:
        if store:
            stack.enter_context(store.opened())
            outcomes = _stored(store, distinct, reuse)
            stack.callback(lambda: write_csv(table_of(cases, outcomes), store.table))
        try:
            _run_missing(job, distinct, outcomes, store, client, workers, progress)
        except KeyboardInterrupt as interrupt:
            kept = f"are in {store.table}, and a rerun skips them" if store else "are lost: give an output"
            interrupt.add_note(f"The {len(outcomes)} finished cases of {len(distinct)} {kept}.")
            raise
    _warn_of_cases(distinct, outcomes)
    return table_of(cases, outcomes)


def _check_call(function: Any, names: list[str]) -> None:
    if not callable(function):
        raise FemtaxisError(f"A sweep takes a function first and then the grid, not {function!r:.60}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise FemtaxisError(
            f"The function takes ({', '.join(signature.parameters)}), but the grid has {', '.join(names)}: "
            f"{error}. Make the names agree."
        ) from None


def _stored(store: Store, cases: Sequence[Case], reuse: bool) -> dict[str, Outcome]:
    outcomes = {case.key: outcome for case in cases if (outcome := store.load(case, any_version=reuse))}
    advice = "If that does not affect them, pass reuse=True (--reuse)."
    if outdated := sum(case.key not in outcomes and store.is_outdated(case) for case in cases):
        warn(
            f"The study has changed since {outdated} of these cases were stored (its code, something it "
            f"refers to, or the version of femtaxis), so they run again. The old results are kept. {advice}"
        )
    changes = {key: why for key, outcome in outcomes.items() if not reuse and (why := store.change(outcome))}
    if changes:
        warn(f"{len(changes)} stored cases run again: {next(iter(changes.values()))}. {advice}")
    return {key: outcome for key, outcome in outcomes.items() if key not in changes}


def _run_missing(
    job: Job, cases: Sequence[Case], outcomes: dict[str, Outcome], store: Store | None, client: Any,
    workers: int, progress: bool | None,
) -> None:  # fmt: skip
    from .dispatch import run_cases, started

    def keep(case: Case, outcome: Outcome) -> None:
        outcomes[case.key] = outcome
        if store:
            store.save(case, outcome)
        if outcome.failure is not None:
            failed.append(case)
            bar.set_postfix_str(f"{len(failed)} failed", refresh=False)
        bar.update()

    failed: list[Case] = []
    if missing := [case for case in cases if case.key not in outcomes]:
        with (
            progress_bar(progress, initial=len(outcomes), total=len(cases), unit="case") as bar,
            deferred_interrupt() as interrupt,
            started(client, min(workers, len(missing))) as pool,
        ):
            run_cases(pool, job, missing, keep, interrupt.is_set)


def _warn_of_cases(cases: Sequence[Case], outcomes: Mapping[str, Outcome]) -> None:
    if failed := [case for case in cases if outcomes[case.key].failure is not None]:
        warn(
            f"{len(failed)} of {len(cases)} cases failed, and the column failure says why. The first, "
            f"{failed[0]}: {outcomes[failed[0].key].failure}"
        )
    sources: dict[str, list[Case]] = {}
    for case in cases:
        for message in outcomes[case.key].warnings:
            sources.setdefault(message, []).append(case)
    for message, (first, *others) in list(sources.items())[:_MOST_WARNINGS]:
        warn(f"In the case {first}{f' and {len(others)} more' if others else ''}: {message}")
    if len(sources) > _MOST_WARNINGS:
        warn(f"{len(sources) - _MOST_WARNINGS} more warnings are in the column warnings.")
