"""A quick polynomial stand-in for a smooth change of coordinates, such as one between two projections."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander2d

from femtaxis.support.arrays import Floats

# Beyond this degree, PROJ itself is about as quick.
_HIGHEST_DEGREE = 8
# Chebyshev points to fit to, and evenly spaced ones to check at, along each side of the box.
_FITTED, _CHECKED = 14, 33
# So many points stay in the processor's cache through all the passes of Horner's rule.
_POINTS_AT_ONCE = 16_384


@dataclass(frozen=True)
class Polynomial:
    """The sum of ``coefficients[i, j] * s**i * t**j``, where (s, t) = (point - middle) / half."""

    middle: Floats
    half: Floats
    coefficients: Floats  # (degree + 1, degree + 1, 2), zero where i + j > degree

    def holds_at(self, points: Floats) -> bool:
        """Tell whether all points lie in the box where the polynomial was checked."""
        return all(np.abs(points[:, k] - self.middle[k]).max() <= self.half[k] for k in range(2))

    def __call__(self, points: Floats) -> Floats:
        result, terms = np.zeros((2, len(points))), len(self.coefficients)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            s, t = ((points[part, k] - self.middle[k]) / self.half[k] for k in range(2))
            total, inner = result[:, part], np.empty((2, len(s)))
            for i in reversed(range(terms)):
                inner[:] = self.coefficients[i, terms - 1 - i, :, None]
                for j in reversed(range(terms - 1 - i)):
                    inner *= t
                    inner += self.coefficients[i, j, :, None]
                total *= s
                total += inner
        return result.T


def approximation(exact: Callable[[Floats], Floats], around: Floats, error: float) -> Polynomial | None:
    """Return the lowest polynomial within ``error`` of ``exact`` in a box ``around`` points, or None."""
    low, high = around.min(0), around.max(0)
    middle, half = (low + high) / 2, 0.501 * (high - low)
    if not half.all():
        return None
    fitted, checked = (
        np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
        for side in (np.cos(np.linspace(0, np.pi, _FITTED)), np.linspace(-1, 1, _CHECKED))
    )
    values, wanted = exact(middle + half * fitted), exact(middle + half * checked)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        used = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree
        powers = polyvander2d(fitted[:, 0], fitted[:, 1], [degree, degree])[:, used.ravel()]
        coefficients = np.zeros((degree + 1, degree + 1, 2))
        coefficients[used] = np.linalg.lstsq(powers, values - values[0], rcond=None)[0]
        coefficients[0, 0] += values[0]
        polynomial = Polynomial(middle, half, coefficients)
        if np.abs(polynomial(middle + half * checked) - wanted).max() <= error:
            return polynomial
    return None
