"""Tell a mesh file's format, by its content where that is distinctive and else by its suffix."""

import importlib
import re
from pathlib import Path
from typing import NamedTuple

from femtaxis.support.errors import FemtaxisError, FemtaxisWarning

from .raw import RawMesh
from .source import Malformed, Source
from .truncation import check_whole


class Format(NamedTuple):
    """A format and its reader: "module.function" here, or the name of one of meshio's modules."""

    name: str
    reader: str
    suffixes: str
    signature: str = ""  # a pattern for the start of the file


_COMMENTS = r"\A(?:\s*#.*\n)*+\s*"
_REAL = r"[-+]?[\d.][-+\d.eEdD]*"
# In order: the loose signatures of bare tables come last.
_FORMATS = (
    Format("Gmsh", "gmsh.read_gmsh", ".msh", r"(?m)^\s*+\$(MeshFormat|NOD)\b"),
    Format("VTK", "vtk.read_vtk", ".vtk .vtu .vtp .vts .vtr .vti .pvtu", r"(?i)\A\s*# vtk DataFile|<VTKFile"),
    Format("XDMF", "xdmf.read_xdmf", ".xdmf .xmf", r"<Xdmf"),
    Format("DOLFIN XML", "xdmf.read_dolfin", ".xml", r"<dolfin"),
    Format("Exodus", "exodus.read_exodus", ".e .exo .ex2 .g .gen .exii", r"\ACDF[\x01\x02\x05]"),
    Format("MFEM", "mfem.read_mfem", "", _COMMENTS + "MFEM "),
    Format("Medit", "freefem.read_medit", ".mesh", _COMMENTS + "MeshVersionFormatted"),
    Format("Netgen", "netgen.read_netgen", ".vol", _COMMENTS + "mesh3d"),
    Format("SMS 2DM", "hydraulic.read_sms", ".2dm", _COMMENTS + "MESH2D"),
    Format("PLY", "graphics.read_ply", ".ply", r"\Aply\s"),
    Format("OFF", "graphics.read_off", ".off", _COMMENTS + r"C?N?OFF\s"),
    Format("STL", "stl", ".stl", r"\A\s*solid.*\s+facet\s"),
    Format("Abaqus", "abaqus.read_abaqus", ".inp", r"(?im)^\*(node|heading)\b"),
    Format("OBJ", "graphics.read_obj", ".obj", rf"(?m)^v +{_REAL} +{_REAL} +{_REAL}"),
    Format("SU2", "su2", ".su2", r"(?m)^NDIME\s*="),
    Format("Nastran", "nastran", ".bdf .nas .fem", r"(?m)^BEGIN BULK"),
    Format("Tecplot", "tecplot", ".tec .dat", r"(?im)^\s*+VARIABLES\s*="),
    Format("ANSYS", "ansys", "", r"\A\s*\(\d+\s"),
    Format("Triangle or TetGen", "triangle.read_triangle", ".node .ele"),
    Format("AVS UCD", "avsucd", ".avs", _COMMENTS + r"(\d+ +){4}\d+ *\n"),
    Format(
        "FreeFem",
        "freefem.read_freefem",
        "",
        _COMMENTS + rf"[1-9]\d*[ \t]+[1-9]\d*[ \t]+\d+[ \t]*\n\s*{_REAL}([ \t]+{_REAL})+\s*\n",
    ),
    Format(
        "ADCIRC",
        "hydraulic.read_adcirc",
        ".14 .grd .gr3 .ll",
        rf"\A.*\n\s*\d+[ \t,]+\d+\b.*\n\s*\d+([ \t,]+{_REAL}){{3}}",
    ),
    Format("binary Medit", "medit", ".meshb"),
    Format("CGNS", "cgns", ".cgns"),
    Format("FLAC3D", "flac3d", ".f3grid"),
    Format("H5M", "h5m", ".h5m"),
    Format("HMF", "hmf", ".hmf"),
    Format("Kratos", "mdpa", ".mdpa"),
    Format("MED", "med", ".med"),
    Format("PERMAS", "permas", ".post .dato"),
    Format("UGRID", "ugrid.read_ugrid", ".ugrid"),
    Format("WKT TIN", "graphics.read_tin", ".wkt", r"\A\s*TIN\b"),
)
_BARE_TABLES = ("AVS UCD", "FreeFem", "ADCIRC")
_AGAIN = "If the file is truncated or damaged, copy or export it again."


def read_raw(path: Path) -> RawMesh:
    """Read a mesh file in whichever format it has."""
    source = Source(path)
    if not source.head.strip():
        raise FemtaxisError(f"{path.name} is empty. Copy or export the mesh again.")
    found = _format_of(source)
    module, _, function = found.reader.rpartition(".")
    # Readers are imported on demand, since some load VTK or meshio.
    readers = importlib.import_module(f".{module or 'others'}", __package__)
    try:
        raw = getattr(readers, function)(source) if module else readers.read_with_meshio(source, function)
        check_whole(source, raw)
    except (FemtaxisError, FemtaxisWarning):
        raise
    except Exception as error:
        # A damaged file can make a parser, ours or a library's, fail in any way.
        cause = error if isinstance(error, Malformed) else f"it breaks the format ({error!r:.150})"
        raise FemtaxisError(f"Cannot read {path.name} as {found.name}: {cause}. {_AGAIN}") from error
    return raw


def begins_like_a_mesh(head: str, *, bare_tables: bool) -> bool:
    """Tell whether text has a mesh format's signature. Those of ``bare_tables`` also fit some CSV files."""
    return any(bare_tables or each.name not in _BARE_TABLES for each in _with_signature(head))


def _with_signature(head: str) -> list[Format]:
    return [each for each in _FORMATS if each.signature and re.search(each.signature, head)]


def _format_of(source: Source) -> Format:
    by_content = _with_signature(source.head)
    by_suffix = [each for each in _FORMATS if source.suffix in each.suffixes.split()]
    agreed = [each for each in by_content if each in by_suffix]
    # A bare table of numbers looks like several formats, so there a suffix of its own counts for more.
    bare = [each for each in by_suffix if not each.signature or each.name == "ADCIRC"]
    if by_content and by_content[0].name not in _BARE_TABLES:
        bare = []
    if candidates := agreed or bare or by_content or by_suffix:
        return candidates[0]
    if source.data.startswith(b"\x89HDF") and b"num_nodes" in source.data:
        return next(each for each in _FORMATS if each.name == "Exodus")
    names = ", ".join(each.name for each in _FORMATS)
    hint = " For an .h5 file, give the .xdmf file that describes it." if source.suffix == ".h5" else ""
    raise FemtaxisError(
        f"{source.path.name} is in no format that femtaxis knows.{hint} Meshes may be "
        f"{names}; outlines may be GeoJSON, shapefile, GeoPackage, KML or CSV."
    )
