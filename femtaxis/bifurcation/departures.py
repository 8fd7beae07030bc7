"""The branches that a diagram has yet to follow, and how one is followed: here, or in another process."""

import base64
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from femtaxis.support.errors import FemtaxisError, warn

from .branch import Branch, data_of, traced
from .driver import Driver
from .points import Bifurcation
from .records import BranchData, Side
from .switching import from_bifurcation


@dataclass
class Followed:
    """What a worker found: the sides of a branch, if there is one, and the warnings on the way."""

    sides: list[Side] | None = None
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)

    def as_text(self) -> str:
        return base64.b64encode(pickle.dumps(self)).decode()

    @staticmethod
    def from_text(text: str) -> "Followed":
        return pickle.loads(base64.b64decode(text))


@dataclass(eq=False)
class Departure:
    """The branch that leaves a ``point`` of ``parent``, and is ``depth`` switches from the first."""

    parent: Branch
    point: Bifurcation
    pattern: int
    depth: int
    followed: Followed | None = None  # by a worker
    failure: str | None = None  # why a worker could not, so that it is left to the caller


def follow(driver: Driver, point: Bifurcation, pattern: int, label: str) -> Branch | None:
    """Return the branch that leaves a bifurcation, or None if it sets out beyond the range or the bounds."""
    try:
        starts = from_bifurcation(driver.family, point, pattern, None, driver.options)
        if any(start for _, start in starts):
            return traced(driver, starts, label)
        if any(side.reason == "no convergence" for side, _ in starts):
            raise FemtaxisError(starts[0][0].detail)
    except FemtaxisError as error:  # one hard branch must not cost all the others
        warn(lack_of(point, error))
    return None


def lack_of(point: Bifurcation, cause: object) -> str:
    return f"The diagram lacks a branch from {point.parameter} = {point.value:.8g}. {cause}"


def recorded(work: Callable[[], Branch | None]) -> Followed:
    """Do a worker's part, and keep its warnings for `replayed`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        branch = work()
    # The caller may lack the class of another library's warning.
    issued: Any = [(str(each.message), _known_class(each.category)) for each in caught]
    return Followed(None if branch is None else data_of(branch).sides, issued)


def replayed(driver: Driver, followed: Followed) -> Branch | None:
    """Return a worker's branch, and issue its warnings, as if it had been followed here."""
    for message, category in followed.warnings:
        warn(message, category)
    if followed.sides is None:
        return None
    return Branch(BranchData(driver.family, followed.sides, driver.options))


def _known_class(category: type[Warning]) -> type[Warning]:
    return next(each for each in category.__mro__ if each.__module__.startswith(("builtins", "femtaxis.")))
