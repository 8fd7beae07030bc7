"""``femtaxis r0``."""

import click

from ..case import CaseFile
from ..options import json_option, print_json, with_case

TABLE = "r0"


@click.command("r0", short_help="Find the basic reproduction number of an epidemic.")
@with_case
@json_option
def command(case: CaseFile, as_json: bool) -> None:
    """Find the basic reproduction number of a case file, whose table [r0] names the new infections."""
    from ..onset import r0_of

    value = r0_of(case, case.table(TABLE))
    if as_json:
        print_json({"r0": value})
    else:
        click.echo(f"R0 = {value:.8g}")
