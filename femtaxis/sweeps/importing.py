"""Hooks on imports, for the process in which cases run and no other."""

from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from types import ModuleType
from typing import Any

from .authorship import is_library_file


def after_import(action: Callable[[ModuleType], None]) -> None:
    """Call ``action`` with each module as soon as its source has run."""
    execute = SourceFileLoader.exec_module

    def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
        execute(loader, module)
        action(module)

    SourceFileLoader.exec_module = exec_module  # type: ignore


def import_from_source(note: Callable[[str], None]) -> None:
    """Call ``note`` with each of the user's files that is imported, and pass over its cached bytecode.

    Python takes that for current after an edit that keeps the size, within the same second.
    """
    stats = SourceFileLoader.path_stats

    def path_stats(loader: SourceFileLoader, path: str) -> Any:
        if is_library_file(path):
            return stats(loader, path)
        note(path)
        raise OSError  # the loader's way to say that there is no bytecode to read or write

    SourceFileLoader.path_stats = path_stats  # type: ignore
