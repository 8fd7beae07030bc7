"""What a worker does with a case: hand it to a process of its own, and report how that ended.

So a crash takes down neither the worker nor its other cases, and its cause is known. The processes are
reused within a sweep, since starting one and loading the kernels takes longer than many a case.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from .outcome import Outcome

_THREAD_VARIABLES = (
    "FEMTAXIS_THREADS",
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_SIGKILL = 9  # how the system ends a process when memory runs out; Windows lacks the name
OWN_VARIABLES = (*_THREAD_VARIABLES, "MPLBACKEND")  # those that differ from the caller's
_START = "import sys; sys.path.append(sys.argv[1]); from femtaxis.sweeps.runner import serve; serve()"
POLL_SECONDS = 0.2  # between looks for Ctrl-C while cases run
_IDLE_SECONDS = 60  # after which a process ends, in case its sweep was killed


@dataclass(frozen=True)
class Job:
    """What all cases of one sweep share."""

    token: str
    function: bytes
    folder: str
    path: list[str]
    threads: int
    timeout: float | None


def new_job(function: bytes, threads: int, timeout: float | None) -> Job:
    path = [str(Path(entry).absolute()) for entry in sys.path]
    return Job(uuid.uuid4().hex, function, str(Path.cwd()), path, threads, timeout)


class _Runner:
    def __init__(self, job: Job) -> None:
        self.token, self.is_idle, self._timed_out = job.token, False, False
        self.timer: threading.Timer | None = None
        self._sending = threading.Lock()
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(job.threads)) | {"MPLBACKEND": "Agg"}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(Path(__file__).parents[2])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # or Ctrl-C would turn the running cases into failed ones
        )

    def run(self, job: Job, arguments: dict[str, bytes]) -> Outcome:
        replies = self.process.stdout
        warnings: list[str] = []
        assert replies
        self.set_timer(job.timeout, self._time_out)
        with suppress(OSError, ValueError):  # a broken pipe or a cut line: the process has ended
            self.send((job.function, arguments, job.folder, job.path))
            for line in replies:
                if isinstance(message := json.loads(line), dict):
                    return replace(Outcome(**message), warnings=warnings)
                warnings.append(message)
        self.close()
        if self._timed_out:
            return Outcome(
                failure=f"The case was stopped at the timeout of {job.timeout:g} s.", warnings=warnings
            )
        status = self.process.returncode
        return Outcome(failure=_cause_of_death(status), warnings=warnings, retry_alone=status == -_SIGKILL)

    def send(self, request: object) -> None:
        assert self.process.stdin
        with self._sending:
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()

    def set_timer(self, seconds: float | None, action: Callable[[], None] | None = None) -> None:
        if self.timer:
            self.timer.cancel()
        if seconds and action:
            self.timer = threading.Timer(seconds, action)
            self.timer.daemon = True
            self.timer.start()

    def kill(self) -> None:
        if self.process.poll() is None:
            with suppress(psutil.Error):
                for child in psutil.Process(self.process.pid).children(recursive=True):
                    child.kill()
            self.process.kill()

    def close(self) -> None:
        self.set_timer(None)
        self.kill()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()

    def retire(self) -> None:
        with _lock:
            if self.is_idle and self in _runners:
                _runners.remove(self)
                self.close()

    def _time_out(self) -> None:
        self._timed_out = True
        self.kill()


_lock = threading.RLock()
_runners: list[_Runner] = []
_stopped: set[str] = set()


def run_case(job: Job, arguments: dict[str, bytes]) -> Outcome:
    with _lock:
        if job.token in _stopped:
            return Outcome(failure="The sweep was stopped.")
        idle = (r for r in _runners if r.token == job.token and r.is_idle and r.process.poll() is None)
        if (runner := next(idle, None)) is None:
            _runners.append(runner := _Runner(job))
        runner.is_idle = False
    outcome = runner.run(job, arguments)
    with _lock:
        runner.is_idle = True
        runner.set_timer(_IDLE_SECONDS, runner.retire)
        if job.token in _stopped or runner.process.poll() is not None:
            runner.retire()
    return outcome


def retire_idle(token: str) -> None:
    with _lock:
        for runner in [runner for runner in _runners if runner.token == token]:
            runner.retire()


def ask_to_finish(token: str) -> None:
    """Start no more cases, and tell the running ones to hand in what they have, if they listen for that."""
    with _lock:
        _stopped.add(token)
        runners = [runner for runner in _runners if runner.token == token]
    for runner in runners:
        with suppress(OSError, ValueError):
            runner.send(None)


def stop(token: str) -> None:
    """End a sweep's processes on this worker, and start no more."""
    with _lock:
        _stopped.add(token)
        retire_idle(token)
        for runner in _runners:
            if runner.token == token:
                runner.kill()


def _cause_of_death(status: int) -> str:
    if status >= 0:
        return f"The worker process died: it exited with the status {status} before the case had a result."
    name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
    causes = {
        "SIGKILL": " The usual cause is that memory ran out: use a coarser mesh, or ask for more memory.",
        "SIGSEGV": " That is a segmentation fault, a crash in compiled code.",
    }
    return f"The worker process died: it was killed by {name}.{causes.get(name, '')}"
