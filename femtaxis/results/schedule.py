"""The times at which a run keeps a frame."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.support.arguments import whole
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.limits import check_memory

# Times this close, relatively, are the same: 3 * 0.1 is not 0.3.
_ROUNDING = 1e-12
_BYTES_PER_TIME = 100


def frame_times(t_end: float, frames: int, times: ArrayLike | None) -> NDArray:
    """Return ``times`` after checking them, or else the ends of ``frames`` equal spans."""
    if times is None:
        frames = whole(frames, "frames", 1)
        count = min(frames, 1e100)
        check_memory(count * _BYTES_PER_TIME, f"A run of {count:.3g} frames", "Ask for fewer frames.")
        # Dividing last gives 0.3 where linspace gives 0.30000000000000004.
        return np.append(t_end * np.arange(frames) / frames, t_end)
    try:
        chosen = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        chosen = np.empty(0)
    if chosen.ndim != 1 or not len(chosen) or not np.isfinite(chosen).all():
        raise FemtaxisError(f"times must be a list of numbers such as [0, 1, 10], not {times!r:.60}.")
    if (back := np.flatnonzero(np.diff(chosen) <= 0)).size:
        raise FemtaxisError(
            f"times must increase, but {chosen[back[0] + 1]:g} follows {chosen[back[0]]:g}. Sort them and "
            "remove repeats."
        )
    if chosen[0] < 0 or chosen[-1] > t_end * (1 + _ROUNDING):
        raise FemtaxisError(
            f"times run from {chosen[0]:g} to {chosen[-1]:g}, but must lie between 0 and t_end = {t_end:g}."
        )
    return chosen


def are_same_times(a: Sequence[float], b: Sequence[float]) -> bool:
    return len(a) == len(b) and np.allclose(a, b, _ROUNDING, 0)


def remaining(wanted: NDArray, stored: Sequence[float], exact: bool) -> NDArray:
    """Return the times that a resumed run has still to reach. ``exact`` says that the user listed them."""
    if not stored:
        return wanted
    if wanted[-1] < stored[-1] * (1 - _ROUNDING):
        raise FemtaxisError(
            f"Cannot resume to t = {wanted[-1]:g}: the stored run has reached t = {stored[-1]:g} already. "
            "Choose a later end, or read it with ft.load."
        )
    ahead = wanted > stored[-1] * (1 + _ROUNDING)
    passed = wanted[~ahead]
    nearest = np.array(stored)[np.searchsorted(stored, passed * (1 - _ROUNDING)).clip(max=len(stored) - 1)]
    if exact and (missed := passed[nearest > passed * (1 + _ROUNDING)]).size:
        warn(
            f"The resumed run has no frame at t = {missed[0]:g}: it keeps its stored frames, and adds only "
            f"the times after {stored[-1]:g}."
        )
    return wanted[ahead]
