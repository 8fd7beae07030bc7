"""A run that cannot go on says when, where and why."""

import numpy as np
import pytest
from manufactured import unit_box

import femtaxis as ft
from femtaxis.discretize.spaces.space import Space

HEAT = ft.Model({"u": "lap(u)"}, bounds={"u": (0, 2)})


def failure(equation, initial, t_end=2, **model):
    with pytest.raises(ft.SimulationError) as caught:
        ft.simulate(ft.Model({"u": equation}, **model), unit_box(1, 20), t_end, initial=initial, frames=20)
    return caught.value


def test_a_blow_up_names_its_time_and_place_and_keeps_its_frames():
    error = failure("u**2", {"u": "0.95*x"})
    assert error.time == pytest.approx(1 / 0.95, rel=1e-3)
    assert "blew up" in str(error)
    assert "x = 1" in str(error)
    np.testing.assert_allclose(error.run.times, np.linspace(0, 1, 11))


@pytest.mark.parametrize(
    ("equation", "initial", "model", "cause"),
    [
        ("-lap(u)", {"u": "x*x"}, {}, "ill-posed"),
        ("lap(u) - 1", {"u": "1 + x"}, {"bounds": {"u": (0, None)}}, "past its bound"),
        ("lap(u)", {"u": 1}, {"bounds": {"u": (0, None)}, "boundary": [ft.Flux("u", -1)]}, "past its bound"),
        (
            "lap(u)",
            {"u": 1},
            {"bounds": {"u": (0, None)}, "boundary": [ft.Dirichlet("u", "1 - t")]},
            "Dirichlet",
        ),
        ("log(u)", {"u": "x"}, {}, "NaN or infinite"),
        ("sqrt(1 - t)", {"u": 1}, {}, "NaN or infinite"),
        ("where(u > 0.5, -1, 1)", {"u": 0.4}, {}, "back and forth"),
        ("0.1*lap(u) - div(u*vector(1))", {"u": 1}, {"bounds": {"u": (0, 2)}}, "flux does not vanish"),
        ("lap(u) + 1", {}, {"elliptic": ["u"]}, "elliptic"),
        ("lap(u) + cos(pi*x)", {}, {"elliptic": ["u"]}, "elliptic"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*flux does not vanish")
def test_the_cause_is_named(equation, initial, model, cause):
    assert cause in str(failure(equation, initial, **model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"u": "log(x - 0.5)"}}, "NaN or infinite at x = 0"),
        ({"initial": {"u": float("nan")}}, "finite"),
        ({"initial": {"u": "3*x"}}, r"is 3 at x = 1, outside its bounds \[0, 2\]"),
        ({"initial": {"U": 1}}, "Did you mean 'u'"),
        ({"initial": {"u": [1, 2]}}, "5 vertices"),
        ({"initial": {"u": "2*u"}}, "cannot depend on the fields"),
        ({"initial": {"u": lambda x, y: x}}, "coordinates"),
        ({"initial": {"u": {"lake": 1}}}, "Unknown region 'lake'"),
        ({"initial": 1.0}, "dict by field"),
        ({"noise": -1}, "noise"),
        ({"order": 5}, "1, 2, 3 or 4"),
        ({"order": 2, "scheme": "bounded"}, "order 1 only"),
        ({"scheme": "galerkn"}, "Did you mean 'galerkin'"),
        ({"rtol": 0}, "rtol"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.simulate(HEAT, unit_box(1, 4), 1, **{"initial": {"u": 1}} | options)


def test_an_unknown_boundary_lists_the_known_ones():
    with pytest.raises(ft.FemtaxisError, match=r"'rigth'.*'right'.*left, right"):
        ft.simulate(HEAT.with_boundary(ft.Dirichlet("u", 0, on="rigth")), unit_box(1, 4), 1, initial={"u": 1})


def test_an_undefined_parameter_is_named():
    model = ft.Model({"u": "lap(u) + r"}, parameters={"r": lambda x: np.log(x - 0.5)})
    with pytest.raises(ft.FemtaxisError, match="parameter r is NaN"):
        ft.simulate(model, unit_box(1, 4), 1, initial={"u": 1})


def test_a_vector_field_on_a_surface_is_refused():
    ball = ft.domains.ball(1, size=0.5)
    with pytest.raises(ft.FemtaxisError, match="vector field w cannot live on a curved surface"):
        ft.simulate(ft.models.acceleration(), ft.Domain(ball.points, ball.boundary_facets), 1)


def test_a_run_that_would_take_very_long_says_so_early():
    # The warning is an error in these tests, and so ends the run.
    with pytest.raises(ft.FemtaxisWarning, match=r"crawling at t = 0\.[01].*back and forth"):
        ft.simulate(ft.Model({"u": "where(u > 0.5, -1, 1)"}), unit_box(1, 20), 2, initial={"u": "x"})


def test_a_collapse_onto_one_vertex_is_reported():
    model = ft.models.keller_segel(chi=1, r=0, elliptic=True)
    with pytest.warns(ft.FemtaxisWarning) as caught:
        ft.simulate(model, unit_box(2, 20), 1, initial={"u": "1000*exp(-100*((x - 0.5)**2 + (y - 0.5)**2))"})
    assert any("single node at (x = 0.5, y = 0.5)" in str(warning.message) for warning in caught)


def test_a_system_too_large_for_memory_is_refused_before_it_is_built(monkeypatch):
    box = unit_box(3, 12)
    monkeypatch.setattr("femtaxis.support.limits.memory_limit", lambda: 1e8)
    monkeypatch.setattr(Space, "nodes_of", lambda *_: pytest.fail("it was built"))
    with pytest.raises(ft.FemtaxisError, match=r"unknowns needs about .* GB.*FEMTAXIS_NO_LIMITS"):
        ft.simulate(ft.models.stage_structured(), box, 1, order=4)
