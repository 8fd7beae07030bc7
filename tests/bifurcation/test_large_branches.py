"""What only a large or a long branch meets: recycled subspaces, the cheap search, progress and Ctrl-C."""

import signal

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.bifurcation import tracing

MODEL = ft.Model({"u": "lap(u) + p*u - u**3"}, parameters={"p": 0}, boundary=[ft.Dirichlet("u", 0)])
LINE = ft.domains.interval(np.pi, size=0.5)


@pytest.fixture
def press_ctrl_c(monkeypatch):
    def press_at(step):
        advance, steps = tracing._advance, iter(range(1, 1000))

        def pressing(*arguments):
            if next(steps) == step:
                signal.raise_signal(signal.SIGINT)
            return advance(*arguments)

        monkeypatch.setattr(tracing, "_advance", pressing)

    return press_at


def test_ctrl_c_keeps_every_point_and_bifurcation(press_ctrl_c, tmp_path, capsys):
    press_ctrl_c(7)
    with pytest.raises(KeyboardInterrupt) as stopped:
        ft.continuation(MODEL, LINE, "p", between=(0, 3), step=0.1, output=tmp_path / "b.npz", progress=True)
    assert "points" in capsys.readouterr().err
    for branch in (stopped.value.branch, ft.load(tmp_path / "b.npz")):
        assert (len(branch), branch.reasons) == (8, ("unfinished",))
        assert [point.value for point in branch.bifurcations] == pytest.approx([1], rel=1e-3)
        assert list(branch.stable) == list(branch.values < 1)
        assert branch.resume().values[-1] == 3


def test_ctrl_c_keeps_a_diagram(press_ctrl_c):
    press_ctrl_c(8)
    with pytest.raises(KeyboardInterrupt) as stopped:
        ft.diagram(MODEL, LINE, "p", between=(0, 3), step=0.5)
    first, second = stopped.value.diagram.branches
    assert (first.reasons, second.reasons) == (("range",), ("unfinished", "unfinished"))
    assert stopped.value.diagram.origins[1] is first.bifurcations[0]
    assert len(second) > 2
