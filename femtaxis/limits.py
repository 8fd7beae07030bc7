"""Refuse work that would exhaust memory or disk, before it starts.

Setting the environment variable ``FEMTAXIS_NO_LIMITS=1`` turns every such check off.
"""

import math
import os
import shutil
from pathlib import Path

import psutil

from .errors import FemtaxisError

OVERRIDE = "FEMTAXIS_NO_LIMITS"
# A container's allowance (cgroup v2, then v1) is often far below the memory of its host.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the bytes of memory that this machine or container has; infinity if the limits are off."""
    if _overridden():
        return math.inf
    limits = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(file).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse ``what`` ("A mesh of 1e+12 cells") if ``needed`` bytes exceed the machine's memory.

    ``remedy`` is a whole sentence, such as "Choose a larger size."
    """
    limit = memory_limit()
    if needed > limit:
        raise _refusal(f"{what} needs about {_in_words(needed)} of memory", limit, remedy)


def check_disk(needed: float, folder: str | os.PathLike[str], what: str, remedy: str) -> None:
    """Refuse ``what`` if ``needed`` bytes exceed the free space of ``folder``, which need not exist yet."""
    if _overridden():
        return
    target = Path(folder).absolute()
    free = shutil.disk_usage(next(place for place in (target, *target.parents) if place.exists())).free
    if needed > free:
        raise _refusal(f"{what} needs about {_in_words(needed)} of disk space in {folder}", free, remedy)


def _overridden() -> bool:
    return os.environ.get(OVERRIDE, "").strip().lower() not in ("", "0", "false", "no")


def _refusal(demand: str, available: float, remedy: str) -> FemtaxisError:
    return FemtaxisError(
        f"{demand}, and there is only {_in_words(available)}. {remedy} "
        f"To try anyway, set the environment variable {OVERRIDE}=1."
    )


def _in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
