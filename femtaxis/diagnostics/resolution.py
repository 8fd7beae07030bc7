"""Warn when a mesh is too coarse for the pattern that a model is about to form."""

import math

import numpy as np

from femtaxis.discretize.spaces.sampling import Sampler, centre_sites, form_on
from femtaxis.equations.coefficients import coefficients_of
from femtaxis.equations.dispersion import DispersionRelation
from femtaxis.equations.model import numbers_of
from femtaxis.results.state import State, function_space
from femtaxis.support.errors import FemtaxisError

from .wavelength import warn_if_unresolved

_SAMPLED_CELLS = 101  # enough for a median; odd, so that it is a value that occurs


def warn_if_coarse(state: State) -> bool:
    """Warn if the fastest-growing wavelength near a state has too few nodes, and tell whether it does.

    Walls are ignored and varying coefficients are frozen at their medians. Where no equilibrium is found,
    or the model has forms, nothing is known and nothing is said.
    """
    try:
        with np.errstate(all="ignore"):
            relation = _frozen_relation(state)
            peaks = [] if relation is None else relation.peaks
    except (FemtaxisError, ArithmeticError, ValueError):
        return False
    if not peaks or peaks[0].height <= 0 or peaks[0].mu == math.inf:
        return False
    return warn_if_unresolved(state.domain, state.order, peaks[0].mu, "the pattern that grows fastest")


def _frozen_relation(state: State) -> DispersionRelation | None:
    model, domain = state.model, state.domain
    coefficients, numbers = coefficients_of(form_on(model, domain)), numbers_of(model)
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
        values = np.array(list(model.equilibrium().values()))
    return coefficients.relation(numbers, values, totals)
