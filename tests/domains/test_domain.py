import copy
import pickle
import weakref

import numpy as np
import pytest
import skfem

import femtaxis as ft
from femtaxis.domains import topology

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = [[0, 1, 2], [0, 2, 3]]


def test_the_package_exports_only_its_contract():
    names = {"interval", "rectangle", "box", "disk", "ball", "polygon", "read"}
    assert set(ft.domains.__all__) == names


def test_valid_input_is_kept_as_it_is_and_cannot_be_changed():
    points = SQUARE.copy()
    domain = ft.Domain(points, HALVES, boundaries={7: [[0, 1]]}, regions={"upper": [1]})
    points[0] = 5
    assert np.array_equal(domain.points, SQUARE)
    assert domain.cells.tolist() == HALVES
    assert (domain.dim, domain.measure, domain.components, list(domain.boundaries)) == (2, 1, 1, ["7"])
    with pytest.raises(AttributeError):
        domain.crs = "x"
    for twin in (domain, pickle.loads(pickle.dumps(domain)), copy.deepcopy(domain)):
        assert twin.regions["upper"].tolist() == [1]
        assert weakref.WeakKeyDictionary({twin: 1})[twin] == 1
        with pytest.raises(ValueError, match="read-only"):
            twin.points[0] = 1


def test_stray_vertices_flipped_cells_and_repeated_cells_are_repaired():
    points = np.vstack([[np.nan, 9], SQUARE])
    cells = [[1, 3, 2], [3, 2, 1], [1, 3, 4]]
    domain = ft.Domain(points, cells, boundaries={"base": [[1, 2], [2, 1]]}, regions={"a": [1], "b": [2]})
    assert np.array_equal(domain.points, SQUARE)
    assert domain.cell_measures.tolist() == [0.5, 0.5]
    assert domain.boundaries["base"].tolist() == [[0, 1]]
    assert {name: cells.tolist() for name, cells in domain.regions.items()} == {"a": [0], "b": [1]}


def test_loose_cells_are_joined_but_separate_pieces_are_counted():
    assert len(ft.Domain(SQUARE[HALVES].reshape(6, 2), np.arange(6).reshape(2, 3)).points) == 4
    two = ft.Domain(np.vstack([SQUARE, SQUARE + 2]), np.vstack([HALVES, np.add(HALVES, 4)]))
    assert two.component_labels.tolist() == [0] * 4 + [1] * 4


@pytest.mark.parametrize("shape", [ft.domains.disk, ft.domains.ball])
def test_a_tangled_mesh_is_reported(shape):
    good = shape(1, size=0.4)
    shuffled = np.random.default_rng(0).permuted(good.cells, axis=1)
    assert ft.Domain(good.points, shuffled).measure == pytest.approx(good.measure)
    points = good.points.copy()
    points[np.linalg.norm(points, axis=1).argmin(), 0] = 0.77
    with pytest.warns(ft.FemtaxisWarning, match="tangled"):
        ft.Domain(points, good.cells)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([], [], "empty"),
        (SQUARE, [[1, 2, 4]], "point 4"),
        (SQUARE, [[-1, 1, 2]], "point -1"),
        (SQUARE, [[0, 1, 2.5]], "whole numbers"),
        (SQUARE, [[0, 1, 2, 3]], "does not suit"),
        (SQUARE, [[0, 1, 2], [0, 1]], "equal length"),
        (SQUARE.T, HALVES, "transpose"),
        (SQUARE, [[0, 1, 1]], "degenerate"),
        (1e6 + np.array([[0.1, 0.3], [0.2, 0.6], [0.3, 0.9]]), [[0, 1, 2]], "degenerate"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], "NaN"),
        (SQUARE, [[0, 1], [1, 2]], "curves"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(points, cells, cause):
    with pytest.raises(ft.FemtaxisError, match=cause):
        ft.Domain(points, cells)


def test_boundaries_must_be_facets_and_known():
    with pytest.raises(ft.FemtaxisError, match="no facet"):
        ft.Domain(SQUARE, HALVES, boundaries={"cross": [[1, 3]]})
    domain = ft.domains.rectangle(1, 1, size=0.5).with_boundary("west", "x <= 0")
    assert len(domain.boundary_facets_named(["left", "west", "top"])) == 4
    with pytest.raises(ft.FemtaxisError, match=r"'lefft'.*'left'.*left, right, bottom, top, west"):
        domain.boundary_facets_named("lefft")


def test_facet_cells_hold_their_facets():
    domain = ft.domains.ball(1, size=0.5)
    owners = domain.cells[domain.facet_cells(domain.boundary_facets)]
    assert (domain.boundary_facets[:, :, None] == owners[:, None]).any(axis=2).all()


def test_rows_are_told_apart_when_their_keys_would_overflow():
    # In base 2**32 the first vertex would be shifted out of a 64-bit key.
    rows = np.array([[0, 5, 2**32 - 1], [1, 5, 2**32 - 1], [2**32 - 1, 0, 5]])
    keys = topology.row_keys(rows)
    assert keys[0] == keys[2] != keys[1]


def test_conditions_name_boundaries_and_regions():
    domain = ft.domains.rectangle(0.1, 2, size=0.05)
    named = domain.with_boundary("river", "x >= 0.1 and y < 1").with_region("south", lambda x, y: y < 0.5)
    assert len(named.boundaries["river"]) == 20
    assert named.cell_measures[named.regions["south"]].sum() == pytest.approx(0.05)
    assert "river" not in domain.boundaries
    with pytest.raises(ft.FemtaxisError, match="No cell meets"):
        domain.with_region("none", "x > 5")
    with pytest.raises(ft.FemtaxisError, match="truth value"):
        domain.with_region("numbers", lambda x, y: x)


@pytest.mark.parametrize(
    ("domain", "side"),
    [
        (ft.domains.interval(2, size=0.5), 1),
        (ft.domains.rectangle(2, 3, size=0.5), 3),
        (ft.domains.box(2, 3, 1, size=0.5), 3),
    ],
)
def test_refining_keeps_the_names_as_scikit_fem_measures_them(domain, side):
    fine = domain.with_region("west", lambda x, *_: x < 0.5).refined(2)
    assert np.array_equal(fine.points[: len(domain.points)], domain.points)
    assert len(fine.cells) == len(domain.cells) * 4**domain.dim
    mesh, x = fine.mesh, skfem.Functional(lambda w: w.x[0])
    assert x.assemble(skfem.FacetBasis(mesh, mesh.elem(), facets="right")) == pytest.approx(2 * side)
    assert x.assemble(skfem.Basis(mesh, mesh.elem(), elements="west")) == pytest.approx(side / 8)
    assert len(mesh.boundary_facets()) == len(fine.boundary_facets_named(fine.boundaries))


def test_tetrahedra_keep_their_quality_under_refinement():
    rough = ft.Domain([[0, 0, 0], [1, 0, 0], [0.3, 0.8, 0], [0.6, 0.2, 0.5]], [[0, 1, 2, 3]])
    assert rough.refined(4).quality.min_angle == pytest.approx(rough.refined(2).quality.min_angle)


def test_a_tilted_sheet_is_a_surface_and_a_level_one_is_flat():
    tilted = ft.Domain(np.column_stack([SQUARE, SQUARE[:, 0]]), HALVES)
    assert tilted.is_surface
    assert tilted.refined().measure == pytest.approx(2**0.5)
    assert ft.Domain(np.column_stack([SQUARE, np.zeros(4)]), HALVES).points.shape == (4, 2)


def test_maps_line_up_with_a_scaled_domain():
    pytest.importorskip("pyproj")
    from femtaxis.domains import crs

    degrees = SQUARE + np.array([146, -42])
    points, system = crs.project(degrees, "EPSG:4326")
    scaled = ft.Domain(points, HALVES, crs=system).scaled(0.5).refined().scaled(3)
    assert np.allclose(scaled.points[:4], 1.5 * points)
    assert np.allclose(crs.from_domain(scaled, scaled.points[:4], "EPSG:4326"), degrees, rtol=1e-9)


@pytest.mark.parametrize(
    "domain",
    [
        ft.domains.interval(1, size=0.3),
        ft.domains.disk(1, size=0.5),
        ft.domains.box(1, 1, 1, size=0.5),
        ft.Domain(np.column_stack([SQUARE, SQUARE[:, 0]]), HALVES, boundaries={"edge": [[0, 1]]}),
    ],
)
def test_pictures_and_grids_show_the_names(domain):
    import matplotlib.pyplot as plt

    named = domain.with_region(r"_$\odd{$", lambda x, *_: x < 0.5)
    figure = named.plot()
    figure.canvas.draw()
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    plt.close(figure)
    assert labels == [*named.boundaries, *named.regions]
    grid = named.to_pyvista().compute_cell_sizes()
    assert grid[("Length", "Area", "Volume")[domain.dim - 1]].sum() == pytest.approx(domain.measure)


def test_points_in_a_coordinate_system_become_kilometres():
    pyproj = pytest.importorskip("pyproj")
    degrees = SQUARE / 10 + np.array([146, -42])
    area = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*degrees.T)[0] / 1e6
    domain = ft.Domain(degrees, HALVES, crs="EPSG:4326")
    assert domain.measure == pytest.approx(area, rel=1e-5)
    again = ft.Domain(domain.points, domain.cells, crs=domain.crs)
    assert (again.crs, again.points.tolist()) == (domain.crs, domain.points.tolist())
    assert ft.Domain(2000 * SQUARE + [5e5, 5e6], HALVES, crs=32616).measure == pytest.approx(4)
    assert ft.Domain(degrees, HALVES, crs="none").crs is None
    with pytest.raises(ft.FemtaxisError, match="not a known coordinate system"):
        ft.Domain(degrees, HALVES, crs="the usual")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda square: ft.Domain(SQUARE, HALVES, regions=np.array([0, 1])), "dicts by name"),
        (lambda square: ft.Domain(np.ma.masked_equal(SQUARE, 1), HALVES), "masked"),
        (lambda square: square.extruded(np.ma.masked_equal([1, 1, 9999, 1], 9999)), r"masked.* at \(1, 1\)"),
        (lambda square: square.with_boundary("a", lambda x: x < 1), "the arrays x, y"),
        (lambda square: square.with_region("a", lambda x, y: x < 1 and y < 1), "with &"),
        (lambda square: square.facet_cells([0, 1, 2]), r"shape \(k, 2\)"),
        (lambda square: square.write(None), "path of a file"),
        (lambda square: square.write("out\0.msh"), "control character"),
    ],
)
def test_mistaken_arguments_are_explained(mistake, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        mistake(ft.Domain(SQUARE, HALVES))
