"""Refuse work that would exhaust memory or disk, before it starts.

Setting the environment variable ``FEMTAXIS_NO_LIMITS=1`` turns every such check off.
"""

import math
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from .errors import FemtaxisError

OVERRIDE = "FEMTAXIS_NO_LIMITS"
_UNCHECKED = 4e6  # bytes: allocating less is quicker than reading the limits
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class TooLargeError(FemtaxisError):
    """Work was refused for its size, so a shorter step or another guess will not help."""


def memory_limit() -> float:
    """Return the bytes of memory that this machine, container, job or ``ulimit`` allows.

    It is infinite if the limits are off.
    """
    if _overridden():
        return math.inf
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_room_under_ulimit()])


def check_memory(needed: float, what: str, remedy: str, *, beside_present: bool = False) -> None:
    """Refuse ``what`` ("A mesh of 1e+12 cells") if ``needed`` bytes exceed `memory_limit`.

    ``remedy`` is a whole sentence, such as "Choose a larger size." With ``beside_present``, what the process
    holds already counts against the limit.
    """
    if needed > _UNCHECKED and needed > (limit := _memory_left() if beside_present else memory_limit()):
        raise _refusal(f"{what} needs about {_in_words(needed)} of memory", limit, remedy)


def check_disk(needed: float, folder: str | os.PathLike[str], what: str, remedy: str) -> None:
    """Refuse ``what`` if ``needed`` bytes exceed the free space of ``folder``, which need not exist yet."""
    if _overridden():
        return
    target = Path(folder).absolute()
    free = shutil.disk_usage(next(place for place in (target, *target.parents) if place.exists())).free
    if needed > free:
        raise _refusal(f"{what} needs about {_in_words(needed)} of disk space in {folder}", free, remedy)


def _memory_left() -> float:
    whole = min([psutil.virtual_memory().total, *_cgroup_limits()])
    return (
        math.inf if _overridden() else min(memory_limit(), max(whole - psutil.Process().memory_info().rss, 0))
    )


def _cgroup_limits() -> Iterator[int]:
    """Yield the allowances of the process's control group and those above it: a container's, or a job's."""
    groups = {PurePosixPath()}
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                own = PurePosixPath(group.lstrip("/"))
                groups |= {own, *own.parents}
    for folder in groups:
        # Version 2, then version 1. An unlimited group says "max".
        for file in (
            _CGROUPS / folder / "memory.max",
            _CGROUPS / "memory" / folder / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):
                yield int(file.read_text())


def _room_under_ulimit() -> Iterator[int]:
    """Yield what is left under ``ulimit -v`` and ``-d``, of which loaded libraries already take much."""
    if sys.platform == "win32":
        return
    import resource

    for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - getattr(psutil.Process().memory_info(), usage, 0), 0)


def _overridden() -> bool:
    return os.environ.get(OVERRIDE, "").strip().lower() not in ("", "0", "false", "no")


def _refusal(demand: str, available: float, remedy: str) -> TooLargeError:
    return TooLargeError(
        f"{demand}, and there is only {_in_words(available)}. {remedy} "
        f"To try anyway, set the environment variable {OVERRIDE}=1."
    )


def _in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
