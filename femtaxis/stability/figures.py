"""Pictures of spectra, dispersion relations and stability boundaries."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from femtaxis.discretize.spaces.space import space_of
from femtaxis.domains.drawing import axis_label
from femtaxis.equations.dispersion import DispersionRelation
from femtaxis.results.pictures.figures import Scene, field_axes
from femtaxis.results.pictures.panels import colour_scale
from femtaxis.results.pictures.sampling import line_probes
from femtaxis.results.pictures.solid import Cuts
from femtaxis.results.state import State, frame_of
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.figure import new_figure

from .laplacian import Laplacian
from .modes import fastest_mode, uniform_mode

Onsets = Sequence[tuple[float, float, str | None]]  #: the two coordinates of each threshold, and its kind
_UNSTABLE, _GROWING, _DECAYING = "#fbdcd2", "tab:red", "tab:blue"
_KINDS = {"steady": ("steady onset", "s", "tab:purple"), "hopf": ("Hopf onset", "o", "tab:red")}
_MOST_MARKS = 150  # more would merge into a line, and take long to compute
_MU = "μ (squared wavenumber)"


def draw_modes(modes: dict[str, State], ax: Any) -> Figure:
    """Draw the field φ of each state, under its title."""
    first = next(iter(modes.values()))
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
    elif first.domain.dim == 1:
        axes = [_axes(None)]
    else:
        axes = list(field_axes(new_figure(), first.domain, list(modes)).values())
    if first.domain.dim == 1 and len(axes) == 1:
        ax, probes = _axes(axes[0]), line_probes(space_of(first.domain, first.order), 1000)
        for title, mode in modes.items():
            ax.plot(probes.points[:, 0], probes.values(mode.values[:, 0]), label=title)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        ax.set(xlabel=axis_label(first.domain, "x"), ylabel="φ", title="Modes of the Laplacian")
        return ax.figure.figure
    for (title, mode), each in zip(modes.items(), axes, strict=False):
        reach = np.abs(mode.values).max()
        scale = colour_scale(-reach, reach, "coolwarm")  # so that the neutral colour is zero in every mode
        Scene(frame_of(mode), {"φ": each}, {"φ": scale}, Cuts(), bars=True)
        each.set_title(title)
    return axes[0].figure.figure


def draw_dispersion(relation: DispersionRelation, laplacian: Laplacian | None, ax: Any) -> Figure:
    ax, reach = _axes(ax), _plotted_range(relation)
    if laplacian is not None:
        laplacian.explore(0.0)
        fastest_mode(relation, laplacian)
        reach = max(reach, 1.2 * laplacian.values[:1].sum())
    mu = reach * np.linspace(1e-3, 1, 800) ** 2
    values = relation.eigenvalues(mu)[:, 0]
    for number, (low, high) in enumerate(relation.bands):
        ax.axvspan(low, min(high, reach), color=_UNSTABLE, label=None if number else "growing band")
    ax.axhline(0, color="0.6", linewidth=0.8)
    oscillates = values.imag != 0
    for chosen, style, label in ((~oscillates, "-", "real λ"), (oscillates, "--", "oscillating")):
        if chosen.any():
            joined = chosen | np.roll(chosen, 1) & (np.arange(len(mu)) > 0)
            ax.plot(mu, np.where(joined, values.real, np.nan), style, color="0.2", linewidth=1.2, label=label)
    title = "Dispersion relation"
    if laplacian is not None:
        title += _mark_modes(ax, relation, laplacian, reach)
    ax.set(xlabel=_MU, ylabel="growth rate, Re λ", title=title, xlim=(-0.02 * reach, reach))
    ax.legend()
    return ax.figure.figure


def _mark_modes(ax: Axes, relation: DispersionRelation, laplacian: Laplacian, reach: float) -> str:
    count = laplacian.count_below(reach)
    mu = laplacian.lowest(count)[0] if count <= _MOST_MARKS else laplacian.values
    mu = mu[(mu > 0) & (mu <= reach)]
    rates = relation.net_growth(mu)
    if len(relation.uniform_eigenvalues):
        mu, rates = np.append(0, mu), np.append(uniform_mode(relation).net_growth, rates)
    for chosen, colour, label in ((rates > 0, _GROWING, "growing"), (rates <= 0, _DECAYING, "decaying")):
        if chosen.any():
            ax.plot(mu[chosen], rates[chosen], "o", color=colour, markersize=4.5, label=f"{label} modes")
    return "" if count <= _MOST_MARKS else f" ({len(mu)} of the {count} modes marked)"


def _plotted_range(relation: DispersionRelation) -> float:
    features = [edge for band in relation.bands for edge in band]
    features += [2 * peak.mu for peak in relation.peaks[:2]]
    features = [mu for mu in features if 0 < mu < math.inf]
    return 1.4 * max(features) if features else 3 * float(np.median(relation.typical_mu))


def draw_eigenvalues(values: NDArray, name: str, ax: Any) -> Figure:
    ax = _axes(ax)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.axhline(0, color="0.8", linewidth=0.8)
    for chosen, colour, label in (
        (values.real > 0, _GROWING, "growing"),
        (values.real <= 0, _DECAYING, "decaying"),
    ):
        if chosen.any():
            ax.plot(values.real[chosen], values.imag[chosen], "o", color=colour, label=label)
    title = f"The rightmost {name}" if len(values) == 1 else f"The {len(values)} rightmost {name}s"
    ax.set(xlabel="growth rate, Re λ", ylabel="frequency, Im λ", title=title)
    ax.legend()
    return ax.figure.figure


def draw_neutral_curve(
    parameter: str,
    between: tuple[float, float],
    relation: Callable[[float], DispersionRelation],
    onsets: Onsets,
    ax: Any,
) -> Figure:
    ax, reach = _axes(ax), 1.05 * onsets[-1][0] or 1.0
    mu, levels = reach * np.linspace(1e-2, 1, 240) ** 2, np.linspace(*between, 160)
    rates = np.array([relation(level).net_growth(mu) for level in levels])
    if rates.max() > 0:
        ax.contourf(mu, levels, rates, [0, rates.max()], colors=[_UNSTABLE])
    if rates.min() < 0 < rates.max():
        ax.contour(mu, levels, rates, [0], colors="0.2", linewidths=1)
    _mark_onsets(ax, onsets)
    labelled: list[float] = []
    # Where there is no room for every label, the modes that set in first have theirs.
    for mode in np.argsort([abs(value - between[0]) for _, value, _ in onsets]):
        mu_k, value, _ = onsets[mode]
        if math.isfinite(value) and all(abs(mu_k - other) > 0.05 * reach for other in labelled):
            labelled.append(mu_k)
            ax.annotate(str(mode), (mu_k, value), (0, 6), textcoords="offset points", ha="center")
    ax.set(xlabel=_MU, ylabel=parameter, title="Critical value of each mode", xlim=(-0.02 * reach, reach))
    ax.legend(handles=[Patch(color=_UNSTABLE, label="growing"), *ax.get_legend_handles_labels()[0]])
    return ax.figure.figure


def draw_boundary(
    labels: tuple[str, str],
    values: NDArray,
    between: tuple[float, float],
    unstable: list[list[tuple[float, float]]],
    ends: NDArray,
    onsets: Onsets,
    ax: Any,
) -> Figure:
    ax, order = _axes(ax), np.argsort(values)
    x, stop = values[order], between[1]
    sides = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    unstable = [unstable[k] for k in order]
    for k, intervals in enumerate(unstable):
        for other, side in ((max(k - 1, 0), sides[k]), (min(k + 1, len(x) - 1), sides[k + 1])):
            # Towards a neighbour with as many intervals, the edges are interpolated.
            partners = unstable[other] if len(unstable[other]) == len(intervals) else intervals
            for own, partner in zip(intervals, partners, strict=True):
                low, high = np.column_stack([own, np.add(own, partner) / 2])
                ax.fill_between([x[k], side], low, high, color=_UNSTABLE, linewidth=0.5, antialiased=False)
        if (end := ends[order[k]]) != stop:
            ax.fill_between(sides[k : k + 2], between[0] if np.isnan(end) else end, stop, color="0.85")
    _mark_onsets(ax, onsets)
    patches = [
        Patch(facecolor="white", edgecolor="0.6", label="stable"),
        Patch(color=_UNSTABLE, label="unstable"),
    ]
    patches += [Patch(color="0.85", label="no steady state")] * bool((ends != stop).any())
    ax.legend(handles=[*patches, *ax.get_legend_handles_labels()[0]])
    if x[0] < x[-1]:
        ax.set_xlim(x[0], x[-1])
    ax.set(xlabel=labels[0], ylabel=labels[1], title="Stability boundary", ylim=sorted(between))
    return ax.figure.figure


def _mark_onsets(ax: Axes, onsets: Onsets) -> None:
    for kind, (label, marker, colour) in _KINDS.items():
        if chosen := [(x, y) for x, y, each in onsets if each == kind]:
            ax.plot(*np.transpose(chosen), marker, color=colour, markersize=4.5, label=label, clip_on=False)


def _axes(ax: Any) -> Any:
    if ax is None:
        return new_figure((6.8, 4.2)).subplots()
    if not isinstance(ax, Axes):
        raise FemtaxisError(f"ax must be a matplotlib axes, not {ax!r:.60}.")
    return ax
