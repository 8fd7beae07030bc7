"""Curves in two parameters and their special points, against closed forms and published values."""

import csv
import json
import math
import pickle
import signal
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import femtaxis as ft
from femtaxis.bifurcation.curves import tracing
from femtaxis.domains import interval, rectangle

STORED = Path(__file__).with_name("stored")
SHORT = interval(1, size=0.5)  # on it, only the uniform mode of these models is ever critical
POSITIVE = {"u": (0, None), "v": (0, None)}
GELFAND = ft.Model(
    {"u": "lap(u) + k*exp(u/(1 + eps*u))"}, parameters={"k": 1, "eps": 0.2}, boundary=[ft.Dirichlet("u", 0)]
)
BRUSSELATOR = ft.Model(
    {"u": "d*lap(u) + 2 - (b + 1)*u + u**2*v", "v": "lap(v) + b*u - u**2*v"},
    parameters={"b": 1, "d": 0.3},
    bounds=POSITIVE,
)
# Zero loses its stability on the circle a² + b² = 1, unless there is an inflow e.
LOGISTIC = ft.Model({"u": "lap(u) + (1 - a**2 - b**2)*u - u**2 + e"}, parameters={"a": 2, "b": 0.2, "e": 0})


def follow(point, parameter, *between, step=0.25, **options):
    return ft.bifurcation_curve(point, parameter, between=between, step=step, **options)


def special(curve):
    return [(point.kind, point.values) for point in curve.special_points]


def near(kind, *values, error=2e-6):
    return kind, pytest.approx(values, abs=error)


@pytest.fixture(scope="module")
def folds():
    return follow(ft.threshold(GELFAND, interval(1, size=0.1), "k", between=(4, 5), order=4), "eps", 0.2, 0.3)


@pytest.fixture(scope="module")
def extinction():
    return ft.threshold(LOGISTIC, SHORT, "a", between=(2, 0), state={"u": 0})


def test_two_folds_meet_in_a_cusp(folds):
    assert (folds.kind, folds.parameters, folds.reasons) == ("fold", ("k", "eps"), ("range", "range"))
    assert special(folds) == [near("cusp", 5.229494, 0.245780)]
    assert folds.values[0] == pytest.approx([4.647918, 0.2]) and folds.values[-1, 1] == 0.2
    assert folds.at(0.25) == []
    branch = ft.continuation(
        GELFAND.with_parameters(eps=0.23), interval(1, size=0.1), "k", between=(4, 6), order=4, step=0.2
    )
    assert folds.at(0.23) == pytest.approx([fold.value for fold in branch.bifurcations], rel=1e-8)


def test_a_hopf_curve_keeps_to_its_mode_where_the_next_one_crosses():
    onset = ft.threshold(
        ft.models.stage_structured(), interval(5, size=1), "alpha", between=(0, 100), order=4
    )
    curve = follow(onset, "scale", 0.8, 1.6)
    assert [*curve.at(0.8), *curve.at(1.2)] == pytest.approx([47.966310, 44.804864], rel=1e-7)
    assert special(curve) == [near("double-hopf", 50.356841, 7.498813 / 5, error=1e-5)]
    assert np.array_equal(curve.stable, curve.values[:, 1] <= curve.special_points[0].values[1])
    assert curve.values[:, 0].min() == pytest.approx(43.897159, rel=1e-7)


def test_folds_and_hopf_points_meet_in_a_bogdanov_takens_point():
    model = ft.Model(
        {"u": "lap(u) + v", "v": "lap(v) + a + (b + a)*u + u**2 - u*v"}, parameters={"a": -0.1, "b": -0.5}
    )
    branch = ft.continuation(model, SHORT, "a", between=(-0.1, 0.2), start={"u": -0.1, "v": 0}, step=0.3)
    hopf, fold = (follow(point, "b", -0.5, 0.1) for point in branch.bifurcations)
    assert [*special(hopf), *special(fold)] == [near("bogdanov-takens", 0, 0)] * 2
    assert hopf.reasons == ("range", "bogdanov-takens") and fold.reasons == ("range", "range")
    assert hopf.frequencies**2 == pytest.approx(-hopf.values[:, 1], abs=1e-7)
    assert 4 * fold.values[:, 0] == pytest.approx(fold.values.sum(axis=1) ** 2, abs=1e-8)


def test_a_bautin_point_is_found_and_a_pole_of_its_coefficient_is_not():
    """With w = −r²/(b + 0.5), the cubic coefficient is b − 1/(b + 0.5)."""
    growth = "(a + b**2 + b*(u**2 + v**2) + w)"
    model = ft.Model(
        {
            "u": f"lap(u) + {growth}*u - v",
            "v": f"lap(v) + {growth}*v + u",
            "w": "lap(w) - (b + 0.5)*w - u**2 - v**2",
        },
        parameters={"a": -1, "b": 0},
    )
    onset = ft.threshold(model, SHORT, "a", between=(-1, 1), state={"u": 0, "v": 0, "w": 0})
    zero = (math.sqrt(17) - 1) / 4
    assert special(follow(onset, "b", -0.8, 1)) == [
        near("turing-hopf", -0.25, -0.5),
        near("bautin", -(zero**2), zero),
    ]


def test_a_turing_curve_meets_the_hopf_curve_and_another_mode():
    """Mode μ is critical at b = (1 + dμ)(1 + 4/μ), and the uniform one oscillates from b = 5."""
    curve = follow(
        ft.threshold(BRUSSELATOR, interval(3, size=0.5), "b", between=(1, 9), order=4), "d", 0.08, 0.45
    )
    own, other = (2 * math.pi / 3) ** 2, math.pi**2
    double = 4 / (own * other)
    assert special(curve) == [
        near("double-branch", (1 + double * own) * (1 + 4 / own), double, error=1e-4),
        near("turing-hopf", 5, (5 / (1 + 4 / own) - 1) / own),
    ]
    assert np.ptp(curve.state(0)["u"]) < 1e-9


@pytest.mark.parametrize("d", [0.3, 0.45])
def test_without_a_domain_the_critical_wavenumber_is_followed(d):
    curve = follow(ft.threshold(BRUSSELATOR.with_parameters(d=d), None, "b", between=(1, 9)), "d", 0.2, 0.5)
    assert special(curve) == [near("turing-hopf", 5, (3 - math.sqrt(5)) / 2)]
    root = np.sqrt(curve.values[:, 1])
    b, mu = ((1 + 2 * root) ** 2, 2 / root) if curve.kind == "branch" else (5 + 0 * root, 0 * root)
    assert curve.values[:, 0] == pytest.approx(b) and curve.mu == pytest.approx(mu)


def test_a_kernel_without_a_domain():
    """Nonlocal competition within a distance 1 makes waves from a/d = min k³/(−sin k)."""
    model = ft.Model(
        {"u": "d*lap(u) + a*u*(1 - convolve(K, u))"},
        parameters={"a": 1, "d": 0.1},
        kernels={"K": ft.Kernel("1/2", reach=1)},
    )
    a, d = follow(ft.threshold(model, None, "a", between=(8, 9)), "d", 0.1, 0.12, step=1).values.T
    k = np.linspace(3.9, 4.2, 3001)
    assert d[-1] == 0.12 and a / d == pytest.approx((k**3 / -np.sin(k)).min(), rel=1e-6)


def test_a_closed_curve_has_two_values_at_each_level(extinction):
    curve = follow(extinction, "b", -2, 2)
    assert curve.reasons == ("loop",) and not curve.special_points
    assert curve.at(0.6) == pytest.approx([0.8, -0.8])
    assert curve.at(0.9999) == pytest.approx(np.array([1, -1]) * math.sqrt(1 - 0.9999**2))


def test_the_first_parameter_can_be_limited(extinction):
    curve = follow(extinction, "b", -2, 2, within=(0.8, 2))
    assert curve.values[[0, -1]] == pytest.approx(np.array([[0.8, -0.6], [0.8, 0.6]]))


def test_a_branch_point_that_does_not_persist_is_refused(extinction):
    with pytest.raises(ft.FemtaxisError, match="e breaks the symmetry or the trivial state"):
        follow(extinction, "e", 0, 1)


def test_a_branch_point_of_a_pattern():
    """Two humps lose their mirror symmetry."""
    domain, guess = interval(4, size=0.5), {"u": "1 + 0.6*cos(pi*x/2)", "v": "1 + 0.2*cos(pi*x/2)"}
    options = {"between": (5.3, 4.93), "start": guess, "order": 3, "step": 0.5}
    (first,), (second,) = (
        ft.continuation(ft.models.keller_segel(r=r), domain, "chi", **options).bifurcations for r in (1, 1.02)
    )
    assert first.kind == "branch" and np.ptp(first.state["u"]) > 0.1
    assert follow(first, "r", 1, 1.05, step=0.5).at(1.02) == pytest.approx([second.value], rel=1e-6)


def test_a_deformation_parts_a_double_mode_and_keeps_the_mean_density():
    """The mode μ of the minimal model, with an elliptic signal, grows from chi = (1 + μ)/mean."""
    model = ft.models.keller_segel(r=0, elliptic=True)
    square = rectangle(3, 3, size=1.5).deformed("vector(L*x, y)", parameters={"L": 1})
    onset = ft.threshold(model, square, "chi", between=(0, 5), state={"u": 2, "v": 2}, order=4)
    curve = follow(onset, "L", 0.9, 1.2, step=0.5)
    assert special(curve) == [near("double-branch", onset.value, 1)] and curve.stable.all()
    assert curve.values[:, 0] == pytest.approx(
        (1 + (math.pi / 3 / curve.values[:, 1].clip(1)) ** 2) / 2, rel=1e-5
    )


def test_a_strong_current_costs_no_accuracy():
    """A population persists in a river from r = c²/4 + (π/length)²."""
    river = {"u": "lap(u) - div(c*u*vector(1)) + r*u"}
    model = ft.Model(river, parameters={"c": 6, "r": 0}, boundary=[ft.Dirichlet("u", 0)])
    onset = ft.threshold(model, interval(10, size=0.5), "r", between=(9, 10), state={"u": 0})
    r, c = follow(onset, "c", 6, 6.5, step=1).values.T
    assert c[-1] == 6.5 and r == pytest.approx(c**2 / 4 + (math.pi / 10) ** 2, rel=1e-6)


def test_a_long_river_keeps_its_mode():
    """The current presses all modes into one layer, and a step moves λ by many of their gaps."""
    river = {"u": "lap(u) - div(c*u*vector(1)) + r*u"}
    model = ft.Model(river, parameters={"c": 2.5, "r": 0}, boundary=[ft.Dirichlet("u", 0)])
    onset = ft.threshold(model, interval(100, size=2), "r", between=(1, 2), state={"u": 0})
    curve = follow(onset, "c", 2.5, 3, step=1)
    r, c = curve.values.T
    assert c[-1] == 3 and r == pytest.approx(c**2 / 4 + (math.pi / 100) ** 2, rel=1e-6)
    assert not curve.special_points


def test_round_off_in_a_long_river_is_no_bautin_point():
    equations = {
        u: f"lap({u}) - div(c*{u}*vector(1)) + r*{u} - {u}**3 {v}" for u, v in [("u", "- v"), ("v", "+ u")]
    }
    model = ft.Model(equations, parameters={"c": 1, "r": 0}, boundary=[ft.Dirichlet(u, 0) for u in "uv"])
    onset = ft.threshold(model, interval(60, size=2), "r", between=(0, 1), state={"u": 0, "v": 0})
    assert not follow(onset, "c", 1, 1.1, step=1).special_points


def test_the_fold_of_a_pattern_that_can_turn():
    """At the fold, this mesh mixes the critical mode with the one that turns the pattern."""
    disk = ft.domains.disk(1, size=0.35)
    model = ft.Model({"u": "lap(u) + a*u + b*u**3 - u**5"}, parameters={"a": 1, "b": 2})
    (onset,) = ft.continuation(model, disk, "a", between=(3, 4), start={"u": 0}, step=0.5).bifurcations
    fold = ft.continuation(model, disk, "a", between=(2, 3.5), start=onset).bifurcations[0]
    assert fold.kind == "fold"
    a, b = follow(fold, "b", 2, 2.01, step=1).values[[0, -1]].T
    assert np.diff(a) / np.diff(b) == pytest.approx(fold.sensitivity().parameters["b"], rel=0.005)


def test_a_coarse_mesh_warns():
    onset = ft.threshold(BRUSSELATOR, interval(3, size=0.5), "b", between=(1, 9), order=2)
    with pytest.warns(ft.FemtaxisWarning, match="too coarse"):
        follow(onset, "d", 0.01, 0.3, step=0.5)


def test_a_folded_cell_ends_the_curve_and_keeps_it():
    model = ft.Model({"u": "lap(u) + r*u"}, parameters={"r": 0}, boundary=[ft.Dirichlet("u", 0)])
    domain = interval(1, size=0.25).deformed("x - s*where(x > 0.9, 1, 0)", parameters={"s": 0})
    onset = ft.threshold(model, domain, "r", between=(0, 20), state={"u": 0}, order=4)
    with pytest.warns(ft.FemtaxisWarning, match="folds a cell"):
        curve = follow(onset, "s", 0, 0.5)
    assert curve.reasons == ("range", "folded mesh") and curve.values[-1, 1] == pytest.approx(0.25, abs=0.005)
    assert curve.values[:, 0] == pytest.approx((math.pi / (1 - curve.values[:, 1])) ** 2, rel=1e-6)


def test_ctrl_c_keeps_the_points_and_the_file(extinction, monkeypatch, tmp_path):
    original = tracing.with_special_points
    monkeypatch.setattr(
        tracing,
        "with_special_points",
        lambda *a, **k: signal.raise_signal(signal.SIGINT) or original(*a, **k),
    )
    with pytest.raises(KeyboardInterrupt) as caught:
        follow(extinction, "b", -2, 2, output=tmp_path / "curve.npz")
    assert caught.value.curve.reasons == ("unfinished", "unfinished") and len(caught.value.curve) > 1
    assert np.array_equal(ft.load(tmp_path / "curve.npz").values, caught.value.curve.values)


@pytest.mark.parametrize(
    ("parameter", "options", "words"),
    [
        ("a", {}, "Name a second parameter"),
        ("c", {}, "parameter"),
        ("b", {"between": (1, 2)}, "b = 0.2, outside"),
        ("b", {"within": (5, 6)}, "outside within"),
        ("b", {"output": "curve.txt"}, r"\.npz"),
    ],
)
def test_bad_input(extinction, parameter, options, words):
    with pytest.raises(ft.FemtaxisError, match=words):
        ft.bifurcation_curve(extinction, parameter, **{"between": (0, 1)} | options)


def test_the_first_format_is_read_and_a_later_one_refused(tmp_path):
    """The stored file is never to be remade."""
    curve = ft.load(STORED / "curve_1.npz")
    assert special(curve) == [near("cusp", 5.229494, 0.245780)]
    assert curve.at(0.2)[0] == pytest.approx(4.647918) and curve.at(0.1)[0] == pytest.approx(3.952831)
    arrays = dict(np.load(STORED / "curve_1.npz"))
    record = json.loads(arrays["femtaxis_curve"].tobytes()) | {"format": 2}
    np.savez(
        tmp_path / "later.npz",
        **arrays | {"femtaxis_curve": np.frombuffer(json.dumps(record).encode(), np.uint8)},
    )
    with pytest.raises(ft.FemtaxisError, match="Upgrade"):
        ft.load(tmp_path / "later.npz")


def test_files_and_figure(folds, tmp_path):
    for name in ("curve.npz", "curve.csv"):
        folds.write(tmp_path / name)
    with pytest.raises(ft.FemtaxisError, match="exists already"):
        folds.write(tmp_path / "curve.csv")
    stored = ft.load(tmp_path / "curve.npz")
    assert repr(stored) == repr(folds) and stored.at(0.22) == pytest.approx(folds.at(0.22), rel=1e-10)
    assert pickle.loads(pickle.dumps(folds)).at(0.22) == pytest.approx(stored.at(0.22), rel=1e-10)
    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert np.array([[row["k"], row["eps"]] for row in rows], float) == pytest.approx(folds.values)
    assert [row["special_point"] for row in rows].count("cusp") == 1
    ax = folds.plot().axes[0]
    stored.plot(ax=ax, label="stored", color="C1")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("eps", "k")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["folds", "stored", "cusp"]
    plt.close("all")
