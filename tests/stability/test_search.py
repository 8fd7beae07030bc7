"""The search by the whole operator, on problems large enough for its cheaper ways, against the modes."""

import pytest
from pytest import approx

import femtaxis as ft
from femtaxis.solvers.linear import single
from femtaxis.stability import coupled

SHEET = ft.domains.rectangle(3, 2, size=0.22)
EVEN = "where(x < -1, 2, 1)"  # is 1, but keeps the modes from decoupling


@pytest.fixture(autouse=True)
def as_on_a_large_mesh(monkeypatch):
    monkeypatch.setattr(coupled, "_SMALL_SIZE", 0)
    monkeypatch.setattr(single, "_LEAST_SIZE", 0)


def two_modes(first, second):
    """The uniform modes of u and v grow at these rates."""
    equations = {"u": f"one*lap(u) + ({first})*u", "v": f"lap(v) + ({second})*v"}
    return ft.Model(equations, parameters={"p": 0, "one": EVEN})


@pytest.mark.parametrize(
    ("centre", "other"),
    [(3.21, "-0.01"), (0.13, "-0.5"), (9.9, "-0.5"), (6.45, "0.1*(p - 6.55)")],
)
def test_a_narrow_window_comes_first_wherever_it_lies(centre, other):
    model = two_modes(f"1e-6 - (p - {centre})^2", other)
    found = ft.threshold(model, SHEET, "p", between=(0, 10), state={"u": 0, "v": 0}, order=1)
    assert found.value == approx(centre - 1e-3, rel=1e-6)


def test_a_narrow_gap_between_two_unstable_modes():
    model = two_modes("4.5 - p", "p - 4.501")
    found = ft.threshold(model, SHEET, "p", between=(0, 10), state={"u": 0, "v": 0}, order=1)
    assert (found.value, found.stable_below) == (approx(4.5), False)


def test_a_window_of_fast_oscillations_is_not_hidden_by_slow_modes():
    rate = "(0.01 - (p - 4.3)^2)"
    model = ft.Model(
        {"u": f"lap(u) + {rate}*u + 3000*v", "v": f"lap(v) + {rate}*v - 3000*u", "w": "one*lap(w) - 0.01*w"},
        parameters={"p": 0, "one": EVEN},
    )
    found = ft.threshold(model, SHEET, "p", between=(0, 6.45), state=dict.fromkeys("uvw", 0), order=1)
    assert (found.value, found.frequency) == approx((4.2, 3000))


@pytest.mark.parametrize("between", [(20, 60), (70, 30)])
def test_the_first_of_many_like_modes(irregular, between):
    domain = irregular(20, 12, 1.3)
    expected = ft.threshold(ft.models.stage_structured(), domain, "alpha", between=between, order=1)
    found = ft.threshold(ft.models.stage_structured(a=f"2*{EVEN}"), domain, "alpha", between=between, order=1)
    assert found.mode is None
    assert (found.value, found.frequency) == approx((expected.value, expected.frequency), rel=1e-6)


@pytest.mark.parametrize(
    ("source", "options"),
    [("0", {}), ("0", {"elliptic": ["v"]}), ("2 - u", {"boundary": [ft.Dirichlet("v", 2)]})],
    ids=["total", "elliptic", "wall"],
)
def test_the_error_from_two_grids_is_the_distance_to_the_next_order(source, options, monkeypatch):
    model = ft.Model(
        {"u": f"div((1 + 0.3*x)*grad(u) - chi*u*grad(v)) + {source}", "v": "lap(v) + u - v"},
        parameters={"chi": 1},
        **options,
    )
    better = ft.threshold(model, ft.domains.rectangle(3, 2, size=0.25), "chi", between=(0, 20), order=2)
    monkeypatch.setattr(coupled, "_TWO_GRID_SIZE", 0)
    monkeypatch.setattr(coupled, "growth_at_other_order", None)
    found = ft.threshold(model, ft.domains.rectangle(3, 2, size=0.17), "chi", between=(0, 20), order=1)
    assert found.error == approx(abs(found.value - better.value), rel=0.2)


def test_progress_is_shown_on_request(capsys):
    model, options = two_modes("p - 1", "-1"), {"state": {"u": 0, "v": 0}, "order": 1}
    for call in (
        lambda **more: ft.stability(model, SHEET, **options, **more),
        lambda **more: ft.threshold(model, SHEET, "p", between=(0, 9), **options, **more),
        lambda **more: ft.stability_boundary(
            ft.models.keller_segel(), None, "chi", between=(0, 9), against="r", values=[1], **more
        ),
    ):
        call()
        assert not capsys.readouterr().err
        call(progress=True)
        assert "100%" in capsys.readouterr().err
        with pytest.raises(ft.FemtaxisError, match="progress"):
            call(progress="no")
