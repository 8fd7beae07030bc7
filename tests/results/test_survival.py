"""A run is never lost: not to another call, a full disk, Ctrl-C or kill -9."""

import errno
import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose, assert_array_equal

import femtaxis as ft
from femtaxis.results import recording
from femtaxis.simulation.trajectory import Trajectory


@pytest.fixture
def output(tmp_path):
    return tmp_path / "run.pvd"


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != ".lock"}


def check_heat(run, times):
    assert_allclose(run.times, times)
    for state in run:
        assert_allclose(state["u"], 2 + np.exp(-state.time) * np.cos(run.domain.points[:, 0]), atol=1e-3)


def check_whole(output):
    """Return the times that VTK finds, after reading every frame."""
    reader = pyvista.get_reader(output)
    for moment, state in zip(reader.time_values, ft.load(output), strict=True):
        reader.set_active_time_value(moment)
        assert_array_equal(reader.read()[0]["u"], state["u"])
    return reader.time_values


def interrupt_after(monkeypatch, moment):
    """Press Ctrl-C in the first step beyond a time."""
    advance = Trajectory.advance_to

    def advance_to(self, target, on_step):
        def step(reached):
            on_step(reached)
            if reached > moment:
                monkeypatch.setattr(Trajectory, "advance_to", advance)
                raise KeyboardInterrupt

        return advance(self, target, step)

    monkeypatch.setattr(Trajectory, "advance_to", advance_to)


def test_the_same_call_replaces_a_finished_run(heat, output):
    first = heat(output=output)
    check_heat(heat(output=output), first.times)
    check_heat(first, [0, 0.25, 0.5, 0.75, 1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"d": 2}, "d = 1.0, not 2.0"),
        ({"size": 0.2}, "different mesh"),
        ({"order": 2}, "order 1"),
        ({"scheme": "galerkin"}, "scheme"),
        ({"initial": {"u": 1}}, "initial values"),
        ({"noise": 0.1}, "initial values"),
        ({"t_end": 2}, "t_end"),
        ({"rtol": 1e-3}, "tolerances"),
        ({"frames": 3}, "other frames"),
    ],
)
def test_another_call_leaves_a_run_alone(heat, output, change, cause):
    heat(output=output)
    before = contents(output.parent)
    with pytest.raises(ft.FemtaxisError, match=f"{cause}.*overwrite=True.*resume=True"):
        heat(output=output, **change)
    if not change.keys() & {"t_end", "rtol", "frames"}:
        with pytest.raises(ft.FemtaxisError, match=f"Cannot resume.*{cause}"):
            heat(2, output=output, resume=True, **change)
    assert contents(output.parent) == before


def test_bad_input_does_not_cost_the_run_it_was_to_overwrite(heat, output):
    heat(output=output)
    before = contents(output.parent)
    for mistake in {"initial": {"u": "1/0"}}, {"rtol": -1}:
        with pytest.raises(ft.FemtaxisError):
            heat(output=output, overwrite=True, **mistake)
    assert contents(output.parent) == before


def test_overwriting_removes_only_the_runs_own_files(heat, output):
    heat(output=output)
    folder = output.with_name("run_frames")
    for name in "notes.txt", "frame_best.vtu":
        (folder / name).write_text("mine")
    heat(frames=1, output=output, overwrite=True)
    kept = {"notes.txt", "frame_best.vtu", "frame_000000.vtu", "frame_000001.vtu", "run.json", "arrays.npz"}
    assert {file.name for file in contents(folder)} == kept


@pytest.mark.parametrize(
    "name", ["run.pvd", "run_frames/frame_000000.vtu", "run_frames/run.json", "run_frames/arrays.npz"]
)
@pytest.mark.parametrize("resume", [False, True])
def test_another_programs_file_is_kept(heat, output, name, resume):
    file = output.parent / name
    file.parent.mkdir(exist_ok=True)
    file.write_text("mine")
    with pytest.raises(ft.FemtaxisError, match="overwrite=True"):
        heat(output=output, resume=resume)
    assert contents(output.parent) == {file: b"mine"}


def test_the_frames_of_a_renamed_index_are_kept(heat, output):
    heat(output=output)
    renamed = output.rename(output.with_name("best.pvd"))
    with pytest.raises(ft.FemtaxisError, match="overwrite=True"):
        heat(d=2, output=output)
    check_heat(ft.load(renamed), np.linspace(0, 1, 5))


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_finished_run_is_extended(heat, output, suffix):
    if suffix == ".xdmf":
        pytest.importorskip("h5py")
    output = output.with_suffix(suffix)
    first = heat(output=output, resume=True)
    assert heat(output=output, resume=True).stats == first.stats
    longer = heat(2, output=output, resume=True, initial=None)
    check_heat(ft.load(output), [0, 0.25, 0.5, 0.75, 1, 1.5, 2])
    assert longer.stats["steps"] > first.stats["steps"]
    with pytest.raises(ft.FemtaxisError, match="reached t = 2 already"):
        heat(output=output, resume=True)
    with pytest.warns(ft.FemtaxisWarning, match="no frame at t = 0.1"):
        heat(3, times=[0, 0.1, 3], output=output, resume=True)


def test_an_interrupted_run_is_kept_and_resumed(heat, output, monkeypatch):
    interrupt_after(monkeypatch, 0.6)
    with pytest.raises(KeyboardInterrupt, match="resume=True"):
        heat(output=output)
    assert check_whole(output) == [0, 0.25, 0.5]
    with pytest.raises(ft.FemtaxisError, match=r"unfinished.*overwrite=True.*resume=True"):
        heat(output=output)
    check_heat(heat(output=output, resume=True), np.linspace(0, 1, 5))
    assert ft.load(output).finished


@pytest.mark.parametrize(("times", "earliest"), [([1], 0.4), ([0, 1], 0.4), ([0, 0.2, 1], 0)])
def test_a_checkpoint_saves_the_work_between_frames(heat, output, monkeypatch, times, earliest):
    monkeypatch.setattr(recording, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(recording, "_CHECKPOINT_SHARE", np.inf)
    interrupt_after(monkeypatch, 0.6)
    with pytest.raises(KeyboardInterrupt):
        heat(output=output, times=[0, 1] if 0 in times else [1])
    reached, advance = [], Trajectory.advance_to
    monkeypatch.setattr(
        Trajectory, "advance_to", lambda self, target, _: advance(self, target, reached.append)
    )
    check_heat(heat(output=output, times=times, resume=True), times)
    # A checkpoint beyond a frame that is now wanted must not be used.
    assert earliest < reached[0] < times[-2 if earliest == 0 else -1]
    assert not list(output.parent.rglob("checkpoint.npz"))


def test_ctrl_c_is_not_swallowed_by_a_destructor(heat, output, monkeypatch):
    class Pressed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    advance = Trajectory.advance_to
    monkeypatch.setattr(Trajectory, "advance_to", lambda *arguments: Pressed() and advance(*arguments))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            heat(times=[1], output=output)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert output.with_name("run_frames").joinpath("checkpoint.npz").exists()


def test_a_full_disk_at_any_write_leaves_a_run_that_resumes(heat, tmp_path, monkeypatch):
    def fill_disk_after(count):
        writes = itertools.count()

        def fsync(descriptor):
            if next(writes) >= count:
                os.ftruncate(descriptor, 10)
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)

    # The record, the arrays and the record again; three frames, each with its index; the record.
    for count in range(10):
        output = tmp_path / str(count) / "run.pvd"
        fill_disk_after(count)
        with pytest.raises(ft.FemtaxisError, match="No space left"):
            heat(frames=2, output=output)
        monkeypatch.undo()
        assert not list(output.parent.rglob("*.part.*"))
        assert (len(check_whole(output)) if output.exists() else 0) == max(0, (count - 3) // 2)
        check_heat(heat(frames=2, output=output, resume=True), [0, 0.5, 1])
        assert check_whole(output) == [0, 0.5, 1]


WRITER = """
import signal, sys, numpy as np, femtaxis as ft
signal.signal(signal.SIGINT, signal.default_int_handler)
model = ft.Model({"u": "d*lap(u)"}, parameters={"d": 1})
domain = ft.domains.interval(np.pi, size=0.1)
ft.simulate(model, domain, 1000, initial={"u": "2 + cos(x)"}, frames=100_000, output=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_real_process_holds_its_output_until_it_is_killed(heat, output: Path, name):
    with subprocess.Popen([sys.executable, "-c", WRITER, output], stderr=subprocess.PIPE) as process:
        try:
            while not output.with_name("run_frames").joinpath("frame_000020.vtu").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.005)
            process.send_signal(signal.SIGSTOP)
            for switch in {}, {"overwrite": True}, {"resume": True}:
                with pytest.raises(ft.FemtaxisError, match="Another simulation"):
                    heat(output=output, **switch)
            process.send_signal(getattr(signal, name))
            process.send_signal(signal.SIGCONT)
            process.communicate()
        finally:
            process.kill()
    count = len(check_whole(output)) + 30
    assert count >= 50
    run = heat(count / 100, frames=count, output=output, resume=True)
    check_heat(run, np.arange(count + 1) / 100)
    assert not list(output.parent.rglob("*.part.*"))
