"""Joining walls: what matches, what it does to the topology, and what keeps it."""

import math
import pickle

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.cli.case import CaseFile
from femtaxis.domains.domain import translations_of
from femtaxis.sweeps.fingerprint import fingerprint

PLOT = ft.domains.rectangle(2, 1, size=0.5)
CHANNEL = PLOT.periodic("left", "right")
TORUS = CHANNEL.periodic("bottom", "top")


def test_joined_boundaries_are_no_walls():
    assert np.isin(CHANNEL.points[CHANNEL.boundary_facets, 1], (0, 1)).all()
    assert [len(domain.boundary_facets) for domain in (PLOT, CHANNEL, TORUS)] == [12, 8, 0]
    assert len(CHANNEL.with_boundary("all", "x > -1").boundaries["all"]) == 8
    with pytest.raises(ft.FemtaxisError, match="'left' is periodic"):
        ft.spectrum(CHANNEL, 2, dirichlet="left")
    with pytest.raises(ft.FemtaxisError, match="cannot be changed"):
        CHANNEL.with_boundary("left", "y < 0.1")


def test_a_seam_joins_pieces():
    apart = ft.Domain([[0], [1], [2], [3]], [[0, 1], [2, 3]], boundaries={"a": [0], "b": [3], "c": [2]})
    assert (apart.components, apart.periodic("a", "b").components) == (2, 1)
    with pytest.raises(ft.FemtaxisError, match="face the same way"):
        apart.periodic("a", "c")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PLOT.periodic("left", "rigth"), "Did you mean 'right'"),
        (lambda: PLOT.periodic("left", "top"), "3 and 5 vertices"),
        (lambda: PLOT.periodic("left", "left"), "twice or to itself"),
        (lambda: CHANNEL.periodic("right", "left"), "twice or to itself"),
        (lambda: CHANNEL.deformed("vector(x, y*(1 + x))"), "has no counterpart"),
        (lambda: CHANNEL.extruded("1 + x"), "depth that repeats"),
    ],
)
def test_walls_that_do_not_match_are_refused(make, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        make()


def test_copies_stay_periodic(tmp_path):
    copies = [TORUS.refined(), TORUS.scaled(3).scaled(1 / 3), pickle.loads(pickle.dumps(TORUS))]
    for name in ("torus.msh", "torus.vtu"):
        TORUS.write(tmp_path / name)
        copies.append(ft.domains.read(tmp_path / name))
    (tmp_path / "case.toml").write_text(
        '[domain]\nshape = "rectangle"\nwidth = 2\nheight = 1\nsize = 0.5\n'
        'periodic = [["left", "right"], ["bottom", "top"]]\n[model]\npreset = "sis"\n'
    )
    for copy in [*copies, CaseFile(tmp_path / "case.toml").domain]:
        assert translations_of(copy) == pytest.approx(np.diag([2, 1]))
    assert len({fingerprint(domain) for domain in (PLOT, CHANNEL, TORUS)}) == 3


def test_a_water_body_is_periodic_however_its_outline_is_numbered():
    order = np.random.default_rng(0).permutation(len(PLOT.points))
    new = np.argsort(order)
    walls = {name: new[facets] for name, facets in PLOT.boundaries.items()}
    shuffled = ft.Domain(PLOT.points[order], new[PLOT.cells], boundaries=walls)
    lake = shuffled.periodic("left", "right").extruded(0.5, layers=1)
    assert ft.spectrum(lake, 4, order=3).values[1:] == pytest.approx(math.pi**2, rel=1e-3)


@pytest.mark.parametrize("cells", [2, 3])
def test_the_spectrum_of_a_torus_in_3d_a_few_cells_across(cells):
    cube = ft.domains.box(1, 1, 1, size=1 / cells)
    torus = cube.periodic("left", "right").periodic("bottom", "top").periodic("front", "back")
    values = ft.spectrum(torus, 7, order=6 - cells).values / (2 * math.pi) ** 2
    assert values == pytest.approx([0, 1, 1, 1, 1, 1, 1], abs=1e-3)
