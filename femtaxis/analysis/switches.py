"""Find the times that a step must not jump over.

Where a condition in t changes, the equations jump and the integrator starts afresh. Where a function of t
peaks, the integrator only has to land, so that a short smooth pulse cannot pass between two long steps.
"""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.sampling import Sampler, node_sites
from femtaxis.discretize.system import System
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import Comparison, Less, T, derivative

_SAMPLES = 20_001
_PLACES = 4  # at which a pulse that also depends on position is looked for


def switch_times(system: System, start: float, stop: float) -> list[tuple[float, float]]:
    """Return ascending pairs: where to end a step, and where to go on. They differ at a jump."""
    form = system.form
    expressions = [part for c in form.components for part in (*c.flux, c.source)]
    expressions += [value for condition in form.conditions for value in condition.values.values()]
    parts = {
        part
        for expression in expressions
        if T in expression.free_symbols
        for part in sympy.preorder_traversal(expression)
        if T in part.free_symbols and not part.free_symbols & form.unknowns
    }
    if not parts:
        return []
    sampler = Sampler(
        system.model,
        node_sites(system.space).subset(np.linspace(0, system.space.size - 1, _PLACES, dtype=int)),
    )
    for part in parts:
        sampler.expression(part)
    places = [{s: v if np.ndim(v) == 0 else v[k] for s, v in sampler.known.items()} for k in range(_PLACES)]
    uniform = {T, *form.numbers}
    grid = np.linspace(start, stop, _SAMPLES)
    # A peak of any argument is a point of the grid, so that even abs(t - 5) < 1e-6 is seen to change.
    arguments = {
        a for part in parts if part.is_Function or part.is_Pow for a in part.args if T in a.free_symbols
    }
    peaks = np.empty(0)
    for argument in sorted(arguments, key=sympy.count_ops):
        for values in places[: 1 if argument.free_symbols <= uniform else None]:
            peaks = np.union1d(
                peaks,
                _changes(Less(derivative(argument, T), sympy.S.Zero), values, np.union1d(grid, peaks))[0],
            )
    grid = np.union1d(grid, peaks)
    jumps: dict[float, float] = {}
    for part in parts:
        if isinstance(part, Comparison):
            changes = [_changes(part, values, grid) for values in places]
            if all(np.array_equal(changes[0], other) for other in changes):
                jumps.update(zip(*changes[0].tolist(), strict=True))
            else:  # a moving front: it meets each place at another time
                peaks = np.union1d(peaks, np.concatenate([change[1] for change in changes]))
    return sorted(({peak: peak for peak in peaks.tolist()} | jumps).items())


def _changes(condition: sympy.Expr, values: dict, grid: NDArray) -> NDArray:
    """Return (2, changes): the neighbouring floats between which a condition changes its truth."""

    def truth(times: NDArray) -> NDArray:
        return np.broadcast_to(compute(condition, values | {T: times}), times.shape)

    sampled = truth(grid)
    found = np.flatnonzero(sampled[:-1] != sampled[1:])
    before, after = grid[found], grid[found + 1]
    for _ in range(80 if len(found) else 0):
        middle = (before + after) / 2
        same = truth(middle) == sampled[found]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return np.array([before, after])
