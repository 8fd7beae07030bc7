"""``femtaxis steady-states``."""

from pathlib import Path
from typing import Any

import click

from femtaxis.support.errors import FemtaxisError, warn

from ..case import CaseFile
from ..options import json_option, print_json, print_table, with_case

TABLE = "steady_states"


@click.command("steady-states", short_help="List several steady states, with their stability.")
@with_case
@json_option
@click.option("--count", type=int, help="The most states to find.")
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier search.")
def command(case: CaseFile, as_json: bool, count: int | None, overwrite: bool) -> None:
    """Find distinct steady states of a case file by deflation, and say which are stable.

    The settings come from the table [steady_states], and the guess from [initial]. To follow one of them,
    give its number to: femtaxis continue --state.
    """
    from femtaxis.support.atomic import target_file

    from ..onset import states_of

    table = case.table(TABLE)
    table.update({} if count is None else {"count": count})
    output = target_file(table.path("output"), [".vtu", ".csv"], "The output") if "output" in table else None
    if output and not overwrite and _file(output, 0).exists():
        raise FemtaxisError(f"{_file(output, 0)} exists already. Replace it with --overwrite.")
    try:
        states = states_of(case, table)
    except KeyboardInterrupt as stop:
        if output and getattr(stop, "states", None):
            stop.add_note(_stored(vars(stop)["states"], output))
        raise
    stored = _stored(states, output) if output and states else None
    rows = [_described(state, table.get("assembly")) for state in states]
    if as_json:
        print_json(rows)
    elif rows:
        header = [
            "",
            "stable",
            "growth rate",
            *(f"{f} {kind}" for f in case.model.fields for kind in ("min", "max")),
        ]
        ranges = [[x for each in row["fields"].values() for x in each.values()] for row in rows]
        print_table([header, *([k, r["stable"], r["growth_rate"], *ranges[k]] for k, r in enumerate(rows))])
        if stored:
            click.echo(stored)


def _file(output: Path, number: int) -> Path:
    return output.with_stem(f"{output.stem}_{number}")


def _stored(states: list[Any], output: Path) -> str:
    for number, state in enumerate(states):
        state.write(_file(output, number))
    if (stale := _file(output, len(states))).exists():
        warn(f"{stale.name} and those after it were left as they were, and are no part of this search.")
    return f"Stored in {_file(output, 0)}" + " onwards" * (len(states) > 1)


def _described(state: Any, assembly: str | None) -> dict[str, Any]:
    from femtaxis.results.state import magnitudes
    from femtaxis.stability.stability import stability

    fields = {name: {"min": values.min(), "max": values.max()} for name, values in magnitudes(state).items()}
    try:
        result = stability(state.model, state.domain, state=state, order=state.order, assembly=assembly)
    except FemtaxisError as error:  # the states are worth having all the same
        warn(f"The stability of a state is unknown. {error}")
        return {"stable": None, "growth_rate": None, "fields": fields}
    return {"stable": result.stable, "growth_rate": result.growth_rate, "fields": fields}
