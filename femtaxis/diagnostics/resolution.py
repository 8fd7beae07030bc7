"""Warn when a mesh has too few nodes for a wavelength, such as that of the pattern about to form."""

import math
from dataclasses import replace

import numpy as np

from femtaxis.discretize.spaces.sampling import Sampler, centre_sites, form_on
from femtaxis.domains.domain import Domain, seams_of
from femtaxis.domains.geometry import edge_lengths
from femtaxis.equations.coefficients import coefficients_of
from femtaxis.equations.directions import directed_coefficients
from femtaxis.equations.dispersion import DispersionRelation
from femtaxis.equations.model import numbers_of, uniform_model
from femtaxis.equations.nonlocal_modes import nonlocal_coefficients
from femtaxis.results.state import State, function_space
from femtaxis.support.errors import FemtaxisError, warn

_MOST_CELLS = 4000  # a sample that gives a mean to a per cent or so
# By order: with this many nodes to a wavelength, μ is too large by about 1 %.
_ENOUGH_NODES = {1: 18, 2: 8, 3: 6, 4: 6}
_WIDTHS_APART = 2.5  # above order 1, nodes may be so many standard deviations of a kernel apart
_SAMPLED_CELLS = 101  # enough for a median; odd, so that it is a value that occurs


def typical_edge(domain: Domain) -> float:
    """Return the mean edge length around a random point, so that a few tiny cells do not hide the rest."""
    sample = np.arange(len(domain.cells))
    if len(sample) > _MOST_CELLS:
        sample = np.random.default_rng(0).choice(len(sample), _MOST_CELLS)
    edges = edge_lengths(domain.points[domain.cells[sample]]).mean(axis=1)
    return float(np.average(edges, weights=domain.cell_measures[sample]))


def warn_if_unresolved(domain: Domain, order: int, mu: float, what: str, fewest: float = 4) -> bool:
    """Warn if the wavelength 2π/√μ spans too few nodes, and tell whether it does.

    With four nodes to a wavelength, μ is too large by 10 to 20 % at every order.
    """
    if mu <= 0:
        return False
    wavelength, edge = 2 * math.pi / math.sqrt(mu), typical_edge(domain)
    if wavelength * order >= fewest * edge:
        return False
    warn(
        f"The mesh is too coarse for {what}: the wavelength is {wavelength:.3g}, and edges of {edge:.3g} at "
        f"order {order} give it only {wavelength * order / edge:.1f} nodes. "
        f"Use size={wavelength * order / _ENOUGH_NODES[order]:.2g} or less, or domain.refined()."
    )
    return True


def warn_if_coarse(state: State) -> bool:
    """Warn if the fastest-growing wavelength near a state has too few nodes, and tell whether it does.

    Walls are ignored and varying coefficients are frozen at their medians. Where no equilibrium is found,
    or the model has forms, nothing is known and nothing is said.
    """
    if _warn_of_narrow_dispersal(state):
        return True
    try:
        with np.errstate(all="ignore"):
            relation = _frozen_relation(state)
            peaks = [] if relation is None else relation.peaks
    except (FemtaxisError, ArithmeticError, ValueError):
        return False
    if not peaks or peaks[0].height <= 0 or peaks[0].mu == math.inf:
        return False
    return warn_if_unresolved(state.domain, state.order, peaks[0].mu, "the pattern that grows fastest")


def _warn_of_narrow_dispersal(state: State) -> bool:
    """Where only a kernel moves a field, its variance sets the speed, and the mesh adds to that."""
    domain, form = state.domain, form_on(state.model, state.domain)
    for c in (c for c in form.components if not (c.elliptic or c.has_form or any(f != 0 for f in c.flux))):
        for field in (form.derived[k] for k in form.derived_in(c.source)):
            if field.kind == "convolve" and field.argument.has(c.symbol):
                kernel = form.kernels[field.option].at(numbers_of(state.model))
                width = kernel.width(domain.dim, float(np.linalg.norm(np.ptp(domain.points, axis=0))))
                size = width * (1 if state.order == 1 else _WIDTHS_APART * state.order)
                if typical_edge(domain) > size:
                    warn(
                        f"The mesh is too coarse for the kernel {kernel.name}, whose standard deviation is "
                        f"{width:.3g}. Nothing else moves {c.field}, so the mesh decides its spread. "
                        f"Use size={size / 2:.2g} or less, or write that dispersal as diffusion."
                    )
                    return True
    return False


def _frozen_relation(state: State) -> DispersionRelation | None:
    model, domain = state.model, state.domain
    form, numbers = form_on(model, domain), numbers_of(model)
    if any(field.kind in ("integral", "delayed") for field in form.derived) or (
        form.derived and model.vectors
    ):
        return None
    coefficients = nonlocal_coefficients(form) if form.derived else coefficients_of(form)
    if (directed := directed_coefficients(form)) and directed.has_tensors:
        coefficients = directed
    if coefficients.elliptic.all() or model.forms:
        return None
    if coefficients.varying:
        cells = np.linspace(0, len(domain.cells) - 1, _SAMPLED_CELLS).astype(int)
        sampler = Sampler(model, centre_sites(domain, cells))
        numbers |= {symbol: float(np.median(sampler.expression(symbol))) for symbol in coefficients.varying}
    weights = function_space(state).node_weights
    means = (weights @ state.values / weights.sum())[coefficients.columns] * ~coefficients.vector
    totals = coefficients.totals(numbers, means)
    values = coefficients.root(numbers, means, totals, totals @ means)
    if values is None or (values[means > 0] <= 0).any():
        # From afar, Newton's method may settle on extinction while the run goes on to coexistence.
        if len(totals) or coefficients.varying or not (means[~coefficients.vector] > 0).all():
            return None
        values = np.array(list(uniform_model(model, domain.dim).equilibrium().values()))
    relation = coefficients.relation(numbers, values, totals)
    return relation if seams_of(domain) else replace(relation, drift=None)  # walls let no wave go round
