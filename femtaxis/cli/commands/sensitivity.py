"""``femtaxis sensitivity``."""

from typing import TYPE_CHECKING, Any

import click

from ..case import CaseFile
from ..options import json_option, plot_option, print_json, save_figure, with_case

if TYPE_CHECKING:
    from pathlib import Path

    from ..section import Section

TABLE = "sensitivity"


@click.command("sensitivity", short_help="Show how a threshold moves with parameters, habitat and shore.")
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

    table = case.table(TABLE)
    table.allow(["maps", "output", "pixel", "branch", "bifurcation"])
    branch = given.pop("branch") or ("branch" in table and table.input_path("branch"))
    table.update({key: value for key, value in given.items() if value not in (None, ())})
    output = table.path("output") if "output" in table else None
    if output and not branch:  # a bad name is refused before any work is done
        checked_target(output, case.domain if "domain" in case else None, table.get("pixel"))
    change = (_bifurcation(branch, table) if branch else _threshold(case, table)).sensitivity()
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


def _threshold(case: CaseFile, table: "Section") -> Any:
    from ..onset import threshold_of

    if "bifurcation" in table:
        raise table.error('bifurcation counts those of a stored branch. Add branch = "FILE.npz".')
    search = case.table("threshold")
    if (onset := threshold_of(case, search)[0]) is None:
        start, stop = search["between"]
        raise search.error(
            f"stability does not change between {search['parameter']} = {start:g} and {stop:g}."
        )
    return onset


def _bifurcation(path: str, table: "Section") -> Any:
    from femtaxis.bifurcation.loading import load

    points, number = getattr(load(path), "bifurcations", None), table.get("bifurcation", 0)
    if not points:
        raise table.error(f"{path} is no branch with bifurcations. Store one with femtaxis continue.")
    if type(number) is not int or not 0 <= number < len(points):
        raise table.error(
            f"bifurcation must be a whole number from 0 to {len(points) - 1}, not {number!r:.60}."
        )
    return points[number]
