"""Where would the loss of shore, or of habitat, most endanger a population on Tasmania?

It disperses, grows at the rate r times the habitat's quality, and is lost over the shore. It persists if r is
above a threshold. Leaves out/tasmania_sensitivity.png, and for a GIS out/tasmania_sensitivity.tif.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import femtaxis as ft

OUTLINE = Path(__file__).parents[1] / "meshes" / "tasmania.geojson"
MODEL = ft.Model(
    {"u": "div(D*grad(u)) + u*(r*quality - death - u)"},  # kilometres and years
    parameters={"D": 400, "r": 0.5, "quality": 1, "death": 0.2},
    boundary=[ft.Dirichlet("u", 0)],
)


def main(size=3, folder=Path("out")):
    island = ft.domains.read(OUTLINE, size=size).deformed(shore="-erosion", parameters={"erosion": 0})
    onset = ft.threshold(MODEL, island, "r", between=(0, 2), state={"u": 0})
    change = onset.sensitivity()
    print(change)

    # Check it the slow way: let ten metres of every shore go, and find the threshold again.
    eroded = ft.threshold(MODEL, island.with_parameters(erosion=0.01), "r", between=(0, 2), state={"u": 0})
    ends = island.points[island.boundary_facets]
    lost = 0.01 * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    np.testing.assert_allclose(-change.shore @ lost, eroded.value - onset.value, rtol=0.01)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
    change.plot(ax=left)
    change.plot("quality", ax=right)
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "tasmania_sensitivity.png", dpi=110)
    change.write(folder / "tasmania_sensitivity.tif", maps="quality")
    return change


if __name__ == "__main__":
    main()
