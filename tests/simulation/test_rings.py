"""Runs on periodic domains, against closed forms and against the same run shifted across the seam."""

import numpy as np
import pytest

import femtaxis as ft

RING = ft.domains.interval(2 * np.pi, size=np.pi / 10).periodic("left", "right")
CARRIED = ft.Model({"u": "d*lap(u) - div(u*grad(x))"}, parameters={"d": 0.1})
PULLED = ft.Model({"u": "lap(u) - div(u*grad(V))"}, parameters={"V": "where(x < 2, 1, 0)"})


@pytest.mark.parametrize("options", [{"order": 4}, {"order": 3, "assembly": "scikit-fem"}])
def test_a_wave_goes_round_a_ring_and_is_stored(options, tmp_path):
    options = {
        "initial": {"u": "2 + cos(x)"},
        "rtol": 1e-6,
        "frames": 1,
        "output": tmp_path / "a.pvd",
    } | options
    ft.simulate(CARRIED, RING, 3, **options)
    end = ft.load(tmp_path / "a.pvd")[-1]
    assert end["u"] == pytest.approx(2 + np.exp(-0.3) * np.cos(RING.points[:, 0] - 3), abs=1e-4)
    assert len(end.domain.boundary_facets) == 0
    with pytest.raises(ft.FemtaxisError, match="other periodic walls"):
        ft.simulate(
            CARRIED, ft.Domain(RING.points, RING.cells, boundaries=RING.boundaries), 4, resume=True, **options
        )


def test_the_corner_of_a_torus_is_a_place_like_any_other():
    torus = ft.domains.rectangle(1, 1, size=1 / 8).periodic("left", "right").periodic("bottom", "top")
    ends = []
    for centre in (0, 0.5):
        spike = 1.0 * ((torus.points - centre) % 1 == 0).all(axis=1)
        end = ft.simulate(CARRIED.with_parameters(d=0.01), torus, 0.5, initial={"u": spike}, rtol=1e-7)[-1]
        assert end["u"].min() >= 0
        assert end.integral("u") == pytest.approx(1 / 64, rel=1e-12)
        ends.append(np.roll(end["u"].reshape(9, 9)[:-1, :-1], int(8 * centre), axis=(0, 1)))
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)


def test_initial_values_that_differ_across_the_seam_keep_their_mass():
    system = ft.discretize(CARRIED, RING, order=4)
    for initial in ("x", RING.points[:, 0]):
        y = system.vector({"u": initial})
        assert (system.size, (system.mass @ y).sum()) == (80, pytest.approx(2 * np.pi**2))


@pytest.mark.parametrize(
    ("potential", "shape"),
    [("where(x < 2, 1, 0)", lambda x: np.exp(1.0 * (x < 2))), ("x**2/20", lambda x: np.exp(x**2 / 20))],
)
def test_the_seam_is_an_edge_where_a_habitat_differs_across_it(potential, shape):
    state = ft.steady_state(PULLED.with_parameters(V=potential), RING, guess={"u": 1})
    x = np.array([0.01, 1, 3, 6.27])
    assert np.ptp(state.at(x)["u"] / shape(x)) < 1e-6
    assert state.integral("u") == pytest.approx(2 * np.pi)


def test_a_tilted_landscape_drives_a_current_round_the_ring():
    state = ft.steady_state(PULLED.with_parameters(V="x + cos(x)"), RING, guess={"u": 1}, order=4)
    # A constant flux gives u(x) ∝ ∫ exp(V(x) − V(x + s)) ds over one period (Stratonovich 1958).
    x, (s, weights) = RING.points, np.polynomial.legendre.leggauss(40)
    exact = np.exp(np.cos(x) - np.pi * (s + 1) - np.cos(x + np.pi * (s + 1))) @ weights
    assert state["u"] / state["u"][0] == pytest.approx(exact / exact[0], rel=1e-5)
