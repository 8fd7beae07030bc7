"""The stability and the threshold of a case, for their own commands and for a sweep."""

from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

from femtaxis.stability.stability import Stability, stability
from femtaxis.stability.threshold import Threshold, threshold

from .case import CaseFile
from .section import Section


def stability_of(case: CaseFile, table: Section) -> tuple[Stability, dict[str, Any]]:
    """Return the result, and its numbers by name."""
    result = _analysed(stability, case, table)
    names = ("stable", "growth_rate", "frequency", "mode", "mu")
    return result, {name: getattr(result, name) for name in names}


def threshold_of(case: CaseFile, table: Section) -> tuple[Threshold | None, dict[str, Any]]:
    """Return the result, and its numbers by name. They are None if stability does not change."""
    if result := _analysed(threshold, case, table):
        return result, asdict(result)
    return None, dict.fromkeys(field.name for field in fields(Threshold)) | {"parameter": table["parameter"]}


def _analysed(analysis: Callable[..., Any], case: CaseFile, table: Section) -> Any:
    options = table.arguments(analysis, given=["model", "domain"]) | {"state": _state(case, table)}
    # A case without a domain stands for an unbounded habitat.
    return analysis(case.model, case.domain if "domain" in case else None, **options)


def _state(case: CaseFile, table: Section) -> Any:
    """Return the key ``state``: a value for each field, or "initial" for the case's initial values."""
    if table.get("state") == "initial":
        return case.initial
    state = table.table("state")
    return {field: state.value(field) for field in state} or None
