"""The files in stored/ are from the first release. Every later one must read them: never remake them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import femtaxis as ft

STORED = Path(__file__).with_name("stored")
# u + iv = √p exp(i (1 + p/2) t) is an orbit, with the multiplier exp(−2pT).
CYCLE = {
    "u": "lap(u) + p*u - v - (u**2 + v**2)*(u + v/2)",
    "v": "lap(v) + p*v + u - (u**2 + v**2)*(v - u/2)",
}


def capacity(x, y):
    return 1 + x**2 + y / 2


# Both u = ±√p and v = 1 + x² + y/2 are exact at order 3, but not if only the vertex values of K are known.
MAPPED = ft.Model(
    {"u": "lap(u) + p*u - u**3", "v": "K - v"}, parameters={"p": 0, "K": capacity}, elliptic=["v"]
)


def test_a_branch_resumes_and_switches():
    branch = ft.load(STORED / "branch_1.npz").resume(between=(0, 5))
    assert [point.value for point in branch.bifurcations] == pytest.approx([1, 4], rel=1e-3)
    pitchfork = ft.continuation(
        branch.model, branch.domain, "p", between=(0, 1.003), start=branch.bifurcations[0]
    )
    assert np.abs(pitchfork[-1].values).max() == pytest.approx(np.sqrt(0.004), rel=0.01)


def test_an_interrupted_branch_goes_on_with_its_own_model_alone():
    stored = ft.load(STORED / "interrupted_1.npz")
    assert (stored.reasons, stored.order, stored.between) == (("unfinished", "unfinished"), 3, (-1, 1))
    points = np.array([[0.2, 0.7], [0.9, 0.35]])
    branch = stored.resume(model=MAPPED)
    assert branch.reasons == ("range", "range") and branch.stable.all()
    assert np.array_equal(branch[0].values, stored[0].values)
    for state, value, side in zip(branch, branch.values, branch.sides, strict=True):
        assert state.at(points)["u"] == pytest.approx(side * np.sqrt(value), rel=1e-6)
        assert state.at(points)["v"] == pytest.approx(capacity(*points.T))
    with pytest.raises(ft.FemtaxisError, match="another K"):
        stored.resume(model=MAPPED.with_parameters(K=lambda x, y: 1 + x**2))
    with pytest.raises(ft.FemtaxisError, match="A model is needed"):
        stored.resume(model="keller_segel")


def test_vertex_values_never_silently_stand_for_a_function(tmp_path):
    ft.load(STORED / "interrupted_1.npz").write(tmp_path / "copy.npz")
    copy = ft.load(tmp_path / "copy.npz")
    with pytest.warns(ft.FemtaxisWarning, match=r"resume\(model=model\)"):
        copy.at(copy.values[0])
    with warnings.catch_warnings(action="error"), pytest.raises(ft.FemtaxisWarning, match="vertex values"):
        copy.resume()


def test_a_diagram_opens_whole_and_its_orbits_resume():
    diagram = ft.load(STORED / "diagram_1.npz")
    rest, orbits = diagram.branches
    assert rest.model.equations == CYCLE
    assert np.array_equal(rest.unstable_count, 2 * (rest.values > 0))
    assert diagram.origins[0] is None
    for hopf in (diagram.origins[1], *rest.bifurcations):
        assert (hopf.kind, hopf.supercritical, hopf.multiplicity) == ("hopf", True, 1)
        assert (hopf.value, hopf.frequency) == pytest.approx((0, 1), abs=1e-7)
    longer = orbits.resume(between=(-0.2, 0.5))
    assert (orbits.values[-1], longer.values[-1]) == (0.25, 0.5) and longer.stable.all()
    for orbit in (orbits[-1], *orbits.at(0.2), longer[-1]):
        p, state = orbit.value, orbit.at(0.7)
        assert orbit.period == pytest.approx(2 * np.pi / (1 + p / 2), rel=1e-6)
        assert np.hypot(state["u"], state["v"]) == pytest.approx(np.sqrt(p), rel=1e-6)
        assert orbit.multipliers[:2] == pytest.approx([1, np.exp(-2 * p * orbit.period)], abs=1e-3)


@pytest.mark.parametrize(("name", "kind"), [("branch_1", "branch"), ("diagram_1", "diagram")])
@pytest.mark.parametrize(
    ("version", "message"), [(99, "format 99, from femtaxis 7.0.*Upgrade"), ("one", "damaged")]
)
def test_a_later_format_is_told_from_damage(tmp_path, name, kind, version, message):
    with np.load(STORED / f"{name}.npz") as archive:
        arrays = dict(archive)
    record = json.loads(arrays[f"femtaxis_{kind}"].tobytes()) | {"format": version, "femtaxis": "7.0"}
    arrays[f"femtaxis_{kind}"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
    np.savez(tmp_path / "other.npz", **arrays)
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.load(tmp_path / "other.npz")
