"""``femtaxis threshold``."""

from typing import Any

import click

from ..case import CaseFile
from ..options import json_option, print_json, with_case

TABLE = "threshold"


@click.command("threshold", short_help="Find where the steady state changes its stability.")
@with_case
@json_option
@click.option("--parameter", metavar="NAME", help="The parameter to vary, or scale for the domain's size.")
@click.option("--between", nargs=2, type=float, metavar="FROM TO", help="The range to search, in this order.")
def command(case: CaseFile, as_json: bool, **given: Any) -> None:
    """Find where the steady state of a case file gains or loses its stability.

    The parameter and its range come from the options or from the table [threshold].
    """
    from ..onset import threshold_of

    table = case.table(TABLE)
    table.update({key: value for key, value in given.items() if value})
    result, numbers = threshold_of(case, table)
    if as_json:
        print_json(numbers)
    elif result:
        click.echo(repr(result))
    else:
        start, stop = table["between"]
        click.echo(f"Stability does not change between {table['parameter']} = {start:g} and {stop:g}.")
