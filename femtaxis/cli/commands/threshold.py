"""``femtaxis threshold``."""

from dataclasses import asdict, fields

import click

from ..onset import domain_of, emit, state_of
from ..options import case_argument, json_option, set_option

TABLE = "threshold"


@click.command("threshold")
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
    from ..case import Case

    case = Case(case_file, changes)
    from femtaxis.analysis.linear.threshold import Threshold, threshold

    table = case.table(TABLE)
    table.update({key: value for key, value in (("parameter", parameter), ("between", between)) if value})
    options = table.arguments(threshold, given=["model", "domain"]) | {"state": state_of(case, table)}
    result = threshold(case.model, domain_of(case), **options)
    if result:
        emit(repr(result), asdict(result), as_json)
        return
    name, (start, stop) = options["parameter"], options["between"]
    content = dict.fromkeys(field.name for field in fields(Threshold)) | {"parameter": name}
    emit(f"Stability does not change between {name} = {start:g} and {stop:g}.", content, as_json)
