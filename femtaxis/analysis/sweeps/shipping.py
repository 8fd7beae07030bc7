"""Pack a study and its values for another process, which never imports the user's script."""

import functools
import io
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import cloudpickle

from femtaxis.errors import FemtaxisError

from .authorship import is_users

_CACHED = type(functools.cache(len))


def packed(value: Any, label: str) -> bytes:
    """Return a pickle that holds the user's own modules as they are now, or else their names."""
    home = getattr(value, "__module__", None)
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if ("." not in name or name == home)
        and name not in {"__main__", *already}
        and getattr(module, "__name__", None) == name
        and is_users(name)
        and (name == home or not module.__package__)
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return _pickled(value)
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


def _pickled(value: Any) -> bytes:
    stream = io.BytesIO()
    _Pickler(stream).dump(value)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A function under functools.cache would be sent by name, which a script's functions do not have.
        if type(value) is _CACHED and is_users(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: FunctionType, options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)
