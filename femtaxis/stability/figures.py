"""Pictures of spectra, dispersion relations and stability boundaries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from femtaxis.domains.drawing import axis_label
from femtaxis.equations.dispersion import Relation
from femtaxis.results.pictures.cuts import Cuts
from femtaxis.results.pictures.figures import field_axes, labelled_scene
from femtaxis.results.pictures.panels import colour_scale
from femtaxis.results.pictures.sampling import line_probes
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.figure import new_figure

from .laplacian import Laplacian
from .modes import leader, uniform_leader

if TYPE_CHECKING:
    from .boundary import StabilityBoundary
    from .critical_values import CriticalValues
    from .spectrum import Spectrum

_UNSTABLE, _GROWING, _DECAYING = "#fbdcd2", "tab:red", "tab:blue"
_KINDS = {"steady": ("steady onset", "s", "tab:purple"), "hopf": ("Hopf onset", "o", "tab:red")}
_MOST_MARKS = 150
_MU = "μ (squared wavenumber)"


def draw_modes(spectrum: Spectrum, modes: Sequence[int], ax: Any) -> Figure:
    titles = [f"mode {mode}, μ = {spectrum.values[mode]:.5g}" for mode in modes]
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
    elif spectrum.domain.dim == 1:
        axes = [_axes(None)]
    else:
        axes = list(field_axes(new_figure(), spectrum.domain, titles).values())
    if spectrum.domain.dim == 1 and len(axes) == 1:
        ax, probes = _axes(axes[0]), line_probes(spectrum._space, 1000)
        for mode, title in zip(modes, titles, strict=True):
            ax.plot(probes.points[:, 0], probes.values(spectrum[mode].values[:, 0]), label=title)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        ax.set(xlabel=axis_label(spectrum.domain, "x"), ylabel="φ", title="Modes of the Laplacian")
        return ax.figure.figure
    for mode, title, each in zip(modes, titles, axes, strict=False):
        reach = np.abs(spectrum[mode].values).max()
        scale = colour_scale(-reach, reach, "coolwarm")  # so that the neutral colour is zero in every mode
        labelled_scene(spectrum._state(mode, "φ"), {"φ": each}, {"φ": scale}, Cuts())
        each.set_title(title)
    return axes[0].figure.figure


def draw_dispersion(relation: Relation, laplacian: Laplacian | None, ax: Any) -> Figure:
    ax, reach = _axes(ax), _telling_range(relation)
    if laplacian is not None:
        laplacian.explore(0.0)
        leader(relation, laplacian)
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


def _mark_modes(ax: Axes, relation: Relation, laplacian: Laplacian, reach: float) -> str:
    count = laplacian.count_below(reach)
    mu = laplacian.lowest(count)[0] if count <= _MOST_MARKS else laplacian.values
    mu = mu[(mu > 0) & (mu <= reach)]
    rates = relation.excess(mu)
    if len(relation.uniform_eigenvalues):
        mu, rates = np.append(0, mu), np.append(uniform_leader(relation).excess, rates)
    for chosen, colour, label in ((rates > 0, _GROWING, "growing"), (rates <= 0, _DECAYING, "decaying")):
        if chosen.any():
            ax.plot(mu[chosen], rates[chosen], "o", color=colour, markersize=4.5, label=f"{label} modes")
    return "" if count <= _MOST_MARKS else f" ({len(mu)} of the {count} modes marked)"


def _telling_range(relation: Relation) -> float:
    features = [edge for band in relation.bands for edge in band]
    features += [2 * peak.mu for peak in relation.peaks[:2]]
    features = [mu for mu in features if 0 < mu < math.inf]
    return 1.4 * max(features) if features else 3 * float(np.median(relation.typical_mu))


def draw_eigenvalues(values: NDArray, ax: Any) -> Figure:
    ax = _axes(ax)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.axhline(0, color="0.8", linewidth=0.8)
    for chosen, colour, label in (
        (values.real > 0, _GROWING, "growing"),
        (values.real <= 0, _DECAYING, "decaying"),
    ):
        if chosen.any():
            ax.plot(values.real[chosen], values.imag[chosen], "o", color=colour, label=label)
    ax.set(
        xlabel="growth rate, Re λ", ylabel="frequency, Im λ", title=f"The {len(values)} rightmost eigenvalues"
    )
    ax.legend()
    return ax.figure.figure


def draw_neutral_curve(result: CriticalValues, ax: Any) -> Figure:
    ax, reach = _axes(ax), 1.05 * result.mu[-1] or 1.0
    mu, levels = reach * np.linspace(1e-2, 1, 240) ** 2, np.linspace(*result._range, 160)
    rates = np.array([result._family.relation(level).excess(mu) for level in levels])
    if rates.max() > 0:
        ax.contourf(mu, levels, rates, [0, rates.max()], colors=[_UNSTABLE])
    if rates.min() < 0 < rates.max():
        ax.contour(mu, levels, rates, [0], colors="0.2", linewidths=1)
    _mark_onsets(ax, result.mu, result.values, result.kinds)
    labelled: list[float] = []
    # Where there is no room for every label, the modes that set in first have theirs.
    for mode in np.argsort(np.abs(result.values - result._range[0])):
        mu_k, value = result.mu[mode], result.values[mode]
        if math.isfinite(value) and all(abs(mu_k - other) > 0.05 * reach for other in labelled):
            labelled.append(mu_k)
            ax.annotate(str(mode), (mu_k, value), (0, 6), textcoords="offset points", ha="center")
    ax.set(
        xlabel=_MU, ylabel=result.parameter, title="Critical value of each mode", xlim=(-0.02 * reach, reach)
    )
    ax.legend(handles=[Patch(color=_UNSTABLE, label="growing"), *ax.get_legend_handles_labels()[0]])
    return ax.figure.figure


def draw_boundary(result: StabilityBoundary, ax: Any) -> Figure:
    ax, order = _axes(ax), np.argsort(result.values)
    x, stop = result.values[order], result.between[1]
    sides = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    unstable = [result.unstable[k] for k in order]
    for k, intervals in enumerate(unstable):
        for other, side in ((max(k - 1, 0), sides[k]), (min(k + 1, len(x) - 1), sides[k + 1])):
            # Towards a neighbour with as many intervals, the edges are interpolated.
            partners = unstable[other] if len(unstable[other]) == len(intervals) else intervals
            for own, partner in zip(intervals, partners, strict=True):
                low, high = np.column_stack([own, np.add(own, partner) / 2])
                ax.fill_between([x[k], side], low, high, color=_UNSTABLE, linewidth=0.5, antialiased=False)
        if (end := result.ends[order[k]]) != stop:
            ax.fill_between(sides[k : k + 2], result.between[0] if np.isnan(end) else end, stop, color="0.85")
    found = [
        (value, each) for value, line in zip(result.values, result.thresholds, strict=True) for each in line
    ]
    _mark_onsets(
        ax, np.array([x for x, _ in found]), np.array([t.value for _, t in found]), [t.kind for _, t in found]
    )
    patches = [
        Patch(facecolor="white", edgecolor="0.6", label="stable"),
        Patch(color=_UNSTABLE, label="unstable"),
    ]
    patches += [Patch(color="0.85", label="no steady state")] * bool((result.ends != stop).any())
    ax.legend(handles=[*patches, *ax.get_legend_handles_labels()[0]])
    if x[0] < x[-1]:
        ax.set_xlim(x[0], x[-1])
    ax.set(
        xlabel=result.against,
        ylabel=result.parameter,
        title="Stability boundary",
        ylim=sorted(result.between),
    )
    return ax.figure.figure


def _mark_onsets(ax: Axes, x: NDArray, y: NDArray, kinds: Sequence[str | None]) -> None:
    for kind, (label, marker, colour) in _KINDS.items():
        if chosen := [k for k, each in enumerate(kinds) if each == kind]:
            ax.plot(x[chosen], y[chosen], marker, color=colour, markersize=4.5, label=label, clip_on=False)


def _axes(ax: Any) -> Any:
    if ax is None:
        return new_figure((6.8, 4.2)).subplots()
    if not isinstance(ax, Axes):
        raise FemtaxisError(f"ax must be a matplotlib axes, not {ax!r:.60}.")
    return ax
