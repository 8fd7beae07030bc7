"""Mesh files as other programs write them."""

import itertools
import json

import meshio
import numpy as np
import pytest
import skfem

import femtaxis as ft
from femtaxis.domains.splitting import split_polygons, split_solids

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1.0]])


def test_real_files_match_their_manifest(outside_inputs, capfd):
    folder = outside_inputs / "meshes"
    for entry in json.loads((folder / "manifest.json").read_text()):
        domain = ft.domains.read(folder / entry["file"])
        # The manifest gives a warped quadrilateral its projected area, which no two triangles have.
        tolerance = 3e-4 if "warped" in entry["quirk"] else 1e-12
        assert domain.measure == pytest.approx(entry["measure"], rel=tolerance), entry["file"]
        assert domain.points.shape == (entry["used_corner_vertices"], entry["ambient_dim"])
        assert (domain.dim, domain.components) == (entry["topological_dim"], entry["components"])
        for kind, parts in (("boundaries", domain.boundaries), ("subdomains", domain.regions)):
            tags = [tag.get("name") or str(tag["tag"]) for tag in entry.get(f"tags_{kind}", [])]
            assert {*tags, *entry[f"named_{kind}"]} <= set(parts), entry["file"]
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def gmsh():
    """Gmsh with two unit cubes meshed: hexahedra and wedges in one, pyramids and tetrahedra in the other."""
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    corners = [geo.addPoint(*corner, 0.3) for corner in CUBE[:4]]
    base = geo.addPlaneSurface(
        [geo.addCurveLoop([geo.addLine(corners[i - 1], corners[i]) for i in range(4)])]
    )
    geo.mesh.setRecombine(2, base, 20)
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)
    layered = geo.extrude([(2, base)], 0, 0, 1, [2], recombine=True)
    free = geo.extrude([(2, base)], 0, 0, -1)
    geo.synchronize()
    gmsh.model.addPhysicalGroup(3, [layered[1][1], free[1][1]], name="both")
    gmsh.model.addPhysicalGroup(3, [free[1][1]], 7)
    gmsh.model.addPhysicalGroup(2, [base], name="interface")
    gmsh.model.addPhysicalGroup(2, [base, layered[2][1]], name="two")
    gmsh.model.mesh.generate(3)
    yield gmsh
    gmsh.finalize()


@pytest.mark.parametrize(
    ("version", "binary", "extra"),
    [
        *itertools.product([2.2, 4.1], [0, 1], ["", "curved"]),
        (4.0, 0, ""),
        (4.1, 0, "SaveAll"),
        (4.1, 1, "SaveParametric"),
        (2.2, 0, "SaveParametric"),
        (2.2, 1, "SaveParametric"),
        (4.1, 0, "incomplete"),
        (4.1, 1, "partitioned"),
    ],
)
def test_mixed_solids_from_gmsh_split_conformingly(gmsh, version, binary, extra, tmp_path, named_measures):
    assert len(gmsh.model.mesh.getElementTypes(3)) == 4
    if extra == "curved":
        gmsh.model.mesh.setOrder(2)
    elif extra == "incomplete":
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
        gmsh.model.mesh.setOrder(3)
    elif extra == "partitioned":
        gmsh.model.mesh.partition(3)
    elif extra:
        gmsh.option.setNumber(f"Mesh.{extra}", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(tmp_path / "cubes.msh"))
    domain = ft.domains.read(tmp_path / "cubes.msh").with_boundary("outside", lambda x, y, z: x < 9)
    boundaries, regions = named_measures(domain)
    # Faces that neighbours cut differently would count as outside.
    assert boundaries == pytest.approx({"interface": 1, "two": 2, "outside": 10})
    assert regions == pytest.approx({"both": 2, "7": 1})


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_partitions_in_repeated_sections(gmsh, version, tmp_path):
    gmsh.model.mesh.partition(2)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
    gmsh.write(str(tmp_path / "part.msh"))
    (tmp_path / "all.msh").write_text("".join(file.read_text() for file in tmp_path.glob("part_*.msh")))
    domain = ft.domains.read(tmp_path / "all.msh")
    assert (domain.measure, domain.components) == (pytest.approx(2), 1)


def test_a_physical_group_that_cannot_be_kept_is_mentioned(gmsh, tmp_path):
    gmsh.model.addPhysicalGroup(0, [gmsh.model.getEntities(0)[-1][1]], name="spring")
    gmsh.write(str(tmp_path / "cubes.msh"))
    with pytest.warns(ft.FemtaxisWarning, match="'spring'"):
        ft.domains.read(tmp_path / "cubes.msh")


def test_a_line_that_sticks_out_is_mentioned(tmp_path):
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(CUBE[:4], [("triangle", [[0, 1, 2]]), ("line", [[0, 1], [2, 3]])])
    )
    with pytest.warns(ft.FemtaxisWarning, match="1 cells of a lower dimension"):
        ft.domains.read(tmp_path / "a.vtu")


@pytest.mark.parametrize(
    ("where", "bit", "area"), [("cell", 32, 8), ("cell", 1, 8), ("cell", 16, 16), ("point", 2, 8)]
)
def test_what_vtk_hides_is_left_out(tmp_path, where, bit, area):
    import pyvista

    grid = pyvista.ImageData(dimensions=(5, 5, 1)).cast_to_unstructured_grid()
    places = grid.points if where == "point" else grid.cell_centers().points
    getattr(grid, f"{where}_data")["vtkGhostType"] = (bit * (places[:, 1] > 2)).astype("uint8")
    grid.save(tmp_path / "a.vtu")
    assert ft.domains.read(tmp_path / "a.vtu").measure == area


def test_quadrilaterals_are_split_alike_with_and_without_a_projection(tmp_path):
    pytest.importorskip("pyproj")
    quads = skfem.MeshQuad.init_tensor(np.linspace(5, 6, 5), np.linspace(59, 60, 5))
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.pad(quads.p.T, [(0, 0), (0, 1)]), [("quad", quads.t.T)]))
    assert np.array_equal(*(ft.domains.read(tmp_path / "a.vtu", crs=crs).cells for crs in (None, 4326)))


def test_a_mesh_cut_at_the_antimeridian_is_joined(tmp_path):
    pytest.importorskip("pyproj")
    points = np.vstack([np.add(CUBE[:4], (179, 0, 0)), np.add(CUBE[:4], (-180, 0, 0))])
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("quad", np.arange(8).reshape(2, 4))]))
    assert len(ft.domains.read(tmp_path / "a.vtu", crs=4326).points) == 6


@pytest.mark.parametrize("suffix", [".inp", ".vtk", ".bdf", ".su2"])
def test_other_formats_from_gmsh(gmsh, suffix, tmp_path):
    gmsh.write(str(tmp_path / f"cubes{suffix}"))
    assert ft.domains.read(tmp_path / f"cubes{suffix}").measure == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    "suffix",
    [
        ".msh",
        ".vtu",
        ".vtk",
        ".xdmf",
        ".e",
        ".med",
        ".h5m",
        ".meshb",
        ".bdf",
        ".avs",
        ".mdpa",
        ".post",
        ".tec",
        ".f3grid",
        ".cgns",
        ".ply",
        ".stl",
    ],
)
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed", "ignore::DeprecationWarning")
def test_what_meshio_writes_is_read_and_its_truncation_refused(suffix, tmp_path, capfd):
    box, path = ft.domains.box(1, 2, 3, size=1), tmp_path / f"box{suffix}"
    surface = suffix in (".ply", ".stl")
    cells = ("triangle", box.boundary_facets) if surface else ("tetra", box.cells)
    meshio.write(path, meshio.Mesh(box.points.copy(), [(cells[0], cells[1].astype(np.int32))]))
    capfd.readouterr()
    domain = ft.domains.read(path)
    assert (domain.measure, domain.components) == (pytest.approx(22 if surface else 6), 1)
    data = path.read_bytes()
    for share in (0.05, 0.3, 0.6):
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises((ft.FemtaxisError, ft.FemtaxisWarning)):
            ft.domains.read(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("storage", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
def test_exodus_side_sets_name_boundaries(storage, tmp_path, named_measures):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "brick", "w", format=storage) as file:
        for name, length in {"one": 1, "num_nodes": 8, "num_dim": 3, "letters": 4}.items():
            file.createDimension(name, length)
        for name, value in {"eb_prop1": 10, "ss_prop1": 20, "elem_ss1": 1, "side_ss1": 2}.items():
            file.createVariable(name, "i4", "one")[:] = value
        file.createVariable("ss_names", "S1", ("one", "letters"))[:] = [list("east")]
        file.createVariable("connect1", "i4", ("one", "num_nodes"))[:] = np.arange(1, 9)
        file["connect1"].elem_type = "HEX8"
        file.createVariable("coord", "f8", ("num_dim", "num_nodes"))[:] = (CUBE * [1, 2, 3]).T
    domain = ft.domains.read(tmp_path / "brick")
    assert named_measures(domain) == ({"east": 6, "20": 6}, {"10": 6})
    assert (domain.points[domain.boundaries["east"], 0] == 1).all()
    (tmp_path / "cut.e").write_bytes((tmp_path / "brick").read_bytes()[:-16])
    with pytest.raises(ft.FemtaxisError, match="truncated"):
        ft.domains.read(tmp_path / "cut.e")


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf"])
def test_names_saved_by_scikit_fem(suffix, tmp_path, named_measures):
    mesh = skfem.MeshTet().refined(1).with_boundaries({"west": lambda x: x[0] == 0})
    mesh.with_subdomains({"all": lambda x: x[0] < 2}).save(tmp_path / f"a{suffix}")
    assert named_measures(ft.domains.read(tmp_path / f"a{suffix}")) == (
        {"west": 1},
        {"all": pytest.approx(1)},
    )


def test_facet_tags_come_from_a_second_file(tmp_path):
    meshio.write_points_cells(tmp_path / "mesh.xdmf", CUBE[:4, :2], [("triangle", [[0, 1, 2], [0, 2, 3]])])
    tags = {"name_to_read": [[5]]}
    meshio.write_points_cells(tmp_path / "mf.xdmf", CUBE[:4, :2], [("line", [[1, 2]])], cell_data=tags)
    domain = ft.domains.read(tmp_path / "mesh.xdmf", boundaries=tmp_path / "mf.xdmf")
    assert domain.boundaries["5"].tolist() == [[1, 2]]


def test_a_hexahedron_is_tiled_whatever_its_numbering():
    for seed in range(30):
        order = np.random.default_rng(seed).permutation(8)
        cells, _ = split_solids("hexahedron", np.argsort(order)[None])
        domain = ft.Domain(CUBE[order], cells)
        assert (domain.measure, len(domain.boundary_facets)) == (pytest.approx(1), 12)


@pytest.mark.parametrize(("ring", "area"), [([0, 1, 2, 3], 2), ([0, 1, 3, 3], 8), ([0, 4, 1, 3], 8)])
def test_concave_collapsed_and_straight_cornered_quadrilaterals_keep_their_area(ring, area):
    points = np.array([[0, 0], [4, 0], [0.5, 0.5], [0, 4], [2, 0]])
    for shift, direction in itertools.product(range(4), (1, -1)):
        cells, _ = split_polygons(points, np.roll(ring, shift)[None, ::direction])
        assert ft.Domain(points, cells).measure == pytest.approx(area)


def cut_square(path, length):
    """Write a square of 4 × 4 steps, cut along y = 0.5 from the left up to ``length``."""
    square = ft.domains.rectangle(1, 1, size=0.25)
    lip = (square.points[:, 1] == 0.5) & (square.points[:, 0] < length)
    above = square.points[square.cells, 1].mean(axis=1, keepdims=True) > 0.5
    cells = square.cells + len(square.points) * (above & lip[square.cells])
    meshio.write_points_cells(path, np.tile(square.points, (2, 1)), [("triangle", cells)])
    return path


def test_a_slit_stays_open_unless_welded(tmp_path):
    path = cut_square(tmp_path / "slit.mesh", 0.5)
    assert len(ft.domains.read(path).boundary_facets) == 20
    assert len(ft.domains.read(path, weld=True).boundary_facets) == 16


def test_a_seam_between_pieces_is_joined_unless_it_is_a_wall(tmp_path):
    path = cut_square(tmp_path / "seam.mesh", 2)
    with pytest.warns(ft.FemtaxisWarning, match="along 4 facets.*weld=False"):
        assert len(ft.domains.read(path).points) == 25
    ft.domains.read(path, weld=False).write(tmp_path / "wall.msh")
    assert ft.domains.read(tmp_path / "wall.msh").components == 2


def test_loose_quadrilaterals_are_joined(tmp_path):
    points = np.vstack([CUBE[:4], CUBE[:4] + np.array([1 + 1e-12, 0, 0])])
    meshio.write_points_cells(tmp_path / "a.mesh", points, [("quad", np.arange(8).reshape(2, 4))])
    assert len(ft.domains.read(tmp_path / "a.mesh").points) == 6
