"""The multipliers of a nonlocal model, in which each derived field d = A g(y) is one more component.

Its equation is tested with Aᵀ of the Lagrangian's derivative by d, so the outermost calls come first.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.system import Discretization

from .density import NodalMultipliers, state_load

_STEP = 1e-5  # of the largest field, in a central difference


def with_derived_fields(system: Discretization, term: NodalMultipliers) -> NodalMultipliers:
    if not (derived := system.derived):
        return term
    layout, y = system.layout, system.pack(term.y)

    def widened(y: NDArray) -> NDArray:
        return system.widened(0.0, y).reshape(derived.nodes, -1)[layout.position]

    def change(mode: NDArray) -> NDArray:
        step = _STEP * (np.abs(y).max() or 1.0) / (np.abs(mode).max() or 1.0)
        return (widened(y + step * system.pack(mode)) - widened(y - step * system.pack(mode))) / (2 * step)

    def padded(values: NDArray) -> NDArray:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, len(derived.fields))])

    def completed(term: NodalMultipliers) -> NDArray:
        z = term.z.copy()
        for k in reversed(range(len(derived.fields))):
            load = state_load(replace(term, z=z), [system.width + k])
            weights = derived.operators[k].transposed(layout.summed(load).ravel())
            z[:, system.width + k] = derived.density(k, weights)[layout.position]
        return z

    assert term.held is not None
    state, none = widened(y), padded(term.right[:0])
    bare = replace(term, y=state, right=none, left=none, held=padded(term.held), totals=None)
    right, left = padded(term.right), padded(term.left)
    for part, unit in ((np.real, 1), (np.imag, 1j))[: 1 + np.iscomplexobj(right)]:
        for k, (v, w) in enumerate(zip(term.right, term.left, strict=True)):
            right[k, :, system.width :] += unit * change(part(v))[:, system.width :]
            left[k, :, system.width :] += (
                unit * completed(replace(bare, z=padded(part(w))))[:, system.width :]
            )
    term = replace(bare, z=padded(term.z), right=right, left=left, totals=term.totals)
    return replace(term, z=completed(term))
