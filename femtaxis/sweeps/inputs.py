"""What a case has read besides its arguments, and whether that is still as it was.

An input is named by its kind and its name, as in "file /data/lake.shp", and has a digest, or None if absent.
"""

import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

from .fingerprint import DIGITS, file_fingerprint

Inputs = dict[str, str | None]

FILE, FOLDER, VARIABLE, PACKAGE, PLACE = "file", "folder", "variable", "package", "working"
LINK = "link"  # once it is resolved, the file that is read no longer shows it
UNSEEN = "unseen"  # a source whose content cannot be told, so that the case never counts as up to date

# GDAL opens these beside a file, with or in place of its suffix, and Python does not see it.
_COMPANIONS = (".prj", ".dbf", ".shx", ".cpg", ".tfw", ".wld", ".hdr", ".aux.xml", ".msk", "w", "-wal")
_SETTLED = 2.0  # seconds after which a further write must show in a file's times


def digest_of(label: str) -> str | None:
    """Return the present digest of an input."""
    kind, _, name = label.partition(" ")
    return _DIGESTS[kind](name) if kind in _DIGESTS else "unknown"


def text_digest(*texts: str | None) -> str:
    return hashlib.sha256(ascii(texts).encode()).hexdigest()[:DIGITS]


def _content(file: str) -> str | None:
    try:
        status = os.stat(file)  # noqa: PTH116 (this runs for thousands of files)
    except (OSError, ValueError):
        return None
    if time.time() - max(status.st_mtime, status.st_ctime) < _SETTLED:
        return file_fingerprint(file)
    return _settled_content(file, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=50_000)
def _settled_content(file: str, *stamp: int) -> str | None:
    return file_fingerprint(file)


def _file(name: str) -> str | None:
    if (content := _content(name)) is None:
        return None
    starts = dict.fromkeys([os.path.splitext(name)[0], name])  # noqa: PTH122
    beside = (start + end for start in starts for ending in _COMPANIONS for end in (ending, ending.upper()))
    return text_digest(content, *map(_content, beside))


def _folder(name: str) -> str | None:
    try:
        entries = {entry.name for entry in Path(name).iterdir()} - {"__pycache__"}
    except (OSError, ValueError):
        return None
    # The sweep's own table appears only after its cases have run.
    tables = {f"{entry.removesuffix('_cases')}.csv" for entry in entries if entry.endswith("_cases")}
    return text_digest(*sorted(entries - tables))


def _link(name: str) -> str | None:
    try:
        return text_digest(str(Path(name).readlink()))
    except (OSError, ValueError):
        return None


def _package(name: str) -> str | None:
    """Return a digest of the code that importing a top-level name would find."""
    found = (finder.find_spec(name, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    if (spec := next(filter(None, found), None)) is None:
        return None
    if spec.submodule_search_locations is None:
        return _content(spec.origin or "")
    return text_digest(*(part for root in spec.submodule_search_locations for part in _code_in(root)))


def _code_in(root: str) -> Iterator[str | None]:
    for folder, folders, files in os.walk(root):
        folders[:] = sorted(name for name in folders if name.isidentifier() and name != "tests")
        for name in sorted(files):
            if name.endswith(".py"):
                yield from (name, _content(f"{folder}{os.sep}{name}"))
            elif name.endswith((".so", ".pyd")) and (file := Path(folder, name)).is_file():
                yield from (name, str(file.stat().st_size))  # too large to read at every sweep


_DIGESTS: dict[str, Callable[[str], str | None]] = {
    FILE: _file,
    FOLDER: _folder,
    LINK: _link,
    VARIABLE: lambda name: text_digest(os.environ.get(name)),
    PACKAGE: _package,
    PLACE: lambda _: text_digest(str(Path.cwd())),
}
