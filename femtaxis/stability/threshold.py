"""`threshold`: the value of a parameter at which a steady state gains or loses its stability."""

import pickle
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from femtaxis.discretize.arguments import refuse_delays
from femtaxis.discretize.family import SCALE
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.support.arguments import check_flags
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.progress import share_bar
from femtaxis.support.report import Report

from .base_state import Guess
from .marginal import MarginalState
from .route import threshold_search
from .search import StabilityChange, ThresholdSearch
from .steady import computing

if TYPE_CHECKING:
    from .sensitivity.result import Sensitivity

_UNCERTAIN = 0.05  # of a threshold: a larger error gets a warning,
_INVISIBLE = 1e-3  # unless it is below this share of the range, as for a threshold at zero


@dataclass(frozen=True, repr=False)
class Threshold(Report):
    """A change of stability. ``mode`` and ``mu`` are None where the modes do not decouple."""

    __slots__ = ("_marginal",)  # beside the fields, so that asdict() and vars() give only those

    parameter: str
    value: float
    kind: str  #: "steady" or "hopf"; with seasons also "period-doubling"
    frequency: float  #: angular; 0 for a steady onset
    mode: int | None  #: an index into ``spectrum(...).values``; None without a domain
    mu: float | None  #: the mode's eigenvalue of the Laplacian; for "scale", on the scaled domain
    error: float  #: an estimate of the distance to the threshold of the exact equations and domain
    stable_below: bool  #: whether the stable side is that of the smaller values

    def sensitivity(self) -> "Sensitivity":
        """Return how the value moves with each parameter, with local changes of them, and with the shore.

        >>> from femtaxis import models
        >>> onset = threshold(models.keller_segel(), None, "chi", between=(0, 10))
        >>> round(onset.sensitivity().parameters["r"], 6)  # chi = (1 + √r)²
        2.0
        """
        from .sensitivity.of_threshold import threshold_adjoint
        from .sensitivity.result import Sensitivity

        marginal = marginal_state_of(self)
        refuse_delays(marginal.model, "The sensitivity of a threshold")
        with computing():
            return Sensitivity(threshold_adjoint(marginal, self.error))

    def __getstate__(self) -> dict[str, Any]:
        """The problem is pickled apart, so that the numbers survive if its functions do not."""
        state, marginal = dict(vars(self)), getattr(self, "_marginal", None)
        with suppress(Exception):
            state["_marginal"] = pickle.dumps(marginal) if isinstance(marginal, MarginalState) else marginal
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _title(self) -> str:
        sides = ("below", "above") if self.stable_below else ("above", "below")
        return f"Threshold at {self.parameter} = {self.value:.8g}: stable {sides[0]}, unstable {sides[1]}"

    def _rows(self) -> list[tuple[str, object]]:
        rows = [("value", self.value), ("error", f"{self.error:.2g}"), ("kind", self.kind)]
        rows += [("frequency", self.frequency), ("mode", self.mode), ("mu", self.mu)]
        return [(name, entry) for name, entry in rows if entry is not None]


def threshold(
    model: Model,
    domain: Domain | None,
    parameter: str,
    *,
    between: tuple[float, float],
    state: Guess = None,
    period: float | str | None = None,
    order: int = 2,
    assembly: str | None = None,
    progress: bool | None = None,
) -> Threshold | None:
    """Return the first change of stability from ``between[0]`` towards ``between[1]``, or None.

    Parameters
    ----------
    domain
        None allows every μ ≥ 0, as on an unbounded habitat.
    parameter
        Any parameter that is a number, of the model or of a deformed domain, or ``"scale"``, which dilates
        the domain.
    state
        A `State` or a dict by field that picks the steady state to follow. By default, the positive
        equilibrium.
    period
        That of coefficients that repeat in t, as in `stability`. The periodic state is then followed.
    progress
        Whether to show a bar. By default a long search has one on a terminal and in a notebook.

    Examples
    --------
    >>> from femtaxis import models
    >>> round(threshold(models.stage_structured(), None, "alpha", between=(0, 100)).value, 6)
    43.897159
    """
    check_flags(progress=progress)
    with share_bar(progress, "threshold") as advance:
        search, start, stop = threshold_search(
            model, domain, parameter, between, state, order, assembly, advance, period
        )
        change = search.first_change(start, stop)
        is_coarse = search.check_resolution(change.value if change else start)
        if change is None:
            if search.fold:
                verdict = "stable" if search.is_stable(start) else "unstable"
                raise search.fold.followed_by(
                    f"The state is {verdict} from {search.parameter} = {start:.6g} up to there."
                )
            return None
        result = described(search, change, search.is_stable(start) == (start < stop))
    if not is_coarse and result.error > max(_UNCERTAIN * abs(result.value), _INVISIBLE * search.span):
        warn(
            f"The threshold {result.parameter} = {result.value:.4g} is uncertain by about "
            f"{result.error:.2g}. Use domain.refined() or a higher order."
        )
    return result


def described(search: ThresholdSearch, change: StabilityChange, stable_below: bool) -> Threshold:
    """Return a change as users meet it, with its mode and an estimate of its error."""
    mu = change.mu
    if mu is not None and search.parameter == SCALE:
        mu /= change.value**2
    result = Threshold(
        search.parameter,
        float(change.value),
        search.kind(change),
        float(change.frequency),
        search.mode_index(change),
        mu,
        search.error(change),
        stable_below,
    )
    object.__setattr__(result, "_marginal", search.marginal(change))
    return result


def marginal_state_of(onset: Threshold) -> MarginalState:
    """Return the problem that a threshold came from."""
    marginal = getattr(onset, "_marginal", None)
    if isinstance(marginal, str):
        raise FemtaxisError(marginal)
    if isinstance(marginal, bytes):
        with suppress(Exception):
            marginal = pickle.loads(marginal)  # these bytes came out of the user's own pickle
    if not isinstance(marginal, MarginalState):
        raise FemtaxisError(
            "This threshold has only its numbers, and not the problem that they came from: it was made by "
            "hand, or pickled by an earlier release or with a function that pickle cannot carry. Find it "
            "again with ft.threshold."
        )
    return marginal
