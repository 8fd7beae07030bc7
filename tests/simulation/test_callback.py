import numpy as np
import pytest

import femtaxis as ft


def test_a_callback_sees_every_frame_and_only_true_stops_it(heat):
    seen = []
    run = heat(callback=lambda state: seen.append(state) or len(seen))
    assert run.finished and [state.time for state in seen] == [0, 0.25, 0.5, 0.75, 1]
    np.testing.assert_array_equal([state.values for state in seen], [state.values for state in heat()])


def test_a_run_that_a_callback_ends_can_be_resumed(heat, tmp_path):
    output, later = tmp_path / "heat.pvd", []
    # The peak is 2 + exp(-t), which passes 2.7 between the frames at 0.25 and 0.5.
    run = heat(output=output, callback=lambda state: state["u"].max() < 2.7)
    assert run.times.tolist() == ft.load(output).times.tolist() == [0, 0.25, 0.5]
    assert not run.finished and not ft.load(output).finished
    run = heat(output=output, resume=True, callback=lambda state: later.append(state.time) or state.time == 1)
    assert run.finished and later == [0.75, 1]
    assert run[-1]["u"].max() == pytest.approx(2 + np.exp(-1), rel=1e-3)


def test_a_failing_callback_loses_no_frame(heat):
    with pytest.raises(ZeroDivisionError) as caught:
        heat(callback=lambda state: 1 / (state.time - 0.5))
    assert caught.value.run.times.tolist() == [0, 0.25, 0.5]
    with pytest.raises(ft.FemtaxisError, match="callback must be a function"):
        heat(callback=True)
