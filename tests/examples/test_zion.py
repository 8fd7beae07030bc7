import runpy
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import femtaxis as ft

pytest.importorskip("gmsh")
pytest.importorskip("rasterio")
MAIN = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "zion.py"))["main"]


def check(run, forest, tolerance):
    rest = run[-1]
    assert rest.integral("u") == approx(run[0].integral("u"), rel=1e-10)
    assert rest.integral("mu*u") / rest.domain.measure == approx(1 / (1 + 9 * forest), rel=tolerance)
    assert rest["u"].max() == approx(10 / (1 + 9 * forest), rel=0.1)


def test_on_a_park_of_its_own(tmp_path):
    (tmp_path / "park.csv").write_text("x,y\n0,0\n8,0\n8,3\n4,6\n0,6\n")
    cover = np.tile(np.where(np.arange(160) < 61, 42, 52), (120, 1))
    head = "ncols 160\nnrows 120\nxllcorner 0\nyllcorner 0\ncellsize 0.05"
    np.savetxt(tmp_path / "cover.asc", cover, "%d", header=head, comments="")
    MAIN(tmp_path / "park.csv", tmp_path / "cover.asc", 1, tmp_path / "park.pvd")
    check(ft.load(tmp_path / "park.pvd"), 3.05 * 6 / 42, 1e-6)


def test_on_zion(outside_inputs, tmp_path):
    files = (outside_inputs / "ecology" / name for name in ("zion.gpkg", "nlcd2011.tif"))
    check(MAIN(*files, 1, tmp_path / "zion.pvd"), 0.4441, 1e-3)
