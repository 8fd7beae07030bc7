"""Tell the user's own code, which may change between two sweeps, from the libraries that it calls."""

import site
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import ModuleType


def is_users(module_name: str | None) -> bool:
    """Tell a script, a notebook or a module beside them from an installed library."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return isinstance(file, str) and is_users_file(file)


@cache
def is_users_file(file: str) -> bool:
    path = Path(file).resolve()
    libraries: list[str | Path] = [
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        Path(__file__).parents[2],
    ]
    return (
        path.suffix == ".py"
        and not {"site-packages", "dist-packages"}.intersection(path.parts)
        and not any(path.is_relative_to(Path(library).resolve()) for library in libraries)
    )
