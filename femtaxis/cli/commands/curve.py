"""``femtaxis curve``."""

from pathlib import Path
from typing import Any

import click

from ..case import CaseFile
from ..options import json_option, plot_option, print_json, save_figure, with_case

TABLE = "curve"


@click.command("curve", short_help="Follow a threshold or a bifurcation in a second parameter.")
@with_case
@json_option
@click.option("--parameter", metavar="NAME", help="The second parameter, or scale for the domain's size.")
@click.option("--between", nargs=2, type=float, metavar="FROM TO", help="Its range.")
@click.option("--branch", metavar="FILE", help="Start from a bifurcation of this stored branch.")
@click.option("--bifurcation", type=int, metavar="NUMBER", help="Which one, counted from 0.")
@click.option("-o", "--output", metavar="FILE", help="Store the curve, as .npz or .csv.")
@plot_option("the curve")
@click.option("--overwrite", is_flag=True, help="Replace whatever is in the output.")
def command(case: CaseFile, as_json: bool, picture: Path | None, overwrite: bool, **given: Any) -> None:
    """Follow the threshold of a case file as a second parameter changes, and list the special points.

    The threshold is that of the table [threshold]. The options may also stand in the table [curve].
    """
    from femtaxis.bifurcation.curves.following import bifurcation_curve
    from femtaxis.bifurcation.curves.storage import check_unused
    from femtaxis.support.atomic import target_file

    from ..onset import point_of

    table = case.table(TABLE)
    branch = given.pop("branch") or ("branch" in table and table.input_path("branch"))
    table.update({key: value for key, value in given.items() if value is not None})
    options = table.arguments(bifurcation_curve, given=["point", "overwrite"], also=["branch", "bifurcation"])
    output = target_file(options.pop("output"), (".npz", ".csv"), "A curve") if "output" in options else None
    if output:  # a bad name is refused before any work is done
        check_unused(output, overwrite)
    growing = output if output and output.suffix.lower() == ".npz" else None
    curve = bifurcation_curve(point_of(case, table, branch), **options, output=growing, overwrite=overwrite)
    if output and not growing:
        curve.write(output, overwrite=overwrite)
    if picture:
        save_figure(curve.plot(), picture)
    if as_json:
        names = ("kind", "parameters", "values", "frequencies", "stable", "mu", "reasons")
        points = [{"kind": p.kind, "values": p.values, "stable": p.stable} for p in curve.special_points]
        print_json({name: getattr(curve, name) for name in names} | {"special_points": points})
    else:
        click.echo(repr(curve) + (f"\n\nStored in {output}" if output else ""))
