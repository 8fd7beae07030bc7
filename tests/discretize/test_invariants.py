"""Bounds and mass, at every step and in every frame."""

import numpy as np
import pytest
from manufactured import unit_box

import femtaxis as ft
from femtaxis.discretize.system import Discretization
from femtaxis.simulation.initial import initial_values
from femtaxis.simulation.trajectory import Trajectory

# Several of these aggregate on the scale of the mesh on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse:femtaxis.FemtaxisWarning")


def every_step_and_frame(model, domain, t_end, initial, frames=40):
    """Return values (step or frame, node, component), and their integrals (step or frame, component)."""
    system = Discretization(model, domain)
    trajectory = Trajectory(system, initial_values(model, system.space, initial), 0, t_end)
    seen = []
    for time in np.linspace(0, t_end, frames + 1):
        seen.append(trajectory.advance_to(time, lambda _: seen.append(trajectory.current()[1])))
    return np.array(seen), system.space.node_weights @ np.array(seen)


def drift(masses):
    return np.abs(masses / masses[0] - 1).max()


@pytest.mark.parametrize(("dim", "cells", "shake"), [(2, 40, 0.25), (3, 10, 0.2)])
def test_keller_segel_collapse_stays_positive_and_keeps_its_mass(dim, cells, shake):
    r2 = " + ".join(f"({axis} - 0.5)**2" for axis in "xyz"[:dim])
    initial = {"u": f"1000*exp(-100*({r2}))", "v": f"500*exp(-50*({r2}))"}
    model = ft.models.keller_segel(chi=1, r=0)
    values, masses = every_step_and_frame(model, unit_box(dim, cells, shake), 1e-4, initial)
    assert values.min() >= 0
    assert values[-1, :, 0].max() > 3 * values[0, :, 0].max()
    assert drift(masses[:, 0]) < 1e-12


@pytest.mark.parametrize(("dim", "cells", "shake"), [(1, 50, 0.3), (2, 24, 0.25), (3, 8, 0.2)])
def test_prey_packs_against_its_capacity(dim, cells, shake):
    model = ft.Model(
        {"w": "0.01*lap(w) + 20*div(volume_filling(w, M)*w*grad(u))", "u": "0.01*lap(u)"},
        parameters={"M": 2},
        bounds={"w": (0, "M"), "u": (0, None)},
    )
    initial = {"w": 1, "u": " + ".join(f"({axis} - 0.4)**2" for axis in "xyz"[:dim])}
    values, masses = every_step_and_frame(model, unit_box(dim, cells, shake), 1, initial)
    prey = values[:, :, 0]
    assert 0 <= prey.min() < 1e-4
    assert 2 - 1e-4 < prey.max() <= 2
    assert drift(masses) < 1e-12


def test_an_invasion_moves_at_fishers_speed_and_leaves_a_separate_island_empty():
    strip = ft.domains.rectangle(120, 2, size=0.25)
    moves = np.random.default_rng(0).uniform(-0.05, 0.05, strip.points.shape)
    moves[np.unique(strip.boundary_facets)] = 0
    points, count = strip.points + moves, len(strip.points)
    both = ft.Domain(
        np.vstack([points, points + np.array([0, 5])]), np.vstack([strip.cells, strip.cells + count])
    )
    model = ft.Model({"u": "lap(u) + u*(1 - u)"}, bounds={"u": (0, 1)})
    run = ft.simulate(model, both, 45, initial={"u": "where(x < 2 and y < 3, 1, 0)"}, times=[30, 45])
    assert all(state["u"].min() >= 0 and state["u"].max() <= 1 for state in run)
    assert not run[-1]["u"][count:].any()
    # Bramson (1983), with the next term from Ebert and van Saarloos (2000)
    expected = np.diff([2 * t - 1.5 * np.log(t) - 3 * np.sqrt(np.pi / t) for t in (30, 45)])[0]
    assert (run[1].integral("u") - run[0].integral("u")) / 2 == pytest.approx(expected, rel=0.01)


def test_a_porous_medium_front_follows_barenblatt():
    def profile(time):
        return f"max(1 - x**2/(12*{time}**(2/3)), 0)/{time}**(1/3)"

    model = ft.Model({"u": "lap(u**2)"}, bounds={"u": (0, None)})
    run = ft.simulate(model, ft.domains.interval(8, size=0.05), 4, initial={"u": profile(1)})
    assert min(state["u"].min() for state in run) == 0
    assert run[-1].integral(f"abs(u - {profile(5)})") < 1e-3
    assert drift(np.array([state.integral("u") for state in run])) < 1e-12


@pytest.mark.parametrize("order", [1, 2])
def test_a_total_of_two_fields_is_kept_on_each_piece(order):
    square = unit_box(2, 8, 0.2)
    count = len(square.points)
    two = ft.Domain(
        np.vstack([square.points, square.points + 2]), np.vstack([square.cells, square.cells + count])
    )
    initial = {"u": "0.3 + 0.2*cos(3*x)", "v": "1 + x*y"}
    run = ft.simulate(ft.models.sis(beta="2 + sin(5*x)"), two, 1000, initial=initial, order=order, rtol=1e-3)
    for side in ("x < 1.5", "x > 1.5"):
        assert drift(np.array([state.integral(f"where({side}, u + v, 0)") for state in run])) < 1e-12


def test_a_source_that_switches_on_late_is_not_mistaken_for_conservation():
    model = ft.Model({"u": "lap(u) + where(t > 7 and x > 0.75, 4, 0)"})
    run = ft.simulate(model, unit_box(1, 8), 8, initial={"u": 1}, frames=1)
    assert run[-1].integral("u") == pytest.approx(2, rel=1e-5)


def test_transport_written_as_a_source_keeps_the_bounds():
    model = ft.Model({"u": "0.001*lap(u) - dot(vector(1, 0.5), grad(u))"}, bounds={"u": (0, 1)})
    initial = {"u": "where(abs(x - 0.3) < 0.15 and abs(y - 0.3) < 0.15, 1, 0)"}
    values, _ = every_step_and_frame(model, (domain := unit_box(2, 24, 0.2)), 0.3, initial)
    assert 0 <= values.min() <= values.max() <= 1
    moved = [u @ domain.points / u.sum() for u in values[[0, -1], :, 0]]
    np.testing.assert_allclose(moved[1] - moved[0], [0.3, 0.15], atol=0.03)


def test_galerkin_warns_when_it_leaves_the_bounds():
    model = ft.Model({"u": "1e-3*lap(u)"}, bounds={"u": (0, None)})
    with pytest.warns(ft.FemtaxisWarning, match="left its bounds"):
        ft.simulate(model, unit_box(1, 20), 0.1, initial={"u": "where(x < 0.5, 1, 0)"}, scheme="galerkin")


def test_a_bound_that_the_flux_does_not_respect_is_reported():
    model = ft.Model({"u": "0.1*lap(u) - div(u*vector(1))"}, bounds={"u": (0, 2)})
    with pytest.warns(ft.FemtaxisWarning, match="flux does not vanish"):
        ft.simulate(model, unit_box(1, 20), 0.1, initial={"u": 1})
