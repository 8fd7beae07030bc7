"""What a delay brings back, and a step must not jump over.

A jump at the time s returns at s + τ in the next derivative, and again after each further delay (Bellen and
Zennaro 2003). The start is such a jump, since the past does not obey the equations. A brief event returns
too, perhaps in a quiet phase with long steps.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.system import Discretization
from femtaxis.equations.delays import delays_of
from femtaxis.equations.symbols import slope
from femtaxis.solvers.time.history import History

from .breakpoints import Breakpoint

_RESTARTS, _STOPS = 1, 4  # returns of a jump at which the integrator starts afresh, and at which a step ends
_MOST_SUMS, _MOST_LASTING_SUMS = 60, 2000  # of delays; error control meets the later returns by itself
_GAP = 8  # units in the last place, for each return: then t − τ surely falls on its own side of the jump
_DIGITS = 13  # sums of delays that agree in so many are the same
_SPANNED = 6  # past steps that one step may span: an event took more than that
_LEAST_STEP = 1e4  # units in the last place of t


def with_echoes(
    system: Discretization, stops: Sequence[Breakpoint], jumps: NDArray, lags: list[float], start: float,
    stop: float,
) -> list[Breakpoint]:  # fmt: skip
    """Return the ``stops`` and the returns of the (count, 2) ``jumps``, in order."""
    found, sums, total = list(stops), {0.0}, 0
    is_lasting = _keeps_jumps(system)
    for level in range(1, _MOST_LASTING_SUMS if is_lasting else _STOPS + 1):
        reach = stop - jumps.min()
        sums = {
            *{f"{s + lag:.{_DIGITS}e}": s + lag for s in sums for lag in lags if s + lag <= reach}.values()
        }
        total += len(sums)
        if not sums or (level > 1 and total > (_MOST_LASTING_SUMS if is_lasting else _MOST_SUMS)):
            break
        for offset in sums:
            for before, after in (jumps + offset).tolist():
                gap = _GAP * level * math.ulp(max(after, offset)) * (is_lasting or level <= _RESTARTS)
                if after + gap > start and before - gap < stop:
                    found.append(Breakpoint(max(before - gap, start), after + gap if gap else before))
    merged: list[Breakpoint] = []
    for each in sorted(found):
        if merged and each.time <= merged[-1].resume:
            merged[-1] = Breakpoint(merged[-1].time, max(merged[-1].resume, each.resume))
        else:
            merged.append(each)
    return merged


def latest_end(history: History, lags: list[float], t: float) -> float:
    """Return how far a step from t may go, so that it sees whatever the earlier steps had to resolve."""
    end = min((history.after(t - lag, _SPANNED) + lag for lag in lags), default=math.inf)
    return max(end, t + _LEAST_STEP * math.ulp(t))


def jumps_in(stops: Sequence[Breakpoint]) -> NDArray:
    return np.array([(each.time, each.resume) for each in stops if each.resume > each.time]).reshape(-1, 2)


def _keeps_jumps(system: Discretization) -> bool:
    """Tell whether an elliptic equation has a delayed elliptic field, whose jumps then nothing smooths."""
    form = system.form
    elliptic = [c for c in form.components if c.elliptic]
    delayed = [field.symbol for field in delays_of(form) if field.argument in [c.symbol for c in elliptic]]
    delayed += [slope(symbol, axis) for symbol in delayed for axis in range(form.dim)]
    parts = [part for c in elliptic for part in (c.source, *c.flux)]
    parts += [field.argument for field in form.derived]
    parts += [v for wall in form.conditions for i, v in wall.values.items() if form.components[i].elliptic]
    return any(not part.free_symbols.isdisjoint(delayed) for part in parts)
