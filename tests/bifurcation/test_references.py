"""Published and closed-form values."""

import numpy as np
import pytest

import femtaxis as ft


@pytest.fixture(scope="module")
def uniform():
    domain = ft.domains.interval(20 * np.pi, size=0.4)
    return ft.continuation(ft.models.predator_taxis(), domain, "xi", between=(400, -220))


def switched(branch, number, between=None, **options):
    start, between = branch.bifurcations[number], between or branch.between
    return ft.continuation(
        branch.model, branch.domain, branch.parameter, between=between, start=start, **options
    )


def test_the_eight_branch_points_of_predator_taxis(uniform):
    expected = [326.388889, 287.5, 281.25, 209.5, 103.472222, -26.785714, -179.6875, -212.5]
    assert [point.value for point in uniform.bifurcations] == pytest.approx(expected, rel=1e-4)
    assert {(point.kind, point.multiplicity) for point in uniform.bifurcations} == {("branch", 1)}
    assert list(uniform.unstable_count) == [sum(value < np.array(expected)) for value in uniform.values]
    assert uniform.values[[0, -1]].tolist() == [400, -220]
    assert uniform.reasons == ("range",)


def test_the_mode_three_branch(uniform):
    assert uniform.bifurcations[0].supercritical is True
    branch = switched(uniform, 0, (400, 0))
    assert branch.stable.all()
    extremes = {
        320: (0.176060, 0.218961, 0.398928, 0.401154),
        200: (0.073328, 0.277253, 0.397171, 0.407891),
        0: (0.010843, 0.429906, 0.391099, 0.415159),
    }
    for xi, expected in extremes.items():
        one, mirrored = branch.at(xi)
        assert one.model.parameters["xi"] == xi
        assert (one["v"].min(), one["v"].max(), one["u"].min(), one["u"].max()) == pytest.approx(
            expected, abs=2e-6
        )
        assert one["v"] == pytest.approx(mirrored["v"][::-1], abs=1e-7)
    assert branch.at(327) == []
    # Even between the bifurcation and the first point, the amplitude follows the square-root law.
    near, nearer = (np.ptp(branch.at(uniform.bifurcations[0].value - gap)[0]["v"]) for gap in (4e-3, 1e-3))
    assert near / nearer == pytest.approx(2, rel=2e-2)


def test_stability_on_a_patterned_branch_agrees_with_dense_eigenvalues(uniform):
    from scipy.linalg import eigvals

    from femtaxis.discretize.system import Discretization

    coarse = ft.domains.interval(20 * np.pi, size=20 * np.pi / 48)
    first = ft.continuation(uniform.model, coarse, "xi", between=(300, 100))
    branch = switched(first, 0, side=1)
    assert len(set(branch.unstable_count)) > 1
    for state, count in zip(branch, branch.unstable_count, strict=True):
        system = Discretization(state.model, coarse, 2)
        jacobian = system.jacobian(0, system.pack(state.values)).tocsr().toarray()
        assert (eigvals(jacobian, system.mass.tocsr().toarray()).real > 0).sum() == count
    assert np.abs(np.diff(branch.unstable_count)).sum() == len(branch.bifurcations)


def test_the_bratu_fold_and_both_solutions_next_to_it():
    model = ft.Model({"u": "lap(u) + a*exp(u)"}, parameters={"a": 0}, boundary=[ft.Dirichlet("u", 0)])
    branch = ft.continuation(model, ft.domains.rectangle(1, 1, size=1 / 16), "a", between=(3, 10))
    (fold,) = branch.bifurcations
    assert (fold.kind, fold.supercritical) == ("fold", None)
    assert fold.value == pytest.approx(6.808124423, abs=1e-4)
    lower, upper = branch.at(fold.value - 1e-5)
    assert lower["u"].max() < fold.state["u"].max() < upper["u"].max()
    assert list(branch.stable) == list(branch.measure("u") < fold.state["u"].max())
    assert branch.values[-1] == 3


@pytest.mark.filterwarnings("ignore:The branch used up max_points")
def test_each_skt_branch_point_leads_to_its_pattern():
    equations = {"u": "lap((d + 3*v)*u) + (5 - 3*u - v)*u", "v": "d*lap(v) + (2 - u - 3*v)*v"}
    model, domain = ft.Model(equations, parameters={"d": 1}), ft.domains.interval(1, size=0.025)
    uniform = ft.continuation(model, domain, "d", between=(1, 0.01))
    assert [p.value for p in uniform.bifurcations] == pytest.approx(
        [0.0327884, 0.0204946, 0.0113835], rel=1e-4
    )
    for number in range(3):
        branch = switched(uniform, number, (0.04, 0.01), max_points=6)
        mode = np.cos((number + 1) * np.pi * domain.points[:, 0])
        for side in (1, -1):
            last = branch[np.flatnonzero(branch.sides == side)[-1]]["u"]
            assert np.ptp(last) > 0.05
            assert side * np.corrcoef(last, mode)[0, 1] == pytest.approx(
                np.sign(np.corrcoef(branch[0]["u"], mode)[0, 1]), abs=0.2
            )


def test_the_first_hopf_point_in_the_scale_of_an_l():
    even = ft.domains.polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], size=0.17)
    # The modes are singular at the inner corner, so draw the mesh towards it.
    offsets = even.points - 1
    graded = ft.Domain(1 + offsets * np.abs(offsets).max(axis=1, keepdims=True) ** 1.5, even.cells)
    branch = ft.continuation(ft.models.stage_structured(), graded, "scale", between=(1, 1.5), step=0.2)
    (hopf,) = branch.bifurcations
    assert hopf.kind == "hopf"
    assert hopf.value == pytest.approx(1.228124, rel=2e-4)
    assert branch[-1].domain.measure == pytest.approx(3 * 1.5**2)


@pytest.mark.filterwarnings("ignore:The branch used up max_points")
def test_the_hopf_point_of_a_model_with_a_vector_field():
    model, domain = ft.models.acceleration(), ft.domains.interval(10, size=0.3)
    branch = ft.continuation(model, domain, "gamma", between=(0.3, 0.6))
    (hopf,) = branch.bifurcations
    assert (hopf.value, hopf.frequency) == pytest.approx((0.551212, 0.425725), rel=1e-4)
    orbit = switched(branch, 0, max_points=1)[0]
    assert orbit.period == pytest.approx(2 * np.pi / 0.425725, rel=1e-3)
    assert np.abs(orbit.states[3]["w"]).max() > 1e-4


def test_an_endemic_branch_holds_its_total_and_ends_where_r0_is_one():
    model, domain = ft.models.sis(beta="1 + 0.8*cos(pi*x)", gamma=1.2), ft.domains.interval(1, size=0.05)
    endemic = ft.continuation(model, domain, "d", between=(0.01, 1), start={"u": 0.6, "v": 1.4})
    assert endemic.reasons == ("bound",)
    assert endemic.stable.all()
    assert [state.integral("u + v") for state in endemic] == pytest.approx([2] * len(endemic), rel=1e-9)
    assert [point.value for point in endemic.bifurcations] == pytest.approx([0.144599], rel=1e-4)
    healthy = ft.continuation(model, domain, "d", between=(1, 0.01), start={"u": 0, "v": 2})
    assert healthy.bifurcations[0].supercritical is None
    again = switched(healthy, 0)
    assert again.reasons == ("range", "bound")
    assert again.at(0.05)[0]["u"] == pytest.approx(endemic.at(0.05)[0]["u"], rel=1e-6)
