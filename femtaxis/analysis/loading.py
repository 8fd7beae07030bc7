"""Open a stored result of any kind."""

import os
from typing import Any

from femtaxis.results import run
from femtaxis.textfiles import existing_file


def load(path: str | os.PathLike[str]) -> Any:
    """Return the `Run` in a ``.pvd`` or ``.xdmf`` file, or the `Branch` in a ``.npz`` file.

    Both come with their model and domain, at full order. A run's frames are read on demand. Parameters that
    were functions or maps come back as values at the vertices.
    """
    file = existing_file(path)  # type: ignore[arg-type]
    if file.suffix.lower() != ".npz":
        return run.load(path)
    from .bifurcation.branch import Branch
    from .bifurcation.storage import read

    return Branch(*read(file))
