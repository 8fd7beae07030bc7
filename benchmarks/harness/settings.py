"""Each side's settings: the cheapest found that reach the target error."""

from typing import NamedTuple


class Adaptive(NamedTuple):
    """For femtaxis. ``cells`` counts along a side of the box; None for ``rtol`` is the default."""

    cells: int | None
    order: int
    rtol: float | None


class FixedStep(NamedTuple):
    """For a peer. A structured mesh has squares or cubes, and any other has triangles or tetrahedra."""

    cells: int | None
    order: int
    steps: int
    time_order: int
    structured: bool = False


FEMTAXIS = {
    "waves": Adaptive(cells=12, order=4, rtol=1e-4),
    "turing": Adaptive(cells=9, order=4, rtol=1.5e-3),
    "waves3d": Adaptive(cells=6, order=4, rtol=2e-4),
    "lake": Adaptive(cells=None, order=1, rtol=8e-5),
}

PEERS = {
    "waves": ("NGSolve", FixedStep(cells=5, order=7, steps=290, time_order=4, structured=True)),
    "turing": ("NGSolve", FixedStep(cells=4, order=7, steps=140, time_order=3, structured=True)),
    "waves3d": ("NGSolve", FixedStep(cells=4, order=5, steps=300, time_order=4, structured=True)),
    "lake": ("scikit-fem", FixedStep(cells=None, order=1, steps=770, time_order=4)),
}

# Each takes seconds, and stops well short of the target error. py-pde's step is near its stability limit.
CONTEXT_ON_WAVES = [
    ("py-pde", FixedStep(cells=192, order=1, steps=1400, time_order=4)),
    ("FiPy", FixedStep(cells=64, order=0, steps=200, time_order=4)),
]
CONTEXT_ON_LAKE = FixedStep(cells=None, order=0, steps=20, time_order=4)
