"""The folder in which a sweep keeps its cases, one JSON file each. docs/sweeps.md describes the format."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from femtaxis._version import __version__
from femtaxis.support.atomic import locked, reporting, write_atomically
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.formats import DAMAGE, VERSIONS, check_format, stamp

from .cases import Case
from .inputs import PACKAGE, UNSEEN, digest_of
from .outcome import Outcome, decoded


class Store:
    """``output`` is the table, with its cases in a folder beside it, or a folder for both.

    ``study`` is the fingerprint of the function. Each version of it has files of its own.
    """

    def __init__(self, output: str | os.PathLike[str], study: str) -> None:
        if not isinstance(output, str | os.PathLike) or not str(output) or not str(output).isprintable():
            raise FemtaxisError(f"output must be the path of a .csv file or a folder, not {output!r:.60}.")
        path = Path(os.path.expanduser(output)).absolute()  # noqa: PTH111 (pathlib's raises on "~typo")
        if path.suffix.lower() == ".csv":
            self.table, self.folder = path, path.with_name(f"{path.stem}_cases")
        else:
            self.table, self.folder = path / "table.csv", path / "cases"
        self._study, self._digest = study, cache(digest_of)  # each input is looked at once

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Check or create the folder, and keep other sweeps out of it."""
        index = self.folder / "sweep.json"
        with reporting(self.folder):
            if self.table.exists() and not index.exists():
                raise FemtaxisError(
                    f"{self.table} exists, and there is no {index} to show that a sweep wrote it. "
                    "Remove it, or choose another output."
                )
        busy = f"Another sweep is writing to {self.folder}. Wait for it, or choose another output."
        with locked(self.folder, busy):
            with reporting(self.folder):
                if index.exists():
                    _check_index(index)
                else:
                    _write(index, stamp(VERSIONS["sweep"]))
            yield

    def load(self, case: Case, *, any_version: bool) -> Outcome | None:
        """Return a case's stored result, unless it failed."""
        own = self._file(case)
        others = sorted(self._other_versions(case), key=os.path.getmtime, reverse=True) if any_version else []
        for file in ([own] if own.exists() else []) + others:
            try:
                content = json.loads(file.read_bytes())
                outcome = Outcome(content["results"], content["failure"], list(content["warnings"]))
                outcome.inputs = None if content.get("inputs") is None else dict(content["inputs"].items())
                decoded({"dict": outcome.results})
            except DAMAGE as error:
                warn(f"{file} is damaged ({error}), so the case {case} does not use it.")
                continue
            if outcome.failure is None:
                return outcome
        return None

    def change(self, outcome: Outcome) -> str | None:
        """Return why a stored result may be out of date although its study is the same, or None."""
        if outcome.inputs is None:
            return "an earlier release stored them, with no record of what they read"
        for label, digest in outcome.inputs.items():
            if label.startswith(UNSEEN):
                return f"there is no telling what they read through {label.partition(' ')[2]}"
            if self._digest(label) != digest:
                return f"the {label} has changed"
        return None

    def is_outdated(self, case: Case) -> bool:
        """Tell whether only other versions of the study have run a case."""
        return bool(self._other_versions(case)) and not self._file(case).exists()

    def _other_versions(self, case: Case) -> list[Path]:
        return [file for file in self._files.get(case.key, ()) if file != self._file(case)]

    def save(self, case: Case, outcome: Outcome) -> None:
        # The digests of packages would cost every worker as much as they cost here once.
        packages = {label: self._digest(label) for label in outcome.inputs or () if label.startswith(PACKAGE)}
        content = {
            "femtaxis": __version__,
            "case": {name: str(label) for name, label in case.labels.items()},
            **{name: getattr(outcome, name) for name in ("results", "failure", "warnings", "traceback")},
            "inputs": outcome.inputs and outcome.inputs | packages,
        }
        _write(self._file(case), content)

    @cached_property
    def _files(self) -> dict[str, list[Path]]:
        files: dict[str, list[Path]] = {}
        for file in self.folder.glob("*-*.json"):
            files.setdefault(file.name.partition("-")[0], []).append(file)
        return files

    def _file(self, case: Case) -> Path:
        return self.folder / f"{case.key}-{self._study}.json"


def _check_index(index: Path) -> None:
    try:
        content = json.loads(index.read_bytes())
        check_format("sweep", index.parent, content["format"], content.get("femtaxis"))
    except (ValueError, LookupError, TypeError) as error:
        raise FemtaxisError(
            f'{index} is damaged. It should hold {{"format": {VERSIONS["sweep"]}}}. Restore it or remove '
            "the folder."
        ) from error


def _write(file: Path, content: dict[str, Any]) -> None:
    write_atomically(file, [json.dumps(content, allow_nan=False).encode(), b"\n"])
