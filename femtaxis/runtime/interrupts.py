"""Let Ctrl-C through while a library works. Python handles a signal only between two calls."""

import atexit
import ctypes
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any

_POLL = 0.1  # seconds. On Windows a signal does not end a wait.
_abandoned: list[threading.Event] = []  # each is set once its task has run out


class Interruptible:
    """Calls ``task``, on a thread of its own if it ``is_long``. One that is interrupted runs out unseen.

    The thread keeps the ``result`` for as long as this object lives, and then drops it: SciPy's SuperLU frees
    its memory only on the thread that took it. So keep this object, and not its result.
    """

    def __init__(self, task: Callable[[], Any], is_long: bool) -> None:
        self._results = [] if is_long else [task()]
        if is_long:
            errors: list[Exception] = []
            done, dropped = threading.Event(), threading.Event()
            weakref.finalize(self, dropped.set)
            arguments = ([task], self._results, errors, done, dropped)
            threading.Thread(target=_run, args=arguments, daemon=True, name="femtaxis-task").start()
            try:
                while not done.wait(_POLL):
                    pass
            except BaseException:
                dropped.set()  # a notebook keeps the traceback, and with it this object
                _abandoned.append(done)
                raise
            if errors:
                raise errors.pop()

    @property
    def result(self) -> Any:
        return self._results[0]


def _run(tasks: list, results: list, errors: list, done: threading.Event, dropped: threading.Event) -> None:
    # At exit and after a fork, Python discards the state of other threads. SuperLU's record of its memory is
    # in it, and leaves a stray exception behind if it goes while in use. This reference keeps it.
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
    _state = ctypes.cast(address, ctypes.py_object).value
    try:
        results.append(tasks.pop()())
    except Exception as error:
        errors.append(error)
    done.set()
    dropped.wait()
    results.clear()


@atexit.register
def _leave_libraries_loaded() -> None:
    """End without the C libraries' destructors if a task still runs. OpenBLAS would free its work space."""
    running = not all(done.is_set() for done in _abandoned)
    if running and sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "on_exit"):
        libc.on_exit(libc._exit, None)  # it gets the exit status, once Python itself has shut down
