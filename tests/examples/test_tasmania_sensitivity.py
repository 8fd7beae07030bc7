"""The example checks its shore against a second threshold."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytest.importorskip("gmsh")
pytest.importorskip("rasterio")


def test_the_middle_of_the_island_matters_most(tmp_path):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "tasmania_sensitivity.py")
    change = example["main"](25, tmp_path)
    plt.close("all")
    quality, points = change.map("quality"), change.domain.points
    assert quality.integral("quality") == pytest.approx(-change.value)  # only r*quality counts
    assert abs(points[quality["quality"].argmin()] - points.mean(axis=0)).max() < 60
    assert plt.imread(tmp_path / "tasmania_sensitivity.png").std() > 0.05
