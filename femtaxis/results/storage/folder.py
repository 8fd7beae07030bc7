"""The files in a run's folder, and reading them back. docs/results.md describes the format."""

import hashlib
import io
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.spaces.space import space_of
from femtaxis.support.atomic import write_atomically
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.formats import DAMAGE, check_format, stamp
from femtaxis.support.limits import check_memory

from ..grid import Grid
from .description import DETAIL, format_of, restore
from .series import TimeSeries

RECORD, ARRAYS, CHECKPOINT, HISTORY = "run.json", "arrays.npz", "checkpoint.npz", "history.npz"
_RESULTS = r"frame_\d{6,}\.(vtu|h5)|(checkpoint|history)\.npz"
_LEFTOVERS = r"\.(frame_\d{6,}|checkpoint|history|run|arrays|mesh)\.part\.(vtu|h5|npz|json)"


@dataclass(frozen=True)
class Record:
    """What a run remembers of the call that made it."""

    initial: str  # a digest of the initial values
    scheme: str
    rtol: float
    atol: float
    t_end: float
    finished: bool = False
    stats: dict[str, int] = field(default_factory=dict)


def digest(values: NDArray) -> str:
    return hashlib.sha256(np.asarray(values, dtype="<f8").tobytes()).hexdigest()


def result_files(folder: Path) -> list[Path]:
    """Return the frames and the checkpoint, the latest first. Files of other names are the user's."""
    return sorted(
        _named(folder, _RESULTS), key=lambda f: (f.name in (CHECKPOINT, HISTORY), len(f.name), f.name)
    )[::-1]


def leftovers(folder: Path) -> list[Path]:
    """Return the files that a killed process was still writing."""
    return _named(folder, _LEFTOVERS)


def _named(folder: Path, pattern: str) -> list[Path]:
    return [file for file in folder.iterdir() if re.fullmatch(pattern, file.name)] if folder.is_dir() else []


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn whatever a missing, cut or edited file raises into an error for the user."""
    try:
        yield
    except FileNotFoundError as error:
        raise FemtaxisError(
            f"{file} is missing. A run's index and the folder {file.parent.name} must be moved together, "
            "under their own names."
        ) from error
    except DAMAGE as error:
        raise FemtaxisError(
            f"{file} is damaged or unreadable ({error}). Restore it from a copy, or simulate again."
        ) from error


def system_mark(description: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> str:
    """Return a digest that tells the frames of one problem from those of another. It is never recomputed."""
    digest = hashlib.sha256(json.dumps(description, default=_plain).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def identity_of(record: Record, description: Mapping[str, Any]) -> str:
    """Return what all frames of a run share, however often it is resumed."""
    return description["system"][:16] + record.initial[:16]


def write_record(folder: Path, record: Record, description: Mapping[str, Any]) -> None:
    content = {**stamp(format_of(description)), **asdict(record), **description}
    text = json.dumps(content, indent=2, ensure_ascii=False, default=_plain)
    write_atomically(folder / RECORD, [text.encode(), b"\n"])


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def read_record(folder: Path) -> tuple[Record, dict[str, Any]]:
    """Return the record, and the description: the system's mark, the order, the model and the domain."""
    with reading(folder / RECORD):
        content = json.loads((folder / RECORD).read_bytes())
        check_format("result", folder, content["format"], content.get("femtaxis"))
        record = Record(**{entry.name: content[entry.name] for entry in fields(Record)})
        return record, {key: content[key] for key in ("system", "order", "model", "domain")}


def write_arrays(file: Path, arrays: Mapping[str, Any]) -> None:
    content = io.BytesIO()
    # This is NumPy's .npz, with only those arrays compressed that repay the time.
    with ZipFile(content, "w", compresslevel=1) as archive:
        for name, array in arrays.items():
            archive.compression = ZIP_DEFLATED if name.startswith(DETAIL) else ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)
    write_atomically(file, [content.getvalue()])


def read_arrays(file: Path) -> dict[str, NDArray]:
    with reading(file), file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        size = sum(entry.file_size for entry in archive.zip.infolist())
        check_memory(size, f"Reading {file}", "Use a larger machine.")
        return dict(archive)


def read_grid(folder: Path, description: Mapping[str, Any]) -> Grid:
    arrays = read_arrays(folder / ARRAYS)
    with reading(folder / RECORD):
        model, domain = restore(description, arrays)
        return Grid(model, space_of(domain, description["order"]))


class StoredFrames:
    """The values of a run's frames, read from disk at each request."""

    def __init__(
        self, kind: type[TimeSeries], grid: Grid, folder: Path, times: list[float], identity: str
    ) -> None:
        self._kind, self._grid, self._folder = kind, grid, folder
        self._times, self._identity = times, identity

    def are_in(self, folder: Path) -> bool:
        return folder.exists() and self._folder.exists() and folder.samefile(self._folder)

    def __getitem__(self, number: int) -> NDArray:
        series = self._kind(self._grid, self._folder)
        with reading(file := series.frame_file(number)):
            values, time, identity = series.read_frame(number)
        if (time, identity) != (self._times[number], self._identity):
            raise FemtaxisError(
                f"{file} is no longer this run's frame at t = {self._times[number]:g}: the output has been "
                "overwritten or edited. Give each run its own output=; ft.load reads what is there now."
            )
        return values
