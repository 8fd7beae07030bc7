import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import femtaxis as ft


def test_frames_are_evenly_spaced_from_zero(heat):
    run = pickle.loads(pickle.dumps(heat(frames=10)))
    assert run.times.tolist() == [k / 10 for k in range(11)]
    assert run.finished
    assert [state.time for state in run[-2:]] == [0.9, 1]
    for state in run:
        assert_allclose(state["u"], 2 + np.exp(-state.time) * np.cos(run.domain.points[:, 0]), atol=1e-3)


def test_times_are_kept_exactly(heat):
    run = heat(times=[0.21, 0.5])
    assert run.times.tolist() == [0.21, 0.5]
    assert run[0]["u"][0] == pytest.approx(2 + np.exp(-0.21), abs=1e-3)
    assert len(heat(0.3, times=np.arange(4) * 0.1)) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": -1}, "t_end must be a positive"),
        ({"t_end": np.inf}, "t_end must be a positive"),
        ({"frames": 0}, "frames must be"),
        ({"frames": 2.5}, "frames must be"),
        ({"frames": 10**12}, "FEMTAXIS_NO_LIMITS"),
        ({"frames": 10**6, "size": 1e-5}, "output="),
        ({"frames": 10**7, "size": 1e-5, "output": "run.pvd"}, "disk space"),
        ({"times": [0.5, 0.2]}, "0.2 follows 0.5"),
        ({"times": [0, 2]}, "between 0 and t_end"),
        ({"times": []}, "list of numbers"),
        ({"times": [0, np.nan]}, "list of numbers"),
        ({"output": "run.vtu"}, r"\.pvd or \.xdmf"),
        ({"resume": True}, "output="),
        ({"output": "run.pvd", "resume": True, "overwrite": True}, "Choose one"),
        ({"output": "run.pvd", "overwrite": "false"}, "True or False"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(heat, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ft.FemtaxisError, match=message):
        heat(**options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stored", [False, True])
def test_a_blow_up_keeps_its_frames(tmp_path, stored):
    model, domain = ft.Model({"u": "lap(u) + u**2"}), ft.domains.interval(1, size=0.25)
    output = tmp_path / "run.pvd" if stored else None
    with pytest.raises(ft.SimulationError, match=r"3 frames up to t = 0\.8") as caught:
        ft.simulate(model, domain, 2, initial={"u": 1}, frames=5, output=output)
    assert caught.value.time == pytest.approx(1, abs=0.01)
    for run in [caught.value.run, *([ft.load(output)] if stored else [])]:
        assert not run.finished
        assert_allclose([state["u"][0] for state in run], 1 / (1 - run.times), rtol=1e-2)


def test_the_bar_shows_only_when_asked_for_or_on_a_terminal(heat, capsys):
    heat()
    assert capsys.readouterr() == ("", "")
    heat(progress=True)
    assert "100%" in capsys.readouterr().err


def test_memory_does_not_grow_with_the_frames_written(heat, tmp_path):
    def peak(frames):
        tracemalloc.start()
        heat(size=1e-3, frames=frames, output=tmp_path / f"{frames}.pvd")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    heat(size=1e-3, output=tmp_path / "warm.pvd")
    # The extra frames hold 5 MB.
    assert peak(202) - peak(2) < 1e6
