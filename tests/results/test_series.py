"""Probes, integrals and mode amplitudes of exact solutions."""

import numpy as np
import pytest

import femtaxis as ft

LINE = ft.domains.interval(np.pi, size=np.pi / 100).with_region("west", "x < pi/2")


@pytest.fixture(scope="module", params=[1, 3])
def heat(request):
    start = {"u": "2 + cos(x) - 0.5*cos(3*x)"}
    return ft.simulate(ft.Model({"u": "lap(u)"}), LINE, 0.5, initial=start, frames=5, order=request.param)


def test_probes(heat):
    table, t = heat.probe({"den": 0.123, "far": 3}), heat.times
    assert list(table) == ["u at den", "u at far"] and np.array_equal(table.index, t)
    exact = 2 + np.exp(-t) * np.cos(0.123) - 0.5 * np.exp(-9 * t) * np.cos(0.369)
    assert table["u at den"].to_numpy() == pytest.approx(exact, abs=1e-3)
    assert heat.probe(3)["u at (3)"].tolist() == table["u at far"].tolist()


def test_integrals_and_means(heat):
    t = heat.times
    assert heat.integrals().u.to_numpy() == pytest.approx(2 * np.pi)
    means = heat.integrals("u", "x*t", regions="west", mean=True)
    assert means["u in west"].to_numpy() == pytest.approx(
        2 + (np.exp(-t) + np.exp(-9 * t) / 6) * 2 / np.pi, abs=1e-3
    )
    assert means["x*t in west"].to_numpy() == pytest.approx(t * np.pi / 4)


def test_mode_amplitudes(heat):
    t = heat.times
    exact = np.column_stack([2 * np.sqrt(2) + 0 * t, np.exp(-t), 0 * t, -0.5 * np.exp(-9 * t)]) * np.sqrt(
        np.pi / 2
    )
    assert ft.mode_amplitudes(heat, "u", 4).to_numpy() == pytest.approx(exact, abs=1e-3)
    with pytest.warns(ft.FemtaxisWarning, match="miss 100%"):
        ft.mode_amplitudes(heat[-1], "u", 1)


def test_a_vector_field_has_components_at_a_point_and_a_length_in_integrals():
    model = ft.Model({"w": "lap(w)"}, vectors=["w"])
    run = ft.simulate(model, ft.domains.rectangle(2, 1, size=0.5), 1, initial={"w": (3, 4)}, frames=1)
    assert run.probe((1, 0.5)).iloc[-1].to_dict() == pytest.approx(
        {"w.x at (1, 0.5)": 3, "w.y at (1, 0.5)": 4}
    )
    assert run.integrals()["|w|"].iloc[-1] == pytest.approx(10)
    with pytest.raises(ft.FemtaxisError, match="vector field"):
        ft.mode_amplitudes(run, "w", 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.probe(4), "outside"),
        (lambda run: run.probe("den"), "Give a point"),
        (lambda run: run.probe({"den": (1, 2)}), "coordinate"),
        (lambda run: run.integrals(["u"]), "as a text"),
        (lambda run: run.integrals(regions=["wets"]), "Did you mean 'west'"),
        (lambda run: ft.mode_amplitudes(run, "v", 2), "Unknown field"),
    ],
)
def test_bad_arguments_are_refused(heat, call, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        call(heat)
