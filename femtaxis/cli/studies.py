"""The studies that ``femtaxis sweep`` can run on a case file, and the grid of its table [sweep]."""

import copy
import glob
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from femtaxis.support.arguments import whole
from femtaxis.support.errors import unknown
from femtaxis.sweeps.fingerprint import file_fingerprint, fingerprint

from . import commands
from .case import CaseFile
from .section import Section

_STUDIES = ("simulate", "stability", "threshold", "r0")
_MOST_VALUES = 100_000  # in one range; more is a slip of the keyboard


@dataclass(frozen=True)
class Setting:
    """A value as ``--set`` takes it. ``inputs`` tells the contents of its files from other contents."""

    text: str
    inputs: list[Any]


@dataclass(frozen=True)
class Study:
    """A case file as it was when the sweep began."""

    name: str
    case: CaseFile
    inputs: list[Any]

    def __call__(self, /, **settings: Setting) -> dict[str, Any]:
        case = copy.deepcopy(self.case)
        for key, setting in settings.items():
            case.apply(f"{key}={setting.text}")
        case.root.allow(["format", "domain", "model", "initial", self.name])
        table = case.table(self.name)
        if self.name == "simulate":
            return _simulate(case, table, fingerprint((self, sorted(settings.items())))[:10])
        from .onset import r0_of, stability_of, threshold_of

        if self.name == "r0":
            return {"r0": r0_of(case, table)}
        if self.name == "stability":
            return stability_of(case, table, progress=False)[1]
        result, row = threshold_of(case, table, progress=False)
        del row["parameter"]
        return {"found": result is not None, **row}


def study_and_grid(case: CaseFile, table: Section) -> tuple[Study, dict[str, dict[Any, Setting]]]:
    if "study" not in table:
        raise table.error(
            f'study is missing. Add a line such as study = "threshold" ({", ".join(_STUDIES)}).'
        )
    if (name := table["study"]) not in _STUDIES:
        raise table.error(unknown("study", name, _STUDIES))
    folder = table.file.parent
    grid = {
        key: {_label(value): Setting(_as_toml(value), list(_inputs(value, folder))) for value in values}
        for key, values in _axes(table.table("values"))
    }
    if not grid:
        raise table.error(
            "there is nothing to vary. Add a table [sweep.values], with a line such as a = [1, 2]."
        )
    # The other commands' tables have no say in the results, so changing them must not cost the stored cases.
    case = copy.deepcopy(case)
    for other in set(commands.tables()) - {name}:
        case.root.pop(other, None)
    shared = {key: case.root.get(key) for key in ("domain", "model", "initial")}
    inputs = _inputs([shared, case.changed_parameters, case.table(name).get("state")], folder)
    return Study(name, case, list(inputs)), grid


def _axes(table: Section, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield each dotted key with its values, which are a list or ``{ from, to, count }``."""
    for key, entry in table.items():
        if isinstance(entry, dict) and {"to", "count"} & entry.keys():
            yield prefix + key, _evenly_spaced(table.table(key))
        elif isinstance(entry, dict):
            yield from _axes(table.table(key), f"{prefix}{key}.")
        elif isinstance(entry, list):
            yield prefix + key, entry
        else:
            raise table.error(f"{key} must be a list, or a range such as {{ from = 0, to = 1, count = 5 }}.")


def _evenly_spaced(table: Section) -> list[float]:
    keys = ("from", "to", "count")
    table.allow(keys)
    if not all(type(table.get(key)) in (int, float) for key in keys):
        raise table.error("a range needs three numbers, as in { from = 0, to = 1, count = 5 }.")
    start, stop, count = table["from"], table["to"], whole(table["count"], "count", 2)
    if count > _MOST_VALUES:
        raise table.error(f"count is {count:,}. Use at most {_MOST_VALUES:,} values.")
    # Rounded, so that a finer range meets the stored cases of a coarser one.
    values = [float(f"{(start * (count - 1 - k) + stop * k) / (count - 1):.14g}") for k in range(count)]
    return [int(value) if value.is_integer() and abs(value) < 1e15 else value for value in values]


def _label(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else _as_toml(value)


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_as_toml(key)} = {_as_toml(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _inputs(entry: Any, folder: Path) -> Iterator[str | None]:
    """Yield digests of the files that an entry names, with their companions: .prj, .h5, a run's record."""
    if isinstance(entry, dict | list):
        for part in entry.values() if isinstance(entry, dict) else entry:
            yield from _inputs(part, folder)
    elif isinstance(entry, str):
        text = entry.strip().replace("\\", "/")
        file = Path.home() / text[2:] if text.startswith("~/") else folder / text
        if digest := file_fingerprint(file):
            yield digest
            yield from (file_fingerprint(file.with_suffix(end)) for end in (".prj", ".dbf", ".h5", ".ele"))
            if file.suffix.lower() in (".pvd", ".xdmf"):
                yield from map(
                    file_fingerprint, sorted(file.parent.glob(f"{glob.escape(file.stem)}*/run.json"))
                )


def _simulate(case: CaseFile, table: Section, tag: str) -> dict[str, Any]:
    from femtaxis.simulation.simulate import simulate

    options = table.arguments(simulate, given=["model", "domain", "initial", "callback"])
    options["progress"] = False
    if "output" in table:
        # The tag is this case's alone, so only its own unfinished run can be there.
        file = Path(options["output"])
        options |= {"output": file.with_stem(f"{file.stem}_{tag}"), "overwrite": True, "resume": False}
    run = simulate(case.model, case.domain, initial=case.initial, **options)
    return run.summary().as_dict() | ({"output": options["output"]} if "output" in table else {})
