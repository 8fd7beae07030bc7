"""CSV files of numbers, read as people and spreadsheets save them, and written so that names stay text."""

import csv
import io
import itertools
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .errors import FemtaxisError, warn
from .limits import check_memory
from .textfiles import existing_file, read_text

# In order of preference: a comma inside a row split by any of the first three is part of a number.
_SEPARATORS = "\t;|, "
_MISSING = {"", "-", ".", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nodata"}
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "mean", "average"}
_TOP_ROWS = 200  # among which the header is sought
_SAMPLE = 100_000  # characters on which each separator is tried
_STARTS_A_NUMBER = re.compile(r"[+\-−–]?[.,]?\d[^\t;|]*")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}

_Row = tuple[int, list[str]]  # a line number and its cells


def heading_key(heading: str) -> str:
    """Reduce a heading to lower-case letters and digits, without its accents or bracketed unit.

    >>> heading_key(" Latitúd (°N)")
    'latitud'
    """
    bare = re.sub(r"[(\[].*", "", unicodedata.normalize("NFKD", heading))
    return "".join(filter(str.isalnum, bare.casefold()))


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file. ``header`` is empty if it has none; ``lines`` holds each row's line number."""

    name: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    separator: str

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def find(self, keys: Collection[str]) -> list[int]:
        """Return the columns whose heading reduces to one of these keys."""
        return [column for column, heading in enumerate(self.header) if heading_key(heading) in keys]

    def has_numbers(self, column: int) -> bool:
        return any(_readings(_tidy(row[column])) for row in self.rows)

    def numbers(self, column: int) -> NDArray[np.float64]:
        """Return a column as floats, with NaN for cells that are empty or marked as missing."""
        cells = [_tidy(row[column]) for row in self.rows]
        mark = self._decimal_mark(cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if _NUMBER[mark].fullmatch(cell):
                values[row] = float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
            if not np.isfinite(values[row]) and cell.casefold() not in _MISSING:
                raise FemtaxisError(
                    f"Line {self.lines[row]} of {self.name} has {self.rows[row][column][:40]!r} where a "
                    f"number should be. Write it like -12{mark}5, or leave the cell empty."
                )
        return values

    def _decimal_mark(self, cells: list[str]) -> str:
        """Let a cell that can be read one way only decide: first in this column, then in any."""
        marked = (row for row, cell in enumerate(cells) if "," in cell or "." in cell)
        if (row := next(marked, None)) is None:
            return "."
        for cell in itertools.chain(cells, map(_tidy, itertools.chain.from_iterable(self.rows))):
            if len(marks := _readings(cell)) == 1:
                return marks[0]
        cell = cells[row]
        # Spreadsheets separate by semicolons exactly where the comma is the decimal mark.
        if self.separator == ";" and "," in cell:
            return ","
        if _readings(cell):
            problem = (
                f"In {cell!r} on line {self.lines[row]} of {self.name}, the mark may separate thousands."
            )
            remedy = "Save the numbers with a decimal point, no thousands separator and commas between them."
            if "," in cell:
                raise FemtaxisError(f"{problem} {remedy}")
            if self.separator == ";":
                warn(f"{problem} It was read as a decimal point. {remedy}")
        return "."


def read_table(path: str | Path, *, headings: Collection[str] = ()) -> Table:
    """Read a CSV file with at least two columns of numbers.

    Titles, comments, empty rows, and notes and totals at the end are skipped. The header is the row near the
    top with the most `heading_key` values from ``headings``, or else the row of text just above the numbers.
    """
    file = existing_file(path)
    check_memory(30 * file.stat().st_size, f"Reading the table {file.name}", "Keep fewer rows or columns.")
    text = read_text(file)
    separator = max(_SEPARATORS, key=lambda candidate: _fit(text[:_SAMPLE], candidate))
    try:
        rows = list(_rows(text, separator))
    except csv.Error as error:
        raise FemtaxisError(f"{file.name} is not a CSV file ({error}). Look for a stray quote.") from error
    header, rows = _split_off_header(rows, headings)
    data = [index for index, (_, cells) in enumerate(rows) if _is_data(cells)]
    if not any(_count_numbers(rows[index][1]) >= 2 for index in data):
        raise FemtaxisError(f"{file.name} has no row with two or more numbers. Save one point on each row.")
    body = [row for row in rows[data[0] : data[-1] + 1] if row[1] != header and not _is_comment(row[1])]
    width = len(header) or max(len(cells) for _, cells in body)
    for line, cells in body:
        if len(cells) > width:
            raise FemtaxisError(
                f"Line {line} of {file.name} has {len(cells)} cells under {width} headings. Name every "
                "column, and separate the columns by semicolons if the numbers have decimal commas."
            )
        cells += [""] * (width - len(cells))
    return Table(file.name, header, [cells for _, cells in body], [line for line, _ in body], separator)


def write_table(path: str | Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 CSV file in which numbers keep every digit and no text can act as a formula."""
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_as_cell, row) for row in itertools.chain([header], rows))


def _as_cell(value: object) -> str:
    """Return a value as CSV text. An apostrophe goes before text that a spreadsheet would evaluate."""
    text = "" if value is None else str(value)
    if isinstance(value, numbers.Number):
        return text
    return f"'{text}" if re.match(r"[\t\r]|\s*[=+\-@]", text) else text


def _rows(text: str, separator: str) -> Iterator[_Row]:
    """Yield the line number and the cells of each row that is not empty, without trailing empty cells."""
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+", "", text).replace("\t", " ")
    text = re.sub(rf'" +(?=[{separator}\n])', '"', text)
    # Strict, or an unclosed quote would swallow the rows after it.
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _split_off_header(rows: list[_Row], headings: Collection[str]) -> tuple[list[str], list[_Row]]:
    """Return the headings, if there are any, and the rows below them."""
    top = [cells[1:] if cells[0] == "#" else cells for _, cells in rows[:_TOP_ROWS]]
    known = [sum(heading_key(cell) in headings for cell in cells) * (len(cells) > 1) for cells in top]
    if any(known):
        index = known.index(max(known))
        return top[index], rows[index + 1 :]
    first = next((index for index, cells in enumerate(top) if _count_numbers(cells) >= 2), 0)
    while first and len(top[first - 1]) == len(top[first]):
        if not _count_numbers(top[first - 1]):
            return top[first - 1], rows[first:]
        first -= 1
    return [], rows[first:]


def _is_data(cells: list[str]) -> bool:
    """Tell a row of data, even a faulty one, which must be reported, from units, notes and totals."""
    remark = heading_key(cells[0]) in _TOTALS or re.match(r"[^\W\d]+: ", cells[0])
    return not remark and _count_numbers(cells) > 0


def _fit(text: str, separator: str) -> tuple[int, int]:
    """Rank a separator by the rows of numbers it gives, then by how few of their cells it leaves unsplit."""
    good = unsplit = 0
    try:
        for _, cells in _rows(text, separator):
            if _count_numbers(cells) >= 2:
                good += 1
                unsplit += any(re.fullmatch(r"[\d.+-]+(,| +[\d.+-]+)", cell) for cell in cells)
    except csv.Error:
        pass  # The sample may end inside a quote; a real fault is reported when the whole file is read.
    return good, -unsplit * (separator in ", ")


def _count_numbers(cells: list[str]) -> int:
    if _is_comment(cells):
        return 0
    return sum(_STARTS_A_NUMBER.fullmatch(cell.lstrip("'")) is not None for cell in cells)


def _is_comment(cells: list[str]) -> bool:
    """Spreadsheet errors such as #N/A and #DIV/0! begin like a comment, and so may the label "#3"."""
    return cells[0].startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|\d+)", cells[0])


def _tidy(cell: str) -> str:
    if not cell.isascii():
        # Normalising would turn 10² into 102.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
        )
        cell = cell.replace("−", "-").replace("–", "-").removesuffix("°")
    return cell.removeprefix("'")


def _readings(cell: str) -> list[str]:
    """Return the decimal marks with which a cell is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
