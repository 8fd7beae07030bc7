"""A traced curve: its points in order, and the solutions between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.nonlinear.arclength import NO_DISTANCE, Arc, Point, distance

from .locus import Locus
from .records import FREQUENCY, HEAD, CurveSample, CurveSide

_SAME = 1e-6  # a distance within the tolerance of locating a point


@dataclass
class CurveData:
    """The first of the ``sides`` heads for ``between[0]`` and the last for ``between[1]``. A loop has one."""

    locus: Locus
    sides: list[CurveSide]

    @property
    def samples(self) -> list[CurveSample]:
        """All points from one end of the curve to the other."""
        *back, forth = (side.samples for side in self.sides)
        if not back:
            return list(forth)
        return [*back[0][:0:-1], back[0][0] if back[0][0].special else forth[0], *forth[1:]]

    @property
    def wavenumbers(self) -> NDArray | None:
        """The critical μ at each point, if there is no domain."""
        if (wave := self.locus.problem.wave) is None:
            return None
        return np.array([0.0 if wave == "uniform" else sample.point.x[HEAD] for sample in self.samples])

    def arcs(self) -> Iterator[tuple[CurveSample, CurveSample, Arc]]:
        """Yield neighbouring points in that order, with the cubic between them, which may run against it."""
        for side in self.sides:
            pairs = list(pairwise(side.samples))
            for first, second in pairs if side is self.sides[-1] else pairs[::-1]:
                if distance(self.locus, first.point.x, second.point.x) > NO_DISTANCE:
                    ends = (first, second) if side is self.sides[-1] else (second, first)
                    yield *ends, Arc(self.locus, first.point, second.point)

    def distinct(self, points: list[Point], kinds: list[str | None] | None = None) -> list[int]:
        """Return the places of the points that differ in kind or parameters, as mirror images do not."""
        places: list[int] = []
        for place, point in enumerate(points):
            weights = self.locus.weights(point.x)[:FREQUENCY]
            alike = (points[k].x for k in places if not kinds or kinds[k] == kinds[place])
            if all(weights @ (point.x - x)[:FREQUENCY] ** 2 > _SAME**2 for x in alike):
                places.append(place)
        return places
