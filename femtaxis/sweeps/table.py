"""The table of a sweep: a row for each case."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from femtaxis.support.atomic import replacing
from femtaxis.support.tables import write_table

from .cases import FAILURE, WARNINGS, Case
from .outcome import Outcome, decoded

_PENDING = Outcome(failure="The sweep was stopped before this case had finished.")


def table_of(cases: Sequence[Case], outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """Return the columns of the grid, then those of the results, then ``failure`` and ``warnings``."""
    found = [outcomes.get(case.key, _PENDING) for case in cases]
    columns = {name: [case.labels[name] for case in cases] for name in cases[0].labels}
    names = dict.fromkeys(name for outcome in found for name in outcome.results)
    for name in names:
        values = [decoded(outcome.results.get(name)) for outcome in found]
        if name in cases[0].labels and all(map(_repeats, values, columns[name])):
            continue
        heading = name
        while heading in (*columns, FAILURE, WARNINGS) or (heading != name and heading in names):
            heading += "_result"
        columns[heading] = values
    table = pd.DataFrame({name: _column(values) for name, values in columns.items()})
    table[FAILURE] = pd.Series([outcome.failure for outcome in found], dtype=object)
    table[WARNINGS] = pd.Series(["\n".join(outcome.warnings) or None for outcome in found], dtype=object)
    return table


def write_csv(table: pd.DataFrame, file: Path) -> None:
    with replacing(file) as partial:
        write_table(
            partial, list(table), ([_cell(value) for value in row.values()] for row in records(table))
        )


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows, with None for whatever is missing."""
    rows = table.to_dict("records")
    return [{name: None if pd.isna(value) is True else value for name, value in row.items()} for row in rows]


def _repeats(value: Any, label: Any) -> bool:
    return value is None or (np.isscalar(value) and value == label)


def _column(values: list[Any]) -> pd.Series:
    # Left to itself, pandas would try to stack arrays.
    cells = np.fromiter(values, dtype=object, count=len(values))
    return pd.Series(values if all(value is None or np.isscalar(value) for value in values) else cells)


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict | np.ndarray):
        return json.dumps(
            value, default=lambda part: part.tolist() if isinstance(part, np.ndarray) else str(part)
        )
    # A file name that is not valid UTF-8 may have found its way into a message.
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
