"""Thresholds in the parameters of a deformed domain."""

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.domains import disk, interval, rectangle

STAGES = ft.models.stage_structured()
PLOT = rectangle(2, 2, size=0.4).deformed("vector(L*x, y/L)", parameters={"L": 1})
# Its length is 1 + q, and its last cell folds at q = −1/1.45.
LINE = interval(1, size=0.1).deformed("x + q*x*(x + 1)/2", parameters={"q": 0})


def test_a_stretched_square():
    for between in (1, 3), (0.3, 1):
        onset = ft.threshold(STAGES, PLOT, "L", between=between, order=3)
        length = max(onset.value, 1 / onset.value)
        assert (length, onset.kind, onset.mode) == (pytest.approx(1.588088, abs=1e-6), "hopf", 1)
        assert onset.mu == pytest.approx((np.pi / 2 / length) ** 2, rel=1e-6)
    each = ft.critical_values(STAGES, PLOT, "L", between=(1, 4), count=3, order=4)
    assert each.values == pytest.approx([np.nan, 1.588088, 2 * 1.588088], rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("length", [4, 200])
def test_a_mode_that_passes_a_narrow_band_between_two_samples_is_found(length):
    # The band is where μ² + (2 − χ) μ + 1 < 0.
    chi = 4.00001
    low, high = np.sort(np.roots([1, 2 - chi, 1]))
    line = interval(length, size=0.4).deformed("L*x", parameters={"L": 1})
    model, mode = ft.models.keller_segel(chi=chi), int(length / np.pi) + 1
    entry = ft.threshold(model, line, "L", between=(1, 2), order=4)
    leaving = ft.threshold(model, line, "L", between=(entry.value + 1e-4, 2), order=4)
    assert [entry.value, leaving.value] == pytest.approx(
        mode * np.pi / length / np.sqrt([high, low]), rel=1e-7
    )
    assert (entry.mode, entry.stable_below, leaving.stable_below) == (mode, True, False)


def test_the_error_includes_the_chords_of_a_bent_wall():
    # The first no-flux mode of a disk has μ = (1.841184/R)², and the square's has (π/2L)².
    exact = 1.841184 * 2 * 1.588088 / np.pi
    onset = ft.threshold(
        STAGES, disk(1, size=0.3).deformed("R*vector(x, y)", parameters={"R": 1}), "R", between=(1, 3)
    )
    assert onset.error == pytest.approx(onset.value - exact, rel=0.1)


def test_a_critical_patch_by_its_shore():
    model = ft.Model({"u": "lap(u) + 12*u"}, boundary=[ft.Dirichlet("u", 0)])
    patch = rectangle(1, 1, size=0.25).deformed(shore={"right": "s"}, parameters={"s": 0})
    onset = ft.threshold(model, patch, "s", between=(3, -5), state={"u": 0}, order=4)
    assert 1 + onset.value == pytest.approx((12 / np.pi**2 - 1) ** -0.5, rel=1e-6)


def test_a_fold_ends_the_search_and_keeps_what_was_found():
    assert ft.threshold(STAGES, LINE, "q", between=(3, -1), order=3).value == pytest.approx(
        2 * 1.588088 - 1, rel=1e-5
    )
    with pytest.raises(
        ft.FoldedMeshError, match=r"\(0.95\) at q = -0.689655. The state is stable from q = 0"
    ):
        ft.threshold(STAGES, LINE, "q", between=(0, -1))
    with pytest.warns(ft.FemtaxisWarning, match="folds a cell"):
        plane = ft.stability_boundary(STAGES, LINE, "q", between=(3, -1), against="alpha", values=[60])
    assert [*plane.first, *plane.ends] == pytest.approx([2 * 1.588088 - 1, -1 / 1.45], rel=1e-2)
    with pytest.warns(ft.FemtaxisWarning, match="folds a cell"):
        plane = ft.stability_boundary(STAGES, LINE, "alpha", between=(0, 99), against="q", values=[-1, 3])
    assert plane.first == pytest.approx([np.nan, 47.966310], rel=1e-5, nan_ok=True)


def test_a_range_may_start_at_a_fold_or_beyond_one():
    even = ft.domains.interval(2, size=0.1).deformed("L*x", parameters={"L": 1})
    assert ft.threshold(STAGES, even, "L", between=(0, 3)).value == pytest.approx(1.588088, rel=1e-5)
    with pytest.warns(ft.FemtaxisWarning, match="starts at L = 0.001.* folds a cell"):
        assert ft.threshold(STAGES, even, "L", between=(-1, 3)).value == pytest.approx(1.588088, rel=1e-5)


def test_a_name_that_both_have_is_refused():
    with pytest.raises(ft.FemtaxisError, match="Both the model and the domain have a parameter a"):
        ft.threshold(STAGES, LINE.deformed("a*x", parameters={"a": 1}), "a", between=(1, 2))
