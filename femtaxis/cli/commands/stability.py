"""``femtaxis stability``."""

from pathlib import Path

import click

from ..onset import domain_of, emit, plot_option, state_of
from ..options import case_argument, json_option, set_option
from ..printing import save_figure

TABLE = "stability"


@click.command("stability")
@case_argument
@set_option
@json_option
@plot_option
def command(case_file: str, changes: tuple[str, ...], as_json: bool, picture: Path | None) -> None:
    """Say whether the steady state of a case file is stable, and which modes grow."""
    from ..case import Case

    case = Case(case_file, changes)
    from femtaxis.analysis.linear.stability import stability

    table = case.table(TABLE)
    options = table.arguments(stability, given=["model", "domain"]) | {"state": state_of(case, table)}
    result = stability(case.model, domain_of(case), **options)
    if picture:
        save_figure(result.plot(), picture)
    names = ("stable", "growth_rate", "frequency", "mode", "mu", "unstable_modes")
    content = {name: getattr(result, name) for name in names}
    content["equilibrium"] = result.dispersion.equilibrium if result.dispersion else None
    emit(repr(result), content, as_json)
