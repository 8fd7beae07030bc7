"""A run's values through time, at points and over regions, as tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from femtaxis.discretize.reconstruction import Probes
from femtaxis.domains.geography import located
from femtaxis.support.errors import FemtaxisError, unknown

from ..frames import Frame, Frames


def time_table(times: Any, rows: Iterable[Any], columns: list[Any]) -> pd.DataFrame:
    values = np.array(list(rows), dtype=float).reshape(len(times), len(columns))
    return pd.DataFrame(values, index=pd.Index(np.array(times), name="t"), columns=columns)


def probe(run: Frames, points: Any, crs: Any) -> pd.DataFrame:
    names = None
    if isinstance(points, Mapping):
        names, points = [str(name) for name in points], list(points.values())
    places = _places(points, run.grid.domain.points.shape[1], len(names) if names else None)
    cells, weights = located(run.grid.domain, places, crs)
    names = names or [f"({', '.join(f'{x:.10g}' for x in place)})" for place in places]
    probes = Probes(run.grid.model, run.grid.space, cells, weights)
    rows = (probes(frame.values, frame.time).T for frame in run)
    return time_table(
        run.times, rows, [f"{label} at {name}" for label in run.grid.labels() for name in names]
    )


def integrals(run: Frames, expressions: Iterable[str], regions: Any, mean: bool) -> pd.DataFrame:
    domain = run.grid.domain
    texts: dict[str, str] = {}
    for text in expressions or run.grid.model.fields:
        if not isinstance(text, str):
            raise FemtaxisError(
                f'Give each integrand as a text, as in run.integrals("u", "u*v"), not {text!r:.60}.'
            )
        texts[run.grid.label(text)] = run.grid.size_of(text)
    parts: dict[str, Any] = {"": slice(None)}
    if regions is not None:
        several = isinstance(regions, Iterable) and not isinstance(regions, str)
        names = [str(name) for name in (regions if several else [regions])]
        for name in set(names) - set(domain.regions):
            raise unknown("region", name, domain.regions)
        parts = {f" in {name}": domain.regions[name] for name in names}
    sizes = [domain.cell_measures[cells].sum() if mean else 1 for cells in parts.values()]

    def row(frame: Frame) -> list[Any]:
        by_cell = map(frame.cell_integrals, texts.values())
        return [np.divide([values[cells].sum() for cells in parts.values()], sizes) for values in by_cell]

    return time_table(run.times, map(row, run), [text + part for text in texts for part in parts])


def _places(points: Any, dim: int, count: int | None) -> NDArray:
    """Return (n, dim) points, also for one point alone, or for plain numbers on an interval."""
    try:
        places = np.array(points, dtype=float)
        if places.ndim < 2:
            places = places.reshape(-1 if dim == 1 else 1, dim)
        if places.shape[1:] == (dim,) and len(places) and count in (None, len(places)):
            return places
    except (TypeError, ValueError):
        pass
    raise FemtaxisError(
        f"Give a point with {dim} coordinate(s), a list of them or a dict by name, not {points!r:.60}."
    )
