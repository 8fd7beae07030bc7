"""The one place where a user's text file is found and decoded."""

import codecs
import os
import re
from pathlib import Path

from .errors import FemtaxisError, suggestion, warn
from .limits import check_memory

HEAD_SIZE = 65536  # the bytes in which a file shows its format
_SNIFFED = 4096  # the bytes in which text shows its encoding
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def local_path(path: str | os.PathLike[str]) -> Path:
    """Return a user's path with ~ expanded. The file need not exist."""
    if not isinstance(path, str | os.PathLike):
        found = repr(path) if isinstance(path, int | float | None) else f"this {type(path).__name__}"
        hint = " Save it with to_csv first." if hasattr(path, "to_csv") else ""
        raise FemtaxisError(f"Expected the path of a file, not {found}.{hint}")
    if re.match(r"[A-Za-z][\w+]+://", str(path)):
        raise FemtaxisError(f"{path} is a web address. Give the path of a file on this machine.")
    if "\0" in os.fspath(path):
        raise FemtaxisError(f"The path {path!r} has a control character. In Python, write / for \\.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on "~typo")


def existing_file(path: str | os.PathLike[str]) -> Path:
    """Return the path of a readable local file, or say what is wrong with it."""
    file = local_path(path)
    try:
        if file.is_dir():
            raise FemtaxisError(f"{file} is a folder. Give the path of a file in it.")
        if not file.is_file():
            siblings = [entry.name for entry in file.parent.iterdir()] if file.parent.is_dir() else []
            hint = suggestion(file.name, siblings) or " Check the path."
            raise FemtaxisError(f"There is no file {file.absolute()}.{hint}")
        file.open("rb").close()
    except OSError as error:
        raise FemtaxisError(f"Cannot read {file}: {error.strerror}.") from error
    return file


def read_text(path: str | Path) -> str:
    """Return a file's text, with no byte-order mark and with every line ending in a plain newline.

    UTF-8 and UTF-16 are recognised with or without a mark. Anything else is read as Windows-1252, with a
    warning, since a file does not say which legacy code page it uses.
    """
    file = existing_file(path)
    check_memory(4 * file.stat().st_size, f"Reading {file.name} as text", "Use a smaller file.")
    return decode(file.read_bytes(), file.name)


def decode(data: bytes, name: str) -> str:
    """Decode the bytes of the file called ``name`` as `read_text` does."""
    encoding = _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or b"\0" in data:
            raise _not_text(name) from error
        text = data.decode("cp1252", errors="replace")
        line = len(data[: error.start + 1].splitlines())
        warn(
            f"{name} is not UTF-8, so it was read as Windows-1252: line {line} has "
            f"{text[max(error.start - 12, 0) : error.start + 12]!r}. If that is wrong, save it as UTF-8."
        )
    # DOS programs end a file with Ctrl-Z, and some pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise _not_text(name)
    return re.sub(r"\r+\n|\r", "\n", text)


def rough_text(start: bytes) -> str:
    """Return the start of a file as text, good enough to tell its format even if it is binary."""
    zeros = start[0:64:2].count(0), start[1:64:2].count(0)
    if start.startswith(tuple(mark for mark, _ in _MARKS)) or zeros in ((0, 32), (32, 0)):
        start = start.lstrip(b"\0\xff\xfe").replace(b"\0", b"")
    return re.sub(r"\r\n?", "\n", start.decode(errors="replace").lstrip("\ufeff"))


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of its ASCII characters.
    head = data[:_SNIFFED]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _not_text(name: str) -> FemtaxisError:
    return FemtaxisError(f"{name} is not a text file, or it is damaged. Save it again as UTF-8 text.")
