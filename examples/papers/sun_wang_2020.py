"""Sun and Wang (2020): prey that flee the adults of a stage-structured predator make standing waves."""

import numpy as np
from study import Study, last_stretch, leading_mode, panels

import femtaxis as ft

LENGTH = 20 * np.pi
EQUILIBRIUM = {"u": 10 / 13, "v": 120 / 91, "w": 4 / 7}
START = {"u": "0.7692 + 0.02*sin(2*x)", "v": "1.3187 + 0.02*sin(2*x)", "w": "0.5714 + 0.02*cos(2*x)"}
LEAST_THRESHOLD = 43.897159  # over all wavelengths


def hopf_points(study: Study) -> None:
    """Figure 1: the value of alpha at which each mode starts to oscillate."""
    line = ft.domains.interval(LENGTH, size=0.1)
    alpha = ft.critical_values(
        ft.models.stage_structured(), line, "alpha", between=(0, 1e4), count=101
    ).values
    # The paper has k = 11 for this value.
    study.equal("figure 1, first mode to grow", np.nanargmin(alpha), 12)
    study.near("figure 1, threshold", alpha[12], 43.897263, 1e-4)
    study.near("figure 1, mode 11", alpha[11], 44.264588, 1e-4)
    study.near("figure 1, modes 16 and 32", alpha[[16, 32]], [48.581132, 149.124387], 1e-3)

    figure, axes = panels(1, 2)
    for ax, last in zip(axes.flat, (50, 100), strict=True):
        ax.plot(alpha[: last + 1], ".-")
        ax.plot(12, alpha[12], "o", label=f"least: {alpha[12]:.4f} at k = 12")
        ax.set(xlabel="mode k", ylabel="alpha at the Hopf point", title=f"Figure 1, k ≤ {last}")
        ax.legend()
    study.save(figure, "figure_1")


def decay(study: Study) -> None:
    """Figures 2 and 3: below the threshold the ripple dies out."""
    line = ft.domains.interval(LENGTH, size=study.pick(0.1, 0.4))
    runs = {}
    for number, alpha in ((2, 0), (3, 10)):
        model = ft.models.stage_structured(alpha=alpha)
        study.decays(f"figure {number}", ft.simulate(model, line, 100, initial=START), EQUILIBRIUM)
        runs[f"Figure {number}, alpha = {alpha}"] = ft.simulate(model, line, 3, initial=START, frames=100)
    study.space_time("figures_2_3", runs)


def waves(study: Study) -> None:
    """Figures 4 and 5: at the Hopf points of modes 16 and 32, the waves take a mode that grows faster."""
    line = ft.domains.interval(LENGTH, size=study.pick(1, 2))
    runs = {}
    for number, alpha, t_end, mode, period in ((4, 48.582, 1000, 13, 2.8007), (5, 149.128, 400, 14, 2.1154)):
        model, times = ft.models.stage_structured(alpha=alpha), last_stretch(t_end, 15)
        run = ft.simulate(
            model, line, t_end, initial=START, times=times, order=4, rtol=study.pick(1e-5, 1e-3)
        )
        study.settles(f"figure {number}", run, "patterned cycle", period)
        study.equal(f"figure {number}, mode", leading_mode(run, "u"), mode)
        runs[f"Figure {number}, alpha = {alpha}"] = run
    study.space_time("figures_4_5", runs)


def habitats(study: Study) -> None:
    """A habitat that holds several wavelengths has nearly the threshold of an unbounded one."""
    model = ft.models.stage_structured(alpha=60)
    for name, measure in (("tasmania", study.pick(4000, 400)), ("lake_basin", study.pick(2000, 500))):
        habitat = study.habitat(name, measure)
        onset = ft.threshold(model, habitat, "alpha", between=(0, 100))
        holds = onset.kind == "hopf" and LEAST_THRESHOLD - 1e-6 < onset.value < 1.02 * LEAST_THRESHOLD
        study.check(
            f"{name}, a Hopf point just above the least", holds, f"{onset.value:.4f}, mode {onset.mode}"
        )
        study.grows_a_pattern(name, ft.simulate(model, habitat, 80, frames=10, rtol=1e-3), "w")


if __name__ == "__main__":
    study = Study("sun_wang_2020", __doc__)
    hopf_points(study)
    decay(study)
    waves(study)
    habitats(study)
    study.finish()
