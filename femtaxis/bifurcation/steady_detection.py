"""Give the new points of a steady branch their spectra, and find the bifurcations between them."""

from itertools import pairwise

from femtaxis.solvers.nonlinear.arclength import Arc, Point, inner
from femtaxis.support.errors import warn

from .crossings import UnresolvedStepError, events_between, is_periodic, may_hide_a_pair, partners, turns
from .eigenvalues import EigenvalueTracker
from .records import Sample, Side
from .resolution import Resolution
from .steady_curve import SteadyCurve

_BATCH = 10  # points from one search of the whole right half plane to the next, which costs about as much
_SHORTEST = 2e-5  # no step is halved below this length, which is near the accuracy of a crossing
_MOST_HALVINGS = 60  # for one batch of points, so that crowded eigenvalues cannot stall a branch
_SAME_DIRECTION = 0.95  # the least cosine with the cubic's tangent; below it a point is on another branch


class SteadyDetector:
    """Holds new points back until a search has confirmed the eigenvalues that were followed through them."""

    def __init__(self, curve: SteadyCurve, side: Side) -> None:
        self._curve, self._side, self._tracker = curve, side, EigenvalueTracker(curve)
        self._resolution, self._has_warned = Resolution(curve.family), False
        self.pending: list[Sample] = []
        self._pairs: dict[tuple[int, int], dict[int, int]] = {}  # by the identities of two samples

    def add(self, point: Point) -> None:
        if not self._side.samples:
            self._side.samples.append(Sample(point, self._tracker.started(point)))
            return
        known = [*self._side.samples[-2:], *self.pending][:-3:-1]
        for sample in known:
            if sample.spectrum.vectors is None:
                sample.spectrum = self._tracker.searched(sample.point, sample.spectrum.unstable)
        spectra = [sample.spectrum for sample in known]
        self.pending.append(Sample(point, self._tracker.followed(point, spectra[:1], spectra[1:])))
        if len(self.pending) == _BATCH:
            self.flush()

    def flush(self) -> None:
        """Append the pending points to the side, and more between them wherever a step hides too much."""
        side, samples, halvings = self._side, self._side.samples, 0
        pending, self.pending, self._pairs = self.pending, [], {}
        # Go back until the followed eigenvalues agree with a search.
        for sample in reversed(pending):
            if self._tracker.is_complete(sample.point, sample.spectrum):
                break
            sample.spectrum = self._tracker.searched(sample.point, sample.spectrum.unstable)
        while pending:
            first, second = samples[-1], pending[0]
            if is_periodic(self._curve) and first.spectrum.unstable != second.spectrum.unstable:
                self._find_all_copies(first, second)
            arc = Arc(self._curve, first.point, second.point)
            may_halve = arc.length > _SHORTEST and halvings < _MOST_HALVINGS
            try:
                if may_halve and self._may_hide_a_pair(samples[-2:], pending[:2]):
                    raise UnresolvedStepError
                events = events_between(
                    self._tracker, first, second, self._partners(first, second), lenient=False
                )
            except UnresolvedStepError:
                if may_halve and (middle := self._middle(arc)) is not None:
                    pending.insert(
                        0, Sample(middle, self._tracker.followed(middle, [first.spectrum, second.spectrum]))
                    )
                    halvings += 1
                    continue
                events = events_between(
                    self._tracker, first, second, self._partners(first, second), lenient=True
                )
                if not (events or self._has_warned) and first.spectrum.unstable != second.spectrum.unstable:
                    self._has_warned = True
                    warn(
                        f"The stability changes near {self._curve.family.parameter} = "
                        f"{first.point.value:.8g}, but no bifurcation could be located. The equations may "
                        "not be smooth, or eigenvalues crowd too closely. Try a smaller step."
                    )
            for event in events:
                event.after, event.least_sizes = len(samples) - 1, side.least_sizes
            side.events += events
            samples.append(pending.pop(0))
            if second.spectrum.unstable and (modes := second.spectrum.vectors) is not None:
                second.is_steep = self._resolution.is_mode_too_steep(
                    modes[:, 0], self._curve.sizes(second.point.x), second.point.value
                )
            if len(samples) > 2:
                samples[-3].spectrum.vectors = None

    def _find_all_copies(self, *samples: Sample) -> None:
        """Search at both ends of a step. A multiple eigenvalue may have been followed only in part."""
        expected = -1
        while expected < (expected := max(sample.spectrum.unstable for sample in samples)):
            for sample in samples:
                sample.spectrum, self._pairs = self._tracker.searched(sample.point, expected), {}

    def _partners(self, first: Sample, second: Sample) -> dict[int, int]:
        if (key := (id(first), id(second))) not in self._pairs:
            self._pairs[key] = partners(self._curve, first, second)
        return self._pairs[key]

    def _may_hide_a_pair(self, behind: list[Sample], ahead: list[Sample]) -> bool:
        # An eigenvalue touches zero where the branch turns at a pitchfork, and no halving would end there.
        if turns(behind[-1], ahead[0]):
            return False
        triples = ([*behind, ahead[0]], 1), ([behind[-1], *ahead], 0)
        return any(
            len(triple) == 3
            and may_hide_a_pair(self._curve, triple, [self._partners(*two) for two in pairwise(triple)], step)
            for triple, step in triples
        )

    def _middle(self, arc: Arc) -> Point | None:
        for fraction in (0.5, 0.3, 0.7):
            point = arc.solve(fraction)
            if (
                point
                and inner(self._curve, point.x, point.tangent, arc.estimate(fraction).tangent)
                > _SAME_DIRECTION
            ):
                return point
        return None
