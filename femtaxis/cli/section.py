"""A table of a case file, read as the arguments of a Python function."""

import inspect
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from femtaxis.support.errors import FemtaxisError, unknown

_MAP_SUFFIXES = (".tif", ".tiff", ".asc", ".csv")


class Section(dict[str, Any]):
    """``name`` is its dotted name, which is empty for the whole of the case ``file``."""

    def __init__(self, file: Path, name: str, entries: Any) -> None:
        self.file, self.name = file, name
        if not isinstance(entries, dict):
            raise self.error(f"{name} must be a table of keys and values, not {entries!r:.60}.")
        super().__init__(entries)

    def error(self, problem: object) -> FemtaxisError:
        return FemtaxisError(f"In {f'[{self.name}] of ' if self.name else ''}{self.file.name}: {problem}")

    def table(self, key: str) -> "Section":
        """Return a table within this one, empty if it is absent."""
        return Section(self.file, f"{self.name}.{key}".lstrip("."), self.get(key, {}))

    def tables(self, key: str) -> list["Section"]:
        """Return the tables of a key that may be absent, given once, or repeated as ``[[key]]``."""
        given, name = self.get(key, []), f"{self.name}.{key}".lstrip(".")
        return [Section(self.file, name, entry) for entry in (given if isinstance(given, list) else [given])]

    def allow(self, keys: Iterable[str]) -> None:
        known = list(dict.fromkeys(keys))
        for key in self:
            if key not in known:
                raise self.error(unknown("key", key, known))

    def one_of(self, first: str, second: str, others: Iterable[str]) -> str:
        """Return which of two keys is given. If neither is, a misspelling is the likely cause."""
        if first not in self and second not in self:
            self.allow([first, second, *others])
        if (first in self) == (second in self):
            raise self.error(f"give either {first} or {second}{', not both' if first in self else ''}.")
        return first if first in self else second

    def arguments(
        self, function: Callable[..., Any], given: Collection[str] = (), also: Iterable[str] = ()
    ) -> dict[str, Any]:
        """Return the entries that are arguments of a function, other than those ``given`` by the caller.

        A missing argument is an error, and so is any other key that is not among ``also``.
        """
        wanted = {
            name: each for name, each in inspect.signature(function).parameters.items() if name not in given
        }
        self.allow([*wanted, *also])
        for name, parameter in wanted.items():
            if parameter.default is parameter.empty and name not in self:
                raise self.error(f"{name} is missing. Add the line: {name} = ...")
        return {name: self.path(name) if name == "output" else self[name] for name in self if name in wanted}

    def text(self, key: str) -> str:
        if not isinstance(self[key], str):
            raise self.error(f"{key} must be a text in quotes, not {self[key]!r:.60}.")
        return self[key]

    def path(self, key: str) -> str:
        """Return a path as typed, with the separators of any system."""
        text = self.text(key)
        if any(letter < " " for letter in text):
            raise self.error(
                f"{key} = {text!r} has a control character. Write the path with / instead of \\."
            )
        return text.strip().replace("\\", "/")

    def input_path(self, key: str) -> str:
        """Return the path of a file to read, which is relative to the case file."""
        text = self.path(key)
        return text if text.startswith("~/") or "://" in text else str(self.file.parent / text)

    def as_values(self, without: Collection[str] = ()) -> dict[str, Any]:
        return {key: self.value(key) for key in self if key not in without}

    def value(self, key: str) -> Any:
        """Return anything that a parameter may be. A table is a map, or else has a value by region."""
        entry = self[key]
        if isinstance(entry, bool):
            raise self.error(f"{key} must be a number or an expression, not {str(entry).lower()}.")
        if isinstance(entry, str) and entry.lower().endswith(_MAP_SUFFIXES):
            raise self.error(f"to read a value from a file, write it as {{ map = {entry!r} }}.")
        if isinstance(entry, list):
            return [Section(self.file, self.name, {key: part}).value(key) for part in entry]
        if not isinstance(entry, dict):
            return entry
        inner = self.table(key)
        if not isinstance(inner.get("map"), str):
            return inner.as_values()
        from femtaxis.domains.maps import Map

        return Map(inner.input_path("map"), **inner.arguments(Map, given=["path"], also=["map"]))
