"""Set up the state to follow along a parameter, and choose the route: by modes or by the whole operator."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from femtaxis.discretize.family import (
    Family,
    checked_parameter,
    checked_range,
    is_deforming,
    setting,
    valid_range,
)
from femtaxis.discretize.system import checked_assembly
from femtaxis.domains.domain import Domain
from femtaxis.equations.kinks import has_kinks
from femtaxis.equations.model import Model
from femtaxis.results.state import State
from femtaxis.support.errors import FemtaxisError, warn

from .base_state import BaseState, Guess, base_state, evolving_form
from .coupled import OperatorSearch
from .decoupled import ModalSearch
from .deforming import DeformingSearch
from .growth import WATCHED
from .natural_continuation import BranchEndError
from .operator import warn_of_turns
from .search import JUST_INSIDE, ThresholdSearch
from .seasons.search import FloquetSearch, Seasons, has_seasons
from .steady import steady_system

_OFF_KINK = 1e-4  # of the range: by here, a state that only starts on a kink has left it
_AT_FOLD = 2e-3  # of the range: one that starts at a fold itself, such as a width of 0, loses no more


def threshold_search(
    model: Model,
    domain: Domain | None,
    parameter: Any,
    between: Any,
    state: Guess,
    order: int,
    assembly: str | None,
    on_share: Callable[[float], None] = lambda share: None,
    period: Any = None,
) -> tuple[ThresholdSearch, float, float]:
    """Return the search that suits the state, and the ends of the range.

    ``on_share`` is told how far through the range each sample is.
    """
    parameter, own = checked_parameter(model, domain, parameter, period is not None)
    asked, assembly = checked_range(parameter, between), checked_assembly(assembly)
    (start, stop), folds = valid_range(domain, parameter, asked)
    fold = folds.get(stop)
    if abs(start - asked[0]) > _AT_FOLD * abs(stop - start):
        warn(f"The search starts at {parameter} = {start:.6g}, since {folds[start].reason}.")
    search: ThresholdSearch
    if has_seasons(model, domain, period):
        search = FloquetSearch(
            Seasons(model, domain, state, order, assembly, period, parameter, (start, stop))
        )
        search.fold = fold
        search.on_value = lambda value: on_share((value - start) / (stop - start))
        search.is_stable(start)
        return search, start, stop
    if is_deforming(domain, parameter):
        own = state.domain.parameters.get(parameter, own) if isinstance(state, State) else own
    elif isinstance(state, State) and isinstance(state.model.parameters.get(parameter), float):
        own = state.model.parameters[parameter]

    def base_at(value: float) -> BaseState:
        return base_state(*setting(model, domain, parameter, value), state, order, assembly)

    origin, base = own, None
    if state is not None:
        # A state that is steady as it stands is carried to the start of the range, not solved for afresh.
        with suppress(FemtaxisError):
            base = base_at(own)
    if base is None or not base.was_steady:
        try:
            origin, base = start, base_at(start)
        except FemtaxisError as error:
            # A range often starts where a rate is 0, and the equilibrium is positive only just inside it.
            try:
                origin = start + JUST_INSIDE * (stop - start)
                start, base = origin, base_at(origin)
            except FemtaxisError:
                raise FemtaxisError(
                    f"At {parameter} = {start:.8g}, where between= starts: {error}"
                ) from error

    span = abs(stop - start)
    numeric = setting(model, domain, parameter, origin)[0]
    if base.is_decoupled:
        kind: Any = DeformingSearch if is_deforming(domain, parameter) else ModalSearch
        search = kind(numeric, domain, order, parameter, span, origin, base, state is None)
    else:
        assert domain is not None
        system = steady_system(numeric, domain, order, assembly)
        if not is_deforming(domain, parameter):
            warn_of_turns(system, system.pack(base.values), WATCHED)
        search = OperatorSearch(Family(system, parameter, (start, stop)), origin, base)
    search.problem = model, domain, order, assembly, parameter, (start, stop)
    search.fold = fold
    search.is_default = state is None
    search.on_value = lambda value: on_share((value - start) / (stop - start))
    try:
        search.is_stable(start)
    except BranchEndError as lost:
        raise FemtaxisError(
            f"The state is steady at {parameter} = {origin:.8g}, but ends at {lost.last:.8g} and does "
            f"not reach {start:.8g}. Let between= start at {origin:.8g}."
        ) from None
    if has_kinks(evolving_form(model, domain)):
        with suppress(BranchEndError):
            search.check_slopes(start + _OFF_KINK * (stop - start))
    return search, start, stop
