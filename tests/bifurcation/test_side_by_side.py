import _thread
import os
import threading
import time
import warnings

import numpy as np
import pytest
import skfem

import femtaxis as ft
from femtaxis.bifurcation import departures, team
from femtaxis.sweeps import supervisor
from femtaxis.sweeps.outcome import Outcome

pytest.importorskip("cloudpickle")
LINE = ft.domains.interval(np.pi, size=0.6)


def diagram(on_worker=lambda w: None, **options):
    """Branches leave u = 0 at p = 0, 1 and 4."""
    caller = os.getpid()

    @skfem.LinearForm
    def loss(phi, w):
        if os.getpid() != caller:
            on_worker(w)
        return -(w["u"] ** 3) * phi

    model = ft.Model({"u": "lap(u) + p*u"}, parameters={"p": 0}, forms={"u": loss})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = ft.diagram(
                model, LINE, "p", between=(-0.5, 4.5), start={"u": 0}, step=0.3, max_points=6, **options
            )
        except KeyboardInterrupt as stop:
            result = stop.diagram
    return result.branches, [(each.category, str(each.message)) for each in caught]


@pytest.fixture(scope="module")
def alone():
    """By default a small diagram starts no process, however many cores there are."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(team, "thread_count", lambda: 8)
        patch.setattr(team.Team, "follow", None)
        return diagram()


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        assert np.array_equal(one.values, other.values) and np.array_equal(one.stable, other.stable)
        assert np.array_equal(one[-1].values, other[-1].values)


def test_workers_give_the_digits_and_warnings_of_one_and_hand_in_their_points_at_ctrl_c(
    alone, tmp_path, monkeypatch
):
    begun, pressed, received = tmp_path / "begun", tmp_path / "pressed", []

    def wait_on_the_last_branch(w):
        if abs(w["p"] - 4) < 0.1 and 0.01 < np.abs(w["u"]).max() < 0.5 and not pressed.exists():
            begun.touch()
            while not pressed.exists():
                time.sleep(0.01)

    def ask_to_finish(token, ask=supervisor.ask_to_finish):
        ask(token)
        pressed.touch()

    def press():
        while not (begun.exists() and len(received) == 2):
            time.sleep(0.01)
        _thread.interrupt_main()

    read = departures.Followed.from_text
    monkeypatch.setattr(departures.Followed, "from_text", lambda text: received.append(text) or read(text))
    monkeypatch.setattr(supervisor, "ask_to_finish", ask_to_finish)
    threading.Thread(target=press, daemon=True).start()
    (*whole, cut), warned = diagram(wait_on_the_last_branch, workers=2)
    assert_same(alone[0][:3], whole)
    assert warned and warned == alone[1][: len(warned)]
    assert cut.reasons == ("unfinished", "unfinished") and cut.values[0] == alone[0][3].values[0]


def test_a_crash_costs_its_own_branch_and_any_other_failure_nothing(alone, monkeypatch):
    monkeypatch.setattr(supervisor, "run_case", lambda *_: Outcome(failure="It died."))
    branches, warned = diagram(workers=2)
    assert_same(alone[0][:1], branches)
    assert sum("lacks a branch" in text and "It died." in text for _, text in warned) == 3
    monkeypatch.setattr(supervisor, "run_case", lambda *_: Outcome(failure="No module.", traceback="..."))
    branches, warned = diagram(workers=2)
    assert_same(alone[0], branches)
    assert [pair for pair in warned if "No module." not in pair[1]] == alone[1] != warned
