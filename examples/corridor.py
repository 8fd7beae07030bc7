"""How the onset of aggregation and its pattern change as the corridor between two patches narrows.

Leaves out/corridor.png and out/corridor.csv. Needs the extras habitat and cluster.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import femtaxis as ft

MODEL = ft.models.keller_segel(chi=5.5)  # mode mu grows once chi exceeds (1 + mu)²/mu


def habitat(width, size):
    """Two squares of side 2, joined by a corridor of length 1."""
    if width == 2:
        return ft.domains.rectangle(5, 2, size=size)
    lower = np.array([(0, 0), (2, 0), (2, 1 - width / 2), (3, 1 - width / 2), (3, 0), (5, 0)])
    return ft.domains.polygon(np.vstack([lower, (5, 2) - lower]), size=size)


def study(width, size):
    domain = habitat(width, size)
    onset = ft.threshold(MODEL, domain, "chi", between=(0, 20))
    run = ft.simulate(MODEL, domain, 400)
    return {"chi": onset.value, "mode": onset.mode, "kind": run.summary().kind, "u": run[-1]["u"]}


def main(widths=(2, 1.7, 1.4, 1.1, 0.8, 0.6, 0.4, 0.2, 0.1, 0.05), size=0.1, folder=Path("out")):
    table = ft.sweep(study, {"width": widths, "size": [size]}, output=folder / "corridor.csv")
    print(table[["width", "chi", "mode", "kind"]])
    # The ends are known: a 5 by 2 rectangle, and nearly two separate squares.
    for chi, mu, tolerance in (table.chi.iloc[0], 2 * np.pi / 5, 1e-3), (table.chi.iloc[-1], np.pi / 2, 0.03):
        np.testing.assert_allclose(chi, (1 + mu**2) ** 2 / mu**2, rtol=tolerance)

    figure, axes = plt.subplot_mosaic("oa;ob;oc", figsize=(7.5, 4), width_ratios=(3, 2), layout="constrained")
    axes["o"].plot(table.width, table.chi, "o-")
    axes["o"].set(xlabel="width of the corridor", ylabel="threshold of chi", title="Onset of aggregation")
    shown = table.iloc[[0, len(table) // 2, -1]]
    scale = plt.Normalize(min(map(min, shown.u)), max(map(max, shown.u)))
    for name, row in zip("abc", shown.itertuples(), strict=True):
        domain = habitat(row.width, size)
        image = axes[name].tripcolor(*domain.points.T, domain.cells, row.u, shading="gouraud", norm=scale)
        axes[name].set(aspect=1, title=f"width {row.width:g}: {row.kind}")
        axes[name].set_axis_off()
    figure.colorbar(image, ax=[axes[name] for name in "abc"], label="u at chi = 5.5")
    figure.savefig(folder / "corridor.png", dpi=130)
    return table


if __name__ == "__main__":
    main()
