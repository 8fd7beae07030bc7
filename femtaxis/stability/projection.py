"""`mode_amplitudes`: a run in terms of the modes of its domain."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from femtaxis.discretize.spaces.space import space_of
from femtaxis.equations.model import field_named
from femtaxis.results.reading.series import time_table
from femtaxis.results.run import Run
from femtaxis.results.state import State, grid_of
from femtaxis.support.errors import FemtaxisError, warn

from .spectrum import spectrum

_FLAT = 1e-6  # of a field: a smaller variation is the integrator's error, and no pattern


def mode_amplitudes(
    run: Run | State, field: str, count: int, *, dirichlet: bool | str | Iterable[str] = False
) -> pd.DataFrame:
    """Return a_k(t) = ∫ u φ_k for the first ``count`` modes, a row for each frame and a column for each k.

    The modes are those of ``spectrum(run.domain, count, order=max(run.order, 2))``, with ∫ φ_k² = 1. So
    u ≈ Σ a_k φ_k, and a_k² is mode k's share of ∫ u². A warning says if they miss most of the last pattern.
    """
    if not isinstance(run, Run | State):
        raise FemtaxisError(f"mode_amplitudes needs a run or a state, not {run!r:.60}.")
    field = field_named(run.model, field)
    if field in run.model.vectors:
        raise FemtaxisError(f"{field} is a vector field, and the modes are scalar. Choose a scalar field.")
    space = space_of(run.domain, max(run.order, 2))
    found = spectrum(run.domain, count, order=space.order, dirichlet=dirichlet)
    modes = np.array([found[k].values[:, 0] for k in range(count)])
    mass, lift = space.mass_matrix(), space.from_vertices()
    amplitudes, times = [], []
    for state in [run] if isinstance(run, State) else run:
        values = grid_of(state).magnitude(field, state.values)
        values = lift @ values if run.order == 1 else values
        amplitudes.append(modes @ (mass @ values))
        times.append(state.time)
    if amplitudes:
        ripple, missed = values - values.mean(), values - amplitudes[-1] @ modes
        variance = ripple @ mass @ ripple - (mass @ ripple).sum() ** 2 / run.domain.measure
        lost = missed @ mass @ missed
        if lost > 0.5 * variance and np.ptp(values) > _FLAT * np.abs(values).max():
            warn(
                f"The first {count} modes miss {min(lost / variance, 1):.0%} of the variance of {field} at "
                f"t = {times[-1]:g}. Ask for more of them."
            )
    return time_table(times, amplitudes, list(range(count))).rename_axis(columns="mode")
