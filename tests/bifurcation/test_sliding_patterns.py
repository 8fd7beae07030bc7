"""Periodic domains: multiple modes, patterns that can slide, and waves that travel."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import femtaxis as ft

CELLS = ft.Model(
    {"u": "lap(u) - div(chi*u*grad(v)) + u*(1 - u)", "v": "lap(v) + u - v"}, parameters={"chi": 4.5}
)
LENGTH = 2.6 * np.pi
PLANTS = ft.models.klausmeier(a=3)
VEGETATED = {"n": 5.369312, "w": 0.100572}


def rough_ring(length, cells):
    """Unequal cells pull a pattern towards some positions, and split the double modes."""
    x = np.arange(cells + 1) + np.pad(np.random.default_rng(1).uniform(-0.3, 0.3, cells - 1), 1)
    pairs = np.arange(cells)[:, None] + [0, 1]
    line = ft.Domain(x[:, None] * length / cells, pairs, boundaries={"left": [0], "right": [cells]})
    return line.periodic("left", "right")


def onset(mu):
    return (1 + mu) ** 2 / mu


def klausmeier_eigenvalue(a, k):
    n = (a + np.sqrt(a**2 - 4 * 0.54**2)) / 1.08
    values = np.linalg.eigvals([[0.54 - k**2, n**2], [-1.08, -1 - n**2 - k**2 + 50j * k]])
    return values[values.real.argmax()]


def test_klausmeiers_bands_on_a_ring():
    ring = ft.domains.interval(100, size=2).periodic("left", "right")
    uniform = ft.continuation(PLANTS, ring, "a", between=(2.3, 2.235), start=VEGETATED, order=4, step=0.5)
    (hopf,) = uniform.bifurcations
    assert (hopf.value, hopf.frequency) == pytest.approx((2.2408428, 0.476293), abs=2e-6)
    assert ft.dispersion(PLANTS, ring, state=VEGETATED).growth_rate(0.16) == pytest.approx(
        klausmeier_eigenvalue(3, 0.4).real
    )


def test_klausmeiers_bands_on_an_endless_line():
    found = ft.threshold(PLANTS, None, "a", between=(3, 2), state=VEGETATED)
    values = [
        brentq(lambda a, k=k: klausmeier_eigenvalue(a, k).real, 2, 3) for k in np.linspace(0.45, 0.47, 41)
    ]
    assert found.value == pytest.approx(max(values), abs=1e-6)
    assert found.frequency == pytest.approx(abs(klausmeier_eigenvalue(found.value, found.mu**0.5).imag))


def test_a_pattern_stays_where_it_is_and_has_no_neutral_mode():
    ring, half = rough_ring(LENGTH, 30), ft.domains.interval(LENGTH / 2, size=0.2)
    guess = {"u": "1 + 0.4*cos((x - 1)/1.3)", "v": "1 + 0.25*cos((x - 1)/1.3)"}
    found = ft.stability(CELLS, ring, state=guess)
    # The even modes about its peak are those of half the ring between walls.
    mirrored = ft.stability(
        CELLS, half, state={field: found.state.at(half.points + 1)[field] for field in "uv"}
    )
    assert found.state.at(half.points + 1)["u"] == pytest.approx(mirrored.state["u"], abs=2e-3)
    assert found.growth_rate < -0.01
    assert np.abs(found.eigenvalues - mirrored.eigenvalues[0]).min() < 1e-4


def test_a_pattern_sets_out_from_a_double_point_and_later_drifts(tmp_path):
    ring, options = rough_ring(LENGTH, 30), {"between": (4.2, 4.7), "step": 0.2}
    (double,) = ft.continuation(CELLS, ring, "chi", **options).bifurcations
    assert (double.value, double.multiplicity) == (pytest.approx(onset(1.3**-2), rel=1e-5), 2)
    ft.continuation(CELLS, ring, "chi", start=double, side=1, **options).write(tmp_path / "ring.npz")
    for path in (tmp_path / "ring.npz", Path(__file__).parent / "stored" / "ring_2.npz"):
        branch = ft.load(path)
        (drift,) = branch.bifurcations
        assert drift.kind == "drift"
        assert np.array_equal(branch.stable, branch.values < drift.value)
        assert branch[-1]["u"][0] == branch[-1]["u"][-1]
    # There the shift has a generalised eigenvector, so the whole Jacobian has two eigenvalues near zero.
    system = ft.discretize(drift.state.model, ring, order=2)
    jacobian = system.jacobian(0, system.vector(drift.state)).toarray()
    assert np.sort(np.abs(np.linalg.eigvals(np.linalg.solve(system.mass.toarray(), jacobian))))[1] < 3e-3
    with pytest.raises(ft.FemtaxisError, match="travels"):
        ft.continuation(branch.model, branch.domain, "chi", start=drift, **options)


def test_the_eckhaus_threshold_of_a_pattern_on_a_ring():
    """A wave of number q in the Ginzburg–Landau equation is stable above r = 3q² − 1/2 (Tuckerman 1990)."""
    model = ft.Model({f: f"lap({f}) + {f}*(r - u^2 - v^2)" for f in "uv"}, parameters={"r": 13})
    ring = ft.domains.interval(2 * np.pi, size=0.2).periodic("left", "right")
    found = ft.threshold(model, ring, "r", between=(13, 6), state={"u": "3*cos(2*x)", "v": "3*sin(2*x)"})
    assert found.value == pytest.approx(11.5, abs=3e-3)


def test_a_travelling_wave_is_not_taken_for_a_steady_state():
    carried = {field: f"{text} - div({field}*grad(x))" for field, text in CELLS.equations.items()}
    model = ft.Model(carried, parameters=CELLS.parameters)
    ring = rough_ring(LENGTH, 30)
    pattern = ft.steady_state(CELLS, ring, guess={"u": "1 + 0.4*cos(x/1.3)", "v": "1 + 0.25*cos(x/1.3)"})
    with pytest.raises(ft.FemtaxisError, match=r"velocity (1\.\d+|0\.9\d*|1),"):
        ft.steady_state(model, ring, guess=pattern)


def test_stripes_and_squares_leave_the_fourfold_point_of_a_torus():
    square = ft.domains.rectangle(2 * np.pi, 2 * np.pi, size=np.pi / 2)
    torus, options = square.periodic("left", "right").periodic("bottom", "top"), {"between": (3.95, 4.05)}
    (point,) = ft.continuation(CELLS, torus, "chi", order=3, step=0.6, **options).bifurcations
    assert (point.value, point.multiplicity, len(point.patterns)) == (pytest.approx(onset(1)), 4, 2)
    stripes = ft.continuation(CELLS, torus, "chi", start=point, side=1, step=0.6, **options)
    assert stripes.stable.all()
    assert not stripes.bifurcations


def test_standing_and_travelling_waves_leave_a_double_hopf_point():
    model, options = ft.models.stage_structured(), {"between": (43.5, 45), "step": 1}
    ring, half = rough_ring(10, 16), ft.domains.interval(5, size=0.5)
    (hopf,), (mirrored,) = (ft.continuation(model, d, "alpha", **options).bifurcations for d in (ring, half))
    standing, travelling = (
        ft.continuation(model, ring, "alpha", start=hopf, pattern=k, **options) for k in (0, 1)
    )
    between_walls = ft.continuation(model, half, "alpha", start=mirrored, **options)[-1]
    assert standing[-1].period == pytest.approx(between_walls.period, rel=1e-4)
    assert np.count_nonzero(np.abs(standing[-1].multipliers - 1) < 5e-3) == 1
    assert (standing[-1].stable, travelling[-1].stable) == (True, False)
    assert np.ptp([travelling[-1].at(t).integral("u**2") for t in (0, 0.4, 0.8)]) < 1e-3
