"""The dispersion relation: how fast a ripple on a constant state grows, for each μ = k²."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.diagnostics.differentiability import check_constant_slopes
from femtaxis.discretize.spaces.space import space_of
from femtaxis.domains.domain import Domain
from femtaxis.equations.dispersion import DispersionRelation, ill_posed
from femtaxis.equations.model import Model, numbers_of
from femtaxis.results.state import State
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.report import Report

from .base_state import (
    Guess,
    base_state,
    evolving_form,
    far_from_walls,
    feels_walls,
    needs_decoupling,
    refuse_forms,
)
from .delayed_modes import modal_coefficients
from .laplacian import laplacian_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Dispersion(Report):
    """The eigenvalues λ(μ) of J − μ D, where J holds the reaction terms and D the diffusion and taxis.

    On a line, a drift A adds i k A for the wave exp(i k x + λ t), with k = √μ. Where a tensor or a
    current makes directions differ, the curve is that of the direction that grows fastest.
    """

    equilibrium: dict[str, float]  #: the constant state
    bands: list[tuple[float, float]]  #: the intervals of μ that grow
    fastest: float  #: the μ with the highest growth rate

    def __init__(self, model: Model, domain: Domain | None, order: int, values: NDArray) -> None:
        coefficients, numbers = modal_coefficients(evolving_form(model, domain)), numbers_of(model)
        check_constant_slopes(coefficients.form, coefficients.known(numbers, values))
        self._relation = coefficients.relation(numbers, values, coefficients.totals(numbers, values))
        if self._relation.is_ill_posed:
            raise ill_posed(f"at {coefficients.describe(values)}")
        has_modes = domain is not None and not feels_walls(evolving_form(model, domain), domain)
        self._domain, self._order = domain if has_modes else None, order
        self.equilibrium = dict(zip(model.fields, values.tolist(), strict=True))
        self.bands, self.fastest = self._relation.bands, float(self._relation.peaks[0].mu)

    def eigenvalues(self, mu: ArrayLike) -> NDArray:
        """Return the λ of each μ along a last axis, by falling real part. At 0, the limits as μ → 0.

        With delays they are the rightmost two for each field that evolves, and −∞ where there are fewer.
        """
        return self._relation.listed(_checked_mu(mu))

    def growth_rate(self, mu: ArrayLike) -> Any:
        """Return the largest real part of λ for each μ."""
        return self._relation.eigenvalues(_checked_mu(mu)).real.max(axis=-1)

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the growth rate against μ, with the domain's own modes marked, and return the figure."""
        from .figures import draw_dispersion

        laplacian = None if self._domain is None else laplacian_of(self._domain, self._order)
        return draw_dispersion(self._relation, laplacian, ax)

    def _title(self) -> str:
        return f"Dispersion relation at {state_text(self)}"

    def _rows(self) -> list[tuple[str, object]]:
        growth = self.growth_rate(self.fastest and self._relation.finite(self.fastest))
        way = self._relation.direction
        return [
            *([] if way is None else [("direction", ", ".join(f"{part:g}" for part in way.round(5) + 0))]),
            ("growing mu", ", ".join(f"{low:.6g} to {high:.6g}" for low, high in self.bands) or "none"),
            ("fastest mu", self.fastest),
            ("its wavelength", 2 * math.pi / math.sqrt(self.fastest) if self.fastest else math.inf),
            ("its growth rate", growth),
        ]


def _checked_mu(mu: ArrayLike) -> NDArray:
    try:
        mu = np.asarray(mu, dtype=float)
    except (TypeError, ValueError):
        mu = np.array(math.nan)
    if not ((mu >= 0) & (mu < math.inf)).all():
        raise FemtaxisError("mu is the square of a wavenumber. Give finite numbers, 0 or more.")
    return mu


def relation_of(curve: Dispersion) -> DispersionRelation:
    return curve._relation


def state_text(curve: Dispersion) -> str:
    return ", ".join(f"{field} = {value:.8g}" for field, value in curve.equilibrium.items())


def dispersion(
    model: Model,
    domain: Domain | None = None,
    *,
    state: Guess = None,
    order: int = 2,
    assembly: str | None = None,
) -> Dispersion:
    """Return the dispersion relation of a constant state. A domain only adds its modes to the plot.

    A kernel acts by its Fourier transform, in the domain's dimension or else on the line, far from any wall.

    >>> from femtaxis.models import stage_structured
    >>> np.round(dispersion(stage_structured(alpha=60)).bands, 6)
    array([[0.118802, 0.978341]])
    """
    refuse_forms(model, "A dispersion relation")
    if domain is not None and feels_walls(evolving_form(model, domain), domain):
        return Dispersion(model, domain, order, far_from_walls(model, domain, state))
    base = base_state(model, domain, state, order, assembly)
    if not base.is_decoupled and domain and domain.dim == 1 and not len(domain.boundary_facets):
        with suppress(FemtaxisError):  # a ring's modes are waves of the line, whether they drift or not
            base = base_state(
                model, None, State(model, space_of(domain, order), base.values), order, assembly
            )
    if not base.is_decoupled:
        raise needs_decoupling("A dispersion relation")
    return Dispersion(model, domain, order, base.values)
