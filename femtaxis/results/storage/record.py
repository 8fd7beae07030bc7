"""What a run remembers of the call that made it."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Record:
    initial: str  # a digest of the initial values
    scheme: str
    rtol: float
    atol: float
    t_end: float
    finished: bool = False
    stats: dict[str, int] = field(default_factory=dict)


def digest(values: NDArray) -> str:
    return hashlib.sha256(np.asarray(values, dtype="<f8").tobytes()).hexdigest()
