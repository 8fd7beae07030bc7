"""How large must a habitat be for waves to start, and how much does its shape matter? (Sun and Wang 2020)

Leaves out/area_and_shape.png and out/area_and_shape.csv. Needs the extras habitat and cluster.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import femtaxis as ft

MODEL = ft.models.stage_structured()
AREAS = np.geomspace(1, 200, 48)


def study(shape, area):
    domain = shape.scaled(np.sqrt(area / shape.measure))
    onset = ft.threshold(MODEL, domain, "alpha", between=(0, 5000))
    return {"alpha": onset.value, "mode": onset.mode}


def main(areas=AREAS, size=0.1, folder=Path("out")):
    shapes = {
        "disk": ft.domains.disk(1, size=size),
        "square": ft.domains.rectangle(2, 2, size=size),
        "L": ft.domains.polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], size=size),
        "strip, 4 by 1": ft.domains.rectangle(4, 1, size=size),
    }
    table = ft.sweep(study, {"shape": shapes, "area": areas}, output=folder / "area_and_shape.csv")
    unbounded = ft.threshold(MODEL, None, "alpha", between=(0, 5000)).value
    # The square's modes are known, and so is the Hopf point of each.
    mu = np.outer(np.pi**2 / np.array(areas), [j**2 + k**2 for j in range(1, 9) for k in range(9)])
    exact = np.polyval([8, 22.1714285714, 19.1945996860, 3.5971114600], mu) / (0.87032967033 * mu)
    np.testing.assert_allclose(table.query("shape == 'square'").alpha, exact.min(axis=1), rtol=1e-3)

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, rows in table.groupby("shape", sort=False):
        ax.semilogx(rows.area, rows.alpha, label=name)
    ax.axhline(unbounded, color="grey", linestyle=":", label="unbounded habitat")
    ax.set(xlabel="area", ylabel="threshold of alpha", ylim=(40, 80), title="Waves start above each curve")
    ax.legend()
    figure.savefig(folder / "area_and_shape.png", dpi=130)
    return table


if __name__ == "__main__":
    main()
