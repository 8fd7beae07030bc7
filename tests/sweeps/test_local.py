"""Sweeps on local processes, and their store."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import skfem

import femtaxis as ft
from femtaxis.sweeps.store import Store


def test_a_rerun_computes_only_what_is_new_failed_damaged_or_changed(tmp_path):
    log, output = tmp_path / "calls", tmp_path / "table.csv"

    def study_with(factor):
        def study(a):
            with log.open("a") as file:
                file.write(f"{a} ")
            if a == 2 and not (tmp_path / "mended").exists():
                raise ValueError("not yet")
            return {"y": factor * a}

        return study

    def calls(factor, values, **options):
        log.write_text("")
        table = ft.sweep(study_with(factor), {"a": values}, output=output, workers=1, **options)
        return sorted(map(int, log.read_text().split())), table.y.tolist()

    with pytest.warns(ft.FemtaxisWarning, match="a = 2: ValueError: not yet"):
        assert calls(10, [1, 2])[0] == [1, 2]
    (tmp_path / "mended").touch()
    assert calls(10, np.array([3, 2, 1])) == ([2, 3], [30, 20, 10])
    assert calls(10, [1, 2, 3]) == ([], [10, 20, 30])
    assert pd.read_csv(output).y.tolist() == [10, 20, 30]
    assert calls(11, [1], reuse=True) == ([], [10])
    with pytest.warns(ft.FemtaxisWarning, match="has changed"):
        assert calls(11, [1]) == ([1], [11])
    for file in tmp_path.glob("table_cases/*-*.json"):
        if json.loads(file.read_text())["case"] == {"a": "3"}:
            file.write_text("{")
    with pytest.warns(ft.FemtaxisWarning, match="damaged"):
        assert calls(10, [1, 3]) == ([3], [10, 30])


def test_results_keep_their_types_and_text_stays_text(tmp_path):
    def study(name):
        if name == "hang":
            time.sleep(600)
        results = {"name": name, "grid": np.eye(2), "z": 1j, "far": np.inf, "failure": 0.1, "pair": (1, None)}
        return {"number": 5, "domain": results | {"odd": ft.domains.interval(1, size=1)}}.get(name, results)

    with pytest.warns(ft.FemtaxisWarning, match="2 of 3"):
        table = ft.sweep(study, {"name": ["=1+1", "number", "domain"]}, output=tmp_path, workers=1)
    assert list(table) == ["name", "grid", "z", "far", "failure_result", "pair", "failure", "warnings"]
    row = table.iloc[0]
    assert (row.grid.tolist(), row.z, row.far, row.pair) == ([[1, 0], [0, 1]], 1j, np.inf, [1, None])
    assert "must return a dict" in table.failure[1]
    assert "'odd' holds a Domain" in table.failure[2] and table.z[2] == 1j
    assert pd.read_csv(tmp_path / "table.csv").name[0] == "'=1+1"
    with pytest.warns(ft.FemtaxisWarning, match="timeout of 0.2 s"):
        ft.sweep(study, {"name": ["hang"]}, timeout=0.2)


SCRIPT = """
import functools, os, pathlib, sys, time

def no_network(event, arguments):
    if event in ("socket.bind", "socket.connect"):
        print("refused", arguments[1], flush=True)
        os._exit(9)

sys.addaudithook(no_network)
import femtaxis as ft
import helper

helper.FACTOR = 3

@functools.cache
def work(a):
    pathlib.Path(f"began {a}").write_text(str(os.getpid()))
    while a == 2 and pathlib.Path("hold").exists():
        time.sleep(0.05)
    return helper.FACTOR * a

print(ft.sweep(lambda a: {"y": work(a)}, {"a": [1, 2]}, output="store", workers=2).y.tolist())
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_unguarded_script_loses_no_finished_case_when_it_is_stopped(tmp_path, stop):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "helper.py").write_text("FACTOR = 1")
    (tmp_path / "hold").touch()
    command, second = [sys.executable, "script.py"], tmp_path / "began 2"

    def heed_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, preexec_fn=heed_ctrl_c) as process:
        try:
            wait_until(
                lambda: process.poll() or (second.exists() and any(tmp_path.glob("store/cases/[!.]*-*")))
            )
            os.kill(process.pid, stop)
            wait_until(lambda: has_ended(int(second.read_text())))
            errors = process.communicate(timeout=120)[1].decode()
        finally:
            process.kill()
    if stop == signal.SIGINT:
        assert "The 1 finished cases of 2 are in" in errors
        assert pd.read_csv(tmp_path / "store" / "table.csv").y[0] == 3
    for name in ("hold", "began 1"):
        (tmp_path / name).unlink()
    rerun = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (rerun.stdout, rerun.stderr) == ("[3, 6]\n", "")
    assert not (tmp_path / "began 1").exists()


def test_two_processes_fill_a_cold_kernel_cache_without_mixing_their_entries(tmp_path):
    def study(name):
        from numba.core.caching import IndexDataCacheFile

        import femtaxis.runtime.native  # noqa: F401  (as any simulation does)

        class Slow(IndexDataCacheFile):
            def _save_index(self, overloads):
                time.sleep(0.5)  # holds open the gap between choosing a file's number and recording it
                super()._save_index(overloads)

        (tmp_path / name).touch()
        wait_until(lambda: (tmp_path / "a").exists() and (tmp_path / "b").exists())
        cache = Slow(str(tmp_path), "kernel", 0)
        cache.save(name, name)
        time.sleep(0.2)
        return {"loaded": cache.load(name)}

    assert ft.sweep(study, {"name": ["a", "b"]}, workers=2).loaded.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ([1], {}, "dict of lists"),
        ({"a": "abc"}, {}, "must be a list"),
        ({"a": []}, {}, "no values"),
        ({"b": [1]}, {}, r"takes \(a\), but the grid has b"),
        ({"failure": [1]}, {}, "another name"),
        ({"a": [threading.Lock()]}, {}, "Value 1 of a cannot be sent"),
        ({"a": [1]}, {"workers": 0}, "workers"),
        ({"a": [1]}, {"workers": 1, "client": "tcp://127.0.0.1:1"}, "Give one"),
        ({"a": [1]}, {"client": 5}, "must be a Dask client"),
    ],
)
def test_bad_arguments_are_refused(grid, options, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.sweep(lambda a: {}, grid, **options)


def test_a_foreign_or_busy_output_is_left_alone(tmp_path):
    def refused(name, message):
        with pytest.raises(ft.FemtaxisError, match=message):
            ft.sweep(lambda a: {}, {"a": [1]}, output=tmp_path / name)

    (tmp_path / "mine.csv").write_text("field notes")
    refused("mine.csv", "choose another output")
    assert (tmp_path / "mine.csv").read_text() == "field notes"
    with Store(tmp_path / "busy", "").opened():
        refused("busy", "Another sweep")


def test_a_file_system_without_locks_still_stores(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with Store(tmp_path, "").opened():
        assert (tmp_path / "cases" / "sweep.json").exists()


def test_a_model_travels_with_its_forms_and_is_told_apart_by_their_code():
    def grazed(rate):
        return ft.Model({"u": "1 - u"}, forms={"u": skfem.LinearForm(lambda phi, w: -rate * w["u"] * phi)})

    def study(model):
        return {"loss": -model.forms["u"].form(1, {"u": 2})}

    table = ft.sweep(study, {"model": [grazed(1), grazed(3)]}, workers=1)
    assert table.loss.tolist() == [2, 6]
