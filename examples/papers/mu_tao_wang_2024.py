"""Mu, Tao and Wang (2024): predators that accelerate towards prey make waves, and then chaos."""

from typing import Any

import numpy as np
from scipy.signal import find_peaks
from study import Study, last_stretch, leading_mode, panels

import femtaxis as ft

LENGTH = 10
SPIKE_TOLERANCES = {"rtol": 1e-3, "atol": 1e-6}  # the mesh limits the accuracy of a spike, not the time step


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


def draw(study: Study, number: int, run: ft.Run) -> None:
    """Save both densities in space and time, their last profiles, and their orbit at one point."""
    figure, axes = panels(2, 2)
    figure.suptitle(f"Figure {number}, gamma = {run.model.parameters['gamma']:g}")
    x = np.linspace(0, LENGTH, 1001)[:, None]
    for ax, field, name in zip(axes[0], "uv", ("predators u", "prey v"), strict=True):
        run.plot(field, ax=ax)
        axes[1, 0].plot(x, run[-1].at(x)[field], label=name)
    axes[1, 0].set(xlabel="x", ylabel="density", title=f"t = {run.times[-1]:g}")
    axes[1, 0].legend()
    axes[1, 1].plot(*([state[field][0] for state in run] for field in "uv"), linewidth=0.8)
    axes[1, 1].set(xlabel="u", ylabel="v", title="x = 0")
    axes[1, 1].locator_params(nbins=4)
    study.save(figure, f"figure_{number}")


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


def modulated_waves(study: Study) -> None:
    """Figure 1: the paper reports a limit cycle, but the crests keep changing their height."""
    times = last_stretch(study.pick(2500, 600), 100, 1000)
    run = from_noise(ft.models.acceleration(gamma=1), 0.5, times, order=4, rtol=study.pick(1e-4, 1e-3))
    at_wall = np.array([state["u"][0] for state in run])
    crests, _ = find_peaks(at_wall, prominence=1)
    study.near("figure 1, time between crests", np.diff(times[crests]).mean(), 12, 0.5)
    low, high = at_wall[crests].min(), at_wall[crests].max()
    study.check("figure 1, the crests differ by over 5 %", high > 1.05 * low, f"{low:.2f} to {high:.2f}")
    draw(study, 1, run)


def waves(study: Study) -> None:
    """Figures 2 and 5: swarms of predators run from wall to wall."""
    for number, response, gamma, t_end, size, period in (
        (2, "holling1", 4, 300, 0.25, 16.29),
        (5, "holling2", 4, 800, 0.25, 26.22),
    ):
        model = ft.models.acceleration(response=response, gamma=gamma)
        times = last_stretch(t_end, 70, 700)
        run = from_noise(model, study.pick(size / 2, size), times, order=4, rtol=study.pick(1e-4, 1e-3))
        study.settles(f"figure {number}", run, "patterned cycle", period)
        draw(study, number, run)


def spikes(study: Study, number: int, model: ft.Model, t_end: int) -> ft.Run:
    """Figures 3 and 7: the swarms become spikes that wander without a period."""
    run = from_noise(model, study.pick(0.05, 0.1), np.linspace(0, t_end, 50 * t_end + 1), **SPIKE_TOLERANCES)
    kind = run.summary().kind
    study.check(f"figure {number}, neither at rest nor periodic", kind in ("irregular", "changing"), kind)
    least = min(state["v"].min() for state in run)
    study.check(f"figure {number}, the prey survive everywhere", least > 0.01, f"the least is {least:.3g}")
    draw(study, number, run)
    return run


def chaos(study: Study) -> None:
    """Figure 3: a slight change in the predators ends in another pattern."""
    run = spikes(study, 3, ft.models.acceleration(gamma=200), study.pick(30, 23))
    # By t = 5 the spikes have formed, so what follows is not the growth of the first noise.
    fork, end = run[250], run[-1]
    nudged = {"u": 1.001 * fork["u"], "v": fork["v"], "w": fork["w"]}
    twin = ft.simulate(run.model, run.domain, end.time - fork.time, initial=nudged, **SPIKE_TOLERANCES)
    gap = np.std(twin[-1]["v"] - end["v"]) / np.std(end["v"])
    study.check("figure 3, 0.1 % more predators change the prey's pattern", gap > 0.1, f"by {gap:.0%}")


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
    for name, measure in (("reserve", study.pick(200, 50)), ("lake_basin", study.pick(300, 100))):
        run = ft.simulate(
            model.with_parameters(gamma=4), study.habitat(name, measure), 30, frames=10, rtol=1e-3
        )
        study.grows_a_pattern(name, run, "u")


if __name__ == "__main__":
    study = Study("mu_tao_wang_2024", __doc__)
    onset(study)
    modulated_waves(study)
    waves(study)
    chaos(study)
    spikes(study, 7, ft.models.acceleration(response="holling2", gamma=300), study.pick(30, 15))
    habitats(study)
    study.finish()
