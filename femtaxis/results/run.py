"""The `Run`: the frames of a simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .state import State


class Run(Sequence):
    def __init__(self, model: Any, space: Any, times: Any, frames: Any, stats: dict) -> None:
        self.model, self.space, self.domain = model, space, space.domain
        self.times, self._frames, self.stats = np.array(times, dtype=float), frames, stats

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return State(self.model, self.space, self._frames[index], self.times[index])
