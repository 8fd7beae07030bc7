"""One file for each command.

A file defines the click ``command``, and ``TABLE`` if it has a table of its own in a case file. It imports
NumPy and the rest inside the command, so that ``--help`` is quick.
"""

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType


def modules() -> list[ModuleType]:
    return [import_module(f".{module.name}", __name__) for module in iter_modules(__path__)]


def tables() -> list[str]:
    return [module.TABLE for module in modules() if hasattr(module, "TABLE")]
