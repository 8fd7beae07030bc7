"""``femtaxis sweep``."""

import click

from femtaxis.support.errors import require

from ..case import CaseFile
from ..options import json_option, print_json, print_table, with_case

TABLE = "sweep"


@click.command("sweep", short_help="Run a case file for many values of its parameters.")
@with_case
@json_option
@click.option("--workers", type=int, help="The number of local processes. By default, one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler, such as tcp://host:8786.")
@click.option("--reuse", is_flag=True, help="Keep the stored cases although the case file has changed.")
def command(case: CaseFile, as_json: bool, workers: int | None, scheduler: str | None, reuse: bool) -> None:
    """Run a case file for every combination of the values in [sweep.values].

    The exit status is 1 if any case failed.
    """
    require("cloudpickle", "cluster", "A sweep")
    from femtaxis.sweeps.sweep import sweep
    from femtaxis.sweeps.table import records

    from ..studies import study_and_grid

    table = case.table(TABLE)
    options = table.arguments(sweep, given=["function", "grid", "client", "reuse"], also=["study", "values"])
    if workers is not None or scheduler is not None:
        options |= {"workers": workers, "client": scheduler}
    result = sweep(*study_and_grid(case, table), reuse=reuse, **options)
    rows = records(result)
    if as_json:
        print_json(rows)
    else:
        # The warnings have been shown already.
        names = [name for name in result if name != "warnings" and result[name].notna().any()]
        print_table([names, *(["-" if row[name] is None else row[name] for name in names] for row in rows)])
        if "output" in options:
            click.echo(f"The results are in {options['output']}")
        else:
            click.echo(
                f'Nothing was stored. To keep the cases, add output = "out/sweep.csv" under [{TABLE}].'
            )
    if result["failure"].notna().any():
        raise click.exceptions.Exit(1)
