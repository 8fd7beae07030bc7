"""What ``femtaxis stability`` and ``femtaxis threshold`` share."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .printing import PICTURES, print_json

if TYPE_CHECKING:
    from femtaxis.domains.domain import Domain

    from .case import Case
    from .table import Table


def _picture(_context: click.Context, _option: click.Parameter, file: Path | None) -> Path | None:
    if file and file.suffix.lower() not in PICTURES:
        raise click.BadParameter(f"the name must end in one of {', '.join(PICTURES)}.")
    return file


plot_option = click.option(
    "--plot",
    "picture",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_picture,
    help="Also draw the dispersion relation, or the rightmost eigenvalues, into this file.",
)


def domain_of(case: Case) -> Domain | None:
    """A case without a domain stands for an unbounded habitat."""
    return case.domain if "domain" in case else None


def state_of(case: Case, table: Table) -> Any:
    """Return the key ``state``: a value for each field, or "initial" for the case's initial values."""
    if table.get("state") == "initial":
        return case.initial
    state = table.table("state")
    return {field: state.value(field) for field in state} or None


def emit(text: str, content: dict[str, Any], as_json: bool) -> None:
    if not as_json:
        click.echo(text)
        return
    # JSON has no infinity and no NaN.
    print_json({k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in content.items()})
