"""A digest of all that is compiled into a module's kernels.

numba compiles a kernel again only if the kernel's own file has changed. But the machine code also holds the
functions that the kernel calls and the constants that it reads, wherever those come from.
"""

import hashlib
import inspect
import sys
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.extending import _Intrinsic, intrinsic

from femtaxis._version import __version__


def kernel_stamp(*modules: str) -> str:
    """Return a digest of the release, these modules, and the compiled code and constants that they import."""
    digest, names = hashlib.sha256(__version__.encode()), list(modules)
    for name in names:  # grows on the way
        namespace = vars(sys.modules[name])
        digest.update(_source_digest(name))
        # An intrinsic is written by plain Python functions, so beside one those count as compiled code too.
        plain = [FunctionType] if namespace.get("intrinsic") is intrinsic else []
        for key, value in namespace.items():
            if key.isupper():
                digest.update(f"{key} = {_constant(value)}".encode())
            elif isinstance(value, (ModuleType, Dispatcher, _Intrinsic, *plain)):
                origin = value.__name__ if inspect.ismodule(value) else value.__module__
                if origin.startswith("femtaxis.") and origin not in names:
                    names.append(origin)
    return digest.hexdigest()


@cache
def _source_digest(module: str) -> bytes:
    """Cached, so that an upgrade under a running process cannot lend its stamp to the old code."""
    return hashlib.sha256(Path(str(sys.modules[module].__file__)).read_bytes()).digest()


def _constant(value: Any) -> Any:
    """Return what numba would freeze of a global, in a form whose text is the same in every process."""
    if isinstance(value, tuple):
        return [_constant(part) for part in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value if isinstance(value, int | float | complex | str | np.generic) else None
