"""The stability of one periodic state."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from femtaxis.diagnostics.resolution import warn_if_unresolved
from femtaxis.discretize.eigenproblem import is_harmless
from femtaxis.domains.domain import Domain
from femtaxis.equations.dispersion import NO_SHORTEST_WAVE
from femtaxis.equations.model import Model
from femtaxis.results.state import State
from femtaxis.support.errors import FemtaxisError, warn

from ..base_state import Guess
from ..modes import growing_modes
from ..steady import computing
from .problem import Floquet, SeasonalProblem
from .search import Seasons, check_absent_fields, check_periodic_state, exact_residual
from .uniform import UniformProblem

_HALF_DONE = 0.5  # about the share of the work that the state takes
_NEUTRAL = 1e-8  # of a multiplier's logarithm: less is within the error of the steps
_ROUGH = 0.3  # of its peak: a mode that changes so much within a cell is checked at another order
_DISAGREEMENT = 0.02  # of the growth rate, between two orders


def periodic_stability(
    model: Model, domain: Domain | None, state: Guess, order: int, assembly: str | None, period: Any,
    advance: Callable[[float], None],
) -> dict[str, Any]:  # fmt: skip
    """Return the attributes of a `Stability`."""
    seasons = Seasons(model, domain, state, order, assembly, period)
    problem = seasons.problem(0.0)
    path = seasons.reached(problem)
    check_periodic_state(problem, path)
    check_absent_fields(problem, path)
    advance(_HALF_DONE)
    with computing():
        found = problem.floquet(path, exact_residual)
    first, space = found.exponents[0], problem.system.space
    growth = first.real if abs(first.real) * problem.period > _NEUTRAL else 0.0
    result = {
        "growth_rate": float(growth),
        "frequency": float(abs(first.imag)),
        "eigenvalues": found.exponents,
        "state": domain and State(model, space, problem.values(found.path.start), problem.start),
        "_period": problem.period,
    }
    if isinstance(problem, UniformProblem):
        return result | _modes(problem, found)
    assert found.mode is not None
    mode = problem.values((found.mode / found.mode[np.abs(found.mode).argmax()]).real.copy())
    is_rough = np.ptp(mode[space.cell_nodes], axis=1).max() > _ROUGH * space.order
    if is_rough or not is_harmless(problem.system):
        _compare_orders(seasons, problem, found)
    return result | {"disturbance": State(model, space, mode, problem.start)}


def _modes(problem: UniformProblem, found: Floquet) -> dict[str, Any]:
    growth, laplacian = found.exponents[0].real, problem.laplacian
    if growth > 0 and found.mu == math.inf:
        warn(NO_SHORTEST_WAVE)
    if laplacian is None:
        # Ever longer waves of a conserved total decay ever more slowly.
        is_neutral = not found.is_discrete and found.mu == 0 and growth < 0
        return {"mu": found.mu} | ({"growth_rate": 0.0} if is_neutral else {})
    relation, space = problem.relation(found.path), laplacian.space
    edges = [high if high < math.inf else low for low, high in relation.bands]
    warn_if_unresolved(space.domain, space.order, max(edges, default=0), "the shortest unstable waves")
    mode = laplacian.index(found.mu or 0.0) if found.is_discrete else None
    return {"mu": found.mu, "mode": mode, "unstable_modes": growing_modes(relation, laplacian)}


def _compare_orders(seasons: Seasons, problem: SeasonalProblem, found: Floquet) -> None:
    growth = found.exponents[0].real
    with suppress(FemtaxisError):
        other = seasons.on_other_mesh(problem, found)
        if abs(other - growth) > _DISAGREEMENT * max(abs(growth), _DISAGREEMENT / problem.period):
            warn(
                f"The growth rate is {growth:.4g}, but {other:.4g} at another order: the mesh does not "
                "resolve the leading mode. Refine it where the disturbance lies."
            )
