"""The eigenvalues and modes of a domain: −Δφ = μ φ."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from femtaxis.diagnostics.resolution import warn_if_unresolved
from femtaxis.discretize.spaces.space import Space
from femtaxis.discretize.system import checked_assembly
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.results.state import State
from femtaxis.support.arguments import whole
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.report import Report

from .laplacian import laplacian_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Spectrum(Report):
    """The first eigenpairs of a domain's Laplacian, with ∫ φ_j φ_k = δ_jk.

    ``spectrum[k]`` is mode k as a `State` with the one field ``phi``, at full order.
    """

    values: NDArray  #: (count,) the eigenvalues μ, ascending
    modes: NDArray  #: (count, vertices) each mode's values at ``domain.points``
    domain: Domain
    order: int
    _has_header = True

    def __init__(self, space: Space, values: NDArray, nodal: NDArray) -> None:
        self.domain, self.order = space.domain, space.order
        self.values, self.modes = values, nodal[:, : len(space.domain.points)]
        self._space, self._nodal = space, nodal

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, mode: int) -> State:
        return self._state(mode, "phi")

    def plot(self, mode: int | None = None, *, ax: Any = None) -> Figure:
        """Draw one mode, or the first six, and return the matplotlib figure."""
        from .figures import draw_modes

        if mode is not None and whole(mode, "mode", 0) >= len(self):
            raise FemtaxisError(f"This spectrum has the modes 0 to {len(self) - 1}. Ask for a larger count.")
        chosen = range(min(len(self), 6)) if mode is None else [mode]
        return draw_modes({f"mode {k}, μ = {self.values[k]:.5g}": self._state(k, "φ") for k in chosen}, ax)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the modes as the fields ``mode_0``, ``mode_1``, ..., in any format of `State.write`."""
        model = Model({f"mode_{k}": "0" for k in range(len(self))})
        State(model, self._space, self._nodal.T).write(path)

    def _state(self, mode: int, name: str) -> State:
        return State(Model({name: f"lap({name})"}), self._space, self._nodal[mode][:, None])

    def _title(self) -> str:
        return f"Spectrum of the Laplacian (order {self.order}, {self._space.size} nodes)"

    def _rows(self) -> list[tuple[object, ...]]:
        rows = [(k, mu, 2 * math.pi / math.sqrt(mu) if mu else None) for k, mu in enumerate(self.values)]
        return [("mode", "mu", "wavelength"), *rows]


def spectrum(
    domain: Domain,
    count: int,
    *,
    order: int = 2,
    dirichlet: bool | str | Iterable[str] = False,
    assembly: str | None = None,
) -> Spectrum:
    """Return the first ``count`` solutions of −Δφ = μ φ, counting zeros and repeated eigenvalues.

    The walls are no-flux, except that φ = 0 on the boundaries named by ``dirichlet``, or on all if True.
    scikit-fem's forms assemble the matrices, whichever ``assembly`` is.

    >>> from femtaxis.domains import interval
    >>> spectrum(interval(math.pi, size=0.05), 4).values.round(4)
    array([0., 1., 4., 9.])
    """
    count = whole(count, "count", 1)
    checked_assembly(assembly)
    laplacian = laplacian_of(domain, order, dirichlet)
    if count > laplacian.size:
        raise FemtaxisError(
            f"This mesh has only {laplacian.size} modes at order {order}, not {count}. "
            "Ask for fewer, or use domain.refined()."
        )
    result = Spectrum(laplacian.space, *laplacian.lowest(count))
    warn_if_unresolved(domain, order, result.values[-1], f"mode {count - 1}", fewest=3)
    return result
