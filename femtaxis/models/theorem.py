"""A published theorem applied to one case: its hypotheses with both sides evaluated, and its conclusion."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from femtaxis.support.errors import FemtaxisError

_RELATIONS = {"<": operator.lt, "≤": operator.le, "=": operator.eq, "≥": operator.ge, ">": operator.gt}


class ValueRange(NamedTuple):
    """A function on the domain, in three numbers."""

    least: float
    mean: float
    greatest: float


@dataclass(frozen=True)
class Hypothesis:
    """``holds`` is None where it cannot be checked in advance. A side is NaN where it has no value."""

    statement: str
    holds: bool | None
    left: float = math.nan
    relation: str = ""
    right: float = math.nan


@dataclass(frozen=True)
class Theorem:
    """``functional`` is the integrand of the theorem's Lyapunov functional, if it has one."""

    name: str
    hypotheses: Sequence[Hypothesis]
    conclusion: str
    functional: str | None = None

    @property
    def holds(self) -> bool | None:
        """True if every hypothesis holds, False if one fails, and None if it hangs on unchecked ones."""
        verdicts = {hypothesis.holds for hypothesis in self.hypotheses}
        return False if False in verdicts else None if None in verdicts else True

    def lyapunov(self, states: Any) -> Any:
        """Return the Lyapunov functional of a `State`, or an array of it along a `Run`."""
        if self.functional is None:
            raise FemtaxisError(
                f"{self.name} has no Lyapunov functional here: either its proof uses none, or the "
                "equilibrium that it measures the distance to does not exist at these parameters."
            )
        if hasattr(states, "integral"):
            return states.integral(self.functional)
        if isinstance(states, str | Mapping) or not hasattr(states, "__getitem__"):
            raise FemtaxisError(f"lyapunov() takes a State or a Run, not {states!r:.60}.")
        return np.array([self.lyapunov(state) for state in states])


class Facts(Protocol):
    """What a theorem may ask about a case. The costly facts are computed only when they are asked for."""

    p: Any  # each parameter as an attribute: a NumPy float, or NaN if it is not a constant
    options: dict[str, Any]
    dimension: int
    initial: dict[str, ValueRange] | None  # of the scalar fields

    def positive_equilibria(self) -> list[dict[str, float]]: ...

    def summary(self, expression: str) -> ValueRange:
        """Summarise an expression of the parameters. NaN unless it is continuous and of position alone."""

    def eigenvalues_around(self, mu: float) -> Sequence[float]:
        """Return positive Neumann eigenvalues, among them the nearest on either side of ``mu``."""

    def poincare_constant(self) -> float:
        """Return the least C with ‖φ‖ ≤ C ‖∇φ‖ for every φ that is 0 on the boundary."""

    def reproduction_number(self, transmission: str, recovery: str, diffusion: float) -> float:
        """Return R0 for the parameters with these names."""

    def constants(self, positive: str, non_negative: str = "") -> list[Hypothesis]:
        """Return the hypotheses that these parameters are constants of the right sign. The least is shown."""
        return [
            compare(
                f"constant {', '.join(names.split())} {relation} 0",
                np.min([getattr(self.p, name) for name in names.split()]),
                relation,
                0,
            )
            for names, relation in ((positive, ">"), (non_negative, "≥"))
            if names
        ]

    def greatest_start(self, field: str) -> float | None:
        return None if self.initial is None else self.initial[field].greatest

    def present(self, fields: str) -> list[Hypothesis]:
        """Return the hypotheses that these fields are there at the start: what is absent stays absent."""
        return [compare(f"max {field}0 > 0", self.greatest_start(field), ">", 0) for field in fields]

    def stays_below(self, field: str, limit: float | None, ceiling: float, name: str) -> list[Hypothesis]:
        """Return the hypothesis that a field stays below ``ceiling``, with the part that can be checked.

        ``limit`` is the value that the field is to tend to, or None if that is not known.
        """
        if ceiling == math.inf:
            return []
        reached = None if limit is None else np.maximum(limit, self.greatest_start(field) or 0.0)
        return [
            compare(f"{field} starts and ends below {name}", reached, "<", ceiling),
            compare(f"{field} < {name} at all times", None, "<", ceiling),
        ]

    def turing_limits(self, drive: float, diffusions: float, determinant: float) -> tuple[float, float]:
        """Return the greatest of drive − diffusions μ − determinant/μ over all μ > 0, and over the spectrum.

        For two fields, mode μ is unstable exactly when the taxis term of its determinant is less than that.
        """
        best = np.sqrt(determinant / diffusions)
        if not 0 < best < math.inf:
            return math.nan, math.nan
        mu = np.array([best, *self.eigenvalues_around(best)])
        limits = drive - diffusions * mu - determinant / mu
        return limits[0], limits[1:].max()


def compare(statement: str, left: float | None, relation: str, right: float) -> Hypothesis:
    """Return the hypothesis ``left relation right``. A ``left`` of None is not known."""
    if left is None:
        return Hypothesis(statement, None, math.nan, relation, float(right))
    return Hypothesis(statement, bool(_RELATIONS[relation](left, right)), float(left), relation, float(right))


def relative_entropy(terms: Iterable[tuple[float, str, float]]) -> str | None:
    """Return Σ weight (u − u* − u* log(u/u*)) as text, from (weight, field, u*). None unless all u* > 0."""
    parts = []
    for weight, field, centre in terms:
        if not (0 < centre < math.inf and 0 < weight < math.inf):
            return None
        c = float(centre)
        parts.append(f"{float(weight)!r}*({field} - {c!r} - {c!r}*log({field}/{c!r}))")
    return " + ".join(parts)


def state_text(*values: float) -> str:
    return f"({', '.join(f'{value:.6g}' for value in values)})"
