"""Wu, Wang and Shi (2018): prey that flee their predators smooth out a Turing pattern."""

import numpy as np
from study import Study, last_stretch, leading_mode, panels

import femtaxis as ft

LENGTH = 20 * np.pi
GREATEST_THRESHOLD = 327.134154  # over all wavelengths


def constant_mortality(study: Study) -> None:
    """Figure 1: the predators' death rate k decides between extinction, coexistence and a cycle."""
    line = ft.domains.interval(20, size=study.pick(0.05, 0.2))
    start = {"u": "1 + sin(2*x)", "v": "1 + sin(2*x)"}
    models = {k: ft.models.predator_taxis(d=1, h=1, xi=1, N=2, l=0, k=k) for k in (0.8, 0.6, 0.3)}
    # The paper lists the second state with the prey first.
    for k, state in ((0.8, {"u": 0, "v": 2}), (0.6, {"u": 0.625, "v": 1.5})):
        study.decays(f"figure 1, k = {k}", ft.simulate(models[k], line, 400, initial=start), state)
    cycle = ft.simulate(models[0.3], line, 800, initial=start, times=last_stretch(800, 100))
    study.settles("figure 1, k = 0.3", cycle, "uniform cycle", period=16.2573)

    runs = {
        f"k = {k}": ft.simulate(model, line, 60, initial=start, frames=240) for k, model in models.items()
    }
    study.space_time("figure_1", runs)


def branch_points(study: Study) -> None:
    """The stability curve behind figure 2: the constant state is unstable below each mode's value of xi."""
    model, line = ft.models.predator_taxis(), ft.domains.interval(LENGTH, size=0.25)
    anywhere = ft.threshold(model, None, "xi", between=(400, 0))
    study.near("threshold over all wavelengths", anywhere.value, GREATEST_THRESHOLD, 1e-5)
    points = ft.critical_values(model, line, "xi", between=(400, -250), count=9)
    mu = (np.arange(1, 9) / 20) ** 2
    printed = (5975 * mu - 50000 * mu**2 - 21) / (12 * mu)
    study.near("branch points of modes 1 to 8", points.values[1:], printed.round(4), 1e-3)

    figure, axes = panels(1, 2)
    points.plot(ax=axes[0, 0])
    ft.stability(model, line).plot(ax=axes[0, 1])
    study.save(figure, "stability")


def patterns(study: Study) -> None:
    """Figure 2: the weaker the flight, the stronger the pattern."""
    line = ft.domains.interval(LENGTH, size=0.2)

    def settle(xi: float, prey: float | str = 0.2) -> ft.Run:
        # The first frame comes once the predators have risen from 0.3, or their faint pattern would not show.
        model, times = ft.models.predator_taxis(xi=xi), np.linspace(100, 1e4, 100)
        return ft.simulate(model, line, 1e4, initial={"u": 0.3, "v": prey}, noise=0.01, times=times)

    runs = {f"xi = {xi}": settle(xi) for xi in (330, 200, 0)}
    # Without flight, modes 3 and 4 are both stable and the start decides. The paper shows mode 3.
    runs["xi = 0, nudged"] = settle(0, "0.2 + 0.01*cos(0.15*x)")
    study.decays("figure 2, xi = 330", runs["xi = 330"], {"u": 0.4, "v": 0.2})
    for title, mode in (("xi = 200", 3), ("xi = 0", 4), ("xi = 0, nudged", 3)):
        study.settles(f"figure 2, {title}", runs[title], "steady pattern")
        study.equal(f"figure 2, {title}, mode", leading_mode(runs[title], "v"), mode)
    for title, extremes in (("xi = 200", [0.073328, 0.277253]), ("xi = 0, nudged", [0.010843, 0.429906])):
        prey = runs[title][-1]["v"]
        study.near(f"figure 2, {title}, range of the prey", [prey.min(), prey.max()], extremes, 2e-4)
    study.space_time("figure_2", runs)


def habitats(study: Study) -> None:
    """On any habitat, flight above the greatest threshold leaves no pattern."""
    model = ft.models.predator_taxis(xi=200)
    for name, measure in (("reserve", study.pick(20_000, 3000)), ("lake_basin", study.pick(100_000, 20_000))):
        habitat = study.habitat(name, measure)
        onset = ft.threshold(model, habitat, "xi", between=(400, 0))
        holds = onset.kind == "steady" and 200 < onset.value < GREATEST_THRESHOLD + 1e-6
        study.check(
            f"{name}, a branch point below the greatest", holds, f"{onset.value:.3f}, mode {onset.mode}"
        )
        study.grows_a_pattern(name, ft.simulate(model, habitat, 3000, frames=10, rtol=1e-3), "v")
        fleeing = ft.simulate(model.with_parameters(xi=400), habitat, 1000, rtol=1e-3)
        study.decays(f"{name}, xi = 400", fleeing, {"u": 0.4, "v": 0.2})


if __name__ == "__main__":
    study = Study("wu_wang_shi_2018", __doc__)
    constant_mortality(study)
    branch_points(study)
    patterns(study)
    habitats(study)
    study.finish()
