"""``femtaxis mesh``."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from femtaxis.support.errors import FemtaxisError

from ..case import CaseFile
from ..options import json_option, plot_option, print_json, print_table, save_figure
from ..section import Section


@click.command("mesh")
@click.argument("source")
@click.option(
    "--size", type=float, help="The edge length at which to mesh an outline; in km if it is on a map."
)
@click.option("--crs", help='The coordinate system, such as EPSG:4326, or "none" to keep the numbers.')
@click.option("--layer", help="The layer of a GeoPackage or an archive.")
@click.option("--regions", metavar="ATTRIBUTE", help="The attribute of an outline that names its regions.")
@click.option("--scale", type=float, help="Multiply the coordinates by this.")
@click.option("--refine", type=int, help="Halve every edge this many times.")
@click.option("-o", "--output", metavar="FILE", help="Write the mesh; .msh and .vtu keep its names.")
@plot_option("the mesh")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@json_option
def command(
    source: str, output: str | None, picture: Path | None, overwrite: bool, as_json: bool, **keys: Any
) -> None:
    """Mesh an outline, or inspect a mesh.

    SOURCE is a mesh file, an outline, or a case file whose [domain] is to be made.
    """
    from femtaxis.support.atomic import reporting

    from ..domain_table import build_domain

    if output is not None and not overwrite:
        with reporting(Path(output)):
            if Path(output).exists():
                raise FemtaxisError(
                    f"{output} exists. Choose another name, or pass --overwrite to replace it."
                )
    if Path(source).suffix.lower() == ".toml":
        table = CaseFile(source).table("domain")
    else:
        table = Section(Path("the command line"), "", {"file": source})
    table.update({key: value for key, value in keys.items() if value is not None})
    domain = build_domain(table)
    if output is not None:
        domain.write(output)
    if picture:
        save_figure(domain.plot(), picture)
    report = _report(domain)
    if as_json:
        print_json(report)
    else:
        print_table(_rows(domain, report))
        for file in filter(None, (output, picture)):
            click.echo(f"Wrote {file}")


def _report(domain: Any) -> dict[str, Any]:
    return {
        "dim": domain.dim,
        "surface": domain.is_surface,
        "vertices": len(domain.points),
        "cells": len(domain.cells),
        "measure": domain.measure,
        "components": domain.components,
        "extent": [domain.points.min(axis=0).tolist(), domain.points.max(axis=0).tolist()],
        # A WKT text starts with its name in quotes, and reading that needs no extra.
        "crs": domain.crs and domain.crs.partition('"')[2].partition('"')[0],
        "quality": asdict(domain.quality),
        "boundaries": {name: {"facets": len(facets)} for name, facets in domain.boundaries.items()},
        "regions": {
            name: {"cells": len(cells), "measure": float(domain.cell_measures[cells].sum())}
            for name, cells in domain.regions.items()
        },
    }


def _rows(domain: Any, report: dict[str, Any]) -> list[tuple[str, str]]:
    kind, measure, power = (
        ("intervals", "length", ""),
        ("triangles", "area", "²"),
        ("tetrahedra", "volume", "³"),
    )[domain.dim - 1]
    unit = f" km{power}" if domain.crs and domain.scale == 1 else ""
    spans = (
        f"{axis} from {low:.6g} to {high:.6g}"
        for axis, low, high in zip("xyz", *report["extent"], strict=False)
    )
    return [
        ("vertices", f"{report['vertices']:,}"),
        ("cells", f"{report['cells']:,} {kind}{' on a surface' if domain.is_surface else ''}"),
        (measure, f"{domain.measure:.7g}{unit}"),
        ("pieces", str(domain.components)),
        ("extent", ", ".join(spans)),
        ("crs", report["crs"] or "none"),
        ("quality", str(domain.quality)),
        *(("boundary", f"{name}: {part['facets']:,} facets") for name, part in report["boundaries"].items()),
        *(
            ("region", f"{name}: {part['cells']:,} cells, {measure} {part['measure']:.7g}{unit}")
            for name, part in report["regions"].items()
        ),
    ]
