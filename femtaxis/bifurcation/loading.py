"""Open a stored result of any kind."""

import os
from typing import Any

from femtaxis.results import run
from femtaxis.support.textfiles import existing_file


def load(path: str | os.PathLike[str]) -> Any:
    """Return the `Run` in a ``.pvd`` or ``.xdmf`` file, or the branch, diagram or curve in a ``.npz``.

    All come with their model and domain, at full order. A run's frames are read on demand. Maps come back
    as their part under the domain, and functions as tables.
    """
    file = existing_file(path)  # type: ignore[arg-type]
    if file.suffix.lower() != ".npz":
        return run.load(path)
    from .branch import Branch
    from .curves.curve import BifurcationCurve
    from .curves.storage import CURVE, read_curve
    from .diagram import Diagram
    from .points import Bifurcation
    from .storage import opened, read

    with opened(file) as arrays:
        if CURVE in arrays:
            return BifurcationCurve(read_curve(file, arrays))
        stored, origins = read(file, arrays)
    branches = list(map(Branch, stored))
    if origins is None:
        return branches[0]
    return Diagram(branches, [Bifurcation(stored[0].family, each) if each else None for each in origins])
