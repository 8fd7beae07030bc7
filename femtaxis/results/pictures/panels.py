"""One field on one matplotlib axes. A panel is set up once and can then show any frame."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from femtaxis.discretize.spaces.space import Space
from femtaxis.domains.drawing import axis_label, check_axes

from .sampling import TRIANGLES, arrow_probes, line_probes, magnitude, plane_probes
from .solid import Cuts, SolidPanel

_ROUND_OFF = 1e-11  # relative: what many time steps leave on a constant


def colour_scale(low: float, high: float, cmap: Any) -> ScalarMappable:
    """Return a scale from low to high, widened if it would only magnify the round-off on a constant."""
    size = max(abs(low), abs(high))
    if high - low <= _ROUND_OFF * size:
        low, high = low - (0.05 * size or 1), high + (0.05 * size or 1)
    return ScalarMappable(Normalize(low, high), cmap)


class LinePanel:
    def __init__(self, ax: Any, space: Space, scale: ScalarMappable, vector: bool) -> None:
        self._probes = line_probes(space, 1000)
        x = self._probes.points[:, 0]
        low, high = scale.get_clim()
        (self._line,) = ax.plot(x, np.full(len(x), low))
        # Leave the limits free, so that the user can add more curves.
        ax.update_datalim([(x[0], low), (x[-1], high)])
        ax.margins(x=0)
        ax.autoscale_view()
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.set_xlabel(axis_label(space.domain, "x"))

    def show(self, values: NDArray) -> None:
        self._line.set_ydata(self._probes.values(magnitude(values)))


class PlanePanel:
    def __init__(self, ax: Any, space: Space, scale: ScalarMappable, vector: bool) -> None:
        domain = space.domain
        # Shading blends the corners' colours, not their values, so even order 1 needs small triangles.
        triangles, self._corners = plane_probes(space, TRIANGLES)
        x, y = self._corners.points.T
        self._colours = ax.tripcolor(
            Triangulation(x, y, triangles),
            np.zeros(len(x)),
            shading="gouraud",
            cmap=scale.cmap,
            norm=scale.norm,
            rasterized=True,
        )
        wall: Any = domain.points[domain.boundary_facets]
        ax.add_collection(LineCollection(wall, colors="0.2", linewidths=0.5))
        if vector:
            self._probes, spacing = arrow_probes(space, 16)
            x, y = self._probes.points.T
            # The longest arrow spans one spacing, in the units of the axes.
            size = {"scale": scale.get_clim()[1] / spacing, "width": 0.11 * spacing}
            units = {"angles": "xy", "scale_units": "xy", "units": "xy", "pivot": "middle"}
            style = {"color": "white", "edgecolor": "0.1", "linewidth": 0.3}
            self._arrows = ax.quiver(x, y, 0 * x, 0 * y, **size, **units, **style)
        ax.margins(0.01)
        ax.set(aspect="equal", xlabel=axis_label(domain, "x"), ylabel=axis_label(domain, "y"))

    def show(self, values: NDArray) -> None:
        self._colours.set_array(magnitude(self._corners.values(values)))
        if values.ndim == 2:
            self._arrows.set_UVC(*self._probes.values(values).T)


def panel(
    ax: Any, space: Space, scale: ScalarMappable, vector: bool, cuts: Cuts | None = None
) -> LinePanel | PlanePanel | SolidPanel:
    check_axes(ax, space.domain)
    if space.domain.points.shape[1] == 3:
        return SolidPanel(ax, space, scale, vector, cuts or Cuts())
    return (LinePanel, PlanePanel)[space.domain.dim - 1](ax, space, scale, vector)
