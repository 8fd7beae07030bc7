import numpy as np
import pytest
from pytest import approx

import femtaxis as ft
from femtaxis.discretize.spaces.space import space_of
from femtaxis.domains import box, disk, interval, rectangle
from femtaxis.simulation.initial import initial_values

HEAT = ft.Model({"u": "lap(u)"}, parameters={"s": 1e-3}, bounds={"u": (0, None)})
BALL = "where((x - 0.33)^2 + (y - 0.27)^2 + (z - 0.41)^2 < 0.02^2, 1, 0)"


def start(domain, value, order=1):
    space = space_of(domain, order)
    values = initial_values(HEAT, space, {"u": value})[:, 0]
    return space.node_weights @ values, values


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    "value, mass",
    [
        ("where(0.4 < x < 0.6 and 0.4 < y < 0.6, 1, 0)", 0.04),
        ("where(0.4 <= x <= 0.6 and 0.4 <= y <= 0.6, 1, 0)", 0.04),
        ("where(0.411 < x < 0.413 and 0.571 < y < 0.574, 1, 0)", 6e-6),
        ("where((x - 0.43)^2 + (y - 0.52)^2 < 0.2^2, 1, 0)", np.pi * 0.04),
        ("where(sqrt((x - 0.43)^2 + (y - 0.52)^2) < s, 1, 0)", np.pi * 1e-6),
        ("exp(-((x - 0.43)^2 + (y - 0.52)^2)/(2*s^2))", 2e-6 * np.pi),
        ("exp(-((x - 0.5)^2 + (y - 0.5)^2)/(2*0.03^2))", 2 * np.pi * 0.03**2),
        (lambda x, y: 1.0 * (np.hypot(x - 0.43, y - 0.52) < 0.03), np.pi * 0.03**2),
    ],
)
def test_patches_and_releases_start_with_their_mass(value, mass, order):
    total, values = start(rectangle(1, 1, size=0.1), value, order)
    assert total == approx(mass, rel=5e-3)
    assert values.min() >= 0 and values.max() <= 1


@pytest.mark.parametrize(
    "domain, value, mass",
    [
        (lambda: interval(1, size=0.1), "exp(-(x - 0.43)^2/(2*s^2))", 1e-3 * np.sqrt(2 * np.pi)),
        (lambda: disk(1, size=0.2), "1/(1 + ((x - 0.1)^2 + y^2)/s^2)^3", np.pi * 1e-6 / 2),
        (lambda: box(1, 1, 1, size=0.25), BALL, 4 / 3 * np.pi * 0.02**3),
        (lambda: box(1, 1, 1, size=0.25), "where(x + y + z < 0.9, 1, 0)", 0.9**3 / 6),
    ],
)  # fmt: skip
def test_on_other_domains(domain, value, mass):
    assert start(domain(), value)[0] == approx(mass, rel=5e-3)


def test_release_along_a_line():
    total, _ = start(rectangle(1, 1, size=0.1), "where(abs(x + y - 0.93) < 1e-5, 1, 0)")
    assert total == approx(2e-5 * 0.93, rel=0.01)


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize(
    "text, function",
    [
        ("1 + cos(pi*x)*cos(2*pi*y)", lambda x, y: 1 + np.cos(np.pi * x) * np.cos(2 * np.pi * y)),
        ("exp(-20*((x - 0.3)^2 + y^2))", lambda x, y: np.exp(-20 * ((x - 0.3) ** 2 + y**2))),
        ("1 + cos(13*x)*cos(9*y)", lambda x, y: 1 + np.cos(13 * x) * np.cos(9 * y)),
        ("abs(x - 0.5)", lambda x, y: np.abs(x - 0.5)),
    ],
)
def test_smooth_data_keep_their_nodal_values(text, function, order):
    domain = rectangle(1, 1, size=0.1)
    for value in (text, function):
        assert start(domain, value, order)[1] == approx(function(*space_of(domain, order).nodes.T), abs=1e-14)
