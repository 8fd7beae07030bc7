"""What the commands share: their options, and the tables, JSON and pictures that they hand back."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any

import click

from femtaxis.support.report import text_table

from .case import CaseFile

case_argument = click.argument("case_file", metavar="CASE.toml")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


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


def print_json(content: Any) -> None:
    click.echo(json.dumps(_plain(content), indent=2))


def _plain(content: Any) -> Any:
    """Return content that JSON can hold: it has no arrays, no infinity and no NaN."""
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, dict):
        return {key: _plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return list(map(_plain, content))
    return None if isinstance(content, float) and not math.isfinite(content) else content


def print_table(rows: Iterable[Sequence[object]]) -> None:
    click.echo("\n".join(text_table(rows)))


def save_figure(figure: Any, file: Path) -> None:
    import matplotlib.pyplot as plt

    from femtaxis.support.atomic import replacing

    with replacing(file) as partial:
        figure.savefig(partial, dpi=150)
    plt.close(figure)
