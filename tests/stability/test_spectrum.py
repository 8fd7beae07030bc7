import gc
import weakref

import numpy as np
import pytest
import pyvista as pv
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import eigsh

import femtaxis as ft
from femtaxis.results.state import function_space
from femtaxis.solvers.eigen import symmetric as eigen_symmetric
from femtaxis.stability.laplacian import laplacian_of

PI2 = np.pi**2


def squares(count, size):
    one = ft.domains.rectangle(1, 1, size=size)
    points = [one.points + np.array([2 * k, 0]) for k in range(count)]
    return ft.Domain(np.vstack(points), np.vstack([one.cells + k * len(one.points) for k in range(count)]))


@pytest.mark.parametrize("count", range(1, 9))
def test_the_square_loses_no_repeated_value(count):
    values = ft.spectrum(ft.domains.rectangle(1, 1, size=1 / 16), count).values
    assert values == pytest.approx(PI2 * np.array([0, 1, 1, 2, 4, 4, 5, 5])[:count], rel=2e-4, abs=0)


def test_identical_pieces_repeat_every_value():
    values = ft.spectrum(squares(7, 1 / 6), 26).values
    assert values == pytest.approx(PI2 * np.repeat([0, 1, 2], [7, 14, 5]), rel=2e-3, abs=0)


@pytest.mark.parametrize("sides", [(1, 1), (8, 0.125)])
def test_many_modes_match_the_dense_solver(sides):
    found = ft.spectrum(ft.domains.rectangle(*sides, size=0.07), 60)
    matrices = (
        function_space(found[0]).stiffness_matrix().toarray(),
        function_space(found[0]).mass_matrix().toarray(),
    )
    assert found.values == pytest.approx(eigvalsh(*matrices)[:60], rel=1e-9, abs=1e-9)


def test_a_copy_that_lanczos_loses_is_recovered(monkeypatch):
    calls = []

    def lossy(matrix, count, *arguments, **options):
        calls.append(count)
        values, vectors = eigsh(matrix, count + (len(calls) == 1), *arguments, **options)
        return values[-count:], vectors[:, -count:]

    monkeypatch.setattr(eigen_symmetric, "eigsh", lossy)
    values = ft.spectrum(ft.domains.rectangle(1, 1, size=1 / 16), 4).values
    assert values == pytest.approx(PI2 * np.array([0, 1, 1, 2]), rel=1e-4)
    assert len(calls) > 1


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_eigenvalues_converge_at_twice_the_order(dim, order):
    shape = (ft.domains.interval, ft.domains.rectangle, ft.domains.box)[dim - 1]
    bars = [shape(*(1, 2 * h, h)[:dim], size=h) for h in (1 / 8, 1 / 16)]
    errors = [ft.spectrum(bar, 3, order=order).values[2] - 4 * PI2 for bar in bars]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order, abs=0.45)


def test_the_l_shape(l_shape):
    known = [0, 1.47562182408, 3.53403136678, PI2, PI2, 11.3894793979]
    assert ft.spectrum(l_shape(1 / 8, graded=True), 6, order=4).values == pytest.approx(known, rel=3e-4)


def test_disk_ball_and_sphere():
    disk = [0, 3.38995772, 3.38995772, 9.32836321, 9.32836321, 14.68197064]
    assert ft.spectrum(ft.domains.disk(1, size=0.06), 6).values == pytest.approx(disk, rel=1e-3)
    ball = ft.domains.ball(1, size=0.2)
    assert ft.spectrum(ball, 4).values == pytest.approx([0, *[4.33295855] * 3], rel=0.015)
    sphere = ft.Domain(ball.points, ball.boundary_facets)
    assert ft.spectrum(sphere, 9).values == pytest.approx([0, *[2] * 3, *[6] * 5], rel=0.015)


def test_a_large_solid_needs_no_factorisation(monkeypatch):
    direct = ft.spectrum(ft.domains.box(1, 1, 1, size=0.2), 8).values
    monkeypatch.setattr(eigen_symmetric, "_WIDEST_CHEAP_FRONT", 0)
    monkeypatch.delattr(eigen_symmetric, "SymmetricFactors")
    assert ft.spectrum(ft.domains.box(1, 1, 1, size=0.2), 8).values == pytest.approx(direct, rel=1e-9)


def test_dirichlet_and_mixed_walls():
    square = ft.domains.rectangle(1, 1, size=1 / 16)
    for walls, known in [(True, [2, 5, 5]), ("left", [0.25, 1.25, 2.25]), (["left", "right"], [1, 2, 4])]:
        assert ft.spectrum(square, 3, dirichlet=walls).values == pytest.approx(
            PI2 * np.array(known), rel=2e-4
        )
    one_held = squares(2, 1 / 8).with_boundary("edge", "x < 0.01")
    assert ft.spectrum(one_held, 2, dirichlet="edge").values == pytest.approx([0, PI2 / 4], rel=1e-4, abs=0)


@pytest.mark.parametrize("factor", [1e-4, 1e6])
@pytest.mark.parametrize("size", [0.25, 0.1])
def test_units_do_not_matter(l_shape, size, factor):
    domain = l_shape(size)
    scaled = ft.spectrum(domain.scaled(factor), 6).values * factor**2
    assert scaled == pytest.approx(ft.spectrum(domain, 6).values, rel=1e-10, abs=0)


def test_modes_are_orthonormal_cosines(long_interval):
    found = ft.spectrum(long_interval, 5)
    cosines = np.cos(np.outer(range(5), long_interval.points) / 20) / np.sqrt(10 * np.pi)
    assert found.modes == pytest.approx(cosines / np.sqrt([[2], [1], [1], [1], [1]]), abs=1e-7)
    found = ft.spectrum(squares(2, 0.1), 8)
    nodal = np.hstack([mode.values for mode in found])
    assert nodal.T @ function_space(found[0]).mass_matrix() @ nodal == pytest.approx(np.eye(8), abs=1e-8)
    assert found[5].integral("dot(grad(phi), grad(phi))") == pytest.approx(found.values[5])


def test_modes_are_written_and_drawn(tmp_path, l_shape):
    found = ft.spectrum(l_shape(0.25), 4)
    found.write(tmp_path / "modes.vtu")
    assert pv.read(tmp_path / "modes.vtu")["mode_3"][: found.modes.shape[1]] == pytest.approx(found.modes[3])
    axes = found.plot().axes
    assert [ax.get_title()[:6] for ax in axes] == [f"mode {k}" for k in range(4)]
    assert [bar.get_title("left") for bar in axes[1].child_axes] == ["φ"]


def test_a_domain_keeps_its_spectrum_and_takes_it_along(monkeypatch):
    domain = ft.domains.rectangle(2, 1, size=0.1)
    first = ft.spectrum(domain, 6).values.copy()
    ft.spectrum(domain, 6).values[:] = -1
    monkeypatch.delattr(eigen_symmetric.SymmetricPencil, "lowest")
    assert ft.spectrum(domain, 4).values.tolist() == first[:4].tolist()
    alive = weakref.ref(domain)
    del domain
    gc.collect()
    assert alive() is None


def test_slices_agree_with_the_whole_spectrum(irregular):
    whole = ft.spectrum(irregular(3, 2, 0.14), 130).values
    sliced = laplacian_of(irregular(3, 2, 0.14), 2)
    for k in (60, 120):
        sliced.explore((whole[k] + whole[k + 1]) / 2)
        nearest = sliced.values[np.abs(sliced.values - whole[k]).argmin()]
        assert (nearest, sliced.index(nearest)) == (pytest.approx(whole[k], rel=1e-10), k)
    assert len(sliced.values) < 30


def test_bad_requests():
    coarse = ft.domains.interval(1, size=0.25)
    for count, options, words in [
        (0, {}, "count"),
        (10, {}, "only 9 modes"),
        (2, {"dirichlet": "lft"}, "'left'"),
    ]:
        with pytest.raises(ft.FemtaxisError, match=words):
            ft.spectrum(coarse, count, **options)
    with pytest.warns(ft.FemtaxisWarning, match="too coarse for mode 8"):
        ft.spectrum(coarse, 9)
