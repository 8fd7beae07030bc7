"""`simulate`: integrate a model in time and keep its frames."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.diagnostics.resolution import warn_if_coarse
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.delays import delays_of
from femtaxis.equations.model import Model
from femtaxis.results.grid import Grid
from femtaxis.results.recording import Recording
from femtaxis.results.run import Run
from femtaxis.results.schedule import frame_times, remaining
from femtaxis.results.state import State
from femtaxis.results.storage.folder import HISTORY, Record, digest, reading
from femtaxis.results.storage.output import Output
from femtaxis.support.arguments import check_flags, positive
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.progress import deferred_interrupt, time_bar

from .initial import EarlierValues, initial_values
from .past import Past, initial_past, lags_of
from .trajectory import Trajectory

_DIGESTED_TIMES = np.array(
    [0.037, 0.29, 0.53, 0.81, 1]
)  # shares of the longest delay, to tell two pasts apart


def simulate(
    model: Model,
    domain: Domain,
    t_end: float,
    *,
    initial: State | Mapping[str, Any] | None = None,
    noise: float | None = None,
    seed: int = 0,
    frames: int = 50,
    times: ArrayLike | None = None,
    order: int = 1,
    scheme: str | None = None,
    assembly: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool | None = None,
    callback: Callable[[State], object] | None = None,
) -> Run:
    """Solve a model on a domain from t = 0 to ``t_end``, and return its frames.

    Parameters
    ----------
    initial
        A `State`, or for each field anything that a parameter may be. A field left out starts at the
        positive equilibrium, a vector field at zero, and an elliptic field is solved for. With delays it is
        the past as well, and a text may use t ≤ 0.
    noise, seed
        Each scalar value is multiplied by 1 + noise·U(−1, 1). The default is 0.01 without ``initial``.
    frames, times
        Keep ``frames + 1`` evenly spaced states with t = 0 first, or exactly those at ``times``.
    order, scheme
        ``"bounded"`` has order 1 and keeps the model's bounds. ``"galerkin"`` has orders 1 to 4.
    assembly
        ``"compiled"``, or ``"scikit-fem"`` for the Galerkin scheme as plain forms, which is slower.
    rtol, atol
        The tolerances of each time step.
    output
        A ``.pvd`` or ``.xdmf`` file. Frames then stream to disk, and are read back on demand.
    overwrite, resume
        Replace or continue what ``output`` holds. Without either, only the finished result of the same
        call is replaced.
    progress
        Whether to show a bar. By default there is one on a terminal and in a notebook.
    callback
        Called with the `State` of each frame, once that is kept. If it returns True, the run ends there.

    Raises
    ------
    SimulationError
        If the run blows up, stalls or cannot be written. Its attribute ``run`` holds the frames so far.
    """
    t_end = positive(t_end, "t_end")
    _check_switches(output, overwrite, resume, progress)
    if not (callback is None or callable(callback)):
        raise FemtaxisError(f"callback must be a function of a state, not {callback!r:.60}.")
    wanted = frame_times(t_end, frames, times)
    system = Discretization(model, domain, order, scheme, assembly=assembly)
    recording = Recording(Grid(model, system.space), output)
    recording.check_room(len(wanted))
    store, stop, has_delays = recording.output, max(t_end, wanted[-1]), bool(delays_of(system.form))

    def fresh_values(pointwise: bool = False) -> NDArray:
        return initial_values(model, system.space, initial, noise, seed, pointwise)

    def fresh_past(values: NDArray) -> tuple[Past | None, str]:
        """Return also a digest of the values, and of their past if that differs."""
        if not has_delays:
            return None, digest(values)
        earlier = EarlierValues(model, system.space, initial, noise, seed)
        times = (
            -max(lags_of(system), default=0)
            * _DIGESTED_TIMES[: len(_DIGESTED_TIMES) * bool(earlier.expressions)]
        )
        mark = digest(np.array([values, *(earlier.at(time, values) for time in times)]))
        return initial_past(system, values, earlier), mark

    with ExitStack() as stack:
        if store and resume:
            stack.enter_context(store.locked(overwrite))
        if store and resume and store.is_occupied():
            record = store.resume(system.scheme)
            wanted = remaining(wanted, store.times, exact=times is not None)
            if has_delays:
                latest, past = _stored_past(system, store, wanted[0] if len(wanted) else math.inf)
            else:
                latest, past = store.latest(before=wanted[0] if len(wanted) else 0), None
            if latest is None or initial is not None or noise is not None or seed not in (0, None):
                first_past, mark = fresh_past(values := fresh_values())
                if mark != record.initial:  # the first release took rough data at the nodes
                    _check_same_start(
                        record, fresh_past(values := fresh_values(pointwise=True))[1], has_delays
                    )
                past = past or first_past
            start, values = latest or (0.0, values)
            rtol, atol = record.rtol if rtol is None else rtol, record.atol if atol is None else atol
            trajectory = Trajectory(
                system.starting_from(values), values, min(start, stop), stop, rtol, atol, past=past
            )
            if len(wanted):
                record = replace(
                    record, t_end=t_end, rtol=trajectory.rtol, atol=trajectory.atol, finished=False
                )
        else:
            start, values = 0.0, fresh_values()
            past, mark = fresh_past(values)
            trajectory = Trajectory(system.starting_from(values), values, start, stop, rtol, atol, past=past)
            warn_if_coarse(State(model, system.space, values))
            record = Record(mark, system.scheme, trajectory.rtol, trajectory.atol, t_end)
            # All input is checked by now, so a mistake in it cannot cost an earlier run.
            if store:
                if not resume:
                    stack.enter_context(store.locked(overwrite))
                if not overwrite:
                    store.check_replaceable(record, wanted.tolist())
                store.start(record)
        with recording.guarded(record, lambda: trajectory.stats if len(wanted) else {}):
            if len(wanted):
                _integrate(trajectory, start, wanted, recording, progress, callback)
    return recording.run(finished=not recording.is_cut_short)


def _integrate(
    trajectory: Trajectory,
    start: float,
    times: NDArray,
    recording: Recording,
    progress: bool | None,
    callback: Callable[[State], object] | None,
) -> None:
    def offer_checkpoint(state: Callable[[], tuple[float, NDArray]], urgent: bool) -> None:
        past = (lambda time: trajectory.past(time).stored(trajectory.system)) if has_delays else None
        recording.offer_checkpoint(state, urgent, past)

    def latest_frame() -> tuple[float, NDArray]:
        return time, values

    def after_step(reached: float) -> None:
        bar.update(min(reached, bar.total) - bar.n)
        # A step beyond the next frame is no place to restart from.
        if reached < time:
            offer_checkpoint(trajectory.current, urgent=interrupt.is_set())
        if interrupt.is_set():
            raise KeyboardInterrupt

    # With delays a frame is not enough to restart from, so the start and the end get a checkpoint too.
    has_delays = bool(delays_of(trajectory.system.form))
    with deferred_interrupt() as interrupt, time_bar(start, float(times[-1]), progress) as bar:
        if has_delays and start == 0:
            offer_checkpoint(trajectory.current, urgent=True)
        for time in map(float, times):
            if interrupt.is_set():
                break
            recording.append(time, values := trajectory.advance_to(time, after_step))
            answer = callback and callback(
                State(trajectory.system.model, trajectory.system.space, values, time)
            )
            # A figure, or the count that a file's write() returns, is no request to stop.
            is_last = isinstance(answer, bool | np.bool_) and bool(answer)
            if has_delays:
                offer_checkpoint(latest_frame, is_last or time == times[-1] or interrupt.is_set())
            if is_last:
                recording.is_cut_short = time < float(times[-1])
                break


def _check_switches(output: object, overwrite: object, resume: object, progress: object) -> None:
    check_flags(overwrite=overwrite, resume=resume, progress=progress)
    if resume and overwrite:
        raise FemtaxisError("resume continues a run and overwrite replaces it. Choose one of them.")
    if resume and output is None:
        raise FemtaxisError("resume needs the output of the run to continue. Give output= too.")


def _stored_past(system: Discretization, store: Output, before: float) -> tuple[Any, Past | None]:
    """Return the time and the values to restart from, and their past. Without them the run starts anew."""
    if (saved := store.history(before)) is None:
        return None, None
    with reading(store.folder / HISTORY):
        return (float(saved["time"]), saved["values"]), Past.restored(system, saved)


def _check_same_start(record: Record, mark: str, has_delays: bool) -> None:
    if mark != record.initial:
        needed = f"with its {HISTORY} from before the next frame" if has_delays else "once it has a frame"
        raise FemtaxisError(
            "Cannot resume: the stored run began with other initial values. Give its own initial, noise and "
            f"seed ({needed}, they may all be left out), or pass overwrite=True (--overwrite)."
        )
