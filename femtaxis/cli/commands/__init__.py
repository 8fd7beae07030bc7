"""One file for each command. To add one, write its file and put its name in ``NAMES``.

A file defines the click ``command``, and ``TABLE`` if it has a table of its own in a case file. It imports
NumPy and the rest inside the command, so that ``--help`` is quick.
"""

from importlib import import_module
from types import ModuleType

NAMES = (
    "continuation",
    "mesh",
    "models",
    "new",
    "plot",
    "run",
    "stability",
    "sweep",
    "threshold",
)


def modules() -> list[ModuleType]:
    return [import_module(f".{name}", __name__) for name in NAMES]


def tables() -> list[str]:
    return [module.TABLE for module in modules() if hasattr(module, "TABLE")]
