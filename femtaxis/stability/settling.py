"""Where a run from the default start comes to rest.

On an uneven habitat the equilibrium of the mean coefficients may be far from any steady state. Newton's
method then ends at whichever it meets, often the empty habitat, which a population would invade.
"""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import varies_in_space
from femtaxis.discretize.system import Discretization
from femtaxis.equations.model import limits_of, numbers_of
from femtaxis.equations.populations import can_multiply
from femtaxis.simulation.trajectory import Trajectory
from femtaxis.solvers.linear.linearization import fastest_rate
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.support.errors import FemtaxisError

_NEAR = 0.25  # root mean square, of the start: so near, a state is that equilibrium's own, stable or not
_UNDERSHOOT = 0.01  # of a population's peak
_ABSENT = 1e-6  # of its start
_SEED = 0.01  # of the largest field, for a population that the mean habitat cannot support
_RTOL = 1e-3  # Newton's method does the rest
_MOST_STEPS = 800
_HORIZON = 1e12  # times the fastest time scale
_MOVED, _QUIET = 0.01, 1e4  # at rest: no field has moved by this share since a time so many times earlier
_EXTINCT, _UNBOUNDED = 1e-15, 1e15  # times a field's start


def settled(system: Discretization, start: NDArray, nearest: NDArray | None) -> NDArray:
    """Return y at or near the default steady state. ``nearest`` is Newton's from ``start``, if it has one."""
    width, is_uneven = system.width, varies_in_space(system.form)
    sizes = field_maxima(start, width)
    # On an even habitat, what the kinetics cannot support is absent everywhere.
    living = can_multiply(system.form, numbers_of(system.model)) & (is_uneven | (sizes > 0))
    fallback, is_whole = start if nearest is None else nearest, False
    if nearest is not None:
        values, first = nearest.reshape(-1, width), start.reshape(-1, width)
        peaks = values.max(axis=0)
        is_present = peaks > _ABSENT * np.where(sizes > 0, sizes, peaks.max())
        is_whole = bool((is_present & (values.min(axis=0) >= -_UNDERSHOOT * peaks))[living].all())
        is_near = (np.sqrt(np.square(values - first).mean(axis=0)) <= _NEAR * sizes)[living].all()
        if is_whole and (is_near or not is_uneven):
            return nearest
    if not living.any():
        return fallback
    seeded = start.copy()
    seeded.reshape(-1, width)[:, living & (sizes == 0)] = _SEED * (sizes.max() or 1.0)
    lower, upper = np.array(limits_of(system.model, system.form.dim)).T
    seeded = np.clip(seeded.reshape(-1, width), lower, upper).ravel()
    try:
        end, is_at_rest = _run(system, seeded)
        if end is None and 0 < sizes.max() < _EXTINCT:  # the round-off of a habitat that is 0 at the centre
            end, is_at_rest = _run(system, seeded * (_SEED / sizes.max()))
    except FemtaxisError:
        return fallback
    return fallback if end is None or (is_whole and not is_at_rest) else end


def _run(system: Discretization, y: NDArray) -> tuple[NDArray | None, bool]:
    """Return where a run rests, or else its late mean in time, or None if it grows without limit."""
    width, sizes = system.width, field_maxima(y, system.width)
    horizon = _HORIZON / fastest_rate(system.linearize(0.0, y))
    least = _EXTINCT * sizes.min(where=sizes > 0, initial=sizes.max())
    trajectory = Trajectory(system, system.unpack(y), 0.0, horizon, _RTOL, _RTOL * least, is_quiet=True)
    time, mark, marked = 0.0, y, math.inf
    integral, duration = np.zeros_like(y), 0.0
    for step in range(_MOST_STEPS):
        trajectory.advance_to(math.nextafter(before := time, math.inf))
        time, values = trajectory.current()
        y = system.pack(values)
        now = field_maxima(y, width)
        if now.max() > _UNBOUNDED * sizes.max():
            return None, False
        if (field_maxima(y - mark, width) > _MOVED * now + least).any():
            mark, marked = y, time
        if time >= min(horizon, _QUIET * marked):
            return (y.reshape(-1, width) * (now > least)).ravel(), True
        if 2 * step > _MOST_STEPS:
            integral, duration = integral + (time - before) * y, duration + time - before
    return integral / duration, False
