import _thread
import os
import threading
import time
import warnings

import numpy as np
import pytest
import skfem

import femtaxis as ft
from femtaxis.bifurcation import team

pytest.importorskip("cloudpickle")
LINE = ft.domains.interval(np.pi, size=0.4)


def diagram(model, **options):
    """Branches leave u = 0 at p = 0, 1 and 4."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ft.diagram(model, LINE, "p", between=(-0.5, 4.5), start={"u": 0}, step=0.2, **options)
    return result, [(each.category, str(each.message)) for each in caught]


def cubic(on_worker=lambda w: None):
    caller = os.getpid()

    @skfem.LinearForm
    def loss(phi, w):
        if os.getpid() != caller:
            on_worker(w)
        return -(w["u"] ** 3) * phi

    return ft.Model({"u": "lap(u) + p*u"}, parameters={"p": 0}, forms={"u": loss})


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        assert np.array_equal(one.values, other.values) and np.array_equal(one.stable, other.stable)
        assert np.array_equal(one[-1].values, other[-1].values)


def test_workers_give_the_digits_and_the_warnings_of_one_and_a_crash_costs_one_branch():
    def fail(w):
        if abs(w["p"] - 4) < 0.1 and np.abs(w["u"]).max() < 0.3:
            os._exit(3)

    alone, warned = diagram(cubic(), workers=1, max_points=8)
    assert len(alone.branches) == 4 and warned
    shared, also_warned = diagram(cubic(fail), workers=2, max_points=8)
    assert_same(alone.branches[:3], shared.branches)
    *others, (_, lack) = also_warned
    assert "lacks a branch from p = 4.0" in lack and "status 3" in lack
    assert others and others == warned[: len(others)]


def test_ctrl_c_keeps_the_points_of_running_workers(tmp_path):
    def dawdle(w):
        if np.abs(w["u"]).max() > 0.3:
            (tmp_path / "begun").touch()
            time.sleep(0.02)

    def press():
        while not (tmp_path / "begun").exists():
            time.sleep(0.01)
        _thread.interrupt_main()

    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as stop:
        diagram(cubic(dawdle), workers=2)
    first, cut, *_ = stop.value.diagram.branches
    assert first.reasons == ("range",) and "unfinished" in cut.reasons
    assert cut.resume().reasons == ("range", "range")


def test_a_small_diagram_starts_no_process(monkeypatch):
    monkeypatch.setenv("FEMTAXIS_THREADS", "4")
    monkeypatch.setattr(team.Team, "follow", None)
    assert len(diagram(cubic(), max_points=8)[0].branches) == 4
    with pytest.raises(ft.FemtaxisError, match="workers"):
        diagram(cubic(), workers=0)
