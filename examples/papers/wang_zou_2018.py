"""Wang and Zou (2018): fear makes prey flee and breed less, which can both make and remove patterns."""

from functools import partial

import numpy as np
from scipy.optimize import brentq
from study import Study, last_stretch, leading_mode, panels

import femtaxis as ft

# The preset's defaults for each response are those of figures 1, 4, 6 and 13.
LINEAR, HOLLING, RATIO, BEDDINGTON = (
    ft.models.fear(response=response) for response in ("linear", "holling2", "ratio", "beddington")
)
COSTLY = RATIO.with_parameters(
    r0=1.7939, d=0.2842, a=0.4373, b1=2.9354, b2=3.2998, m1=0.5614, c=0.6010,
    du=0.0344, dv=7.2808, k0=8.0318, alpha=0.7957,
)  # fmt: skip
CYCLING = RATIO.with_parameters(
    r0=4.8712, d=0.9235, a=0.9508, b1=0.3433, b2=0.6731, m1=0.0228, m2=0.7908, c=0.2959,
    du=0.1516, dv=8.5545, k0=10, alpha=7.4798,
)  # fmt: skip

# By figure: the model, the interval's length, the final time, and the pattern's mode or None if it is flat.
STEADY_FIGURES = {
    3: (HOLLING.with_parameters(alpha=12), 4, 4000, None),
    4: (HOLLING, 4, 4000, 1),
    5: (RATIO.with_parameters(alpha=12), 5.0212, 400, None),
    6: (RATIO, 5.0212, 8000, 4),
    8: (COSTLY.with_parameters(alpha=0.3), 2.6602, 400, None),
    9: (COSTLY, 2.6602, 1000, 1),
    10: (COSTLY.with_parameters(k0=2), 2.6602, 400, None),
    12: (BEDDINGTON.with_parameters(alpha=0.1), 7, 4000, None),
    13: (BEDDINGTON, 7, 10_000, 2),
}


def margins(parameter: str, value: float) -> list[float]:
    """Return the left side minus the right of (53) and of (57), the two conditions for global stability."""
    model = LINEAR.with_parameters(**{parameter: value})
    theorem = ft.guarantees(model, ft.domains.interval(1, size=0.5))["4.2"]
    return [row.left - row.right for row in theorem.hypotheses if "(42)" in row.statement]


def global_stability(study: Study) -> None:
    """Figures 1 and 2: the conditions hold for small alpha and small k0, and no value makes a pattern."""
    figure, axes = panels(1, 2)
    # (57) fails first. With the equilibrium put in, it is an equality at k0 alpha = 130/253.
    for number, parameter, last, exact in ((1, "alpha", 0.8, 130 / 253), (2, "k0", 2, 260 / 253)):
        values = np.linspace(0, last, study.pick(41, 9))
        curves = np.array([margins(parameter, value) for value in values])
        holds = (curves > 0).all(axis=1)
        limit = brentq(lambda value, name=parameter: min(margins(name, value)), 0, last, xtol=1e-6)
        only_below = np.array_equal(holds, values < limit) and holds[0]
        study.check(
            f"figure {number}, (42) holds for small {parameter} only", only_below, f"below {limit:.4f}"
        )
        study.near(f"figure {number}, the greatest such {parameter}", limit, exact, 1e-5)
        onset = ft.threshold(LINEAR, None, parameter, between=(0, 100))
        study.equal(f"figure {number}, threshold up to {parameter} = 100", onset, None)

        ax = axes[0, number - 1]
        ax.plot(values, curves, label=["(53)", "(57)"])
        ax.axvspan(0, limit, color="0.9", label="both hold")
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set(xlabel=parameter, ylabel="left side − right side", title=f"Figure {number}")
        ax.legend()
    study.save(figure, "figures_1_2")


def turing_condition(number: int, alpha: float) -> float:
    """Return the left side of (35) or (36), from the product of the two eigenvalues: a quadratic in μ."""
    mu = [1, 2, 3]
    eigenvalues = ft.dispersion(COSTLY.with_parameters(alpha=alpha)).eigenvalues(mu)
    a, b, c = np.polyfit(mu, eigenvalues.prod(axis=1).real, 2)
    return b if number == 35 else b**2 - 4 * a * c


def thresholds(study: Study) -> None:
    """Figure 7, and the critical values in the text. These allow all wavelengths, unlike an interval."""
    first, second = partial(turing_condition, 35), partial(turing_condition, 36)
    zeros = [
        brentq(f, *ends, xtol=1e-6)
        for f, ends in ((first, (0.1, 1)), (second, (0.3, 1)), (second, (0.1, 0.3)))
    ]
    study.near("figure 7, alpha_1 to alpha_3", zeros, [0.2979, 0.5277, 0.1833], 1e-4)
    for number, between, expected in ((6, (12, 0), [9.874301, 9.85415]), (9, (0.3, 1), [0.5277, 0.558102])):
        model, length = STEADY_FIGURES[number][:2]
        domains = None, ft.domains.interval(length, size=0.05)
        found = [ft.threshold(model, domain, "alpha", between=between).value for domain in domains]
        study.near(f"figure {number}, threshold anywhere and on the interval", found, expected, 1e-4)
    growing = ft.stability(RATIO, ft.domains.interval(5.0212, size=0.05))
    band = np.sqrt(growing.dispersion.bands[0]) * 5.0212 / np.pi
    # The paper has 0.6177 and 8.0317, which its formula (78) does not give.
    study.near("figure 6, n_1 and n_2", band, [0.6180, 8.0424], 1e-3)
    # The text reports these two without a figure.
    for model, length, k0 in ((HOLLING, 4, 20), (BEDDINGTON, 7, 10)):
        rate = ft.stability(model.with_parameters(k0=k0), ft.domains.interval(length, size=0.05)).growth_rate
        study.check(f"k0 = {k0} removes the pattern", rate < 0, f"growth rate {rate:.3g}")

    figure, axes = panels(1, 2)
    alphas = np.linspace(0.1, 0.8, study.pick(50, 8))
    axes[0, 0].plot(alphas, [first(alpha) for alpha in alphas], label="(35), needs < 0")
    axes[0, 0].plot(alphas, [second(alpha) for alpha in alphas], "--", label="(36), needs > 0")
    axes[0, 0].axvspan(zeros[1], alphas[-1], color="0.9", label="both hold")
    axes[0, 0].axhline(0, color="0.5", linewidth=0.8)
    axes[0, 0].set(xlabel="alpha", ylabel="left side", title="Figure 7")
    axes[0, 0].legend()
    growing.plot(ax=axes[0, 1])
    axes[0, 1].set_title("The modes of figure 6")
    study.save(figure, "figure_7")


def flattens(study: Study, number: int) -> ft.Run:
    """Check that a ripple in the prey dies out, even with noise, and return a run that shows it fade."""
    model, length, t_end, _ = STEADY_FIGURES[number]
    line, rest = ft.domains.interval(length, size=0.02), model.equilibrium()
    ripple = {"u": f"{rest['u']}*(1 + 0.05*cos(2*pi*x/{length}))"}
    study.decays(f"figure {number}", ft.simulate(model, line, t_end, initial=ripple, noise=0.01), rest)
    return ft.simulate(model, line, t_end / 20, initial=ripple, frames=study.pick(200, 40))


def forms_a_pattern(study: Study, number: int) -> ft.Run:
    """Check that 1 % noise grows into a steady pattern."""
    model, length, t_end, mode = STEADY_FIGURES[number]
    # Figure 6 rings down so slowly that errors of the default size would keep it ringing.
    line, rtol = ft.domains.interval(length, size=0.02), 1e-8 if number == 6 else None
    run = ft.simulate(model, line, t_end, frames=study.pick(400, 40), rtol=rtol)
    study.settles(f"figure {number}", run, "steady pattern")
    study.equal(f"figure {number}, mode", leading_mode(run, "u"), mode)
    return run


def steady_states(study: Study) -> None:
    """Figures 3 to 6, 8 to 10, 12 and 13, for which the paper gives no initial data."""
    for numbers in ((3, 4), (5, 6), (8, 9, 10), (12, 13)):
        runs = {}
        for number in numbers:
            outcome = flattens if STEADY_FIGURES[number][-1] is None else forms_a_pattern
            runs[f"Figure {number}"] = outcome(study, number)
        study.space_time("figures_" + "_".join(map(str, numbers)), runs)


def cycle(study: Study) -> None:
    """Figure 11: mode 1 outgrows the uniform oscillation, yet its pattern gives way to the paper's cycle."""
    line = ft.domains.interval(10, size=study.pick(0.05, 0.2))
    linear = ft.stability(CYCLING, line)
    study.equal(
        "figure 11, growing modes and the fastest", (linear.unstable_modes, linear.mode), ([0, 1, 2], 1)
    )
    early = ft.simulate(CYCLING, line, 1000, frames=300)
    study.equal("figure 11, mode of the transient", leading_mode(early, "u"), 1)
    late = ft.simulate(CYCLING, line, 4000, times=last_stretch(4000, 400, 600))
    study.settles("figure 11", late, "uniform cycle", period=47.971)
    study.space_time("figure_11", {"Figure 11, transient": early, "Figure 11, cycle": late})


def habitats(study: Study) -> None:
    """The parameters of figures 8 and 9 do the same on a habitat."""
    for name, measure in (("reserve", study.pick(150, 15)), ("lake_basin", study.pick(40, 10))):
        habitat = study.habitat(name, measure)
        onset = ft.threshold(COSTLY, habitat, "alpha", between=(0.3, 1))
        holds = onset.kind == "steady" and 0.5276 < onset.value < 0.7957
        study.check(f"{name}, a branch point above alpha_2", holds, f"{onset.value:.4f}, mode {onset.mode}")
        study.grows_a_pattern(name, ft.simulate(COSTLY, habitat, 600, frames=10, rtol=1e-3), "u")
        calm = COSTLY.with_parameters(alpha=0.3)
        study.decays(f"{name}, alpha = 0.3", ft.simulate(calm, habitat, 400, rtol=1e-3), calm.equilibrium())


if __name__ == "__main__":
    study = Study("wang_zou_2018", __doc__)
    global_stability(study)
    thresholds(study)
    steady_states(study)
    cycle(study)
    habitats(study)
    study.finish()
