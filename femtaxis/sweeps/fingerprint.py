"""Digests of values and functions that depend on their content alone, and so hold from run to run.

Those of data name a sweep's stored cases, so they must also hold from release to release.
"""

import dis
import hashlib
import os
import sys
import uuid
from collections.abc import Collection, ItemsView, Iterator, KeysView, Mapping, ValuesView
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, GetSetDescriptorType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from .authorship import home_of, is_users

DIGITS = 24  # of a digest: 96 bits never collide, and two fit in a file's name
CACHED = type(cache(len))
# A text that names such a file stands for its content. Other files are noted as a case reads them.
_INPUTS = (".msh", ".geojson", ".shp", ".gpkg", ".kml", ".tif", ".tiff", ".asc", ".stl", ".obj", ".ply")
_CLASS_RECORDS = ("__module__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl")


def fingerprint(value: Any) -> str:
    """Return a digest of a value. That of a function covers the user's own code and all that it refers to."""
    try:
        return _Walk().digest(value).hex()[:DIGITS]
    except RecursionError:  # too deep to tell, so equal to nothing
        return uuid.uuid4().hex[:DIGITS]


def users_modules(value: Any) -> list[ModuleType]:
    """Return the user's loaded modules in all the packages that a value refers to."""
    walk = _Walk()
    with suppress(RecursionError):
        walk.digest(value)
    return _family({name.partition(".")[0] for name in walk.homes()})


def file_fingerprint(file: str | os.PathLike[str]) -> str | None:
    """Return a digest of a file's content, or None if there is no such file."""
    with suppress(OSError, ValueError):
        if Path(file).is_file():
            with Path(file).open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


class _Walk:
    def __init__(self) -> None:
        # Each value is kept with its digest, so that its id is not used again.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"cycle"
            digest = hashlib.sha256()
            for part in self._parts(value):
                digest.update(hashlib.sha256(part).digest() if type(part) is bytes else self.digest(part))
            self._seen[id(value)] = value, digest.digest()
        return self._seen[id(value)][1]

    def homes(self) -> Iterator[str]:
        """Yield the names of the modules that were met, and of those of the functions and classes."""
        for value, _ in self._seen.values():
            if isinstance(value, ModuleType):
                yield value.__name__
            elif isinstance(value, FunctionType | type):
                yield str(value.__module__)

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value.item(), np.generic):
            value = value.item()
        kind = type(value)
        yield kind.__qualname__.encode()
        if value is None or value is Ellipsis or kind in (bool, int, float, complex, bytes):
            yield repr(value).encode()
        elif kind is str or isinstance(value, Path):
            yield ascii(str(value)).encode()
            if str(value).lower().endswith(_INPUTS):
                yield file_fingerprint(value)
        elif kind in (list, tuple):
            yield from value
        elif kind in (set, frozenset):
            yield from sorted(map(self.digest, value))
        elif kind is dict or kind.__name__ == "mappingproxy":
            yield from value.items()
        elif kind is np.ndarray:
            yield str(value.dtype), value.shape
            yield value.tolist() if value.dtype.hasobject else value.tobytes()
        elif isinstance(value, ModuleType):
            yield value.__name__
            if is_users(value.__name__):
                yield {name: part for name, part in vars(value).items() if not name.startswith("__")}
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
            yield value.co_argcount, value.co_kwonlyargcount
        elif isinstance(value, FunctionType):
            yield from _function_parts(value)
        elif isinstance(value, type):
            yield value.__qualname__
            yield _class_parts(value) if is_users(value.__module__) else home_of(value)
        elif kind.__module__.startswith("femtaxis.") and (content := _public_content(value)) is not None:
            yield from content
        else:
            yield kind
            yield from _object_parts(value)


def _public_content(value: Any) -> list[Any] | None:
    """Return what defines one of femtaxis's own values, whatever its class's inner layout or module."""
    # Imported late, so that a worker whose cases need no model starts quickly.
    from femtaxis.domains.domain import Domain, arrays_of, deformation_of, wall_radius_of
    from femtaxis.equations.model import Model, preset_of
    from femtaxis.results.state import State

    if isinstance(value, Domain):
        parts = [{"cells": value.cells}, value.boundaries, value.regions]
        indices = [{name: rows.astype(np.int64) for name, rows in part.items()} for part in parts]
        added = [
            *arrays_of(value).periodic,
            *filter(None, [deformation_of(value)]),
        ]  # others keep their digest
        return [value.points, *indices, value.crs, value.scale, wall_radius_of(value), *added]
    if isinstance(value, Model):
        names = ("equations", "parameters", "bounds", "vectors", "elliptic", "boundary", "name")
        forms = [value.forms] if value.forms else []  # a model without them keeps its released digest
        kernels = [repr(value.kernels)] if value.kernels else []
        return [*(getattr(value, name) for name in names), preset_of(value), *forms, *kernels]
    if isinstance(value, State):
        return [value.model, value.domain, value.order, value.values, value.time]
    return [getattr(value, field.name) for field in fields(value)] if is_dataclass(value) else None


def _function_parts(function: FunctionType) -> Iterator[Any]:
    # functools.wraps gives a function the module of another, but not its globals.
    if is_users(function.__module__) or is_users(function.__globals__.get("__name__", function.__module__)):
        names = sorted(set(_operands(function.__code__, "LOAD_GLOBAL", "LOAD_NAME")))
        yield function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)
        yield {name: function.__globals__[name] for name in names if name in function.__globals__}
        yield function.__name__, _imported(function)
    else:
        yield home_of(function), function.__qualname__
        if "<locals>" not in function.__qualname__:
            return
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            yield None


def _operands(code: CodeType, *operations: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _operands(constant, *operations)


def _imported(function: FunctionType) -> list[ModuleType]:
    """Return the user's modules that an import within a function may find already loaded, and so changed."""
    names = set(_operands(function.__code__, "IMPORT_NAME"))
    if names:  # a relative import names only a part
        names.add(function.__globals__.get("__package__") or "")
    return _family({name.partition(".")[0] for name in names})


def _family(tops: Collection[str]) -> list[ModuleType]:
    """Return the user's loaded modules under some top-level names."""
    names = sorted(name for name in list(sys.modules) if name.partition(".")[0] in tops) if tops else []
    return [
        sys.modules[name] for name in names if name != "__main__" and sys.modules[name] and is_users(name)
    ]


def _class_parts(kind: type) -> tuple[Any, ...]:
    members = {name: member for name, member in vars(kind).items() if name not in _CLASS_RECORDS}
    return kind.__bases__, members


def _object_parts(value: Any) -> Iterator[Any]:
    if isinstance(value, property):
        yield value.fget, value.fset
    elif isinstance(value, cached_property):
        yield value.func
    elif isinstance(value, MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, staticmethod | classmethod | CACHED):
        yield value.__wrapped__
    elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
        yield value.__wrapped__  # its pickle holds a random name
    elif not isinstance(value, GetSetDescriptorType | MemberDescriptorType):  # these only name a slot
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:
            # A view or an open file travels with its content. A lock has none.
            with suppress(Exception):
                yield (
                    list(value)
                    if isinstance(value, KeysView | ValuesView | ItemsView)
                    else cloudpickle.dumps(value)
                )
            return
        if isinstance(recipe, str):
            yield recipe
            return
        build, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        if isinstance(state, Mapping) and type(value).__module__.startswith("femtaxis."):
            # What these have merely remembered depends on how they have been used. Others may remember data.
            state = {
                name: part
                for name, part in state.items()
                if not isinstance(getattr(type(value), str(name), None), cached_property)
            }
        yield build, arguments, state, list(items or ()), list(pairs or ())
