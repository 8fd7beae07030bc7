"""Tables for notebooks. Every cell is escaped, so that a user's names stay text."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(title: str, rows: Iterable[Sequence[object]], *, header: bool = False) -> str:
    """Return a table under a title. Floats get six digits, and with ``header`` the first row is one."""
    lines = []
    for place, row in enumerate(rows):
        tag = "th" if header and place == 0 else "td"
        cells = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row)
        lines.append("<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>")
    # Notebooks would otherwise typeset whatever stands between two dollar signs.
    plain = 'class="tex2jax_ignore mathjax_ignore"'
    return f"<table {plain}><caption>{escape(title)}</caption>{''.join(lines)}</table>"
