"""Models whose bifurcations are known by construction."""

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.bifurcation.family import BranchFamily
from femtaxis.discretize.rotations import Rotations

SHORT = ft.domains.interval(0.5, size=0.1)


def follow(equations, between, domain=SHORT, start=None, **options):
    model = ft.Model(equations, parameters={"p": 0}, **options)
    return ft.continuation(model, domain, "p", between=between, start=start or dict.fromkeys(equations, 0))


def switched(branch, number=0, **options):
    start = branch.bifurcations[number]
    return ft.continuation(
        branch.model, branch.domain, branch.parameter, between=branch.between, start=start, **options
    )


def values(branch):
    return [point.value for point in branch.bifurcations]


def test_crossings_in_opposite_directions_within_one_step():
    branch = follow({"u": "lap(u) + (p - 0.5011)*u - u**3", "v": "lap(v) + (0.5012 - p)*v - v**3"}, (0, 1))
    assert values(branch) == pytest.approx([0.5011, 0.5012], abs=1e-7)
    with pytest.warns(ft.FemtaxisWarning, match="max_points"):
        assert np.abs(switched(branch, 1, side=1, max_points=3)[-1]["u"]).max() == 0


def test_a_window_of_instability_much_narrower_than_a_step():
    branch = follow({"u": "lap(u) + (1e-6 - (p - 0.437)**2)*u - u**3"}, (0, 1))
    assert values(branch) == pytest.approx([0.436, 0.438], abs=1e-6)


def test_a_fast_hopf_pair_behind_many_slow_modes():
    equations = {
        "u": "lap(u) + 20*(p - 0.6)*u - 90*v",
        "v": "lap(v) + 20*(p - 0.6)*v + 90*u",
        "w": "1e-3*lap(w) - 0.01*w",
    }
    branch = follow(equations, (0, 0.9), ft.domains.interval(1, size=0.02))
    (hopf,) = branch.bifurcations
    assert (hopf.kind, hopf.value, hopf.frequency) == ("hopf", pytest.approx(0.6), pytest.approx(90))
    assert list(branch.stable) == list(branch.values < 0.6)


@pytest.mark.parametrize(("height", "multiplicities"), [(1, [2]), (1.002, [1, 1])])
def test_a_double_point_is_told_from_a_close_pair(height, multiplicities):
    branch = follow({"u": "lap(u) + p*u - u**3"}, (5, 15), ft.domains.rectangle(1, height, size=0.125))
    assert [point.multiplicity for point in branch.bifurcations] == multiplicities
    assert values(branch) == pytest.approx([np.pi**2 / height**2, np.pi**2][: len(multiplicities)], rel=1e-4)


def test_stripes_and_spots_on_a_square():
    domain = ft.domains.rectangle(np.pi, np.pi, size=0.4)
    uniform = follow({"u": "lap(u) + p*u - u**3"}, (0.5, 1.1), domain)
    assert uniform.bifurcations[0].supercritical is True
    x, y = domain.points.T
    # With u = A cos x + B cos y, A' = (p − 1) A − 3A³/4 − 3AB²/2.
    for pattern, amplitudes in enumerate([(0, np.sqrt(0.04 / 3)), (np.sqrt(0.04 / 9),) * 2]):
        solutions = switched(uniform, pattern=pattern).at(1.01)
        assert len(solutions) == 2
        for state in solutions:
            found = np.linalg.lstsq(np.column_stack([np.cos(x), np.cos(y)]), state["u"])[0]
            assert np.sort(np.abs(found)) == pytest.approx(amplitudes, abs=3e-3)


def test_a_pattern_on_a_disk_is_not_unstable_for_being_free_to_turn():
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    disk = ft.domains.polygon(2 * np.column_stack([np.cos(angles), np.sin(angles)]), size=0.5)
    uniform = ft.continuation(ft.models.keller_segel(), disk, "chi", between=(3.8, 4.4), step=0.1)
    (point,) = uniform.bifurcations
    mu = 3.38995772 / 4
    assert (point.multiplicity, point.value) == (2, pytest.approx((1 + mu) ** 2 / mu, rel=1e-3))
    branch = switched(uniform)
    assert (branch.reasons, branch.bifurcations, branch.stable.all()) == (("range", "range"), [], True)
    last = branch[-1]
    assert np.ptp(last["u"]) > 0.5
    assert ft.stability(last.model, disk, state=last).growth_rate < -0.01
    with pytest.warns(ft.FemtaxisWarning, match="can turn"):
        ft.threshold(last.model, disk, "chi", between=(4.4, 4.39), state=last)


@pytest.mark.parametrize(
    ("term", "turns"),
    [("div(u*grad(v))", 1), ("div(u*A*grad(v))", 0), ("div(u*vector(1, 0))", 0), ("div(spin*grad(u))", 1)],
)
def test_a_direction_in_any_term_keeps_a_pattern_from_turning(term, turns):
    parameters = {"A": [[1, 0], [0, 2]], "spin": [[1, 1], [-1, 1]], "c": 0}
    model = ft.Model({"u": f"lap(u) + c*{term} + 1 - u", "v": "lap(v) + u - v"}, parameters=parameters)
    family = BranchFamily(model, ft.domains.disk(1, size=0.4), "c", (0, 1), 1)
    assert Rotations(family).count == turns


def test_triple_points_in_a_cube_and_on_a_sphere():
    cube = follow({"u": "lap(u) + p*u - u**3"}, (0.8, 1.2), ft.domains.box(np.pi, np.pi, np.pi, size=0.8))
    assert [(point.multiplicity, len(point.patterns)) for point in cube.bifurcations] == [(3, 3)]
    ball = ft.domains.ball(1, size=0.35)
    sphere = follow({"u": "lap(u) + p*u - u**3"}, (1.5, 2.5), ft.Domain(ball.points, ball.boundary_facets))
    assert [(point.multiplicity, point.value) for point in sphere.bifurcations] == [
        (3, pytest.approx(2, rel=0.03))
    ]
    branch = switched(sphere, side=1, step=0.1)
    assert (branch.reasons, branch.bifurcations, set(branch.unstable_count)) == (("range",), [], {1})


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("sign", [1, -1])
def test_pitchforks_from_zero_between_walls_in_any_units(unit, sign):
    equations = {"u": f"lap(u) + p*u - {sign / unit**2}*u**3"}
    zero = follow(
        equations, (0.9, 1.1), ft.domains.interval(np.pi, size=0.2), boundary=[ft.Dirichlet("u", 0)]
    )
    assert zero.bifurcations[0].supercritical is (sign == 1)
    branch = switched(zero, step=0.2)
    amplitudes = sorted(state.at([[np.pi / 2]])["u"][0] / unit for state in branch.at(1 + sign * 0.003))
    assert amplitudes == pytest.approx(np.sqrt(0.004) * np.array([-1, 1]), rel=2e-3)
    assert set(branch.stable) == {sign == 1}


def test_a_transcritical_branch_is_followed_both_ways():
    branch = switched(follow({"u": "lap(u) + p*u - u**2"}, (-1, 1)))
    assert sorted(branch.values[[np.flatnonzero(branch.sides == s)[-1] for s in (1, -1)]]) == [-1, 1]
    assert branch.measure("u", kind="mean") == pytest.approx(branch.values, abs=1e-8)


def test_a_branch_that_returns_to_its_origin_is_a_loop():
    model = ft.Model({"u": "lap(u) + (1 - p**2)*u - u**3"}, parameters={"p": 0})
    branch = switched(ft.continuation(model, SHORT, "p", between=(-2, 2), start={"u": 0}))
    assert branch.reasons == ("loop",)
    assert [(point.kind, point.value) for point in branch.bifurcations] == [
        ("branch", pytest.approx(1, abs=1e-5))
    ]
    assert sorted(state["u"][0] for state in branch.at(0.6)) == pytest.approx([-0.8, 0.8])


def test_an_elliptic_field_and_a_mass_on_each_of_two_pieces():
    x, cells = np.linspace(0, 3, 31), np.column_stack([np.arange(30), np.arange(1, 31)])
    pieces = ft.Domain(np.append(x, x + 4)[:, None], np.vstack([cells, cells + 31]))
    model, start = ft.models.keller_segel(r=0, elliptic=True), {"u": "where(x < 3.5, 1, 0.8)"}
    uniform = ft.continuation(model, pieces, "chi", between=(1, 2.8), start=start)
    assert values(uniform) == pytest.approx((1 + np.pi**2 / 9) / np.array([1, 0.8]), rel=1e-5)
    last = switched(uniform, side=1)[-1]
    assert last.integral("where(x < 3.5, u, 0)") == pytest.approx(3, rel=1e-9)
    assert np.ptp(last["u"][:31]) > 1 > 1e6 * np.ptp(last["u"][31:])


def test_stable_states_attract_and_unstable_ones_repel_on_an_irregular_mesh():
    domain = ft.domains.polygon([(0, 0), (4, 0.3), (4.6, 1.9), (2, 2.6), (0.4, 1.7)], size=0.45)
    uniform = ft.continuation(ft.models.keller_segel(), domain, "chi", between=(3, 5), step=0.1)
    seen = set()
    for branch in (uniform, switched(uniform, step=0.1)):
        for index in (
            (0, -1) if branch is uniform else [np.flatnonzero(branch.sides == s)[-1] for s in (1, -1)]
        ):
            state = branch[index]
            end = ft.simulate(state.model, domain, 150, initial=state, noise=1e-3, order=2, frames=1)[-1]
            gap = np.abs(end["u"] - state["u"]).max()
            assert gap < 1e-4 if branch.stable[index] else gap > 0.05
            seen.add((branch is uniform, bool(branch.stable[index])))
    assert {(True, True), (True, False), (False, True)} <= seen


def test_a_branch_that_ends_or_outruns_the_mesh_says_so():
    with pytest.warns(ft.FemtaxisWarning, match="stopped converging"):
        assert follow({"u": "lap(u) + 1 - (1 - p)*u"}, (0, 2)).reasons == ("no convergence",)
    with pytest.warns(ft.FemtaxisWarning, match="too coarse"):
        follow(
            {"u": "lap(u) + p*exp(u)"},
            (0, 10),
            ft.domains.rectangle(1, 1, size=0.2),
            boundary=[ft.Dirichlet("u", 0)],
        )


@pytest.mark.parametrize(
    ("parameter", "options", "message"),
    [
        ("chii", {}, "Did you mean 'chi'"),
        ("a", {}, "not a single number"),
        ("chi", {"between": (1, 1)}, "empty range"),
        ("chi", {"between": (1, np.inf)}, "two finite numbers"),
        ("scale", {"between": (0, 1)}, "must be positive"),
        ("chi", {"step": 0}, "step is a share"),
        ("chi", {"max_points": 0}, "max_points"),
        ("chi", {"side": 1}, "at a bifurcation"),
    ],
)
def test_bad_arguments(parameter, options, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.continuation(ft.models.keller_segel(a="1 + x"), SHORT, parameter, **{"between": (1, 2)} | options)


def test_a_bifurcation_is_refused_for_another_model_and_at_a_fold():
    branch = follow({"u": "lap(u) + p*u - u**3"}, (-1, 1))
    other = ft.Model({"u": "2*lap(u) + p*u - u**3"}, parameters={"p": 0})
    with pytest.raises(ft.FemtaxisError, match="another model"):
        ft.continuation(other, SHORT, "p", between=(-1, 1), start=branch.bifurcations[0])
    with pytest.raises(ft.FemtaxisError, match="pattern must be from 0 to 0"):
        switched(branch, pattern=1)
    with pytest.raises(ft.FemtaxisError, match="leaves a fold"):
        switched(follow({"u": "lap(u) + p - u**2"}, (1, -1), start={"u": 1}))
