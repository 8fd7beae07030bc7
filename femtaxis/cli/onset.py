"""The steady states, the stability, the threshold and R0 of a case, for their commands and for a sweep."""

from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

from femtaxis.results.state import State
from femtaxis.stability.reproduction import reproduction_number
from femtaxis.stability.stability import Stability, stability
from femtaxis.stability.threshold import Threshold, threshold

from .case import CaseFile
from .section import Section


def stability_of(case: CaseFile, table: Section, **fixed: Any) -> tuple[Stability, dict[str, Any]]:
    """Return the result, and its numbers by name."""
    result = _analysed(stability, case, table, fixed)
    names = ("stable", "growth_rate", "frequency", "mode", "mu")
    return result, {name: getattr(result, name) for name in names}


def threshold_of(case: CaseFile, table: Section, **fixed: Any) -> tuple[Threshold | None, dict[str, Any]]:
    """Return the result, and its numbers by name. They are None if stability does not change."""
    if result := _analysed(threshold, case, table, fixed):
        return result, asdict(result)
    return None, dict.fromkeys(field.name for field in fields(Threshold)) | {"parameter": table["parameter"]}


def r0_of(case: CaseFile, table: Section) -> float:
    table.allow(["infections", "state", "period", "order", "assembly"])
    options = dict(table) | {"state": _state(case, table)}
    return reproduction_number(case.domain, model=case.model, **options)


def states_of(case: CaseFile, table: Section, **fixed: Any) -> list[State]:
    from femtaxis.bifurcation.steady_states import steady_states

    options = table.arguments(steady_states, given=["model", "domain", "guess"], also=["output"])
    return steady_states(case.model, case.domain, guess=case.initial, **options | fixed)


def point_of(case: CaseFile, table: Section, branch: Any) -> Any:
    """Return the case's threshold, or the bifurcation of a stored branch that the table names."""
    return _bifurcation(branch, table) if branch else _threshold(case, table)


def _threshold(case: CaseFile, table: Section) -> Any:
    if "bifurcation" in table:
        raise table.error('bifurcation counts those of a stored branch. Add branch = "FILE.npz".')
    search = case.table("threshold")
    if (onset := threshold_of(case, search)[0]) is None:
        start, stop = search["between"]
        raise search.error(
            f"stability does not change between {search['parameter']} = {start:g} and {stop:g}."
        )
    return onset


def _bifurcation(path: str, table: Section) -> Any:
    from femtaxis.bifurcation.loading import load

    points, number = getattr(load(path), "bifurcations", None), table.get("bifurcation", 0)
    if not points:
        raise table.error(f"{path} is no branch with bifurcations. Store one with femtaxis continue.")
    if type(number) is not int or not 0 <= number < len(points):
        raise table.error(
            f"bifurcation must be a whole number from 0 to {len(points) - 1}, not {number!r:.60}."
        )
    return points[number]


def _analysed(analysis: Callable[..., Any], case: CaseFile, table: Section, fixed: dict[str, Any]) -> Any:
    options = table.arguments(analysis, given=["model", "domain"]) | {"state": _state(case, table)}
    # A case without a domain stands for an unbounded habitat.
    return analysis(case.model, case.domain if "domain" in case else None, **options | fixed)


def _state(case: CaseFile, table: Section) -> Any:
    """The key ``state`` has a value for each field, or is "initial" for the case's initial values."""
    return case.initial if table.get("state") == "initial" else table.table("state").as_values() or None
