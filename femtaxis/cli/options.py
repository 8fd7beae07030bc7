"""The options that several commands share."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from .case import CaseFile
from .printing import PICTURES

case_argument = click.argument("case_file", metavar="CASE.toml")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def with_case(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the argument CASE.toml and the option ``--set``, which it receives as a `CaseFile`."""
    text = "Change a parameter (alpha=60) or any key of the case file (simulate.t_end=10). May be repeated."

    @case_argument
    @click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help=text)
    @wraps(command)
    def reading(case_file: str, changes: tuple[str, ...], **options: Any) -> None:
        command(CaseFile(case_file, changes), **options)

    return reading


def plot_option(subject: str) -> Any:
    """Return the option ``--plot``. A bad name is refused before any work is done."""
    text = f"Draw {subject}, as .png, .pdf or .svg."
    return click.option("--plot", "picture", metavar="FILE", callback=_picture, help=text)


def _picture(_context: click.Context, _option: click.Parameter, name: str | None) -> Path | None:
    if name is None:
        return None
    from femtaxis.support.atomic import target_file

    return target_file(name, PICTURES, "--plot")
