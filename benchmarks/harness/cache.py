"""Keep slow, fixed inputs on disk between runs."""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_HARNESS = Path(__file__).parent
OUT = _HARNESS.parents[1] / "out" / "benchmarks"


def cached(
    name: str, compute: Callable[[], tuple[NDArray, ...]], *, sources: list[str], inputs: object = None
) -> tuple[NDArray, ...]:
    """Return ``compute()``, which runs again when ``inputs`` or one of the harness's ``sources`` changes."""
    content = b"".join((_HARNESS / source).read_bytes() for source in sources) + pickle.dumps(inputs)
    file = OUT / "cache" / f"{name}-{hashlib.sha256(content).hexdigest()[:12]}.npz"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(".part.npz")
        np.savez(unfinished, *compute())
        unfinished.replace(file)
    with np.load(file) as arrays:
        return tuple(arrays.values())
