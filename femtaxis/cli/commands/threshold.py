"""``femtaxis threshold``."""

import click

from ..onset import threshold_of
from ..options import case_argument, json_option, set_option
from ..printing import print_json

TABLE = "threshold"


@click.command("threshold", short_help="Find where the steady state changes its stability.")
@case_argument
@set_option
@json_option
@click.option("--parameter", metavar="NAME", help="The parameter to vary, or scale for the domain's size.")
@click.option("--between", nargs=2, type=float, metavar="FROM TO", help="The range to search, in this order.")
def command(
    case_file: str,
    changes: tuple[str, ...],
    as_json: bool,
    parameter: str | None,
    between: tuple[float, float] | None,
) -> None:
    """Find where the steady state of a case file gains or loses its stability.

    The parameter and its range come from the options or from the table [threshold].
    """
    from ..case import CaseFile

    case = CaseFile(case_file, changes)
    table = case.table(TABLE)
    table.update({key: value for key, value in (("parameter", parameter), ("between", between)) if value})
    result, numbers = threshold_of(case, table)
    if as_json:
        print_json(numbers)
    elif result:
        click.echo(repr(result))
    else:
        start, stop = table["between"]
        click.echo(f"Stability does not change between {table['parameter']} = {start:g} and {stop:g}.")
