"""The scripted studies at a small size. Each also checks a result of its own."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

pytest.importorskip("distributed")
pytest.importorskip("gmsh")
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_narrow_corridor_delays_the_onset(tmp_path):
    table = runpy.run_path(EXAMPLES / "corridor.py")["main"]((2, 0.05), 0.15, tmp_path)
    assert table.chi[0] < table.chi[1] - 0.5
    assert list(table.kind) == ["steady pattern"] * 2
    assert plt.imread(tmp_path / "corridor.png").std() > 0.05


def test_thresholds_of_the_disk_and_the_l_match_their_known_eigenvalues(tmp_path):
    table = runpy.run_path(EXAMPLES / "area_and_shape.py")["main"]([4 * np.pi, 27], 0.15, tmp_path)
    alpha = table.set_index(["shape", "area"]).alpha
    assert alpha["disk", 4 * np.pi] == pytest.approx(55.122779, rel=1e-3)
    assert alpha["L", 27] == pytest.approx(44.000362, rel=1e-3)
    assert plt.imread(tmp_path / "area_and_shape.png").std() > 0.05
