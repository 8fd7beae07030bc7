"""Mu, Tao and Wang (2024): predators that accelerate towards prey make waves, and then chaos."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from study import Study, last_stretch, leading_mode, panels, recurrence

import femtaxis as ft

LENGTH = 10
SPIKES = {"order": 4, "rtol": 1e-4}  # they dip below zero by up to a few percent of their height, and warn


def from_noise(
    model: ft.Model, size: float, times: np.ndarray, noise: float = 0.01, **options: Any
) -> ft.Run:
    """Simulate from (4.30), the equilibrium plus uniform noise, with the same noise on every mesh."""
    line, knots = ft.domains.interval(LENGTH, size=size), np.linspace(0, LENGTH, 21)
    random = np.random.default_rng(0)
    u, v, w = (np.interp(line.points[:, 0], knots, random.uniform(-noise, noise, len(knots))) for _ in "uvw")
    rest = model.equilibrium()
    start = {"u": rest["u"] + u, "v": rest["v"] + v, "w": w[:, None]}
    return ft.simulate(model, line, times[-1], initial=start, times=times, **options)


def brighten(ax: Axes, bar: Axes) -> None:
    """Stretch the low end of a colour scale, since a linear one shows only the tips of the spikes."""
    image = ax.collections[0]
    image.set_norm(PowerNorm(0.3, 0, image.norm.vmax, clip=True))
    bar.clear()
    ax.figure.colorbar(image, cax=bar, ticks=[tick for tick in (0, 1, 10, 30, 100) if tick < image.norm.vmax])
    bar.set_title("u", fontsize="medium", loc="left")


def draw(study: Study, number: int, run: ft.Run, spiky: bool = False, suffix: str = "") -> None:
    """Save both densities in space and time, their last profiles, and their orbit at one point."""
    figure, axes = panels(2, 2)
    figure.suptitle(f"Figure {number}, gamma = {run.model.parameters['gamma']:g}")
    x = np.linspace(0, LENGTH, 1001)[:, None]
    profiles = axes[1, 0], axes[1, 0].twinx()
    for index, (field, name) in enumerate({"u": "predators u", "v": "prey v"}.items()):
        run.plot(field, ax=axes[0, index])
        axes[0, index].set_title(name)
        if spiky and field == "u":
            brighten(axes[0, index], bar=figure.axes[-1])
        profiles[index].plot(x, run[-1].at(x)[field], color=f"C{index}")
        profiles[index].set_ylabel(name, color=f"C{index}")
    axes[1, 0].set(xlabel="x", title=f"t = {run.times[-1]:g}")
    axes[1, 1].plot(*([state[field][0] for state in run] for field in "uv"), linewidth=0.8)
    axes[1, 1].set(xlabel="u", ylabel="v", title="x = 0")
    axes[1, 1].locator_params(nbins=4)
    study.save(figure, f"figure_{number}{suffix}")


def onset(study: Study) -> None:
    """(4.28) and (4.29), and figures 4 and 6 at those values, where a ripple neither grows nor fades."""
    line = ft.domains.interval(LENGTH, size=0.05)
    figure, axes = panels(1, 2)
    cases = (4, "holling1", 0.5512, 3, 0.425725), (6, "holling2", 1.6604, 2, 0.280161)
    for ax, (number, response, gamma, mode, frequency) in zip(axes.flat, cases, strict=True):
        model, label = ft.models.acceleration(response=response, gamma=gamma), f"figure {number}"
        hopf = ft.threshold(model, line, "gamma", between=(0, 5))
        study.near(
            f"{response}, threshold and frequency", [hopf.value, hopf.frequency], [gamma, frequency], 5e-5
        )
        ft.critical_values(model, line, "gamma", between=(0, 5), count=9).plot(ax=ax)
        ax.set_title(response)

        times = last_stretch(3000, 200, 500)
        run, fainter = (from_noise(model, 0.5, times, noise, order=4) for noise in (0.01, 0.001))
        study.settles(label, run, "patterned cycle", period=2 * np.pi / frequency)
        study.equal(f"{label}, mode", leading_mode(run, "u"), mode)
        # A limit cycle would have forgotten the size of the noise.
        swing, fainter_swing = (np.ptp([state["u"] for state in each]) for each in (run, fainter))
        study.near(
            f"{label}, a tenth of the noise gives a tenth of the wave", fainter_swing / swing, 0.1, 0.01
        )
        draw(study, number, run)
    study.save(figure, "stability")


def waves(study: Study) -> None:
    """Figures 1, 2 and 5: swarms of predators run from wall to wall."""
    for number, response, gamma, t_end, size, period in (
        (1, "holling1", 1, 10_000, 0.5, 12.158),  # the crests take thousands of time units to even out
        (2, "holling1", 4, 300, 0.25, 16.29),
        (5, "holling2", 4, 800, 0.25, 26.22),
    ):
        model = ft.models.acceleration(response=response, gamma=gamma)
        times = last_stretch(t_end, 70, 700)
        run = from_noise(model, study.pick(size / 2, size), times, order=4, rtol=study.pick(1e-4, 1e-3))
        study.settles(f"figure {number}", run, "patterned cycle", period)
        draw(study, number, run)


def spikes(study: Study, number: int, model: ft.Model, t_end: float) -> None:
    """Figures 3 and 7: the swarms become spikes that wander without a period."""
    run = from_noise(model, study.pick(0.05, 0.1), last_stretch(t_end, 16, 3200), **SPIKES)
    for field in "uv":
        lag, mismatch = recurrence(run, field, shortest=1)
        evidence = f"at best it differs by {mismatch:.0%}, after {lag:.3f}"
        study.check(f"figure {number}, {field} does not repeat by t = {t_end}", mismatch > 0.2, evidence)
    least = min(state["v"].min() for state in run)
    study.check(f"figure {number}, the prey survive everywhere", least > 0.01, f"the least is {least:.3g}")
    draw(study, number, run, spiky=True)


def parting(model: ft.Model, size: float, duration: float) -> float:
    """Return how much 0.1 % more predators change the prey's pattern, as a share of that pattern."""
    # By t = 5 the spikes have formed, so what follows is not the growth of the first noise.
    fork = from_noise(model, size, np.array([5.0]), **SPIKES)[-1]
    starts = ({**fork, "u": factor * fork["u"].clip(0)} for factor in (1, 1.001))
    prey, twin = (ft.simulate(model, fork.domain, duration, initial=s, **SPIKES)[-1]["v"] for s in starts)
    return float(np.std(twin - prey) / np.std(prey))


def chaos(study: Study) -> None:
    """Figure 3: a slight change in the predators ends in another pattern."""
    model = ft.models.acceleration(gamma=200)
    spikes(study, 3, model, study.pick(100, 30))
    gap = parting(model, study.pick(0.05, 0.1), study.pick(50, 30))
    study.check("figure 3, 0.1 % more predators change the prey's pattern", gap > 0.1, f"by {gap:.0%}")


def passing_chaos(study: Study) -> None:
    """Figure 7: the prey become periodic, as the paper says, but the predators follow them."""
    model = ft.models.acceleration(response="holling2", gamma=300)
    spikes(study, 7, model, 30)
    if study.small:
        return
    run = from_noise(model, 0.1, last_stretch(1200, 16, 3200), order=4, rtol=1e-3)
    for field, limit in (("v", 0.03), ("u", 0.2)):
        lag, mismatch = recurrence(run, field, shortest=1)
        study.check(f"figure 7, {field} repeats by t = 1200", mismatch < limit, f"to {mismatch:.1%}")
        study.near(f"figure 7, period of {field}", lag, 5.375, 0.05)
    draw(study, 7, run, spiky=True, suffix="_late")


def habitats(study: Study) -> None:
    """Beyond 1D the wall condition on the velocity couples the modes, and the paper's formula fails."""
    model = ft.models.acceleration()
    rectangle = ft.domains.rectangle(10, 6, size=study.pick(0.5, 1))
    # Mode 3 of the interval is also a mode of this rectangle, so the formula's threshold is at most 0.5512.
    rate = ft.stability(model.with_parameters(gamma=0.6), rectangle).growth_rate
    study.check("10 × 6 rectangle, still stable at gamma = 0.6", rate < 0, f"growth rate {rate:.3g}")
    if not study.small:
        hopf = ft.threshold(model, rectangle, "gamma", between=(0.6, 0.7))
        study.near("its threshold and frequency", [hopf.value, hopf.frequency], [0.64673, 0.49001], 1e-3)
    for name, measure, t_end in (
        ("reserve", study.pick(200, 50), 30),
        ("lake_basin", study.pick(300, 100), study.pick(50, 30)),
    ):
        habitat = study.habitat(name, measure)
        run = ft.simulate(model.with_parameters(gamma=4), habitat, t_end, frames=10, rtol=1e-3)
        study.grows_a_pattern(name, run, "u")


if __name__ == "__main__":
    study = Study("mu_tao_wang_2024", __doc__)
    onset(study)
    waves(study)
    chaos(study)
    passing_chaos(study)
    habitats(study)
    study.finish()
