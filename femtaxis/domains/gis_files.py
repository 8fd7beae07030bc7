"""What GDAL may see of a user's files.

GDAL picks a driver by content, opens companion files the same way, and reads addresses out of paths. So a
disguised file could send it to other files or to the network. It is therefore shown only checked files,
under plain names, in a folder of their own.
"""

import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_disk


def starts_with(path: Path, signatures: tuple[bytes, ...]) -> bool:
    with path.open("rb") as file:
        return file.read(16).startswith(signatures)


def companions(path: Path, endings: Collection[str]) -> dict[str, Path]:
    """Find the files beside ``path`` that have its stem and one of these endings, in any letter case."""
    wanted = {(path.stem + ending).casefold(): ending for ending in endings}
    # An exact match of the stem comes last, and so wins.
    entries = sorted(path.parent.iterdir(), key=lambda entry: entry.name.startswith(path.stem))
    return {wanted[e.name.casefold()]: e for e in entries if e.name.casefold() in wanted and e.is_file()}


@contextmanager
def isolated(files: Mapping[str, Path]) -> Iterator[Path]:
    """Present files, keyed by ending, as "data" + ending in an empty folder. Yield the path of the first."""
    with tempfile.TemporaryDirectory(prefix="femtaxis") as name:
        folder = Path(name)
        for ending, file in files.items():
            try:
                (folder / f"data{ending}").symlink_to(file.resolve())
            except OSError:  # Windows reserves links for administrators.
                check_disk(file.stat().st_size, folder, f"A copy of {file.name}", "Crop the file in a GIS.")
                shutil.copyfile(file, folder / f"data{ending}")
        yield folder / f"data{next(iter(files))}"


def damaged(path: Path, kind: str, cause: object) -> FemtaxisError:
    """Return the error for a file that is not what its suffix says, or is cut short."""
    return FemtaxisError(f"{path.name} is not a valid {kind}: {str(cause).rstrip('.')}. Export it again.")
