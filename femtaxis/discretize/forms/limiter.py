"""Keep the flux of a user's form from taking a vertex past its bounds, in the bounded scheme.

A flux f in a linear element gives its corners the rates r_b = −f · ∇λ_b, whose sum is zero. The loss of a
corner that is nearly empty is cut, as is the gain of one that is nearly full, and the other side is scaled to
match (after Zalesak 1979). Where the field is smooth and off its bounds, nothing changes.
"""

import numpy as np
from numpy.typing import NDArray

from ..spaces.geometry import barycentric_gradients

_LEAST_ROOM = (
    0.25  # of the element's mean room: a corner with less is on a front that the mesh cannot resolve
)


class Limiter:
    """For one quadrature point in each of the ``simplices``, which lies at its corner ``nodes``."""

    def __init__(self, points: NDArray, simplices: NDArray, nodes: NDArray) -> None:
        gradients = barycentric_gradients(points, simplices)
        # Both are (corner, coordinate, simplex, 1).
        self._gradients = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])[..., None]
        self._offsets = (points[simplices] - points[nodes, None]).transpose(1, 2, 0)[..., None]

    def __call__(self, flux: NDArray, field: NDArray, lower: float, upper: float) -> NDArray:
        """``field`` has the value and then the gradient."""
        rates = -(self._gradients * flux).sum(axis=1)
        corners = field[0] + (self._offsets * field[1:]).sum(axis=1)
        losses = np.maximum(-rates, 0) * (_allowed(corners - lower) if lower > -np.inf else 1)
        gains = np.maximum(rates, 0) * (_allowed(upper - corners) if upper < np.inf else 1)
        moved = np.minimum(losses.sum(axis=0), gains.sum(axis=0))
        rates = moved * (_share(gains, gains.sum(axis=0)) - _share(losses, losses.sum(axis=0)))
        return -(rates[:, None] * self._offsets).sum(axis=0)


def _allowed(rooms: NDArray) -> NDArray:
    rooms = np.maximum(rooms, 0)
    return np.minimum(_share(rooms, _LEAST_ROOM * rooms.mean(axis=0)), 1)


def _share(parts: NDArray, whole: NDArray) -> NDArray:
    return parts / np.where(whole > 0, whole, 1)
