"""The `Sensitivity` of a threshold or of a bifurcation, as users meet it."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.family import is_geometric
from femtaxis.equations.arguments import listed
from femtaxis.equations.model import Model, parameter_named
from femtaxis.results.state import State, frame_of
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.report import Report

from ..steady import computing
from .adjoint import Adjoint
from .maps import coefficient_map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MISSED = 0.1  # of ∫ |map|: if its integral is further from the known one, the map is not resolved
_ROUND_OFF = 1e-5  # of the value, for a change of a parameter by its own size


class Sensitivity(Report):
    """How a threshold or a bifurcation moves. Each part is worked out when it is first asked for.

    Attributes
    ----------
    parameter, value
        Those of the threshold or the bifurcation.
    domain
        The domain there, which the maps and the shore belong to.
    multiplicity
        The number of modes that cross together. If it is not 1, all numbers are means over them.
    """

    _has_header = True

    def __init__(self, adjoint: Adjoint) -> None:
        self._adjoint, self._maps = adjoint, dict[str, State]()
        self.parameter, self.value, self.domain = adjoint.parameter, adjoint.value, adjoint.domain
        self.multiplicity = adjoint.multiplicity
        if self.multiplicity > 1:
            warn(
                f"{self.multiplicity} modes cross together at {self.parameter} = "
                f"{self.value:.6g}, and a change "
                "that is not symmetric splits them. The sensitivity is their mean. For each parameter, "
                ".ranges has the least and the greatest."
            )

    @property
    def parameters(self) -> dict[str, float]:
        """d value / d θ for each number θ of the model and of the domain, and for ``"scale"``.

        The bifurcation's own parameter has −1: what is added to it everywhere comes off the value. NaN means
        that the bifurcation does not survive a change.
        """
        return {name: self._derivative(name) for name in self._adjoint.numbers}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest derivative among modes that cross together, for each of `parameters`.

        The first crossing, from below, moves at the least as θ rises, and at the greatest as θ falls.
        """
        ranges = {}
        for name, mean in self.parameters.items():
            with computing():
                spread = (
                    self._adjoint.spread(name) if self.multiplicity > 1 and math.isfinite(mean) else [mean]
                )
            ranges[name] = float(min(spread)), float(max(spread))
        return ranges

    def map(self, name: str) -> State:
        """Return the m for which a change dc(x) of a parameter moves the value by ∫ m dc.

        The parameter may be a number, an expression, a dict by region or a `Map`. The state has one field,
        which has its name.
        """
        if (
            isinstance(name, str)
            and is_geometric(self.domain, name)
            and name not in self._adjoint.model.parameters
        ):
            raise FemtaxisError(
                f"{name} belongs to the domain, so it has no map. See .parameters and .shore."
            )
        name = parameter_named(self._adjoint.model, name)
        if name not in self._maps:
            with computing():
                self._maps[name] = self._map(name)
        return self._maps[name]

    @cached_property
    def shore(self) -> NDArray:
        """For each of ``domain.boundary_facets``, the shift of the value for each unit of area added there.

        The area is a length in 1D and a volume in 3D. The wall takes its condition along, and the
        coefficients stay with the ground.
        """
        if self._adjoint.model.forms:
            raise FemtaxisError(
                "The shore's sensitivity needs the typed equations, and this model has forms. "
                "Give the domain a "
                "parameter with deformed(shore=...), and read that in .parameters."
            )
        with computing():
            density, is_doubtful = self._adjoint.shore
        if is_doubtful:
            warn(
                "The shore's sensitivity may be a fifth off: much of it lies at inlets whose cells have a "
                "jump in movement. Refine the mesh."
            )
        shore = -density / self._adjoint.slope + 0.0
        shore.flags.writeable = False
        return shore

    def plot(self, name: str | None = None, *, ax: Any = None, cmap: Any = "RdBu_r") -> Figure:
        """Draw the map of a parameter, or by default the parameters and the shore, and return the figure.

        Given one matplotlib axes ``ax`` and no name, it draws only the shore.
        """
        from femtaxis.results.pictures.signed import draw_bars_and_shore, draw_signed_field

        own, numbers = self.parameter, self._adjoint.numbers
        if name is not None:
            return draw_signed_field(
                frame_of(self.map(name)), f"Shift of {own} by a local rise of {name}", ax, cmap
            )
        shore = self._shore_if_any()
        slopes = {} if ax is not None and shore is not None else self.parameters
        bars = {
            name: slope * numbers[name] / 100
            for name, slope in slopes.items()
            if numbers[name] and name != own
        }
        label, title = f"Shift of {own} by a rise of 1 %", f"Shift of {own} by a unit added at the shore"
        return draw_bars_and_shore(bars, label, self.domain, shore, title, ax, cmap)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        maps: str | Iterable[str] | None = None,
        pixel: float | None = None,
    ) -> None:
        """Write maps and the shore, as ``.vtu`` for ParaView or as a GeoTIFF (``.tif``) with a band for each.

        ``maps`` names the parameters, and is by default all whose local change keeps the bifurcation.
        ``pixel`` is a pixel's side.
        """
        from .export import checked_target, write_sensitivity

        file = checked_target(path, self.domain, pixel)
        states = [self.map(name) for name in listed(maps)]
        for name in self._adjoint.model.parameters if maps is None else ():
            with suppress(FemtaxisError):
                if not self._adjoint.destroys_locally(name):
                    states.append(self.map(name))
        shore = self._shore_if_any() if states else self.shore
        write_sensitivity(file, self.domain, states, shore, pixel)

    def _shore_if_any(self) -> NDArray | None:
        with suppress(FemtaxisError):
            return self.shore if len(self.shore) else None
        return None

    def _derivative(self, name: str) -> float:
        with computing():
            return self._adjoint.derivative(name)

    def _map(self, name: str) -> State:
        adjoint = self._adjoint
        terms = adjoint.habitat_terms(name)
        space, values = terms[0].space, -coefficient_map(terms, name) / adjoint.slope + 0.0
        if not np.isfinite(values).all():
            raise FemtaxisError(
                f"The equations have no derivative by {name} at this state, so it has no map."
            )
        if adjoint.destroys_locally(name):
            warn(
                f"A local change of {name} forces the critical mode, which then sets in gradually or by a "
                f"fold, and not at a branch point. So the map of {name} holds only for changes that do not, "
                "such as those with a symmetry that the mode lacks."
            )
        # Where the scheme is not the plain weak form, the two differ by the error of the mesh.
        if math.isfinite(known := adjoint.uniform(name)):
            missed, size = known - space.node_weights @ values, abs(space.node_weights @ np.abs(values))
            if abs(missed) > _MISSED * size + _ROUND_OFF * adjoint.size / adjoint.magnitude(name):
                warn(
                    f"The map of {name} is unreliable: it integrates to {known - missed:.4g}, but a uniform "
                    f"change moves {self.parameter} at the rate {known:.4g}. Either {name} "
                    f"moves an edge of the "
                    "habitat, which no map shows, or the mesh is too coarse for the habitat or its current."
                )
            elif abs(missed) < _MISSED * size:
                values += missed / size * np.abs(values)
        return State(Model({name: "0"}), space, values[:, None])

    def _title(self) -> str:
        mean = f", the mean of {self.multiplicity} modes" if self.multiplicity > 1 else ""
        return f"Sensitivity of {self.parameter} = {self.value:.8g}{mean}"

    def _rows(self) -> list[tuple[object, ...]]:
        rows: list[tuple[object, ...]] = [("parameter", "value", "derivative", "elasticity")]
        for name, slope in self.parameters.items():
            number = self._adjoint.numbers[name]
            if math.isnan(slope):
                rows.append((name, number, "none: it does not survive a change", None))
            elif name != self.parameter:
                rows.append(
                    (
                        name,
                        number,
                        f"{slope:.7g}",
                        f"{slope * number / self.value + 0:.4g}" if self.value else None,
                    )
                )
        return rows
