"""Pack a study and its values for another process, which never imports the user's script."""

import functools
import io
import pickle
import sys
from collections.abc import Callable, Iterable
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from femtaxis.support.errors import FemtaxisError

from .authorship import is_users
from .fingerprint import CACHED, users_modules
from .settings import receive, settings_of

_copies: dict[str, ModuleType] = {}  # of the user's modules, shared by the function and values of one case


def packed(value: Any, label: str) -> bytes:
    """Return a value for `unpacked`, with the state of the user's modules that it refers to."""
    content = _with_modules(value, label)
    return pickle.dumps((settings_of(users_modules(value), _pickled), content))


def unpacked(packs: Iterable[bytes]) -> list[Any]:
    """Return the function and the values of one case."""
    _copies.clear()
    pairs = [pickle.loads(pack) for pack in packs]
    for settings, _ in pairs:
        receive(settings)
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
