"""Tell the user's own code, which may change between two sweeps, from the libraries that it calls."""

import os
import site
import sys
import sysconfig
from functools import lru_cache
from pathlib import Path
from types import ModuleType

_LIBRARIES = [
    os.path.realpath(folder)
    for folder in (sysconfig.get_path("stdlib"), *site.getsitepackages(), str(Path(__file__).parents[1]))
]


def is_users(module_name: str | None) -> bool:
    """Tell a script, a notebook or a module beside them from an installed library."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    if not isinstance(module, ModuleType):
        return False
    if isinstance(file := vars(module).get("__file__"), str):
        return file.endswith(".py") and not is_library_file(file)
    # A folder without __init__.py is a package too (PEP 420), and has no file.
    return any(not is_library_file(folder) for folder in vars(module).get("__path__", ()))


@lru_cache(maxsize=10_000)
def is_library_file(file: str) -> bool:
    path = Path(os.path.realpath(file))
    return bool({"site-packages", "dist-packages"}.intersection(path.parts)) or any(
        map(path.is_relative_to, _LIBRARIES)
    )
