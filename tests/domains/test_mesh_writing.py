import meshio
import numpy as np
import pytest
import pyvista

import femtaxis as ft
from femtaxis.domains.domain import arrays_of, unchecked_domain

ODD = 'a "b" <c> & \\ $EndPhysicalNames é'
BALL = ft.domains.ball(1, size=0.7)
DOMAINS = {
    "interval": ft.domains.interval(1 / 3, size=0.1),
    "disk": ft.domains.disk(1, size=0.4),
    "box": ft.domains.box(1, 2, 1, size=0.5),
    "dome": ft.Domain(
        BALL.points, BALL.boundary_facets[BALL.points[BALL.boundary_facets, 2].min(axis=1) > 0]
    ),
}


@pytest.mark.parametrize("suffix", [".msh", ".VTU"])
@pytest.mark.parametrize("kind", DOMAINS)
def test_everything_survives_a_round_trip(kind, suffix, tmp_path):
    named = DOMAINS[kind].with_boundary(ODD, lambda x, *_: x > 0.1).with_boundary("7", lambda x, *_: x < 9)
    named = named.with_region(ODD, lambda x, *_: x > 0.1).with_region("7", lambda x, *_: x > 0.2)
    domain = unchecked_domain(arrays_of(named), crs='PROJCRS["a",\n"$b"]').scaled(0.7)
    domain.write(path := tmp_path / "new" / f"a{suffix}")
    again = ft.domains.read(path)
    assert np.array_equal(again.points, domain.points)
    assert np.array_equal(again.cells, domain.cells)
    assert (again.crs, again.scale) == (domain.crs, 0.7)
    np.testing.assert_equal(dict(again.boundaries), dict(domain.boundaries))
    np.testing.assert_equal(dict(again.regions), dict(domain.regions))
    assert len(meshio.read(path).points) == len(domain.points)
    assert list(path.parent.iterdir()) == [path]


def test_a_disk_read_back_still_refines_onto_its_wall(tmp_path):
    DOMAINS["disk"].write(tmp_path / "a.msh")
    assert ft.domains.read(tmp_path / "a.msh").refined().measure == DOMAINS["disk"].refined().measure


def test_gmsh_finds_the_groups(tmp_path):
    gmsh = pytest.importorskip("gmsh")
    domain = DOMAINS["box"].with_region("west", "x < 0.5").with_region("low", "y < 0.5")
    domain.write(tmp_path / "a.msh")
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    try:
        gmsh.open(str(tmp_path / "a.msh"))
        model, counts = gmsh.model, {}
        for dim, tag in model.getPhysicalGroups():
            entities = model.getEntitiesForPhysicalGroup(dim, tag)
            counts[model.getPhysicalName(dim, tag)] = sum(
                len(model.mesh.getElements(dim, e)[1][0]) for e in entities
            )
    finally:
        gmsh.finalize()
    assert counts == {name: len(rows) for name, rows in {**domain.boundaries, **domain.regions}.items()}


def test_boundaries_are_not_trusted_after_another_program_moved_the_points(tmp_path):
    DOMAINS["box"].write(tmp_path / "a.vtu")
    pyvista.read(tmp_path / "a.vtu").scale(2).save(tmp_path / "b.vtu")
    with pytest.warns(ft.FemtaxisWarning, match="changed by another program"):
        assert not ft.domains.read(tmp_path / "b.vtu").boundaries


@pytest.mark.parametrize("suffix", [".vtk", ".xdmf", ".mesh", ".obj", ".off", ".ply", ".stl"])
def test_other_formats_keep_the_cells_and_say_that_names_are_lost(suffix, tmp_path):
    with pytest.warns(ft.FemtaxisWarning, match="neither names"):
        DOMAINS["disk"].write(tmp_path / f"a{suffix}")
    assert ft.domains.read(tmp_path / f"a{suffix}").measure == pytest.approx(DOMAINS["disk"].measure)


def test_a_later_version_of_the_record_is_refused(tmp_path):
    DOMAINS["disk"].write(path := tmp_path / "a.msh")
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(ft.FemtaxisError, match="Upgrade"):
        ft.domains.read(path)


@pytest.mark.parametrize(
    ("name", "cause"), [("a.txt", "suffix"), ("a.stl", "triangles"), ("file/a.msh", "Cannot")]
)
def test_what_cannot_be_written_is_refused(name, cause, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ft.FemtaxisError, match=cause):
        DOMAINS["box"].write(tmp_path / name)
