"""What the commands hand back: tables, JSON and pictures."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from femtaxis.support.report import text_table

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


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
