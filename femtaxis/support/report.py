"""Results that print as a table, in a terminal and in a notebook. Users' names stay text."""

from collections.abc import Iterable, Sequence
from html import escape

_MOST_ROWS = 40


class Report:
    """A result with a title and rows. The first row is a header if ``_has_header`` is set."""

    _has_header = False

    def _title(self) -> str:
        raise NotImplementedError

    def _rows(self) -> Sequence[Sequence[object]]:
        raise NotImplementedError

    def _cells(self) -> list[list[str]]:
        rows = list(self._rows())
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS - 5 : -4] = [["..."] * len(rows[0])]
        return [[_worded(cell, 8) if cell is not None else "-" for cell in row] for row in rows]

    def __repr__(self) -> str:
        return "\n  ".join([self._title(), *text_table(self._cells())])

    def _repr_html_(self) -> str:
        return html_table(self._title(), self._cells(), header=self._has_header)


def _worded(cell: object, digits: int = 6) -> str:
    return f"{cell:.{digits}g}" if isinstance(cell, float) else str(cell)


def text_table(rows: Iterable[Sequence[object]]) -> list[str]:
    """Return the lines of aligned columns. Floats get six digits."""
    cells = [list(map(_worded, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def html_table(title: str, rows: Iterable[Sequence[object]], *, header: bool = False) -> str:
    """Return a table under a title. Floats get six digits, and with ``header`` the first row is one."""
    lines = []
    for place, row in enumerate(rows):
        tag = "th" if header and place == 0 else "td"
        lines.append("<tr>" + "".join(f"<{tag}>{escape(_worded(cell))}</{tag}>" for cell in row) + "</tr>")
    # Notebooks would otherwise typeset whatever stands between two dollar signs.
    plain = 'class="tex2jax_ignore mathjax_ignore"'
    return f"<table {plain}><caption>{escape(title)}</caption>{''.join(lines)}</table>"
