"""Learn what opaque forms do, by calling them on trial states in a few cells."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, limits_of, numbers_of
from femtaxis.support.errors import FemtaxisError

from ..spaces.sampling import Sampler, centre_sites
from .integrand import UserIntegrand

_TRIAL_SIZES = (1.0, 1e-2, 1e2, 1e-5, 1e5)  # users' units are not known
_TRIAL_TIMES = (0.0, 0.37, 3.7, 37.0, 370.0)
_PROBED_CELLS = 1000  # so few cost NumPy little more than one would


def _scattered(*shape: int) -> NDArray:
    """Return numbers in (0, 1) without a pattern, the same with any version of NumPy."""
    steps = np.arange(1, math.prod(shape) + 1, dtype=np.uint64)
    return ((steps * steps * steps * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) + 0.5).reshape(
        shape
    ) / 2**24


def trial_fields(integrand: UserIntegrand, limits: list[tuple[float, float]]) -> Iterator[NDArray]:
    """Yield scattered values within the ``limits``, with scattered gradients, at one size after another."""
    shares = _scattered(len(limits), 1 + integrand.form.dim, *integrand.shape)
    for size in _TRIAL_SIZES:
        fields = size * (2 * shares - 1)
        for values, share, (lower, upper) in zip(fields[:, 0], shares[:, 0], limits, strict=True):
            rise = min(3 * size, upper - lower) * share
            values[:] = lower + rise if lower > -np.inf else upper - rise if upper < np.inf else rise
        yield fields


class Probe:
    """The forms of a model at the centres of some cells."""

    def __init__(self, model: Model, domain: Domain) -> None:
        chosen = np.linspace(0, len(domain.cells) - 1, min(len(domain.cells), _PROBED_CELLS)).astype(int)
        self._integrand = UserIntegrand(Sampler(model, centre_sites(domain).subset(chosen)), 1)
        self._trials = list(trial_fields(self._integrand, limits_of(model, self._integrand.form.dim)))
        self._weights = _scattered(*self._trials[0].shape)

    def response(self, t: float, trial: int = 0) -> float:
        """Return a weighted sum of the sources and fluxes, which changes when any of them does."""
        parts = self._integrand.values(t, self._trials[trial])
        return sum(float(np.sum(self._weights[i] * part, where=np.isfinite(part))) for i, part in parts)

    @property
    def reads_time(self) -> bool:
        self.response(0.0)
        return "t" in self._integrand.read


def signature(model: Model, domain: Domain) -> list[float]:
    """Return numbers that tell one set of forms from another, whatever the values of the model's numbers."""
    names = sorted(symbol.name for symbol in numbers_of(model))
    try:
        probe = Probe(
            model.with_parameters(**dict(zip(names, 1 + _scattered(len(names)), strict=True))), domain
        )
        return [probe.response(t, trial) for trial, t in enumerate(_TRIAL_TIMES)]
    except FemtaxisError:  # a form or a bound may hold only for some values
        return []
