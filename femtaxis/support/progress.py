"""What every long computation has: a progress bar, and a Ctrl-C that takes effect between two steps."""

import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_BAR = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
_SHARE_BAR = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}]"
_QUICK = 1.0  # seconds


def progress_bar(shown: bool | None, **options: Any) -> tqdm:
    """Return a tqdm bar. With ``shown=None`` it appears on a terminal and in a notebook."""
    in_notebook = "ipykernel" in sys.modules
    if shown is None:
        shown = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    stream = sys.stdout if in_notebook else sys.stderr  # a notebook paints stderr red
    # tqdm's own measurement hides the bar on a terminal that reports no size, as a container's may.
    columns, rows = shutil.get_terminal_size()
    return tqdm(disable=not shown, file=stream, ncols=columns - 1, nrows=rows, **options)


def time_bar(start: float, stop: float, shown: bool | None) -> tqdm:
    """Return a bar for a model's time. With miniters=0 it also moves when the steps shrink."""
    return progress_bar(shown if stop > 0 else False, initial=start, total=stop, bar_format=_BAR, miniters=0)


@contextmanager
def share_bar(shown: bool | None, label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work done. Unless asked for, a quick job gets no bar."""
    options = {"delay": _QUICK, "leave": False} if shown is None else {}
    with progress_bar(shown, total=1.0, desc=label, bar_format=_SHARE_BAR, miniters=0, **options) as bar:

        def advance(share: float) -> None:
            bar.update(max(min(share, 1.0) - bar.n, 0.0))

        yield advance
        advance(1.0)


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C sets. It is raised at the end at the latest, and a second one at once.

    Raised just anywhere, the interrupt may be swallowed by numba's destructors and callbacks, or may leave
    the integrator halfway through a step.
    """
    pressed = threading.Event()
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield pressed
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pressed.set()

    signal.signal(signal.SIGINT, handle)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt
