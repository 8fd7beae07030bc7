"""Verdicts on runs whose fate is known in closed form."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import femtaxis as ft
from femtaxis.cli.main import main

LINE = ft.domains.interval(1, size=0.1)
# The circle a² + b² = g attracts, and is run through in a time of 2π/w.
CIRCLE = ft.Model(
    {"a": "lap(a) + (g - a**2 - b**2)*a - w*b", "b": "lap(b) + (g - a**2 - b**2)*b + w*a"},
    parameters={"g": 1, "w": 2},
)


def summary(text, t_end, start=1, frames=50, **options):
    return ft.simulate(
        ft.Model({"u": text}, **options), LINE, t_end, initial={"u": start}, frames=frames
    ).summary()


@pytest.mark.parametrize(
    ("text", "t_end", "start", "kind"),
    [
        ("lap(u) + u*(2 - u)", 20, "1 + x", "constant"),
        ("lap(u) + u*(2 - u)", 1, 2, "constant"),
        ("lap(u) - u", 30, "1 + x", "constant"),
        ("lap(u)", 1, 0, "constant"),
        ("lap(u)", 1.2, "1 + x", "constant"),
        ("lap(u) + x - u", 30, 1, "steady pattern"),
        ("lap(u) + 1 + 0.001*x - u", 30, 1, "steady pattern"),
        ("lap(u) + u*(2 - u)", 1, 1, "changing"),
        ("lap(u)", 1e-7, "1 + cos(pi*x)", "changing"),
        ("lap(u) + 1e-6", 10, 1, "changing"),
        ("lap(u) + u*(1 - u)", 10, 1e-20, "changing"),
        ("lap(u) + u - 1", 5, 1 + 1e-8, "changing"),
    ],
)
def test_rest_is_told_from_slow_or_faint_change(text, t_end, start, kind):
    assert summary(text, t_end, start).kind == kind


@pytest.mark.parametrize(
    ("death", "t_end", "kind"), [(1.8, 100, "changing"), (1.8, 600, "constant"), (2.2, 100, "constant")]
)
def test_a_population_that_recovers_from_a_crash_is_not_called_extinct(death, t_end, kind):
    # v falls below 1e-20 while u is scarce. Once u = 1, its rate of growth is 2 - death.
    model = ft.Model(
        {"u": "lap(u) + 0.2*u*(1 - u)", "v": "lap(v) + v*(2*u - death - v)"},
        parameters={"death": death},
        bounds={"u": (0, None), "v": (0, None)},
    )
    result = ft.simulate(model, LINE, t_end, initial={"u": 0.001, "v": 1}).summary()
    assert result.kind == kind
    assert ("v is faint" in result.reason and "rate 0.2." in result.reason) == (kind == "changing")


@pytest.mark.parametrize(("death", "kind"), [(1.8, "changing"), (2.2, "uniform cycle")])
def test_a_population_that_recovers_beside_a_cycle_is_noticed(death, kind):
    model = ft.Model(
        {"u": "lap(u) + 0.2*(1 - u) + 0.1*cos(t)", "v": "lap(v) + v*(2*u - death - v)"},
        parameters={"death": death},
        bounds={"v": (0, None)},
    )
    result = ft.simulate(model, LINE, 100, initial={"u": -3, "v": 1}, frames=300).summary()
    assert (result.kind, "v is faint" in result.reason) == (kind, kind == "changing")


def test_a_uniform_cycle_has_its_period_range_and_mass_also_from_disk(tmp_path):
    ft.simulate(
        CIRCLE,
        LINE.scaled(2),
        30,
        initial={"a": "0.5 + 0.1*x", "b": 0},
        frames=150,
        output=tmp_path / "r.pvd",
    )
    result = ft.load(tmp_path / "r.pvd").summary()
    assert (result.kind, result.since) == ("uniform cycle", 15)
    assert result.period == pytest.approx(np.pi, rel=1e-4)
    assert result.ranges["a"] == pytest.approx((-1, 1), abs=5e-3)
    assert np.hypot(*result.masses.values()) == pytest.approx(2, rel=1e-3)
    assert "period 3.14" in repr(result) and "<td>a</td>" in result._repr_html_()


@pytest.mark.parametrize(
    ("forcing", "kind", "period"),
    [
        ("x*cos(2*pi*t)", "patterned cycle", 1),
        ("cos(2*pi*t) + 0.1*cos(pi*t)", "uniform cycle", 2),
        ("cos(2*pi*t) + cos(2*pi*sqrt(2)*t)", "irregular", None),
        ("cos(2*pi*t)*exp(-0.004*t)", "changing", None),
        ("cos(2*pi*t) + 0.01*t", "changing", None),
        ("cos(2*pi*t) + 1e-3*exp(0.3*t)*cos(pi*x)/100", "changing", None),
    ],
)
def test_the_response_to_a_forcing_is_named(forcing, kind, period):
    result = summary(f"lap(u) - 5*u + {forcing}", 24, frames=400)
    assert (result.kind, result.period) == (kind, period and pytest.approx(period, rel=1e-3))


@pytest.mark.parametrize("frames", [4, 10, 19, 20, 21, 40])
@pytest.mark.parametrize("forcing", ["cos(2*pi*t)", "sin(2*pi*t)"])
def test_aliased_frames_give_no_verdict(frames, forcing):
    result = summary(f"lap(u) + {forcing}", 20, frames=frames)
    assert (result.kind, result.period) == ("undetermined", None)
    assert "frames" in result.reason


@pytest.mark.parametrize("t_end", [19.9, 20.4])
def test_frames_that_creep_along_a_cycle_show_no_trend(t_end):
    assert summary("lap(u) - 5*u + 5 - sin(2*pi*t)", t_end, frames=20).kind == "undetermined"


def test_the_cycle_of_a_delay_is_read_from_frames_that_follow_it():
    # u = sin(πt/2) solves this: the last term vanishes on it, and makes it attract.
    text = "lap(u) - pi/2*delayed(u, 1) + u*(1 - u^2 - delayed(u, 1)^2)"
    result = summary(text, 40, "sin(pi*t/2)", frames=130)
    assert (result.kind, result.period) == ("uniform cycle", pytest.approx(4, rel=1e-3))
    assert summary(text, 40, "sin(pi*t/2)", frames=9).kind == "undetermined"


def test_a_faint_population_that_grows_through_a_delay_is_not_at_rest():
    # The crash leaves 1e-13, which grows at the rate 0.37; without the delay that would be 3.
    text = "lap(u) + where(t < 1, -30*u, where(t > 7, 3*delayed(u, 5.6), 0))"
    assert "faint" in summary(text, 40, bounds={"u": (0, None)}).reason


def test_a_growing_oscillation_shows_also_in_frames_that_are_far_apart():
    run = ft.simulate(CIRCLE.with_parameters(g=0.05), LINE, 100, initial={"a": 1e-4, "b": 0})
    assert "growing" in run.summary().reason


def test_a_published_cycle_from_frames_that_are_dense_only_at_the_end():
    domain, start = ft.domains.interval(5 * np.pi / 3, size=0.4), {"u": "10/13 + 0.2*cos(0.6*x)"}
    times = [0, *np.linspace(60, 72, 60)]
    result = ft.simulate(
        ft.models.stage_structured(), domain, 72, initial=start, times=times, order=2
    ).summary()
    assert (result.kind, result.period) == ("patterned cycle", pytest.approx(2.81173, rel=1e-3))


def test_the_command_prints_the_summary(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        'domain = {shape = "interval", length = 2, size = 0.5}\nmodel.equations.u = "lap(u) + 3 - u"\n'
        "initial.u = 1\nsimulate.t_end = 20"
    )
    assert "Outcome: constant." in CliRunner().invoke(main, ["run", str(case)]).stdout
    result = json.loads(CliRunner().invoke(main, ["run", str(case), "--json"]).stdout)["summary"]
    assert (result["kind"], result["masses"]["u"]) == ("constant", pytest.approx(6))


@pytest.mark.parametrize(
    ("model", "length", "t_end", "kind"),
    [
        (ft.models.fear(alpha=12), 4, 4000, "constant"),
        (ft.models.fear(response="ratio"), 5.0212, 20000, "steady pattern"),
    ],
    ids=["constant", "pattern"],
)
def test_a_weakly_damped_oscillation_at_the_level_of_the_tolerance_is_rest(model, length, t_end, kind):
    assert ft.simulate(model, ft.domains.interval(length, size=0.02), t_end, frames=40).summary().kind == kind
