"""The bytes of a mesh file, unzipped, and its content as lines or as a stream of numbers."""

import gzip
import re
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory
from femtaxis.support.textfiles import HEAD_SIZE, decode, rough_text

# Peak memory for each byte of a file, while it is parsed and checked.
_MEMORY_PER_BYTE = 12
_CHUNK = 1 << 24  # bytes that are unzipped between two checks of the memory
_SMALLER = "Use a coarser mesh."


class Malformed(Exception):
    """A file breaks its format. The message is a clause, such as "it ends early"."""


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


class Source:
    """A mesh file's content, whether or not it is gzipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.plain_name = re.sub(r"(?i)\.gz$", "", path.name)
        self.suffix = Path(self.plain_name).suffix.lower()
        self._zipped = is_gzipped(path)
        check_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path.name}", _SMALLER)
        self.data = _unzipped(path) if self._zipped else path.read_bytes()

    @cached_property
    def head(self) -> str:
        return rough_text(self.data[:HEAD_SIZE])

    @cached_property
    def text(self) -> str:
        return decode(self.data, self.path.name)

    def lines(self) -> "Lines":
        return Lines(re.sub("#.*", "", self.text))

    def companion(self, suffix: str) -> "Source | None":
        """Return the file with this one's stem and the given ending, in any letter case, gzipped or not."""
        stem = Path(self.plain_name).stem
        for other in sorted(self.path.parent.iterdir()):
            if other.name.startswith(stem) and other.name[len(stem) :].lower() in (suffix, f"{suffix}.gz"):
                return Source(other)
        return None

    @contextmanager
    def on_disk(self, *, as_text: bool = False) -> Iterator[Path]:
        """Give the path of a plain file with this content, for libraries that take nothing else."""
        data = self.text.encode() if as_text else self.data
        if not self._zipped and data == self.data:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / self.plain_name
            copy.write_bytes(data)
            yield copy


class Lines:
    """The lines of a text that are not blank, read from the top."""

    def __init__(self, text: str) -> None:
        self._lines = [stripped for line in text.split("\n") if (stripped := line.strip())]
        self._position = 0

    def __bool__(self) -> bool:
        return self._position < len(self._lines)

    def take(self, count: int, what: str) -> list[str]:
        lines = self._lines[self._position : self._position + count]
        if len(lines) != count:
            raise Malformed(f"it ends after {len(lines)} of its {count} {what}")
        self._position += count
        return lines

    def peek(self) -> str:
        if not self:
            raise Malformed("it ends early")
        return self._lines[self._position]

    def next(self) -> str:
        line = self.peek()
        self._position += 1
        return line

    def count(self) -> int:
        """Return the integer that starts the next line."""
        return int(self.next().split()[0])

    def table(self, count: int, columns: int, what: str) -> np.ndarray:
        """Return the first ``columns`` numbers of the next ``count`` lines."""
        return table(self.take(count, what), columns, what)


class Numbers:
    """Numbers in order: bytes with the ``types`` of each kind of number, or the floats of a text."""

    if_short = "it ends early"

    def __init__(self, data: Any, types: dict[str, str] | None) -> None:
        self.data, self.position = np.frombuffer(data, np.uint8), 0
        self.types = types or dict.fromkeys(("int", "size", "real"), "f8")

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next values of a kind: "int", "size" or "real"."""
        values = self.records(np.dtype(self.types[kind]), count)
        return integers(values) if kind != "real" and values.dtype.kind == "f" else values

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        start, self.position = self.position, self.position + count * dtype.itemsize
        if not start <= self.position <= len(self.data):
            raise Malformed(self.if_short)
        return np.frombuffer(self.data, dtype, count, start)


def table(lines: list[str], columns: int, what: str) -> np.ndarray:
    """Return the first ``columns`` numbers of each line."""
    if not lines:
        return np.empty((0, columns))
    try:
        return np.loadtxt(lines, usecols=range(columns), ndmin=2, comments=None)
    except ValueError:
        return np.array([_row(line, columns, what) for line in lines])


def tables(lines: Iterable[str], what: str, count_column: int | None = None) -> list[np.ndarray]:
    """Return the numbers in lines of several lengths, as a table for each length.

    With ``count_column``, a line states there how many numbers follow, and any more are left out.
    """
    by_length = defaultdict(list)
    for line in lines:
        words = line.split()
        length = len(words) if count_column is None else count_column + 1 + int(words[count_column])
        by_length[length].append(line)
    return [table(group, length, what) for length, group in by_length.items()]


def integers(values: np.ndarray) -> np.ndarray:
    """Return numbers that were parsed as floats as the integers that they must be."""
    if not (np.abs(values) < 2**53).all() or (values % 1).any():
        raise Malformed("a vertex number or tag is not a whole number")
    return values.astype(np.int64)


def _row(line: str, columns: int, what: str) -> list[float]:
    # Fortran writes 1.5D+02.
    words = line.lower().replace("d", "e").split()[:columns]
    try:
        if len(words) == columns:
            return [float(word) for word in words]
    except ValueError:
        pass
    raise Malformed(f"among its {what}, the line {line[:60]!r} does not hold {columns} numbers")


def _unzipped(path: Path) -> bytes:
    chunks, size, packed = [], 0, path.stat().st_size
    try:
        with path.open("rb") as file, gzip.GzipFile(fileobj=file) as stream:
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                size += len(chunk)
                # The size in a gzip trailer wraps at 4 GB and may lie, so extrapolate from what has come out.
                check_memory(
                    _MEMORY_PER_BYTE * size * packed / file.tell(), f"Unzipping {path.name}", _SMALLER
                )
    except (OSError, EOFError, zlib.error) as error:
        raise FemtaxisError(
            f"{path.name} is a truncated or damaged gzip file. Copy or pack it again."
        ) from error
    return b"".join(chunks)
