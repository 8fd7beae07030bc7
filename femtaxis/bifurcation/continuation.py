"""Follow a branch of steady states or of periodic orbits in one parameter."""

import os
from typing import Any

from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.support.errors import FemtaxisError

from .branch import Branch, traced
from .driver import Driver
from .family import BranchFamily
from .points import Bifurcation, Orbit, family_of
from .records import MOST_POINTS, Options
from .starts import from_guess
from .switching import from_bifurcation


def continuation(
    model: Model,
    domain: Domain,
    parameter: str,
    *,
    between: tuple[float, float],
    start: Any = None,
    order: int | None = None,
    assembly: str | None = None,
    pattern: int = 0,
    side: int | None = None,
    step: float | None = None,
    max_points: int = MOST_POINTS,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Branch:
    """Follow solutions of M y' = F(y, p) by pseudo-arclength steps, with their stability and bifurcations.

    Parameters
    ----------
    parameter, between
        A parameter of the model, or ``"scale"`` to dilate the domain, and the range to stay within.
    start
        A guess of the steady state at ``between[0]``, as in `steady_state`. Or a `Bifurcation`, to follow the
        branch that leaves it. Or a `Run` or an `Orbit`, to follow that orbit from its own parameter value.
        A state of `steady_states` is also followed both ways from its own value, if that is in the range.
    order, assembly
        As in `simulate`. By default those of the bifurcation or the orbit, and otherwise 2 and "compiled".
    pattern, side
        At a bifurcation: which of its ``patterns`` to follow, and only its side 1 or −1 instead of both.
    step
        The longest step as a share of the range: 0.04 for steady states and 0.3 for orbits.
    max_points
        The most steps on each side.
    output, overwrite
        A ``.npz`` file that holds the branch as it grows, and whether it may replace a file of that name.
    progress
        Whether to show a progress line. By default, only in a terminal or a notebook.

    Notes
    -----
    After Ctrl-C, the ``KeyboardInterrupt`` has the points found so far as its ``branch``.

    Examples
    --------
    >>> from femtaxis import domains
    >>> model = Model({"u": "lap(u) + p - u**2"}, parameters={"p": 1})
    >>> branch = continuation(model, domains.interval(1, size=0.25), "p", between=(1, -1))
    >>> [(point.kind, abs(round(point.value, 6))) for point in branch.bifurcations]
    [('fold', 0.0)]
    """
    if parameter is None:
        raise FemtaxisError('Name the parameter to vary, or "scale" to dilate the domain.')
    known = family_of(start) if isinstance(start, Bifurcation | Orbit) else None
    if order is None:
        order = known.order if known else 2
    if assembly is None and known:
        assembly = known.base.assembly
    family = BranchFamily(model, domain, parameter, between, order, assembly)
    driver = Driver(family, Options(step, max_points), output, overwrite, progress)
    if isinstance(start, Bifurcation):
        starts = from_bifurcation(family, start, pattern, side, driver.options)
        if not any(point for _, point in starts):
            details = " ".join(dict.fromkeys(each.detail for each, _ in starts))
            raise FemtaxisError(
                f"No branch could be entered at {family.parameter} = {start.value:.8g}. {details}"
            )
        return traced(driver, starts)
    if pattern != 0 or side is not None:
        raise FemtaxisError("pattern= and side= choose a branch at a bifurcation, so start= must be one.")
    if isinstance(start, Branch):
        raise FemtaxisError(
            "start is a whole branch. Give one of its states or bifurcations, or call its resume() to go on."
        )
    return traced(driver, from_guess(family, start))
