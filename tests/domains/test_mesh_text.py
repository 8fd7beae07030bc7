"""Each text format, on a small file written out here: the rectangle (0, 2) × (0, 1) unless stated."""

import gzip

import numpy as np
import pytest

import femtaxis as ft

GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Comments
any text
$EndComments
$PhysicalNames
2
1 5 "río sur"
2 5 "all"
$EndPhysicalNames
$Nodes
5
10 0 0 7
30 2 0 7
20 2 1 7
99 5 5 5
40 0 1 7
$EndNodes
$Elements
4
1 1 2 5 1 10 30
2 2 2 5 1 10 30 20
3 2 2 5 1 10 40 20
4 2 2 8 1 10 40 20
$EndElements
"""
FREEFEM = "4 2 1\n0 0 1\n2.0D0 0 1\n2 1 0\n0 1 0\n1 2 3 0\n1 3 4 6\n1 2 9\n"
MEDIT = """MeshVersionFormatted 1
# a comment
Dimension
2
Vertices 4
0 0 0  2 0 0  2e0 1 0  0 1 0
Corners 1 1
Edges
1
1 2 4
Quadrilaterals
1
1 2 3 4 3
End
"""
MFEM_CELLS = """MFEM mesh v1.3
# a comment
dimension
2
elements
2
1 2 0 1 2
2 2 0 2 3
attribute_sets
1
"both halves" 2 1 2
boundary
1
3 1 0 1
vertices
4
"""
MFEM_NODES = """nodes
FiniteElementSpace
FiniteElementCollection: H1_2D_P2
VDim: 2
Ordering: 0
0 2 2 0 1 2 1 1 0
0 0 1 1 -.1 .5 .5 1 .5
"""
ADCIRC = """3 2 1
2 4 ! elements, nodes
1, 0, 0, 5.5
2, 2, 0, 6.5
3, 2, 1, 7.5
4, 0, 1, 8.5
1 3 1 2 3
2 3 1 3 4
1 = open boundaries
2
2 = nodes in boundary 1
1
2
1
3
3 0 = nodes in land boundary 1
2
3
4
"""
SMS = """MESH2D
E6T 1 1 5 2 6 3 7 1
E3T 2 1 3 4 2
ND 1 0 0 3
ND 2 2 0 4
ND 3 2 1 5
ND 4 0 1 6
ND 5 1 0 3
ND 6 2 0.5 3
ND 7 1 0.5 3
NS 1 5
NS -2 weir
MAT 2 "reed bed"
"""
NETGEN = """mesh3d
dimension
2
# a comment
surfaceelements
1
2 1 0 0 4 1 2 3 4
edgesegmentsgi2
1
2 0 1 2 -1 -1 1 0 1 0 1 1
points
4
0 0 0
2 0 0
2 1 0
0 1 0
materials
1
1 water
bcnames
2
1 unused
2 south
endmesh
"""
ABAQUS = """*Heading
** a comment
*Node, nset=south
 10, 0., 0.
 20, 2.
*NODE
 30, 2., 1.
 40, 0., 1.
*Element, type=DC2D3
1, 10, 20, 30
*Element, type=CPE3, elset=upper
5, 10,
30, 40
*Elset, elset=all, generate
1, 5, 4
*Nset, nset="east side"
20, 30,
"""
OBJ = "# a comment\nv 0 0 0\nv 2 0 0\nv 2 1 0\nvt 0 0\nf 1/1 2/1 3/1\nv 0 1 0\ng upper\nf -4//1 -2//1 -1//1\n"
# Three unit squares in an L, as one concave face.
OFF = "OFF\n# a comment\n6 1 0\n2 0 0\n2 1 0\n1 1 0\n1 2 0\n0 2 0\n0 0 0\n6 0 1 2 3 4 5 255 0 0\n"
DOLFIN = """<?xml version="1.0" encoding="UTF-8"?>
<dolfin><mesh celltype="triangle" dim="2">
<vertices size="4"><vertex index="1" x="2" y="0"/><vertex index="0" x="0" y="0"/>
<vertex index="2" x="2" y="1"/><vertex index="3" x="0" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
<domains>
<mesh_value_collection dim="1" size="1">
<value cell_index="0" local_entity="2" value="4"/></mesh_value_collection>
<mesh_value_collection dim="2" size="1">
<value cell_index="1" local_entity="0" value="3"/></mesh_value_collection>
</domains></mesh></dolfin>
"""
XDMF = """<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="2 3">0 1 2 0 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry></Grid>
<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="PolyLine" NodesPerElement="2"><DataItem Dimensions="1 2">0 1</DataItem></Topology>
<Attribute Name="f" Center="Cell"><DataItem Dimensions="1 1">4</DataItem></Attribute></Grid>
</Domain></Xdmf>
"""
VTK = """# vtk DataFile Version 3.0
a strip
ASCII
DATASET POLYDATA
POINTS 4 float
0 0 0 2 0 0 0 1 0 2 1 0
TRIANGLE_STRIPS 1 5
4 0 1 2 3
"""
SU2 = "NDIME= 2\nNELEM= 1\n9 0 1 2 3 0\nNPOIN= 4\n0 0 0\n2 0 1\n2 1 2\n0 1 3\nNMARK= 1\nMARKER_TAG= inlet\n"
TIN = "TIN Z (((0 0 0, 2 0 0, 2 1 0, 0 0 0)), ((0 0 0, 2 1 0, 0 1 0, 0 0 0)))\n"
PLY = """ply
format ascii 1.0
comment as MeshLab and Blender write it
element vertex 4
property float x
property float y
property float z
property uchar red
element face 2
property list uchar int vertex_index
property list uchar float texcoord
property int material
element edge 1
property int vertex1
property int vertex2
end_header
0 0 0 9
2 0 0 9
2 1 0 9
0 1 0 9
3 0 1 2 2 .5 .5 4
3 0 2 3 2 .5 .5 6
0 1
"""
TETRAHEDRON = "0 0 0 0\n2 0 0 0\n0 2 0 0\n0 0 3 0\n"

# File name -> its text, its measure, and the measures of its boundaries and of its regions.
SAMPLES = {
    "gmsh.msh": (GMSH, 2, {"río sur": 2}, {"all": 2, "8": 1}),
    "freefem.msh": (FREEFEM, 2, {"9": 2}, {"0": 1, "6": 1}),
    "freefem3.msh": (f"4 1 1\n{TETRAHEDRON}1 2 3 4 5\n1 2 4 7\n", 2, {"7": 3}, {"5": 2}),
    "medit.mesh": (MEDIT, 2, {"4": 2}, {"3": 2}),
    "mfem.mesh": (MFEM_CELLS + "2\n0 0\n2 0\n2 1\n0 1\n", 2, {"3": 2}, {"1": 1, "2": 1, "both halves": 2}),
    "curved.mesh": (MFEM_CELLS + MFEM_NODES, 2, {"3": 2}, {"1": 1, "2": 1, "both halves": 2}),
    "mfem3.mesh": (
        "MFEM mesh v1.0\ndimension\n3\nelements\n1\n1 6 0 1 2 3 4 5\nboundary\n1\n2 3 0 1 4 3\n"
        "vertices\n6\n3\n0 0 0\n2 0 0\n0 1 0\n0 0 2\n2 0 2\n0 1 2\n",
        2,
        {"2": 4},
        {"1": 2},
    ),
    "fort.14": (ADCIRC, 2, {"open": 2, "open_1": 2, "land": 3, "land_1": 3}, {}),
    "river.2dm": (SMS, 2, {"weir": 2}, {"1": 1, "reed bed": 1}),
    "netgen.vol": (NETGEN, 2, {"south": 2}, {"water": 2}),
    "abaqus.inp": (ABAQUS, 2, {"south": 2, "east side": 1}, {"upper": 1, "all": 2}),
    "sheet.obj": (OBJ, 2, {}, {"upper": 1}),
    "concave.off": (OFF, 3, {}, {}),
    "dolfin.xml": (DOLFIN, 2, {"4": 2}, {"3": 1}),
    "tagged.xdmf": (XDMF, 2, {"4": 2}, {}),
    "strip.vtk": (VTK, 2, {}, {}),
    "flow.su2": (SU2 + "MARKER_ELEMS= 1\n3 0 1\n", 2, {"inlet": 2}, {}),
    "scan.ply": (PLY, 2, {}, {"4": 1, "6": 1}),
    "terrain.wkt": (TIN, 2, {}, {}),
}
SAVINGS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def read(folder, name, text, **options):
    (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return ft.domains.read(folder / name, **options)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_format_reads_however_it_is_saved_and_named(name, tmp_path, capfd, named_measures):
    text, measure, boundaries, regions = SAMPLES[name]
    copies = [(name.upper(), save(text)) for save in SAVINGS.values()]
    for file, data in [
        *copies,
        (f"{name}.gz", SAVINGS["gzip"](text)),
        ("é no suffix", text),
        (f"{name}.txt", text),
    ]:
        domain = read(tmp_path, file, data)
        assert domain.measure == pytest.approx(measure)
        assert (domain.components, domain.is_surface) == (1, False)
        assert named_measures(domain) == (pytest.approx(boundaries), pytest.approx(regions))
    assert capfd.readouterr() == ("", "")


# OBJ and Abaqus have no counts, so a cut between two lines leaves a valid mesh; the next test covers that.
@pytest.mark.parametrize("name", [name for name in SAMPLES if name not in ("sheet.obj", "abaqus.inp")])
def test_a_truncated_file_is_never_silently_another_mesh(name, tmp_path):
    text, measure, _, _ = SAMPLES[name]
    for length in range(0, len(text), 3):
        try:
            domain = read(tmp_path, name, text[:length])
        except (ft.FemtaxisError, ft.FemtaxisWarning):
            continue
        assert domain.measure == pytest.approx(measure), text[:length]


def test_a_cut_in_a_format_without_counts_shows_by_its_unused_vertices(tmp_path):
    sheet = ft.domains.rectangle(1, 1, size=0.1)
    ft.Domain(sheet.points, sheet.cells).write(tmp_path / "whole.obj")
    text = (tmp_path / "whole.obj").read_text()
    end = text.index("\n", len(text) * 3 // 4)
    with pytest.raises(ft.FemtaxisError, match="truncated"):
        read(tmp_path, "cut.obj", text[: end - 1])
    with pytest.raises(ft.FemtaxisError, match="cells seem to be missing"):
        read(tmp_path, "cut.obj", text[: end + 1])
    assert read(tmp_path, "meant.obj", text[: end + 1] + "# End\n").measure < 0.9
    assert read(tmp_path, "stray.obj", "v 9 9 0\n" + OBJ.replace("1/1 2/1 3/1", "2 3 4").strip()).measure == 2


def disk_as(suffix):
    """Return a disk and its text, with the cells last."""
    disk = ft.domains.disk(1, size=0.2)
    head, vertex, middle, cell = {
        ".obj": ("", "v {1} {2} 0", "", "f {1} {2} {3}"),
        ".inp": ("*NODE\n", "{}, {}, {}", "*ELEMENT, TYPE=CPS3\n", "{}, {}, {}, {}"),
        ".2dm": ("MESH2D\n", "ND {} {} {} 0", "", "E3T {} {} {} {}"),
        ".ply": (
            f"ply\nformat ascii 1.0\nelement vertex {len(disk.points)}\nproperty double x\n"
            "property double y\n"
            f"element face {len(disk.cells)}\nproperty list uchar int vertex_indices\nend_header\n",
            "{1} {2}",
            "",
            "3 {1} {2} {3}",
        ),
    }[suffix]
    vertices, cells = (
        "".join(form.format(number, *row) + "\n" for number, row in enumerate(rows, 1))
        for form, rows in ((vertex, disk.points), (cell, disk.cells + (suffix != ".ply")))
    )
    return disk, head + vertices + middle + cells


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".inp", ".2dm"])
def test_a_cut_between_lines_or_within_the_last_number_is_an_error(suffix, tmp_path):
    disk, text = disk_as(suffix)
    assert read(tmp_path, f"a{suffix}", text.strip()).measure == pytest.approx(disk.measure)
    between_lines = [text.index("\n", int(share * len(text))) + 1 for share in (0.3, 0.8, 0.9, 0.95)]
    for end in (*between_lines, -2, -4):
        with pytest.raises(ft.FemtaxisError, match="truncated"):
            read(tmp_path, f"a{suffix}", text[:end])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.obj", "# Faces: 3\n" + OBJ),
        ("a.inp", "*Part\n" + ABAQUS),
        ("a.2dm", "MESH2D\nE3T 1 1 2 3 1\nND 1 0 0 5\nND 2 2 0 5\nND 3 0 1"),
    ],
    ids=["stated count", "open part", "short node"],
)
def test_a_cut_that_leaves_no_vertex_unused_may_still_show(name, text, tmp_path):
    with pytest.raises(ft.FemtaxisError, match="truncated"):
        read(tmp_path, name, text)


def test_vertices_that_are_left_over_or_on_lines_are_no_sign_of_a_cut(tmp_path):
    disk, text = disk_as(".obj")
    twins = "".join(f"v {x + 0.01} {y} 0\n" for x, y in disk.points[:30])
    line = "v 1.2 0 0\nv 1.4 0 0\nv 1.6 0 0\nl -1 -2 -3\n"
    assert read(tmp_path, "a.obj", text + twins + line).measure == pytest.approx(disk.measure)


@pytest.mark.parametrize(
    ("layout", "whole", "real"),
    [("", "", ""), (".lb8", "<i4", "<f8"), (".b8l", ">i8", ">f8"), (".r8", ">i4", ">f8")],
)
def test_ugrid_keeps_every_digit_and_its_surface_numbers(layout, whole, real, tmp_path, named_measures):
    # A pyramid of height 3 on a 2 × 1 base, whose apex is listed third, and a tetrahedron on its side y = 0.
    points = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [0, 0, 3], [0, -1, 0]]) + 1000.1
    counts, rest = [6, 1, 1, 1, 1, 0, 0], [1, 2, 6, 1, 2, 3, 4, 7, 8, 1, 2, 5, 6, 2, 1, 5, 3, 4]
    if layout:
        records = [np.array(counts, whole).tobytes(), points.astype(real).tobytes()]
        records[1] += np.array(rest, whole).tobytes()
        markers = [len(record).to_bytes(4) * (layout == ".r8") for record in records]
        data = b"".join(marker + record + marker for marker, record in zip(markers, records, strict=True))
    else:
        data = " ".join(map(str, [*counts, *points.ravel(), *rest])).encode() + b"\n"
    domain = read(tmp_path, f"a{layout}.ugrid", data)
    assert np.array_equal(domain.points, points)
    assert domain.measure == pytest.approx(3)
    assert named_measures(domain) == ({"7": 1, "8": 2}, {})
    with pytest.raises(ft.FemtaxisError, match="ends within its cells"):
        read(tmp_path, f"a{layout}.ugrid", data[:-8])


@pytest.mark.parametrize("base", [0, 1])
def test_triangle_files_are_read_together(base, tmp_path, named_measures):
    a, b, c, d = base + np.arange(4)
    nodes = f"# a comment\n4 2 1 1\n{a} 0 0 .5 7\n{b} 2 0 .5 7 # here\n{c} 2 1 .5 0\n{d} 0 1 .5 0\n"
    with pytest.raises(ft.FemtaxisError, match=r"needs the \.ele file"):
        read(tmp_path, "a.1.node", nodes)
    domain = read(tmp_path, "a.1.ELE", f"2 3 1\n{a} {a} {b} {c} 4\n{b} {a} {c} {d} 5\n")
    assert named_measures(domain) == ({"7": 2}, {"4": 1, "5": 1})
    (tmp_path / "a.1.edge").write_text(f"2 1\n1 {b} {c} 3\n2 {a} {c} 0\n")
    assert named_measures(ft.domains.read(tmp_path / "a.1.node"))[0] == {"3": 1}


def test_tetgen_faces_name_boundaries(tmp_path, named_measures):
    (tmp_path / "a.ele").write_text("1 4 0\n1 1 2 3 4\n")
    (tmp_path / "a.face").write_text("1 1\n1 1 2 4 -2\n")
    domain = read(tmp_path, "a.node", "4 3 0 0\n1 0 0 0\n2 2 0 0\n3 0 2 0\n4 0 0 3\n")
    assert (domain.measure, named_measures(domain)) == (2, ({"-2": 3}, {}))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", " \n", "empty"),
        ("a.msh", GMSH.replace("30 2 0 7", "30 nan 0 7"), "NaN"),
        ("a.msh", GMSH.replace("30 2 0 7", "30 1 0.5 7"), "degenerate"),
        ("a.msh", GMSH.replace("30 2 0 7", "31 2 0 7"), "vertex 30, which it does not define"),
        ("a.msh", GMSH.replace("99 5", "40 5"), "vertex 40 twice"),
        ("a.msh", GMSH[:-20], r"ends within its \$Elements"),
        ("a.msh", FREEFEM.replace("4 2 1", "4000000000000 2 1"), "ends after"),
        ("a.msh", gzip.compress(GMSH.encode())[:-30], "truncated"),
        ("a.mesh", MFEM_CELLS + MFEM_NODES.replace("H1", "L2_T1"), "Periodic"),
        ("a.mesh", "MFEM NC mesh v1.0\n", "non-conforming"),
        ("a.inp", "*Part\n" + ABAQUS + "*Part\n" + ABAQUS, "several parts"),
        ("a.inp", "*Heading\n*Include, input=a.inp\n", "circle"),
        (
            "a.msh",
            "(2 3)\n(10 (1 1 3 1 3)(\n0 0 0\n1 0 0\n0 1 1\n))\n(13 (1 1 1 3 3)(\n1 2 3 1 0\n))\n",
            "Fluent",
        ),
        ("a.geo", 'SystemCall "true";\n', "no format"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_bad_file_is_refused_with_the_cause(name, text, cause, tmp_path):
    with pytest.raises(ft.FemtaxisError, match=cause):
        read(tmp_path, name, text)


def test_a_boundary_that_no_cell_has_is_reported(tmp_path):
    with pytest.warns(ft.FemtaxisWarning, match="no side of any cell"):
        assert not read(tmp_path, "a.msh", GMSH.replace("1 10 30\n", "1 40 30\n")).boundaries


def test_options_that_do_not_apply_are_refused(tmp_path):
    with pytest.raises(ft.FemtaxisError, match="leave out size"):
        read(tmp_path, "a.msh", GMSH, size=1)
    with pytest.raises(ft.FemtaxisError, match="Did you mean 'weld'"):
        read(tmp_path, "a.msh", GMSH, wled=True)


def test_a_gzip_file_that_would_fill_the_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("femtaxis.support.limits.memory_limit", lambda: 1e9)
    with pytest.raises(ft.FemtaxisError, match=r"Unzipping a.msh.gz needs about .* GB"):
        read(tmp_path, "a.msh.gz", gzip.compress(b" " * 2**20) * 20_000)


def test_degrees_become_kilometres_when_the_system_is_given(tmp_path):
    pyproj = pytest.importorskip("pyproj")
    area, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter([0, 2, 2, 0], [0, 0, 1, 1])
    assert read(tmp_path, "fort.14", ADCIRC, crs="EPSG:4326").measure == pytest.approx(area / 1e6, rel=1e-3)


@pytest.mark.parametrize("cards", ["*NODE, SYSTEM=C\n4, 1, 90", "*ELGEN\n1, 2, 1", "*SYSTEM\n5, 0, 0"])
def test_abaqus_nodes_that_are_not_spelt_out_are_refused(tmp_path, cards):
    (tmp_path / "a.inp").write_text(
        f"*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n{cards}\n"
    )
    with pytest.raises(ft.FemtaxisError, match="not supported"):
        ft.domains.read(tmp_path / "a.inp")
