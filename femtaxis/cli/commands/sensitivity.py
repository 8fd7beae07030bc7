"""``femtaxis sensitivity``."""

from typing import TYPE_CHECKING, Any

import click

from ..case import CaseFile
from ..options import json_option, plot_option, print_json, save_figure, with_case

if TYPE_CHECKING:
    from pathlib import Path

TABLE = "sensitivity"


@click.command("sensitivity", short_help="Show what moves a threshold, and where.")
@with_case
@json_option
@click.option("--map", "maps", multiple=True, metavar="NAME", help="A parameter to map. May be repeated.")
@click.option("-o", "--output", metavar="FILE", help="Write the maps and the shore, as .vtu or .tif.")
@click.option("--branch", metavar="FILE", help="Take a bifurcation of this stored branch instead.")
@click.option("--bifurcation", type=int, metavar="NUMBER", help="Which one, counted from 0.")
@plot_option("the first map that is named, or else the parameters and the shore")
def command(case: CaseFile, as_json: bool, picture: "Path | None", **given: Any) -> None:
    """Show how the threshold of a case file moves with each parameter, with the habitat and with the shore.

    The threshold is that of the table [threshold]. The options may also stand in the table [sensitivity].
    """
    from femtaxis.equations.arguments import listed
    from femtaxis.stability.sensitivity.export import checked_target

    from ..onset import point_of

    table = case.table(TABLE)
    table.allow(["maps", "output", "pixel", "branch", "bifurcation"])
    branch = given.pop("branch") or (table.input_path("branch") if "branch" in table else None)
    table.update({key: value for key, value in given.items() if value not in (None, ())})
    output = table.path("output") if "output" in table else None
    if output and not branch:  # a bad name is refused before any work is done
        checked_target(output, case.domain if "domain" in case else None, table.get("pixel"))
    change = point_of(case, table, branch).sensitivity()
    maps = [change.map(name).fields[0] for name in listed(table.get("maps"))]
    if output:
        change.write(output, maps=maps if "maps" in table else None, pixel=table.get("pixel"))
    if picture:
        save_figure(change.plot(*maps[:1]), picture)
    if as_json:
        names = ("parameter", "value", "multiplicity", "parameters", "ranges")
        print_json({name: getattr(change, name) for name in names} | {"output": output})
    else:
        click.echo(repr(change))
