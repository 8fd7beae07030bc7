"""The `State`: every field of a model at one time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.discretize.reconstruction import Probes
from femtaxis.discretize.spaces.space import Space
from femtaxis.domains.domain import Domain
from femtaxis.domains.geography import located
from femtaxis.equations.model import Model
from femtaxis.support.errors import FemtaxisError, unknown
from femtaxis.support.report import html_table

from .frames import Frame
from .grid import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class State:
    """The finite-element functions of a model's fields on a domain, at one time.

    ``state["u"]`` holds the values at ``domain.points``: (n,) for a scalar field, (n, dim) for a vector.
    ``values`` is (nodes, components), with the domain's vertices first. A state never changes.
    States come from `simulate`, `steady_state` and branches; the constructor is not public.
    """

    def __init__(self, model: Model, space: Space, values: ArrayLike, time: float = 0.0) -> None:
        if not isinstance(space, Space):
            raise FemtaxisError("A State is not made by hand. Give initial= a dict of values by field.")
        self.model, self._grid, self.time = model, Grid(model, space), float(time)
        if np.iscomplexobj(values):
            raise FemtaxisError("A state is real. Make one of the real part and one of the imaginary part.")
        # A copy, since solvers reuse their arrays.
        self.values = np.array(values, dtype=float, order="C")
        self.values.flags.writeable = False
        if self.values.shape != (shape := (space.size, self._grid.width)):
            raise FemtaxisError(f"This state needs values of shape {shape}, not {self.values.shape}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.model, self._grid.space, self.values, self.time)

    @property
    def domain(self) -> Domain:
        return self._grid.domain

    @property
    def order(self) -> int:
        return self._grid.space.order

    @property
    def fields(self) -> tuple[str, ...]:
        return self.model.fields

    def __getitem__(self, field: str) -> NDArray:
        return self._grid.pick(field, self.values[: len(self.domain.points)]).copy()

    def __contains__(self, field: object) -> bool:
        return field in self.fields

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def keys(self) -> tuple[str, ...]:
        """Return the names of the fields, so that ``dict(state)`` holds their vertex values."""
        return self.fields

    def __repr__(self) -> str:
        ranges = (f"{name} from {v.min():.6g} to {v.max():.6g}" for name, v in magnitudes(self).items())
        return f"<State at t = {self.time:g}: {', '.join(ranges)}>"

    def _repr_html_(self) -> str:
        rows = [(name, values.min(), values.max()) for name, values in magnitudes(self).items()]
        return html_table(f"State at t = {self.time:g}", [("field", "min", "max"), *rows], header=True)

    def at(self, points: ArrayLike, *, crs: Any = None) -> dict[str, NDArray]:
        """Return each field at (n, dim) points of the domain, at the state's full order.

        With ``crs="EPSG:4326"`` the points are longitude and latitude; any other system works too.
        """
        values = Probes(self.model, self._grid.space, *located(self.domain, points, crs))(
            self.values, self.time
        )
        return {field: self._grid.pick(field, values) for field in self.fields}

    def integral(self, expression: str, *, region: str | None = None) -> float:
        """Return the integral of an expression of the fields, such as ``"u + v"``, over all or one region."""
        if not isinstance(expression, str | int | float):
            raise FemtaxisError(f'The integrand must be a text such as "u + v", not {expression!r:.60}.')
        if region is not None and str(region) not in self.domain.regions:
            raise unknown("region", region, self.domain.regions)
        parts = frame_of(self).cell_integrals(str(expression))
        return float((parts if region is None else parts[self.domain.regions[str(region)]]).sum())

    def plot(
        self,
        field: str | None = None,
        *,
        ax: Any = None,
        cmap: Any = "viridis",
        slices: Any = False,
        isosurfaces: Any = False,
    ) -> Figure:
        """Draw one field, or all of them, and return the matplotlib figure. No display is needed.

        ``ax`` is one matplotlib axes, or one for each field. A solid is drawn cut open, or else by
        ``slices`` (True, or places such as ``{"z": [-1, 0]}``) and ``isosurfaces`` (True, or values).
        """
        from .pictures.figures import draw_frame
        from .pictures.solid import chosen_cuts

        return draw_frame(frame_of(self), field, ax, cmap, chosen_cuts(self.domain, slices, isosurfaces))

    def view(self, field: str | None = None, *, cmap: Any = "viridis", show: bool = True) -> Any:
        """Open an interactive window on one field, and return its ``pyvista.Plotter``. It needs OpenGL."""
        from .pictures.viewer import view

        return view([frame_of(self)], field, cmap, show)

    def write(
        self, path: str | os.PathLike[str], *, field: str | None = None, pixel: float | None = None
    ) -> None:
        """Write ``.vtu`` or ``.xdmf`` for ParaView, ``.csv`` for a spreadsheet, or a GeoTIFF (``.tif``).

        A GeoTIFF has a band for each field, or for ``field`` alone, and pixels of side ``pixel``.
        """
        from .export import write_frame

        write_frame(frame_of(self), path, field, pixel)

    def to_pyvista(self) -> Any:
        """Return a ``pyvista.UnstructuredGrid`` with the fields as point data, at full order."""
        from .export import pyvista_grid

        return pyvista_grid(frame_of(self))


# The rest is for the package's own use.


def frame_of(state: State) -> Frame:
    return Frame(state._grid, state.values, state.time)


def grid_of(state: State) -> Grid:
    return state._grid


def function_space(state: State) -> Space:
    return state._grid.space


def magnitudes(state: State) -> dict[str, NDArray]:
    """Return each scalar field u and the length |w| of each vector field at every node, under those names."""
    return {state._grid.label(field): state._grid.magnitude(field, state.values) for field in state}
