"""Stability and thresholds from the whole linearised operator."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg
from scipy.optimize import brentq

import femtaxis as ft
from femtaxis.discretize.system import Discretization

LOGISTIC = ft.Model({"u": "lap(u) + r*u*(1 - u)"}, parameters={"r": 1}, bounds={"u": (0, None)})
LETHAL = LOGISTIC.with_boundary(ft.Dirichlet("u", 0))
LINE = ft.domains.interval(1, size=0.05)


def dense_eigenvalues(state):
    system = Discretization(state.model, state.domain, state.order, "galerkin")
    matrices = system.jacobian(0, system.pack(state.values)), system.mass
    values = linalg.eigvals(*(matrix.tocsr().toarray() for matrix in matrices))
    values = values[np.abs(values) < 1e7]
    values = values[np.argsort(np.abs(values))[system.totals.shape[0] :]]
    return values[np.argsort(-values.real)]


@pytest.mark.parametrize(
    "model",
    [
        ft.models.stage_structured(a="2 + 0.1*cos(x)"),
        ft.models.acceleration(),
        ft.models.sis(beta="2 + sin(x)"),
        ft.models.keller_segel(elliptic=True, chi=3).with_boundary(
            ft.Dirichlet("u", 1, on="west"), ft.Flux("v", "-0.2*v")
        ),
    ],
    ids=["varying", "vector", "conserved", "elliptic with walls"],
)
def test_against_dense_eigenvalues(model, irregular):
    result = ft.stability(model, irregular(4, 3, 0.6).with_boundary("west", "x < 0.31"))
    exact = dense_eigenvalues(result.state)
    assert result.eigenvalues.real == approx(exact.real[: len(result.eigenvalues)], abs=1e-8)
    assert (result.growth_rate, result.frequency) == approx((exact[0].real, abs(exact[0].imag)), abs=1e-8)
    assert result.mode is result.mu is result.unstable_modes is None


def test_both_routes_agree(irregular):
    domain, model = irregular(5, 3, 0.6), ft.models.stage_structured()
    by_modes = ft.threshold(model, domain, "alpha", between=(42, 60))
    whole = ft.threshold(model.with_parameters(a="2 + 1e-12*cos(x)"), domain, "alpha", between=(42, 60))
    assert (whole.value, whole.frequency) == approx((by_modes.value, by_modes.frequency), rel=1e-6)
    assert (whole.kind, whole.mode, whole.error) == ("hopf", None, approx(by_modes.error, rel=0.5))


@pytest.mark.parametrize(
    ("between", "state"), [((1, 9), {"u": 0}), ((9, 1), {"u": 0}), ((1, 9), None), ((9, 1), None)]
)
def test_the_critical_patch_size(between, state):
    onset = ft.threshold(LETHAL, LINE, "scale", between=between, state=state)
    assert (onset.value, onset.kind) == (approx(np.pi, rel=1e-4), "steady")


def test_the_error_includes_the_curved_wall():
    onset = ft.threshold(LETHAL, ft.domains.disk(1, size=0.25), "r", between=(1, 9), state={"u": 0})
    assert onset.error == approx(abs(onset.value - 2.404825558**2), rel=0.2)


def test_robin_walls():
    wavenumber = brentq(lambda k: k * np.tan(k / 2) - 2, 0.1, 3)
    result = ft.stability(LOGISTIC.with_boundary(ft.Flux("u", "-2*u")), LINE, state={"u": 0})
    assert result.growth_rate == approx(1 - wavenumber**2, rel=1e-6)
    assert result.disturbance["u"] == approx(np.cos(wavenumber * (LINE.points[:, 0] - 0.5)), abs=1e-5)
    assert result.plot().axes[0].get_xlabel().startswith("growth rate")


def test_drift_and_anisotropy_do_not_pass_for_decoupled():
    drifting = ft.stability(ft.Model({"u": "lap(u) - div(u*vector(2))"}), LINE, state={"u": 1})
    assert (drifting.growth_rate, drifting.mode) == (approx(-1 - np.pi**2, rel=1e-5), None)
    lopsided = ft.Model({"u": "div(grad(u) - 0.9*vector(0, 1)*dot(vector(0, 1), grad(u)))"})
    assert ft.stability(lopsided, ft.domains.rectangle(2, 1, size=0.2)).growth_rate == approx(
        -0.1 * np.pi**2, rel=1e-3
    )


RIVER = ft.Model({"u": "lap(u) - div(u*vector(c)) + u"}, parameters={"c": 2}, boundary=[ft.Dirichlet("u", 0)])


def test_a_drift_washes_a_population_out():
    washout = ft.threshold(RIVER, ft.domains.interval(20, size=0.4), "c", between=(1, 3), state={"u": 0})
    assert washout.value == approx(2 * np.sqrt(1 - (np.pi / 20) ** 2), rel=1e-4)


@pytest.mark.parametrize(("c", "length", "size"), [(2, 60, 0.3), (2, 300, 0.25), (4, 200, 0.5)])
def test_round_off_feigns_no_growth_in_a_long_river(c, length, size):
    found = ft.stability(RIVER.with_parameters(c=c), ft.domains.interval(length, size=size), state={"u": 0})
    assert found.eigenvalues == approx(1 - c**2 / 4 - (np.arange(1, 5) * np.pi / length) ** 2, rel=1e-6)


def test_searches_along_a_long_river():
    river = ft.domains.interval(40, size=0.5)
    washout = ft.threshold(RIVER, river, "c", between=(1.9, 2.1), state={"u": 0})
    assert washout.value == approx(2 * np.sqrt(1 - (np.pi / 40) ** 2), rel=1e-7)
    branch = ft.continuation(RIVER, river, "c", between=(2.1, 1.98), start={"u": 0}, step=0.5)
    assert [point.value for point in branch.bifurcations] == approx([washout.value], rel=1e-6)


BRATU = ft.Model({"u": "lap(u) + c*exp(u)"}, parameters={"c": 1}, boundary=[ft.Dirichlet("u", 0)])


def test_the_bratu_fold():
    fold = ft.threshold(BRATU, LINE, "c", between=(3, 4))
    assert fold.value == approx(3.513830719, rel=1e-5)
    assert abs(fold.value - 3.513830719) < fold.error < 1e-5


def test_a_fold_is_reached_from_a_state_of_zero_and_knows_its_error():
    fold = ft.threshold(BRATU, ft.domains.disk(1, size=0.25), "c", between=(0, 5), order=1)
    assert fold.error == approx(abs(fold.value - 2), rel=0.3)


def test_a_pattern_is_stable_where_the_constant_state_is_not():
    model, domain = ft.models.predator_taxis(xi=320), ft.domains.interval(20 * np.pi, size=1)
    pattern = ft.stability(model, domain, state={"u": 0.4, "v": "0.2 + 0.021*cos(0.15*x)"})
    assert (pattern.state["v"].min(), pattern.state["v"].max()) == approx((0.176060, 0.218961), abs=1e-4)
    assert (pattern.stable, pattern.mode) == (True, None)
    assert ft.stability(model, domain, state={"v": "0.2 + 1e-4*cos(x)"}).unstable_modes == [3]
    # Followed upwards, the pattern fades into the constant state.
    onset = ft.threshold(model, domain, "xi", between=(310, 400), state=pattern.state)
    assert onset.value == approx(326.388889, rel=1e-4)


def test_backward_diffusion_somewhere_is_reported():
    with pytest.raises(ft.FemtaxisError, match=r"ill-posed near x = 0\.9"):
        ft.stability(ft.Model({"u": "div((0.8 - x)*grad(u)) + 1 - u"}), LINE)


def test_varying_diffusion_with_conserved_mass_is_stable():
    model = ft.Model({"u": "div((1.01 + tanh(x - 5))*grad(u))"})
    assert ft.stability(model, ft.domains.interval(10, size=0.1)).growth_rate < 0
