"""Growth rates and thresholds of states that lie on a kink, against closed forms."""

import numpy as np
import pytest

import femtaxis as ft

LINE = ft.domains.interval(np.pi, size=0.2)
POSITIVE = {"u": (0, None)}
LETHAL = [ft.Dirichlet("u", 0)]
ROUTES = pytest.mark.parametrize(("walls", "loss"), [([], 0), (LETHAL, 1)], ids=["modes", "operator"])


def single(source, walls, bounds=None):
    parameters = {"k": 0.3, "r": 3}
    return ft.Model({"u": f"lap(u) + {source}"}, parameters=parameters, boundary=walls, bounds=bounds)


@ROUTES
@pytest.mark.parametrize(
    ("source", "bounds"),
    [
        ("r*u*(1 - u^k)", None),
        ("r*u - u*abs(u)", None),
        ("r*sqrt(u)*tanh(sqrt(u))", None),
        ("max(0, r*u) - u^2", POSITIVE),
        ("r*sqrt(u^2)", POSITIVE),
        ("where(u > 0, r*u, 0)", POSITIVE),
    ],
)
def test_an_empty_habitat_is_invaded_at_the_rate_from_above(source, bounds, walls, loss):
    found = ft.stability(single(source, walls, bounds), LINE, state={"u": 0})
    assert found.growth_rate == pytest.approx(3 - loss, rel=1e-5)


def test_a_full_habitat_recovers_at_the_rate_from_below():
    model = single("r*u*max(0, 1 - u)", [], {"u": (0, 1)})
    assert ft.stability(model, LINE, state={"u": 1}).growth_rate == pytest.approx(-3)


@pytest.mark.parametrize(
    "taxis",
    [
        "grad(v)/(1 + abs(grad(v)))",
        "grad(v)/(1 + abs(grad(v))^p)",
        "grad(v)*min(1, 1/abs(grad(v)))",
        "grad(v)/max(1, abs(grad(v)))",
        "where(abs(grad(v)) > 0, grad(v)*tanh(abs(grad(v)))/abs(grad(v)), 0*grad(v))",
    ],
)
def test_limited_taxis_has_the_threshold_of_plain_taxis(taxis):
    equations = {"u": f"lap(u) - div(chi*u*{taxis}) + u*(1 - u)", "v": "lap(v) + u - v"}
    model = ft.Model(equations, parameters={"chi": 1, "p": 0.5})
    onset = ft.threshold(model, ft.domains.rectangle(np.pi, 1, size=0.25), "chi", between=(0, 10))
    assert onset.value == pytest.approx(4, rel=1e-4)
    assert onset.mode == 1


def test_a_kink_in_an_uneven_habitat_and_its_wall():
    """With φ = exp(x²/2 − x), φ'' = (1 + (x − 1)²) φ, φ'(0) = −φ(0) and φ'(1) = 0."""
    model = ft.Model(
        {"u": "lap(u) + u*(r - (x - 1)^2 - sqrt(u))"},
        parameters={"r": -2},
        boundary=[ft.Flux("u", "u*(1 - u^0.2)", on="left")],
    )
    line = ft.domains.interval(1, size=0.1)
    assert ft.threshold(model, line, "r", between=(-2, 0), state={"u": 0}).value == pytest.approx(-1, 1e-5)
    (point,) = ft.continuation(model, line, "r", between=(-2, 0), start={"u": 0}).bifurcations
    assert point.value == pytest.approx(-1, 1e-5)


@ROUTES
@pytest.mark.parametrize("source", ["sqrt(u) - u", "-u^k", "where(u > 0, 1, 0) - u"])
def test_an_infinite_slope_is_refused(source, walls, loss):
    model = single(source, walls, POSITIVE)
    with pytest.raises(ft.FemtaxisError, match="cannot be linearised"):
        ft.stability(model, LINE, state={"u": 0})
    with pytest.raises(ft.FemtaxisError, match="cannot be linearised"):
        ft.threshold(model, LINE, "r", between=(1, 2), state={"u": 0})


@ROUTES
def test_a_slope_that_depends_on_the_side_is_reported(walls, loss):
    model = single("-r*abs(u)", walls)
    with pytest.warns(ft.FemtaxisWarning, match="slope in u depends on the direction"):
        assert ft.stability(model, LINE, state={"u": 0}).growth_rate == pytest.approx(-3 - loss, rel=1e-5)
    with pytest.warns(ft.FemtaxisWarning, match="depends on the direction"):
        ft.threshold(model, LINE, "r", between=(1, 2), state={"u": 0})
    with pytest.warns(ft.FemtaxisWarning, match="depends on the direction"):
        ft.continuation(model, LINE, "r", between=(1, 2), start={"u": 0})


@pytest.mark.parametrize(
    ("model", "state"),
    [
        (single("k - u - 2*max(u - 0.1 - 0.2, 0)", []), {"u": 0.3}),
        (single("k - u + abs(grad(u))", []), {"u": 0.3}),
        (single("-u", [ft.Flux("u", "abs(u)/10")]), {"u": 0}),
        (ft.Model({"u": "lap(u) - u + 3*sqrt(u*v)", "v": "lap(v) + u - v"}), {"u": 0, "v": 0}),
    ],
    ids=["round-off", "gradient", "wall", "oblique"],
)
def test_less_obvious_kinks_are_reported(model, state):
    with pytest.warns(ft.FemtaxisWarning, match="depends on the direction"):
        ft.stability(model, LINE, state=state)


def test_a_state_that_only_crosses_a_kink_is_not_reported():
    model = single("r*u - u^2 - abs(grad(u))/10 - max(u - 1, 0)", LETHAL, POSITIVE)
    found = ft.stability(model, ft.domains.interval(np.pi, size=np.pi / 15), state={"u": "2*sin(x)"})
    assert found.state["u"].max() > 1
    assert found.stable


@pytest.mark.filterwarnings("ignore:In the steady state")
def test_a_dead_core_is_reported():
    model = single("-30*sqrt(u)", [ft.Dirichlet("u", 1)], POSITIVE)
    with pytest.warns(ft.FemtaxisWarning, match="in a part of the habitat: its slope in u is infinite"):
        ft.stability(model, ft.domains.interval(np.pi, size=0.1), state={"u": 1})


@pytest.mark.parametrize("movement", ["lap(m*u)", "lap(u) - div(u*grad(m))"])
@pytest.mark.parametrize(
    "m", ["where(x < 1.03, 1, 0.1)", {"near": 0.1, "default": 1}], ids=["text", "region"]
)
def test_a_kink_beside_patchy_movement(movement, m):
    """Movement conserves the total, so that the growth rate is r."""
    model = ft.Model({"u": f"{movement} + u*(r - sqrt(u))"}, parameters={"m": m, "r": 2}, bounds=POSITIVE)
    line = LINE.with_region("near", "x < 1")
    assert ft.stability(model, line, state={"u": 0}).growth_rate == pytest.approx(2)


@ROUTES
@pytest.mark.parametrize(
    "source",
    [
        "2*r*(1 - cos(sqrt(u)))",
        "6*sqrt(u) - 6*log(1 + sqrt(u))",
        "2*r*(exp(sqrt(u)) - 1 - sqrt(u))",
        "r*u + 1/(1 + exp(-(u - 0.5)/0.0005))",
    ],
)
def test_a_slope_that_the_chain_rule_leaves_as_zero_times_infinity(source, walls, loss):
    found = ft.stability(single(source, walls, POSITIVE), LINE, state={"u": 0})
    assert found.growth_rate == pytest.approx(3 - loss, rel=1e-5)
