"""Which region speaks for a cell that lies in several."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

_DIGITS = 11  # round-off, which depends on the numbering and the units, must not decide between equal sizes


def smallest_region(regions: Mapping[str, NDArray], measures: NDArray) -> NDArray:
    """Return for each cell the position in ``regions`` of the smallest that holds it, or -1.

    So a region inside another keeps its cells, and the order of the regions never matters.
    """
    names, owner = list(regions), np.full(len(measures), -1)
    sizes = {name: measures[cells].sum() for name, cells in regions.items()}
    total = measures.sum()
    order = sorted(names, key=lambda name: (round(sizes[name] / total, _DIGITS), len(regions[name]), name))
    for name in reversed(order):
        owner[regions[name]] = names.index(name)
    return owner


def rivals(regions: Mapping[str, NDArray], owner: NDArray) -> Iterator[tuple[str, str, int]]:
    """Yield each region that took cells from one that it does not lie within, that one, and how many."""
    names = list(regions)
    for position, (loser, cells) in enumerate(regions.items()):
        takers = owner[cells]
        for taker, count in zip(*np.unique(takers[takers != position], return_counts=True), strict=True):
            inner = regions[names[taker]]
            if len(inner) == len(cells) or not np.isin(inner, cells).all():
                yield names[taker], loser, int(count)
