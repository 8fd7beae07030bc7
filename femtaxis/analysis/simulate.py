"""`simulate`: integrate a model in time and collect its frames."""

from typing import Any

import numpy as np

from femtaxis.discretize.system import System
from femtaxis.errors import SimulationError
from femtaxis.results.run import Run

from .initial import initial_values
from .trajectory import Trajectory


def simulate(
    model: Any,
    domain: Any,
    t_end: float,
    *,
    initial: Any = None,
    noise: float | None = None,
    seed: int = 0,
    frames: int = 50,
    times: Any = None,
    order: int = 1,
    scheme: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    progress: bool | None = None,
) -> Run:
    system = System(model, domain, order, scheme)
    start = initial_values(model, system.space, initial, noise, seed)
    trajectory = Trajectory(system, start, 0.0, t_end, rtol, atol)
    times = np.linspace(0, t_end, frames + 1) if times is None else np.array(times, dtype=float)
    kept: list[Any] = []
    try:
        for time in times:
            kept.append(np.array(trajectory.advance_to(time)))
    except SimulationError as error:
        error.run = Run(model, system.space, times[: len(kept)], kept, dict(trajectory.stats))
        raise
    return Run(model, system.space, times, kept, dict(trajectory.stats))
