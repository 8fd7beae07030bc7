"""`stability`: whether small disturbances of a steady state grow."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.conditioning import warn_if_ill_conditioned
from femtaxis.diagnostics.differentiability import check_slopes
from femtaxis.diagnostics.resolution import warn_if_coarse, warn_if_unresolved
from femtaxis.discretize.eigenproblem import pencil_at
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.dispersion import round_off
from femtaxis.equations.model import Model
from femtaxis.results.state import State, function_space, magnitudes
from femtaxis.support.arguments import check_flags
from femtaxis.support.errors import warn
from femtaxis.support.progress import share_bar
from femtaxis.support.report import Report

from .base_state import Guess, base_state
from .dispersion import Dispersion, relation_of, state_text
from .growth import WATCHED
from .laplacian import laplacian_of
from .modes import fastest_mode, growing_modes
from .operator import (
    check_layers,
    check_well_posed,
    leading_eigenvalue,
    without_turns,
)
from .seasons.exponents import periodic_stability
from .seasons.search import has_seasons
from .steady import steady_system

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STAGES = 0.2, 0.8  # about the shares of the work that are done with the state, and with its eigenvalues


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Report):
    """Disturbances behave like exp(λ t). The attributes about modes are None where modes do not decouple."""

    growth_rate: float  #: the largest real part of λ, leaving out the zeros of conserved totals
    frequency: float  #: the angular frequency |Im λ| that goes with it
    eigenvalues: NDArray  #: the few rightmost λ, or those of the fastest mode
    state: State | None  #: the steady state; None without a domain
    mode: int | None = None  #: the fastest mode, as an index into ``spectrum(...).values``
    mu: float | None = None  #: its eigenvalue of the Laplacian
    unstable_modes: list[int] | None = None  #: every mode that grows
    dispersion: Dispersion | None = None
    disturbance: State | None = None  #: where modes do not decouple, the real part of the fastest eigenvector
    _period: float | None = None  # with seasons; ``state`` is then the periodic state at one time

    @property
    def stable(self) -> bool:
        """Whether no disturbance grows."""
        return self.growth_rate <= 0

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the dispersion relation with the domain's modes, or else the rightmost eigenvalues."""
        from .figures import draw_eigenvalues

        if self.dispersion:
            return self.dispersion.plot(ax=ax)
        return draw_eigenvalues(self.eigenvalues, "Floquet exponent" if self._period else "eigenvalue", ax)

    def _title(self) -> str:
        verdict = "unstable" if not self.stable else "stable" if self.growth_rate else "neutral"
        return f"The {'periodic' if self._period else 'steady'} state is {verdict}"

    def _rows(self) -> list[tuple[str, object]]:
        rows: list[tuple[str, object]] = [("growth rate", self.growth_rate), ("frequency", self.frequency)]
        if self.dispersion:
            rows.insert(0, ("state", state_text(self.dispersion)))
        elif self.state:
            ranges = magnitudes(self.state)
            text = ", ".join(f"{name} from {v.min():.6g} to {v.max():.6g}" for name, v in ranges.items())
            rows.insert(0, (f"state at t = {self.state.time:g}" if self._period else "state", text))
        if self.mu is None:
            return [*rows, ("modes", "coupled, so the whole operator was used")]
        if self.unstable_modes is not None:
            rows += [("unstable modes", _in_runs(self.unstable_modes)), ("fastest mode", self.mode)]
        return [*rows, ("its mu" if self.state else "fastest mu", self.mu)]


def stability(
    model: Model,
    domain: Domain | None,
    *,
    state: Guess = None,
    period: float | str | None = None,
    order: int = 2,
    assembly: str | None = None,
    progress: bool | None = None,
) -> Stability:
    """Return the linear stability of a steady state.

    A constant state with constant coefficients and no-flux walls is analysed mode by mode, and anything else
    through the rightmost eigenvalues of the whole linearised operator.

    Parameters
    ----------
    domain
        None allows every μ ≥ 0, as on an unbounded habitat.
    state
        A `State` or a dict by field, from which the steady state is solved for. By default, the positive
        equilibrium.
    period
        That of coefficients that repeat in t: a number, or a formula of parameters. The result is then about
        the periodic state that ``state`` leads to, and λ are its Floquet exponents.
    progress
        Whether to show a bar. By default a long search has one on a terminal and in a notebook.

    Examples
    --------
    >>> from femtaxis import domains, models
    >>> stability(models.stage_structured(alpha=45), domains.interval(20 * np.pi, size=0.5)).unstable_modes
    [11, 12, 13]
    """
    check_flags(progress=progress)
    with share_bar(progress, "stability") as advance:
        if has_seasons(model, domain, period):
            result = Stability(**periodic_stability(model, domain, state, order, assembly, period, advance))
        elif (base := base_state(model, domain, state, order, assembly)).is_decoupled:
            result = _by_modes(model, domain, order, base.values)
        else:
            advance(_STAGES[0])
            assert domain is not None
            system = steady_system(model, domain, order, assembly)
            result = _of_operator(system, State(model, system.space, base.values), advance)
    if result.growth_rate == 0 and (domain is not None or result.mu):
        warn(
            "The growth rate is zero within round-off, so the linearisation does not decide stability. "
            "The state counts as stable; use ft.simulate to see what the nonlinear terms do."
        )
    return result


def _by_modes(model: Model, domain: Domain | None, order: int, values: NDArray) -> Stability:
    curve = Dispersion(model, domain, order, values)
    relation, laplacian = relation_of(curve), None if domain is None else laplacian_of(domain, order)
    fastest = fastest_mode(relation, laplacian)
    is_uniform = fastest.is_discrete and fastest.mu == 0
    eigenvalues = relation.listed(None if is_uniform else relation.finite(fastest.mu))
    eigenvalues = eigenvalues[np.isfinite(eigenvalues)]
    growth = fastest.eigenvalue.real if abs(fastest.eigenvalue.real) > round_off(eigenvalues) else 0.0
    if not fastest.is_discrete and fastest.mu == 0 and growth < 0 and not relation.jumps_at_zero:
        growth = 0.0  # ever longer waves of a conserved total decay ever more slowly
    if growth > 0 and fastest.mu == math.inf:
        warn(relation.short_wave_warning)
    rates = float(growth), float(abs(fastest.eigenvalue.imag)), eigenvalues
    if laplacian is None:
        return Stability(*rates, None, mu=fastest.mu, dispersion=curve)
    space = laplacian.space
    edges = [high if high < math.inf else low for low, high in curve.bands]
    warn_if_unresolved(space.domain, order, max(edges, default=0), "the shortest unstable waves")
    return Stability(
        *rates,
        State(model, space, np.tile(values, (space.size, 1))),
        laplacian.index(fastest.mu) if fastest.is_discrete else None,
        fastest.mu,
        growing_modes(relation, laplacian),
        curve,
    )


def _of_operator(system: Discretization, state: State, advance: Callable[[float], None]) -> Stability:
    check_well_posed(system, state)
    warn_if_coarse(state)
    check_slopes(state, system.form)
    pencil = pencil_at(system, y := system.pack(state.values))
    found = without_turns(system, y, pencil, WATCHED)[0]
    advance(_STAGES[1])
    if not pencil.delays:
        warn_if_ill_conditioned(pencil.linear, pencil.width, complex(found.values[0]))
    check_layers(system, state, pencil, found)
    mode = pencil.disturbance(found.vectors[:, 0], found.values[0])
    first = leading_eigenvalue(found)
    return Stability(
        first.real,
        first.imag,
        found.values,
        state,
        disturbance=State(state.model, function_space(state), system.unpack(mode.real.copy())),
    )


def _in_runs(modes: list[int]) -> str:
    runs = [[mode for _, mode in run] for _, run in groupby(enumerate(modes), lambda pair: pair[1] - pair[0])]
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return f"{', '.join(words)} ({len(modes)} in all)" if modes else "none"
