"""The example checks one end against a closed form, and that both curves agree on where they cross."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt


def test_a_narrow_corridor_turns_swings_into_clumps(tmp_path):
    main = runpy.run_path(Path(__file__).parents[2] / "examples" / "corridor_curves.py")["main"]
    hopf, turing = main(size=1, order=3, step=0.3, folder=tmp_path)
    assert (hopf.kind, turing.kind) == ("hopf", "branch")
    assert list(hopf.stable[[0, -1]]) == [False, True] and list(turing.stable[[0, -1]]) == [True, False]
    assert plt.imread(tmp_path / "corridor_curves.png").std() > 0.05
    plt.close("all")
