"""Draw a curve in its plane: solid on the edge of stability, dashed elsewhere, special points marked."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.figure import new_figure

from .data import CurveData
from .records import CURVE_KINDS, FIRST, SECOND, SPECIAL_KINDS

_STYLES: dict[bool, dict[str, Any]] = {
    True: {"linestyle": "-", "linewidth": 2.2},
    False: {"linestyle": (0, (4, 2)), "linewidth": 1.0},
}
_COLOURS = {"branch": "C0", "hopf": "C3", "fold": "C2"}
_INSIDE = "other modes grow"
_SHARES = np.linspace(0, 1, 7)  # of each cubic: enough to look smooth
_SHOWN = 5  # times its first size: where the first parameter runs off, the axis shows it up to here


def draw_curve(data: CurveData, ax: Any, label: str | None, colour: Any) -> Figure:
    problem = data.locus.problem
    if ax is None:
        ax = new_figure((7, 5)).add_subplot()
    elif getattr(ax, "name", None) != "rectilinear":
        raise FemtaxisError(f"ax must be one matplotlib axes with two dimensions, not {ax!r:.60}.")
    names, places = problem.parameters[::-1], [SECOND, FIRST]
    if (ax.get_xlabel(), ax.get_ylabel()) == problem.parameters:  # another curve has the axes the other way
        names, places = problem.parameters, places[::-1]
    colour = _COLOURS[problem.kind] if colour is None else colour
    has_run_off = any(side.reason == "asymptote" for side in data.sides)
    limit = _SHOWN * problem.reference if has_run_off else np.inf
    pieces = [
        (
            not (first.spectrum.unstable or second.spectrum.unstable),
            bool(abs(first.point.x[FIRST]) > limit),
            np.array(
                [arc.estimate(at).x[places] for at in _SHARES[:: 1 if arc.start is first.point else -1]]
            ),
        )
        for first, second, arc in data.arcs()
    ]
    for (stable, is_far), run in groupby(pieces, key=lambda piece: piece[:2]):
        line = Line2D(*np.vstack([piece[2] for piece in run]).T, color=colour, **_STYLES[stable])
        (ax.add_artist if is_far else ax.add_line)(line)  # only the second widens the axes
    ax.plot([], [], color=colour, label=label or CURVE_KINDS[problem.kind], **_STYLES[True])
    if not all(stable for stable, _, _ in pieces):
        ax.plot([], [], color="0.25", label=_INSIDE, **_STYLES[False])
    for sample in data.samples:
        if sample.special:
            name, marker = SPECIAL_KINDS.get(sample.special, (sample.special, "o"))
            ax.plot(
                *sample.point.x[places], marker, color="black", markerfacecolor="white", zorder=3, label=name
            )
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.autoscale_view()
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    last = [_INSIDE, *(name for name, _ in SPECIAL_KINDS.values())]
    order = sorted(entries, key=lambda name: last.index(name) if name in last else -1)
    ax.legend([entries[name] for name in order], order, fontsize=9)
    return ax.get_figure(root=True)
