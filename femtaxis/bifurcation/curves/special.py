"""Find the special points within one step of a curve.

The equations of the curve are singular at most of them. So each is closed in by points on both sides, and is
then interpolated: with four points that is as accurate as solving there would be.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from femtaxis.solvers.nonlinear.arclength import Arc, distance

from ..crossings import UnresolvedStepError
from .locus import Locus
from .records import FIRST, SECOND, CriticalPoint, CurveSample

Test = Callable[[CurveSample], float | None]  # None where it has no value

_MARGINS = (
    0.06,
    0.06,
    0.015,
    0.015,
    0.004,
    0.004,
    0.001,
    0.001,
)  # of the step, from each trial to the estimate
_TOLERANCE = 1e-6  # of an estimate's last change, in the norm of the curve; the next would be far less
_WIDEST_MARGIN = 0.1  # of the step
_NODES = 4  # of the polynomial through the test's values
_SAME = 2e-5  # two special points so near are one, located twice
_UNMOVED = 1e-6  # of the tangent: a parameter with a smaller share in it is constant, and has no turn
_AT_END = 1e-3  # of the step: a turn so near to a point is that point


def with_special_points(
    locus: Locus, first: CurveSample, last: CurveSample, lenient: bool
) -> list[CurveSample]:
    """Return the samples after ``first`` up to ``last``: special points, their neighbours, and the turns.

    Unless ``lenient``, raise `UnresolvedStepError` if the step is too long to tell what happens in it.
    """
    step = _Step(locus, first, last, lenient)
    step.find_crossings()
    for kind in ("cusp", "bautin"):
        step.find_zeros(kind)
    step.find_turns()
    return step.samples()


class _Step:
    def __init__(self, locus: Locus, first: CurveSample, last: CurveSample, lenient: bool) -> None:
        self._locus, self._first, self._last, self._lenient = locus, first, last, lenient
        self._arc = Arc(locus, first.point, last.point)
        self._nodes = {0.0: first, 1.0: last}  # by their fraction of the arc
        self._special: dict[float, CurveSample] = {}
        self._gains: dict[float, int] = {}  # in the number of growing modes, at the crossings
        # Nearer than its error to a crossing, the mesh may mix the two modes.
        self._least_margin = min(first.mesh_error / self._arc.length, _WIDEST_MARGIN)

    def samples(self) -> list[CurveSample]:
        samples, unstable = sorted((self._nodes | self._special).items()), 0
        for at, sample in samples:
            if at in self._special:  # the modes that cross there do not grow
                gain = self._gains.get(at, 0)
                sample.spectrum = replace(sample.spectrum, unstable=max(unstable + min(gain, 0), 0))
                unstable += gain
            else:
                unstable = sample.spectrum.unstable
        return [sample for _, sample in samples[1:]]

    def find_crossings(self) -> None:
        """Locate where another mode turns critical, or where the own one gains a Jordan block."""
        locus, before, after = self._locus, self._first.spectrum, self._last.spectrum
        pairs = locus.partners(self._first, self._last)
        crossing = {i: j for i, j in pairs.items() if (i < before.unstable) != (j < after.unstable)}
        is_hopf, allowed = locus.problem.kind == "hopf", 0
        if has_block := self._changes_sign("bogdanov-takens", self._first, self._last):
            # The partner of the own mode crosses there, and its vector is too like that one to be followed.
            allowed, steady = self._first.point.copies, [i for i in crossing if not before.values[i].imag]
            crossing = {i: j for i, j in crossing.items() if i not in steady or len(steady) > allowed}
        gain = sum(1 if j < after.unstable else -1 for j in crossing.values())
        is_explained = abs(after.unstable - before.unstable - gain) <= allowed or not locus.is_strict
        keep_kind = all(
            bool(before.values[i].imag) == bool(after.values[j].imag) for i, j in crossing.items()
        )
        if not (self._lenient or (is_explained and keep_kind)):
            raise UnresolvedStepError
        if has_block:
            at = self._locate("bogdanov-takens", lambda sample: sample.tests.get("bogdanov-takens"))
            self._gains[at] = after.unstable - before.unstable - gain
        modes = [i for i in crossing if before.values[i].imag >= 0]
        while modes:
            i, *rest = modes
            modes = [k for k in rest if not self._cross_together((i, crossing[i]), (k, crossing[k]))]
            if not locus.is_resolved(self._first, i):
                self._last.is_steep = True
                continue
            oscillates = bool(before.values[i].imag)
            kind = ("double-branch", "turing-hopf", "double-hopf")[is_hopf + oscillates]
            at, count = self._locate(kind, partial(self._growth_rate, i)), 1 + len(rest) - len(modes)
            self._gains[at] = count * (1 + oscillates) * (-1 if i < before.unstable else 1)

    def find_zeros(self, kind: str) -> None:
        """Locate the zeros of a coefficient. It may have a pole where another mode crosses."""
        crossings = list(self._special)
        for low, high in list(pairwise(sorted(self._nodes))):
            is_clear = kind == "cusp" or not any(low < at < high for at in crossings)
            if is_clear and self._changes_sign(kind, self._nodes[low], self._nodes[high]):
                poles = [at for at in crossings if kind != "cusp"]
                limits = (
                    max([at for at in poles if at < low], default=0.0),
                    min([at for at in poles if at > high], default=1.0),
                )
                self._locate(kind, lambda sample: sample.tests.get(kind), (low, high), limits)

    def find_turns(self) -> None:
        """Add a point where a parameter turns back, so that each is monotonic from one point to the next."""
        for place in (SECOND, FIRST):
            for low, high in list(pairwise(sorted(self._nodes))):
                ends = self._nodes[low].point, self._nodes[high].point
                slopes = (
                    np.array([end.tangent[place] for end in ends])
                    * self._locus.weights(ends[0].x)[place] ** 0.5
                )
                if (
                    slopes.prod() >= 0
                    or np.abs(slopes).max() < _UNMOVED
                    or any(low < at < high for at in self._special)
                ):
                    continue
                arc = Arc(self._locus, *ends)
                share = brentq(lambda at, arc=arc, place=place: arc.estimate(at).tangent[place], 0, 1)
                if _AT_END < share < 1 - _AT_END:
                    self._solve(low + share * (high - low))

    def _cross_together(self, one: tuple[int, int], other: tuple[int, int]) -> bool:
        """Tell whether two modes, given by their places at both ends, are copies of one."""
        return all(map(self._locus.are_copies, (self._first, self._last), one, other))

    def _growth_rate(self, mode: int, sample: CurveSample) -> float | None:
        place = mode if sample is self._first else self._locus.partners(self._first, sample).get(mode)
        return None if place is None else float(sample.spectrum.values[place].real - sample.spectrum.noise)

    @staticmethod
    def _changes_sign(kind: str, first: CurveSample, second: CurveSample) -> bool:
        return (
            kind in first.tests
            and kind in second.tests
            and (first.tests[kind] > 0) != (second.tests[kind] > 0)
        )

    def _solve(self, fraction: float) -> bool:
        point = self._arc.solve(fraction)
        if isinstance(point, CriticalPoint):
            self._nodes[fraction] = self._locus.examined(point, self._first)
        return point is not None

    def _locate(
        self,
        kind: str,
        test: Test,
        within: tuple[float, float] = (0.0, 1.0),
        limits: tuple[float, float] = (0.0, 1.0),
    ) -> float:
        """Add and return a zero ``within`` two nodes, of a test that is smooth between the ``limits``."""
        values: dict[float, float] = {}
        estimate, is_sharp = np.inf, False
        for trial, margin in enumerate((*_MARGINS, None)):
            for at in self._nodes.keys() - values.keys():
                if limits[0] <= at <= limits[1] and (value := test(self._nodes[at])) is not None:
                    values[at] = value
            inside = [at for at in sorted(values) if within[0] <= at <= within[1]]
            brackets = [(a, b) for a, b in pairwise(inside) if (values[a] > 0) != (values[b] > 0)]
            if not brackets:
                return np.nan
            low, high = brackets[0]
            nodes = np.array(sorted(values, key=lambda at: max(low - at, at - high))[:_NODES])
            known = np.array([values[at] for at in nodes])
            previous, estimate = (
                estimate,
                brentq(lambda at, n=nodes, k=known: lagrange_weights(n, at) @ k, low, high, xtol=1e-14),
            )
            is_sharp = len(nodes) == _NODES and abs(estimate - previous) * self._arc.length < _TOLERANCE
            if is_sharp or margin is None:
                break
            margin = max(margin, self._least_margin)
            side = 1 if high - estimate > estimate - low else -1
            if trial and max(high - estimate, estimate - low) < 1.5 * margin:
                if is_sharp := margin == self._least_margin:
                    break
                estimate = previous
            elif not self._solve(estimate + side * min(margin, 0.6 * max(high - estimate, estimate - low))):
                break
        if not (is_sharp or self._lenient):
            raise UnresolvedStepError
        if is_sharp or max(abs(values[low]), abs(values[high])) <= max(abs(values[at]) for at in within):
            self._add(kind, estimate, nodes)
        return estimate

    def _add(self, kind: str, at: float, nodes: NDArray) -> None:
        shares, points = lagrange_weights(nodes, at), [self._nodes[node].point for node in nodes]
        x, tangent = shares @ np.array([p.x for p in points]), shares @ np.array([p.tangent for p in points])
        nearest = self._nodes[nodes[np.abs(nodes - at).argmin()]]
        if (
            kind == "bogdanov-takens"
            and self._locus.problem.kind == "branch"
            and self._locus.is_one_way(nearest)
        ):
            kind = "double-branch"  # one mode only feeds the other, so no oscillation arises between them
        found = CurveSample(replace(nearest.point, x=x, tangent=tangent), nearest.spectrum, special=kind)
        for known in self._special.values():
            # At a Bogdanov–Takens point, the mode that crosses is the partner of the own one.
            is_alike = known.special == kind or (known.special, kind) == ("bogdanov-takens", "double-branch")
            if is_alike and distance(self._locus, known.point.x, x) < _SAME:
                return
        self._special[at] = found


def lagrange_weights(nodes: NDArray, at: float) -> NDArray:
    """Return the weights of the values at some nodes in their polynomial."""
    ratios = (at - nodes) / (nodes[:, None] - nodes + np.eye(len(nodes)))
    np.fill_diagonal(ratios, 1)
    return ratios.prod(axis=1)
