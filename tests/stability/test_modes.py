"""Stability and thresholds where the modes decouple, against closed forms."""

import numpy as np
import pytest
from pytest import approx

import femtaxis as ft

UNIT = ft.domains.interval(np.pi, size=0.02)  # mu = 0, 1, 4, 9, ...


def chemotaxis(chi, **more):
    """The mode mu grows if chi > (1 + mu)(r + mu)/mu."""
    equations = {"u": f"lap(u) - div(({chi})*u*grad(v)) + r*u*(1 - u)", "v": "lap(v) + u - v"}
    return ft.Model(equations, parameters={"r": 1, "p": 1}, **more)


def test_a_thousand_unstable_modes_are_all_found():
    result = ft.stability(ft.models.stage_structured(), ft.domains.interval(1600 * np.pi, size=0.25))
    mu = (np.arange(3000) / 1600) ** 2
    assert result.unstable_modes == np.flatnonzero((mu > 0.118802) & (mu < 0.978341)).tolist()
    assert len(result.unstable_modes) > 1000
    rates = result.dispersion.growth_rate(mu)
    assert (result.mode, result.growth_rate) == (rates.argmax(), approx(rates.max()))


def test_a_threshold_high_in_the_spectrum_matches_trying_every_mode(irregular):
    onset = ft.threshold(chemotaxis("p"), irregular(30, 20, 1), "p", between=(0, 10))
    mu = ft.spectrum(irregular(30, 20, 1), 100).values[1:]
    critical = (1 + mu) ** 2 / mu
    assert (onset.value, onset.mode) == (approx(critical.min(), rel=1e-10), critical.argmin() + 1)


def test_a_very_narrow_band_is_found():
    assert ft.dispersion(chemotaxis("4 + 1e-10")).bands == [approx((1 - 1e-5, 1 + 1e-5), abs=1e-7)]
    assert ft.dispersion(chemotaxis("4 - 1e-10")).bands == []


@pytest.mark.parametrize("domain", [None, UNIT])
@pytest.mark.parametrize("between", [(0, 100), (100, 0), (37, 1e4)])
@pytest.mark.parametrize(
    "chi", ["4 + 1e-4 - (p - 37.3)**2", "8/(1 + 1e4*(p - 37.3)**2)", "4 - 1e-4 + (p - 37.3)**2"]
)
def test_narrow_windows_are_not_stepped_over(chi, between, domain):
    model = chemotaxis(chi)
    onset = ft.threshold(model, domain, "p", between=between)
    assert onset.value == approx(37.29 if between[0] < 37.3 else 37.31, abs=1e-5)


def test_a_window_behind_a_slower_mode_is_seen():
    equations = chemotaxis("4 + 1e-4 - (p - 0.373)**2").equations | {"s": "lap(s) + 1e-7*(1 - s)"}
    for domain in (None, UNIT):
        onset = ft.threshold(ft.Model(equations, parameters={"r": 1, "p": 0}), domain, "p", between=(-2, 2))
        assert onset.value == approx(0.363, abs=1e-5)


def test_narrow_windows_in_scale():
    low, high = np.sort(np.roots([1, 2 - 4.000001, 1]))
    narrow = chemotaxis(4.000001)
    for between, value, mode in [
        ((0.1, 50), high**-0.5, 1),
        ((7.5, 50), 8 * high**-0.5, 8),
        ((7.5, 1), 7 * low**-0.5, 7),
    ]:
        onset = ft.threshold(narrow, UNIT, "scale", between=between)
        assert (onset.value, onset.mode) == (approx(value, rel=1e-6), mode)
    # Mode 1 hands over to mode 2 at chi = 4.5, so just below that a sliver of stability lies between them.
    low = np.roots([1, 2 - 4.4999, 1]).min()
    assert ft.threshold(chemotaxis(4.4999), UNIT, "scale", between=(1, 9)).value == approx(low**-0.5)
    assert ft.threshold(chemotaxis(4.5001), UNIT, "scale", between=(1, 9)) is None


@pytest.mark.parametrize("elliptic", [False, True])
def test_conserved_mass_is_not_an_instability(elliptic):
    model = ft.models.keller_segel(r=0, chi=1, elliptic=elliptic)
    result = ft.stability(model, UNIT)
    assert result.growth_rate == approx(-0.5 if elliptic else (np.sqrt(5) - 3) / 2)
    assert ft.threshold(model, UNIT, "chi", between=(0, 9)).value == approx(2)
    assert ft.threshold(model, UNIT, "chi", between=(0, 9), state={"u": 4, "v": 4}).value == approx(0.5)
    assert ft.threshold(model, None, "chi", between=(0, 9)).value == approx(1, rel=1e-5)
    assert ft.stability(model.with_parameters(chi=6), UNIT).unstable_modes == [1, 2]


def test_an_elliptic_field_without_decay():
    model = ft.Model({"u": "lap(u) - div(3*u*grad(v))", "v": "lap(v) + u - 1"}, elliptic=["v"])
    result = ft.stability(model, UNIT, state={"u": 1, "v": 0})
    assert (result.growth_rate, result.unstable_modes) == (approx(2), [1])


def test_the_endemic_state_is_stable_until_it_meets_the_healthy_one():
    assert ft.stability(ft.models.sis(), UNIT).stable
    onset = ft.threshold(ft.models.sis(), UNIT, "beta", between=(3, 0))
    assert (onset.value, onset.kind, onset.mode) == (approx(1), "steady", 0)
    assert ft.threshold(
        ft.models.sis(), UNIT, "beta", between=(0, 3), state={"u": 0, "v": 1}
    ).value == approx(1)


def test_a_fold_ends_stability():
    harvested = ft.Model({"u": "lap(u) + u*(1 - u) - h"}, parameters={"h": 0.09})
    onset = ft.threshold(harvested, UNIT, "h", between=(0, 1), state={"u": 0.9})
    assert (onset.value, onset.kind) == (approx(0.25), "steady")


def test_a_range_may_start_where_the_equilibrium_is_not_yet_positive():
    brusselator = ft.Model(
        {"u": "lap(u) + 2 - (b + 1)*u + u*u*v", "v": "lap(v) + b*u - u*u*v"}, parameters={"b": 1}
    )
    onset = ft.threshold(brusselator, UNIT, "b", between=(0, 9))
    assert (onset.value, onset.frequency, onset.mode) == (approx(5), approx(2), 0)


@pytest.mark.parametrize(("length", "time", "density"), [(1e-4, 1e-3, 1e9), (1e6, 1e7, 1e-6)])
def test_units_do_not_matter(length, time, density):
    equations = {"u": "D*lap(u) - div(D*p*u*grad(v)) + r*u*(1 - u/K)", "v": "D*lap(v) + r*(u/K - v)"}
    model = ft.Model(equations, parameters={"D": length**2 / time, "r": 1 / time, "K": density, "p": 6.3})
    assert ft.threshold(model, UNIT.scaled(length), "p", between=(0, 9)).value == approx(4)
    assert ft.stability(model, UNIT.scaled(length)).unstable_modes == [1, 2]


def test_backward_diffusion_is_reported():
    crossed = ft.Model(
        {"u": "lap(u) + c*lap(v) + 1 - u", "v": "lap(v) + lap(u) + 1 - v"}, parameters={"c": 2}
    )
    with pytest.raises(ft.FemtaxisError, match="ill-posed"):
        ft.stability(crossed, UNIT)
    with pytest.raises(ft.FemtaxisError, match=r"ill-posed beyond c = 1\b"):
        ft.threshold(crossed, UNIT, "c", between=(0, 2))


def test_a_field_that_does_not_diffuse():
    model = ft.Model({"u": "a*u - v", "v": "lap(v) + 3*u - 2*v"}, parameters={"a": -0.5})
    rest = {"u": 0, "v": 0}
    assert ft.stability(model, UNIT, state=rest).growth_rate == approx(-0.5, rel=1e-5)
    with pytest.warns(ft.FemtaxisWarning, match="does not diffuse"):
        assert ft.threshold(model, UNIT, "a", between=(-1, 1), state=rest).value == approx(0, abs=1e-5)


def test_a_centre_is_reported_as_undecided():
    with pytest.warns(ft.FemtaxisWarning, match="does not decide"):
        result = ft.stability(ft.Model({"u": "lap(u) + u - u*v", "v": "lap(v) + u*v - v"}), UNIT)
    assert (result.growth_rate, result.frequency) == (0, approx(1))


@pytest.mark.parametrize("size", [8, 40])
def test_a_coarse_mesh_does_not_pass_for_stable(size):
    coarse = ft.domains.interval(80, size=size)
    with pytest.warns(ft.FemtaxisWarning, match="too coarse"):
        assert not ft.stability(ft.models.stage_structured(), coarse).stable
    with pytest.warns(ft.FemtaxisWarning, match="too coarse"):
        assert ft.threshold(ft.models.stage_structured(), coarse, "alpha", between=(0, 100))


def test_the_boundary_in_a_plane():
    rates = np.array([0.5, 1, 3, 6])
    plane = ft.stability_boundary(chemotaxis("p"), UNIT, "p", between=(0, 10), against="r", values=rates)
    known = np.minimum(2 * (rates + 1), 5 * (rates + 4) / 4)
    assert plane.first == approx(np.where(known < 10, known, np.nan), nan_ok=True)
    assert plane.unstable == [[approx((3, 10))], [approx((4, 10))], [approx((8, 10))], []]
    windows = ft.stability_boundary(
        chemotaxis("p"), UNIT, "scale", between=(0.5, 2.5), against="p", values=[4.05]
    )
    assert windows.unstable == [[approx((0.8**0.5, 1.25**0.5)), approx((3.2**0.5, 5**0.5))]]
    assert (plane.plot().axes[0].get_xlabel(), plane.plot().axes[0].get_ylabel()) == ("r", "p")


def test_the_plot_marks_the_modes_on_the_curve():
    result = ft.stability(chemotaxis(6.3), UNIT)
    marks = {line.get_label(): line.get_xydata() for line in result.plot().axes[0].lines}
    assert marks["growing modes"] == approx(np.array([[1, 6.3**0.5 - 2], [4, 25.2**0.5 - 5]]), abs=1e-6)
    each = ft.critical_values(chemotaxis("p"), UNIT, "p", between=(0, 12), count=4)
    assert each.plot().axes[0].lines[0].get_ydata() == approx([4, 6.25, 100 / 9])
    assert "1 to 2 (2 in all)" in repr(result)
    assert "<td>1 to 2 (2 in all)</td>" in result._repr_html_()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (chemotaxis("p"), {"parameter": "q"}, "Unknown parameter 'q'"),
        (chemotaxis("p"), {"between": (1, 1)}, "two different"),
        (chemotaxis("p"), {"between": (0, np.inf)}, "finite"),
        (chemotaxis("p"), {"parameter": "scale"}, "must be positive"),
        (chemotaxis("p"), {"state": [1, 1]}, "State or a dict"),
        (chemotaxis("p"), {"order": 7}, "order must be"),
        (chemotaxis("p + sin(t)"), {}, "depends on t"),
        (chemotaxis("p", boundary=[ft.Flux("u", "t")]), {}, "depends on t"),
        (chemotaxis("p", boundary=[ft.Flux("u", 0, on="shore")]), {}, "Unknown boundary"),
        (chemotaxis("p").with_parameters(p="1 + x"), {}, "not a single number"),
        (chemotaxis("p").with_parameters(r="1 + x"), {"domain": None}, "modes that decouple"),
        (ft.Model({"u": "p*lap(u) + u*(1 - u)*(u - 0.2)"}, parameters={"p": 1}), {}, r"(?s)u = 0\.2.*state="),
        (ft.Model({"u": "lap(u) - p*u"}, parameters={"p": 1}), {"between": (1, 2)}, "(?s)no positive.*u = 0"),
    ],
)
def test_bad_questions(model, options, words):
    with pytest.raises(ft.FemtaxisError, match=words):
        ft.threshold(model, **{"domain": UNIT, "parameter": "p", "between": (0, 9)} | options)
