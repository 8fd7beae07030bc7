"""Tell when a deformation has spoilt a branch, by solving again at the next order where cells have grown.

A cell's error goes with its circumradius (Kobayashi and Tsuchiya 2015), which grows as the cell is stretched
or flattened towards an angle of 180°, but not as it is only squeezed.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.equations.delays import delays_of
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.nonlinear.arclength import Point, correct_at_value, distance
from femtaxis.support.errors import FemtaxisError, warn

from .family import BranchFamily
from .records import Event, Sample
from .steady_curve import SteadyCurve

_GROWN = 2  # times its least circumradius on the branch: until then a cell is about as good as the user's
_UNCERTAIN = 0.01  # of a value or a state, as for a threshold
_HIGHEST_ORDER = 4
_STEP = 1e-3  # along the branch, in a difference of growth rates
_TURNING = 0.05  # of a unit tangent: with less of the parameter in it, the branch turns


def warn_if_distorted(curve: SteadyCurve, samples: list[Sample], events: list[Event]) -> None:
    """Warn of the first bifurcation, or else of an end of the branch, that distorted cells have moved."""
    family = curve.family
    if not (family.is_deforming and samples) or family.order == _HIGHEST_ORDER:
        return
    points = sorted((sample.point for sample in samples), key=lambda point: point.value)
    ends = [points[0], points[-1]]
    shapes = [family.domain, *(family.domain_at(point.value) for point in ends)]
    limit = _GROWN * np.min([_circumradii(domain) for domain in shapes], axis=0)

    def is_distorted(point: Point) -> bool:
        return bool((_circumradii(family.domain_at(point.value)) > limit).any())

    events, ends = [each for each in events if is_distorted(each.point)], list(filter(is_distorted, ends))
    if not (events or ends):
        return
    with suppress(FemtaxisError, SingularError):  # such as too little memory: the branch still stands
        if doubt := _first_doubt(_NextOrder(curve), events, ends):
            warn(f"The deformation has distorted the cells, so {doubt}. Refine the mesh or raise the order.")


def _first_doubt(finer: "_NextOrder", events: list[Event], ends: list[Point]) -> str | None:
    family = finer.family
    for event in events:
        value = event.point.value
        if (shift := finer.shift(event)) > _UNCERTAIN * family.magnitude(value):
            return f"the bifurcation at {family.parameter} = {value:.4g} is uncertain by about {shift:.2g}"
    for point in ends:
        if (change := finer.change(point)) > _UNCERTAIN:
            return f"the state at {family.parameter} = {point.value:.4g} is uncertain by about {change:.0%}"
    return None


def _circumradii(domain: Domain) -> NDArray:
    corners = domain.points[domain.cells]
    edges = corners[:, 1:] - corners[:, :1]
    squares = (edges**2).sum(axis=2, keepdims=True)
    return (
        np.sqrt((squares * np.linalg.solve(edges @ edges.transpose(0, 2, 1), squares)).sum(axis=(1, 2))) / 2
    )


class _NextOrder:
    """A curve's problem with elements of the next order. What cannot be solved there counts as unchanged."""

    def __init__(self, curve: SteadyCurve) -> None:
        coarse = self._coarse = curve.family
        self._least_sizes = curve.least_sizes
        self.family = BranchFamily(
            coarse.model,
            coarse.domain,
            coarse.parameter,
            coarse.asked,
            coarse.order + 1,
            coarse.base.assembly,
        )

    def change(self, point: Point) -> float:
        """Return how far a point is from the finer branch, in the norm of the curve."""
        curve, x, found = self._solved(point)
        return distance(curve, x, found)

    def shift(self, event: Event) -> float:
        """Return how far a bifurcation moves, by a secant step on the growth rate of its modes."""
        point, family = event.point, self.family
        if abs(point.tangent[0]) < _TURNING * family.span:
            return abs(self._solved(point)[2][0] - point.value) if event.kind == "fold" else 0.0
        if event.frequency and delays_of(family.base.form):  # J alone does not have these modes
            return 0.0
        x, tangent = self._lifted(point)
        step = _STEP * np.sign((family.value_at(0.5) - x[0]) * tangent[0] or 1) * tangent
        modes = np.column_stack([self._raised(mode, x[0]) for mode in event.modes.T])
        here, there = (self._growth(at, modes, event.frequency) for at in (x, x + step))
        return abs(here / (there - here) * step[0]) if there != here else 0.0

    def _growth(self, x: NDArray, modes: NDArray, frequency: float) -> float:
        """Return about the sum of the real parts of the eigenvalues that belong to the modes."""
        family, count = self.family, modes.shape[1]
        linear, totals = family.linearize(x[1:], x[0]), family.totals_at(x[0])
        sizes = SteadyCurve(family, self._least_sizes, x).sizes(x)
        rows = np.linalg.pinv(modes * (scales := np.sqrt(family.weights(sizes)))[:, None]) * scales
        matrix = linear.bordered(
            np.hstack([linear.mass @ modes, totals.T]), np.vstack([rows, totals]),
            shift=1j * frequency or 0.0, units=family.per_unknown(sizes),
        )  # fmt: skip
        below = np.eye(count + len(totals), dtype=modes.dtype)
        return -sum(matrix.solve(0 * modes[:, k], below[k])[1][k].real for k in range(count))

    def _solved(self, point: Point) -> tuple[SteadyCurve, NDArray, NDArray]:
        x, tangent = self._lifted(point)
        curve = SteadyCurve(self.family, self._least_sizes, x)
        found = (
            curve.correct(x, curve.weights(x) * tangent)
            if point.value not in self.family.between
            else correct_at_value(curve, x, point.value, 1.0)
        )
        return curve, x, x if found is None else found.x

    def _lifted(self, point: Point) -> list[NDArray]:
        return [np.append(each[0], self._raised(each[1:], point.value)) for each in (point.x, point.tangent)]

    def _raised(self, y: NDArray, value: float) -> NDArray:
        if np.iscomplexobj(y):
            return self._raised(y.real, value) + 1j * self._raised(y.imag, value)
        finer = self.family.system(value)
        values = self._coarse.state(y, value).at(finer.space.nodes, crs="none")
        return finer.pack(np.column_stack([values[field] for field in finer.model.fields]))
