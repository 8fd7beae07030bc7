"""A stored case is used again if, and only if, nothing that it read has changed."""

import importlib
import os
import sqlite3
import sys
import uuid
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import femtaxis as ft

h5py, netCDF4, rasterio, pyogrio, shapely = map(
    pytest.importorskip, ("h5py", "netCDF4", "rasterio", "pyogrio", "shapely")
)
# A sweep that fails or runs again without a test's saying so is an error, as every warning of femtaxis is.
AGAIN = "run again"


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    for name in [name for name in sys.modules if name.startswith("lake")]:
        del sys.modules[name]


def swept(study, values, **options):
    """Return the results, and a mark for each that tells one computation from another."""
    table = ft.sweep(
        lambda a: {"y": study(a), "mark": uuid.uuid4().hex},
        {"a": values},
        output="out.csv",
        workers=1,
        **options,
    )
    return table.y.tolist(), table.mark.tolist()


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True, parents=True)
    Path(name).write_text(text)
    os.utime(name, (1e9, 1e9))  # neither time nor size gives an edit away
    importlib.invalidate_caches()


def write_data(k):
    write("k.text", f"{k}")
    write("k.csv", f"x,k\n0,{k}\n1,{k}\n")
    write(f"sites/{k}.txt", "")
    if k == 2:
        write("optional", "")
    with h5py.File("k.h5", "w") as file:
        file["k"] = k
    with netCDF4.Dataset("k.nc", "w") as file:
        file.k = k
    with closing(sqlite3.connect("k.db")) as database:
        database.execute(f"pragma user_version = {k}")
    layout = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "transform": rasterio.Affine.scale(2)}
    with rasterio.open("k.raster", "w", driver="GTiff", **layout) as file:
        file.write(np.full((1, 1, 1), k, "uint8"))
    square = shapely.to_wkb([shapely.box(0, 0, 1, 1)])
    pyogrio.raw.write("k.shp", square, [np.array([k])], ["k"], geometry_type="Polygon", crs="EPSG:32616")


def test_data_that_changes_is_read_again_whatever_reads_it(monkeypatch):
    def study(kind):
        name = f"k.{kind}"
        match kind:
            case "text":
                return np.loadtxt(name).item()
            case "csv":
                return ft.Map(name).sample(ft.domains.interval(1, size=1))[0]
            case "h5":
                with h5py.File(name) as file:
                    return file["k"][()]
            case "nc":
                with netCDF4.Dataset(name) as file:
                    return file.k
            case "db":
                return sqlite3.connect(name).execute("pragma user_version").fetchone()[0]
            case "raster":
                with rasterio.open(name) as file:
                    return file.read().item()
            case "shp":
                return pyogrio.raw.read(name)[3][0][0]
            case "listing":
                return len(list(Path("sites").glob("*.txt")))
            case "presence":
                return 1 + Path("optional").exists()
            case "variable":
                return int(os.environ["LAKE_RATE"])
        assert not Path("out/log").exists()  # the last kind reads only what it has written itself
        Path("out").mkdir(exist_ok=True)
        Path("out/log").write_text(uuid.uuid4().hex)
        return len(Path("out/log").read_text())

    kinds = ["text", "csv", "h5", "nc", "db", "raster", "shp", "listing", "presence", "variable", "output"]
    write_data(1)
    monkeypatch.setenv("LAKE_RATE", "1")
    first = swept(study, kinds)
    assert first[0] == [1] * 10 + [32]
    assert swept(study, kinds) == first
    write_data(2)
    monkeypatch.setenv("LAKE_RATE", "2")
    assert swept(study, kinds, reuse=True) == first
    with pytest.warns(ft.FemtaxisWarning, match=r"10 stored cases run again: the file .*k\.text has changed"):
        second = swept(study, kinds)
    assert second[0] == [2] * 10 + [32] and second[1][-1] == first[1][-1]


def test_code_that_only_the_cases_import_counts_with_what_it_reads(monkeypatch):
    def study(a):
        return importlib.import_module("lakes.helper").rate()

    write(
        "lakes/helper.py",
        "import lake_size, lake_library\nK = int(open('k').read())\n"
        "def rate(): return K * lake_size.K * lake_library.K",
    )
    files = {"k": "{}", "lake_size.py": "K = {}", "site-packages/lake_library/__init__.py": "K = {}"}
    for name, text in files.items():
        write(name, text.format(1))
    monkeypatch.syspath_prepend("site-packages")
    first = swept(study, [1, 2])
    assert swept(study, [1, 2]) == first
    for expected, (name, text) in zip((2, 4, 8), files.items(), strict=True):
        write(name, text.format(2))
        with pytest.warns(ft.FemtaxisWarning, match=AGAIN):
            assert swept(study, [1, 2])[0] == [expected] * 2


def test_what_another_process_reads_cannot_be_told():
    def study(a):
        import subprocess

        return int(subprocess.check_output([sys.executable, "-Sc", "print(open('k').read())"]))

    write("k", "1")
    assert swept(study, [1])[0] == [1]
    write("k", "2")
    with pytest.warns(ft.FemtaxisWarning, match="no telling what they read through another process"):
        assert swept(study, [1])[0] == [2]


def test_cases_see_the_modules_as_a_plain_call_does():
    write("lakes/__init__.py", "")
    write(
        "lakes/config.py",
        "import threading\nRATE, LOCK, UNSET = 1, threading.Lock(), object()\n"
        "class Fish: size = 1\ndef rate(k=UNSET): return RATE * Fish.size if k is UNSET else 0",
    )
    write("lake_late.py", "K = 1")
    write("lake_single.py", "K = 1\ndef k(): return K")
    config, late, single = map(importlib.import_module, ("lakes.config", "lake_late", "lake_single"))
    config.RATE, config.Fish.size, late.K = 2, 3, 5

    def study(a):
        import lake_late

        single.K = a
        return config.rate() * lake_late.K * single.k()

    assert swept(study, [7, 11])[0] == [210, 330]
    late.K = 1
    with pytest.warns(ft.FemtaxisWarning, match=AGAIN):
        assert swept(study, [7])[0] == [42]
    write("lake_single.py", "K = 1\ndef k(): return -K")
    with pytest.warns(ft.FemtaxisWarning, match="lake_single.py has changed since it was imported"):
        swept(study, [7])


def test_a_link_that_was_resolved_counts_once_it_points_elsewhere():
    def study(name):
        return int(Path("latest", name).resolve().read_text())

    write("first/k", "1")
    write("second/k", "2")
    Path("latest").symlink_to("first")
    assert swept(study, ["k"]) == swept(study, ["k"])
    Path("latest").unlink()
    Path("latest").symlink_to("second")
    with pytest.warns(ft.FemtaxisWarning, match=AGAIN):
        assert swept(study, ["k"])[0] == [2]
