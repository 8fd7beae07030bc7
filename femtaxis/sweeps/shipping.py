"""Pack a study and its values for another process, which never imports the user's script.

What the script has set in its modules, such as ``config.RATE = 2``, goes with them.
A value is only replaced where it differs from that of a fresh import, so that the rest keep their identity.
"""

import functools
import io
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import EnumType
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from femtaxis.support.errors import FemtaxisError, warn

from .authorship import is_users
from .fingerprint import CACHED, file_fingerprint, fingerprint, users_modules

_copies: dict[str, ModuleType] = {}  # of the user's modules, shared by the function and values of one case
Settings = dict[str, dict[tuple[str, ...], tuple[str, bytes]]]  # by module and name: a digest and a pickle

_first_seen: dict[str, tuple[Any, str | None]] = {}  # by module: its spec, and the digest of its file then
_received: Settings = {}


def packed(value: Any, label: str) -> bytes:
    """Return a value for `unpacked`, with the state of the user's modules that it refers to."""
    content = _with_modules(value, label)
    return pickle.dumps((_settings_of(users_modules(value)), content))


def packed_data(value: Any) -> bytes:
    """The same for a value that has none of the user's code in it, which is much quicker."""
    return pickle.dumps(({}, pickle.dumps(value)))


def unpacked(packs: Iterable[bytes]) -> list[Any]:
    """Return the function and the values of one case."""
    _copies.clear()
    pairs = [pickle.loads(pack) for pack in packs]
    for settings, _ in pairs:
        _receive(settings)
    return [pickle.loads(content) for _, content in pairs]


def _with_modules(value: Any, label: str) -> bytes:
    """Return a pickle that holds the user's single-file modules as they are now, or else their names."""
    home = getattr(value, "__module__", None)
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if ("." not in name or name == home)
        and name not in {"__main__", *already}
        and getattr(module, "__name__", None) == name
        and is_users(name)
        and not hasattr(module, "__path__")
        and (name == home or not module.__package__)
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return _pickled(value, modules)
    except Exception:
        pass  # A module that cannot be copied can still be imported.
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return _pickled(value)
    except Exception as error:
        raise FemtaxisError(
            f"{label} cannot be sent to another process ({error}). Open files, locks and connections "
            "inside the function, and pass their names."
        ) from error


def _pickled(value: Any, copied: Iterable[ModuleType] = ()) -> bytes:
    stream = io.BytesIO()
    _Pickler(stream, copied).dump(value)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle gives a copied module and its functions separate globals. Here they stay one."""

    def __init__(self, stream: io.BytesIO, copied: Iterable[ModuleType]) -> None:
        super().__init__(stream)
        self._copied = {id(vars(module)): module.__name__ for module in copied}

    def reducer_override(self, value: Any) -> Any:
        # A function under functools.cache would be sent by name, which a script's functions do not have.
        if type(value) is CACHED and is_users(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, ModuleType) and id(vars(value)) in self._copied:
            return _copy, (value.__name__,), {k: v for k, v in vars(value).items() if k != "__builtins__"}
        recipe = super().reducer_override(value)
        name = self._copied.get(id(value.__globals__)) if isinstance(value, FunctionType) else None
        if name is None or recipe is NotImplemented:
            return recipe
        build, arguments, *rest = recipe
        return (
            build,
            tuple(_Globals(name, part) if isinstance(part, dict) else part for part in arguments),
            *rest,
        )


class _Globals:
    def __init__(self, name: str, start: dict[str, Any]) -> None:
        self._arguments = name, start

    def __reduce__(self) -> tuple[Any, ...]:
        return _globals, self._arguments


def _copy(name: str) -> ModuleType:
    return _copies.setdefault(name, ModuleType(name))


def _globals(name: str, start: dict[str, Any]) -> dict[str, Any]:
    (namespace := vars(_copy(name))).update(start)
    return namespace


def _cached(function: FunctionType, options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)


def _settings_of(modules: Iterable[ModuleType]) -> Settings:
    settings: Settings = {}
    for module in modules:
        if _is_outdated(module):
            warn(
                f"{module.__file__} has changed since it was imported, so the workers may use its old code. "
                "Reload the module with importlib.reload, or restart Python."
            )
            continue
        settings[module.__name__] = {}
        for names, value in _values(module):
            with suppress(Exception):  # a lock or a connection: the case's own import makes another
                settings[module.__name__][names] = fingerprint(value), _pickled(value)
    return settings


def _receive(settings: Settings) -> None:
    """Keep them for `apply_settings`. A module gets them once, so what it remembers outlives a case."""
    for name in [name for name in settings if name not in _received]:
        _received[name] = settings[name]
        if name in sys.modules:
            apply_settings(sys.modules[name])


def apply_settings(module: ModuleType) -> None:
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
