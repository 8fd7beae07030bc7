"""Write a file so that, whatever happens, its name holds either the old content or all of the new."""

import errno
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .errors import FemtaxisError, suggestion


def target_file(path: str | os.PathLike[str], suffixes: Collection[str], what: str) -> Path:
    """Return the absolute path of a file to be written, after checking its name."""
    if not isinstance(path, str | os.PathLike):
        raise FemtaxisError(f"{what} needs the path of a file, not {path!r:.60}.")
    # Absolute, since a run reads its frames later, perhaps from another working folder.
    file = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (pathlib's raises on "~typo")
    if file.suffix.lower() not in suffixes:
        raise FemtaxisError(
            f"{what} needs a file name that ends in {' or '.join(suffixes)}, not {os.fspath(path)!r}."
            + suggestion(file.suffix, suffixes)
        )
    if not file.name.isprintable() or "\0" in str(file):
        raise FemtaxisError(f"The name {file.name!r} has a control character. In Python, write / for \\.")
    with reporting(file):
        if file.is_dir():
            raise FemtaxisError(f"{file} is a folder. Choose another name for the file.")
    return file


@contextmanager
def reporting(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error for the user."""
    try:
        yield
    except FileExistsError as error:
        raise FemtaxisError(f"Cannot write {path}: {error.filename} is a file, not a folder.") from error
    except OSError as error:
        raise FemtaxisError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder and its free space."
        ) from error


@contextmanager
def locked(folder: Path, busy: str) -> Iterator[None]:
    """Make a folder and keep other writers out, or raise the message ``busy`` if there is one already.

    The system frees the lock when a process dies. A file system without locks goes without.
    """
    lock = FileLock(folder / ".lock", blocking=False)
    with reporting(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise FemtaxisError(busy) from None
        except NotImplementedError:
            pass
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):  # NFS with no lock daemon
                raise
    try:
        yield
    finally:
        lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside ``path``, and move that file into place if the block succeeds."""
    # The suffix stays, since libraries choose a format by it.
    partial = path.with_name(f".{path.stem}.part{path.suffix}")
    try:
        with reporting(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            # Without this, a power cut could leave the new name on an empty file.
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def write_atomically(path: Path, chunks: Iterable[bytes]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        file.writelines(chunks)
