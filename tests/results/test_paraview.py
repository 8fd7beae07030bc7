"""Stored runs as ParaView itself reads them."""

import json
import shutil
import subprocess
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import femtaxis as ft

pytestmark = pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView's pvpython is absent")

READER = """
import json, sys
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

def frame(source, time):
    source.UpdatePipeline(time)
    grid = servermanager.Fetch(source)
    while grid.IsA("vtkMultiBlockDataSet"):
        grid = grid.GetBlock(0)
    arrays = {name: grid.GetPointData().GetArray(name) for name in ("u", "w")}
    arrays |= {"points": grid.GetPoints().GetData(), "east": grid.GetCellData().GetArray("region:east")}
    return {name: vtk_to_numpy(array).tolist() for name, array in arrays.items()}

found = {}
for name, reader in json.loads(sys.argv[1]):
    source = getattr(simple, reader)(**{"FileNames" if reader == "XDMFReader" else "FileName": name})
    source.UpdatePipelineInformation()
    times = list(source.TimestepValues)
    frames = [frame(source, time) for time in times]
    sizes = servermanager.Fetch(simple.IntegrateVariables(Input=source)).GetCellData()
    measure = (sizes.GetArray("Volume") or sizes.GetArray("Area")).GetValue(0)
    found[name + reader] = {"times": times, "frames": frames, "measure": measure}
with open("found.json", "w") as file:
    json.dump(found, file)
"""
READERS = [
    (".pvd", "PVDReader"),
    (".xdmf", "XDMFReader"),
    (".xdmf", "Xdmf3ReaderS"),
    (".xdmf", "Xdmf3ReaderT"),
]
CASES = list(product((2, 3), (1, 2), READERS))


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Return each run, and what one session of ParaView found in its files."""
    pytest.importorskip("h5py")
    folder, runs = tmp_path_factory.mktemp("paraview"), {}
    model = ft.Model({"u": "lap(u) - u", "w": "lap(w) + grad(u)"}, vectors=["w"])
    shapes = {2: ft.domains.rectangle(2, 1, size=0.5), 3: ft.domains.box(2, 1, 1.5, size=0.7)}
    for dim, order in product((2, 3), (1, 2)):
        domain = shapes[dim].with_region("east", "x > 1")
        run = ft.simulate(model, domain, 0.5, initial={"u": "2 + x*y"}, times=[0, 0.1, 0.5], order=order)
        for suffix in ".pvd", ".xdmf":
            run.write(folder / f"run{dim}{order}{suffix}")
        runs[dim, order] = run
    (folder / "read.py").write_text(READER)
    files = [(str(folder / f"run{dim}{order}{suffix}"), reader) for dim, order, (suffix, reader) in CASES]
    session = subprocess.run(
        ["pvpython", "read.py", json.dumps(files)], cwd=folder, capture_output=True, text=True
    )
    assert session.returncode == 0 and "ERR" not in session.stderr, session.stderr
    return runs, dict(zip(CASES, json.loads((folder / "found.json").read_text()).values(), strict=True))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}D-order{case[1]}-{case[2][1]}")
def test_a_series_opens_with_its_times_and_fields(opened, case):
    dim, order, _ = case
    run, found = opened[0][dim, order], opened[1][case]
    assert_allclose(found["times"], run.times)
    assert found["measure"] == pytest.approx(run.domain.measure)
    for state, frame in zip(run, found["frames"], strict=True):
        exact = state.at(np.array(frame["points"])[:, :dim])
        assert_allclose(frame["u"], exact["u"], atol=1e-12)
        assert_allclose(frame["w"], np.pad(exact["w"], ((0, 0), (0, 3 - dim))), atol=1e-12)
        assert sum(frame["east"]) == len(run.domain.regions["east"]) * order**dim
