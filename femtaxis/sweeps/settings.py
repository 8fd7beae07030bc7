"""Carry what a script has set in its modules, such as ``config.RATE = 2``, to a case that imports them.

A value is only replaced where it differs from that of a fresh import, so that the rest keep their identity.
"""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import EnumType
from types import FunctionType, ModuleType
from typing import Any

from femtaxis.support.errors import warn

from .fingerprint import file_fingerprint, fingerprint

Settings = dict[str, dict[tuple[str, ...], tuple[str, bytes]]]  # by module and name: a digest and a pickle

_first_seen: dict[str, tuple[Any, str | None]] = {}  # by module: its spec, and the digest of its file then
_received: Settings = {}


def settings_of(modules: Iterable[ModuleType], pickled: Callable[[Any], bytes]) -> Settings:
    settings: Settings = {}
    for module in modules:
        if _is_outdated(module):
            warn(
                f"{module.__file__} has changed since it was imported, so the sweep may use its old code. "
                "Reload the module with importlib.reload, or restart Python."
            )
            continue
        settings[module.__name__] = {}
        for names, value in _values(module):
            with suppress(Exception):  # a lock or a connection: the case's own import makes another
                settings[module.__name__][names] = fingerprint(value), pickled(value)
    return settings


def receive(settings: Settings) -> None:
    """Keep settings for `apply`. Each module gets them once, so that what it remembers outlives a case."""
    for name in [name for name in settings if name not in _received]:
        _received[name] = settings[name]
        if name in sys.modules:
            apply(sys.modules[name])


def apply(module: ModuleType) -> None:
    """Give a module that has just been imported the values that it has in the caller."""
    fresh = dict(_values(module)) if module.__name__ in _received else {}
    for names, (digest, content) in _received.get(module.__name__, {}).items():
        if names not in fresh or fingerprint(fresh[names]) != digest:
            owner = module if len(names) == 1 else getattr(module, names[0])
            setattr(owner, names[-1], pickle.loads(content))


def _values(module: ModuleType) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the globals of a module and the attributes of its classes, less the code that it defines."""

    def is_defined(value: Any, name: str) -> bool:
        place = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
        return place == (module.__name__, name)

    for name, value in list(vars(module).items()):
        if name.startswith("__") or isinstance(value, ModuleType):
            continue
        if not (callable(value) and is_defined(value, name)):
            yield (name,), value
        elif isinstance(value, type) and not isinstance(value, EnumType):
            for attribute, member in vars(value).items():
                is_code = hasattr(member, "__get__") and not isinstance(member, FunctionType)
                is_code |= isinstance(member, FunctionType) and member.__module__ == module.__name__
                if not (is_code or attribute.startswith(("__", "_abc_"))):
                    yield (name, attribute), member


def _is_outdated(module: ModuleType) -> bool:
    """Tell whether a module's file has changed since an earlier sweep, with no reload."""
    spec, digest = vars(module).get("__spec__"), file_fingerprint(vars(module).get("__file__") or "")
    if module.__name__ not in _first_seen or _first_seen[module.__name__][0] is not spec:
        _first_seen[module.__name__] = spec, digest
    return _first_seen[module.__name__][1] != digest
