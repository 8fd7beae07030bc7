"""``femtaxis stability``."""

from pathlib import Path

import click

from ..case import CaseFile
from ..options import json_option, plot_option, print_json, save_figure, with_case

TABLE = "stability"


@click.command("stability", short_help="Say whether the steady state is stable.")
@with_case
@json_option
@plot_option("the dispersion relation, or the rightmost eigenvalues")
def command(case: CaseFile, as_json: bool, picture: Path | None) -> None:
    """Say whether the steady state of a case file is stable, and which modes grow."""
    from ..onset import stability_of

    result, numbers = stability_of(case, case.table(TABLE))
    if picture:
        save_figure(result.plot(), picture)
    if as_json:
        equilibrium = result.dispersion.equilibrium if result.dispersion else None
        print_json(numbers | {"unstable_modes": result.unstable_modes, "equilibrium": equilibrium})
    else:
        click.echo(repr(result))
