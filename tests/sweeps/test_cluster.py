"""Sweeps through a scheduler with two worker processes."""

import ctypes
import json
import os
import signal
import time
import warnings

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import femtaxis as ft
from femtaxis.cli.main import main


def test_domains_and_models_run_on_both_workers_with_one_thread_each(client):
    def study(model, domain):
        from threadpoolctl import threadpool_info

        from femtaxis.runtime.threads import thread_count

        run = ft.simulate(model, domain, 1, initial={"u": 1})
        threads = max(thread_count(), *(pool["num_threads"] for pool in threadpool_info()))
        return {"mass": run[-1].integral("u"), "worker": os.getppid(), "threads": threads}

    models = [ft.Model({"u": "lap(u) - k*u"}, parameters={"k": k}, name="decay") for k in (1, 2)]
    domains = {"short": ft.domains.interval(1, size=0.5), "long": ft.domains.interval(3, size=0.5)}
    table = ft.sweep(study, {"model": models, "domain": domains}, client=client)
    assert table.mass.to_numpy() == pytest.approx(np.outer(np.exp([-1, -2]), [1, 3]).ravel(), rel=1e-3)
    assert list(table.domain) == ["short", "long"] * 2
    assert table.model.nunique() == 2 and table.model.str.startswith("decay").all()
    assert set(table.worker) == set(client.run(os.getpid).values())
    assert set(table.threads) == {1}
    assert not any(psutil.Process(pid).children() for pid in set(table.worker))


def test_each_way_to_die_costs_one_row_and_is_named(client):
    def study(fate):
        if fate == "exit":
            warnings.warn("last words", stacklevel=1)
            os._exit(7)
        if fate == "segfault":
            ctypes.string_at(0)
        if fate == "memory":
            np.empty(2**55)
        if fate == "worker":
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(60)
        return {"fine": 1 / (fate != "raise")}

    causes = {
        "worker": "Dask worker",
        "exit": "status 7",
        "segfault": "SIGSEGV",
        "memory": "out of memory",
        "raise": "ZeroDivisionError",
    }
    with pytest.warns(ft.FemtaxisWarning) as caught:
        table = ft.sweep(study, {"fate": ["worker", *"abcd", *list(causes)[1:]]}, client=client)
    table = table.set_index("fate")
    assert all(cause in table.failure[fate] for fate, cause in causes.items())
    assert table.fine[list("abcd")].eq(1).all() and table.failure[list("abcd")].isna().all()
    assert "5 of 9 cases failed" in str(caught[0].message)
    assert "fate = exit: UserWarning: last words" in str(caught[1].message)
    client.wait_for_workers(2)


CASE = """
[domain]
shape = "interval"
length = 1
size = 0.05
[model]
preset = "keller_segel"
[threshold]
parameter = "chi"
between = [0, 100]
[simulate]
t_end = 60
output = "runs/run.pvd"
[sweep]
study = "threshold"
output = "table.csv"
[sweep.values]
domain.length = { from = 1, to = 2, count = 2 }
r = [1, 2]
"""


@pytest.fixture
def command(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)

    def run(*arguments, status=0):
        arguments = ["sweep", "case.toml", "--scheduler", client.scheduler.address, *arguments]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


def test_the_command_finds_thresholds_and_notices_a_changed_case(command, tmp_path):
    rows = json.loads(command("--json").stdout)
    for row in rows:
        mu = (np.pi / row["domain.length"]) ** 2
        assert row["value"] == pytest.approx((mu + row["r"]) * (mu + 1) / mu, rel=1e-5)
    assert len(rows) == 4
    stamps = {file: file.stat().st_mtime_ns for file in tmp_path.glob("table_cases/*-*.json")}
    assert json.loads(command("--json", "--set", "simulate.t_end=5").stdout) == rows
    assert len(stamps) == 4 and all(file.stat().st_mtime_ns == stamp for file, stamp in stamps.items())
    changed = command("--json", "--set", "a=2", "--set", "sweep.values.r=[1]")
    assert "has changed" in changed.stderr
    assert json.loads(changed.stdout)[0]["value"] == pytest.approx(rows[0]["value"] / 2)


def test_the_command_summarises_runs_and_reports_a_bad_row(command):
    values = 'sweep.values={"domain.length" = [2], chi = [1, 8, "1 +"]}'
    rows = json.loads(command("--json", "--set", "sweep.study=simulate", "--set", values, status=1).stdout)
    assert [row["kind"] for row in rows] == ["constant", "steady pattern", None]
    assert "chi" in rows[2]["failure"]
    assert [ft.load(row["output"]).model.parameters["chi"] for row in rows[:2]] == [1, 8]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("sweep.study=os.system", "Unknown study"),
        ("sweep.values.r=3", "must be a list"),
        ("sweep.values.r={to = 3}", "three numbers"),
        ("sweep.values={}", "nothing to vary"),
        ("sweep.worker=2", "Did you mean 'workers'"),
    ],
)
def test_the_command_refuses_a_bad_table(command, change, message):
    assert message in command("--set", change, status=1).stderr
