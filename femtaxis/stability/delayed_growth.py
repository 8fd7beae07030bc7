"""The growth rate of a steady state along a parameter, where the equations have delays."""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.delays import delays_of
from femtaxis.equations.form import Form
from femtaxis.equations.numeric import compute
from femtaxis.solvers.eigen.abscissa import Leading
from femtaxis.solvers.eigen.rightmost import Rightmost

from .growth import GrowthRates, _as_leading, _nearest
from .operator import leading_eigenpairs
from .scan import first_zero

_SAMPLES_PER_PERIOD, _MOST_SAMPLES = 6, 400  # of a range of delays
_RINGING = 0.3  # a root with a smaller |Re λ / Im λ| is an oscillation that a delay can drive


class DelayedGrowthRates(GrowthRates):
    """A rough search gives the sign at each sample, and only the values near a zero are converged."""

    def at(self, value: float, is_sample: bool = True) -> Leading:
        if value not in self._known:
            if delays := self.problem(value).delays:
                values, vectors, errors, noise = delays.roots(is_rough=True)
                self._known[value] = Leading(values, np.maximum(errors, noise), vectors[:, 0], abs(values[0]))
            else:
                self._known[value] = _as_leading(self.converged(value))
        return self._known[value]

    def converged(self, value: float) -> Rightmost:
        if value not in self._converged:
            self._converged[value] = leading_eigenpairs(
                self.problem(value), 1, _nearest(self._converged, value)
            )
        return self._converged[value]

    def zero(self, before: float, after: float, tolerance: float) -> float:
        sign = 1 if self.rates(after)[0] > 0 else -1

        def rate(value: float) -> float:
            return sign * (self.rates(value)[0] if value in (before, after) else self._exact_rate(value))

        root = first_zero(rate, before, after, tolerance)
        found, others = _as_leading(self.converged(root)), self.at(root)
        values, errors = (
            np.append(found.values[0], others.values[1:]),
            np.append(found.errors[0], others.errors[1:]),
        )
        self._known[root] = Leading(values, errors, found.vector, found.scale)
        return root


def samples_for_switches(form: Form, ends: list[dict], roots: NDArray) -> int:
    """Return how many samples a range needs, from the numbers at its ``ends`` and its first ``roots``.

    An oscillation is driven and damped in turn as a delay grows by its period (Cooke and Grossman 1982).
    """
    change = max(abs(float(compute(f.option, ends[0]) - compute(f.option, ends[1]))) for f in delays_of(form))
    frequency = np.abs(roots.imag[np.abs(roots.real) < _RINGING * np.abs(roots.imag)]).max(initial=0)
    return int(min(_SAMPLES_PER_PERIOD * np.nan_to_num(change) * frequency / (2 * math.pi), _MOST_SAMPLES))
