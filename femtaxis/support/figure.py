"""The matplotlib figure that every ``plot`` starts from."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> None:
        # A notebook shows a cell's value and then every open figure, so a returned one would appear twice.
        if plt.get_backend().endswith("inline"):
            plt.close(self)


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """Return an empty figure that pyplot knows, so that ``plt.show()`` opens it. ``size`` is in inches."""
    return plt.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)
