"""The process in which cases run, one after another.

It reads pickled requests from its input, and answers with lines of JSON: each warning as it is issued, and
then the outcome. It ends when its input closes, so it never outlives the worker that started it.
"""

import faulthandler
import json
import os
import pickle
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, BinaryIO

from femtaxis.support.errors import FemtaxisError, FemtaxisWarning

from .outcome import Outcome, outcome_of
from .shipping import apply_settings, unpacked
from .tracking import Tracker, after_import

_MOST_WARNINGS = 20
#: Set by the request None. A case that can end early with a part of its result may look at it.
asked_to_finish = threading.Event()


def serve() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    # What a study prints or reads must not touch the two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    with suppress(OSError):
        # When memory runs out, Linux should end a case rather than the worker or the user's session.
        Path("/proc/self/oom_score_adj").write_text("1000")
    inbox: SimpleQueue = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()

    def reply(message: Any) -> None:
        replies.write(json.dumps(message) + "\n")
        replies.flush()

    tracker = Tracker()
    after_import(apply_settings)
    while True:
        outcome = _attempt(reply, tracker, *inbox.get())
        sys.stdout.flush()
        reply(vars(outcome))


def _listen(requests: BinaryIO, inbox: SimpleQueue) -> None:
    try:
        while True:
            if (request := pickle.load(requests)) is None:
                asked_to_finish.set()
            else:
                inbox.put(request)
    finally:
        os._exit(1)


def _attempt(
    reply: Callable[[str], None],
    tracker: Tracker,
    function: bytes,
    arguments: dict[str, bytes],
    folder: str,
    path: list[str],
) -> Outcome:
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message) if issubclass(category, FemtaxisWarning) else f"{category.__name__}: {message}"
        if text not in shown and len(shown) <= _MOST_WARNINGS:
            shown.add(text)
            reply(text if len(shown) <= _MOST_WARNINGS else "There were more warnings.")

    # Another machine may lack the caller's folders, and its own libraries come first.
    with suppress(OSError):
        os.chdir(folder)
    sys.path.extend(entry for entry in path if entry not in sys.path)
    # Entering the block also makes Python forget which warnings the last case has issued.
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            with tracker.following() as inputs:
                study, *values = unpacked([function, *arguments.values()])
                outcome = outcome_of(study(**dict(zip(arguments, values, strict=True))))
            return replace(outcome, inputs=inputs)
        except BaseException as error:
            text = str(error) if isinstance(error, FemtaxisError) else f"{type(error).__name__}: {error}"
            if isinstance(error, MemoryError):
                text = f"The case ran out of memory ({text.rstrip(': ')}). Use a coarser mesh."
            return Outcome(
                failure=text, traceback=traceback.format_exc(), retry_alone=isinstance(error, MemoryError)
            )
