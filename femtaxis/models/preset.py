"""What all presets share: options, defaults, and the mark that ties a model to its paper."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from femtaxis.equations.names import resolved
from femtaxis.support.errors import FemtaxisError, unknown

if TYPE_CHECKING:
    from femtaxis.equations.model import Model

Choice = TypeVar("Choice")


def build(
    name: str,
    equations: Mapping[str, str],
    defaults: Mapping[str, Any],
    parameters: Mapping[str, Any],
    options: Mapping[str, Any] | None = None,
    *,
    unused: Iterable[str] = (),
    upper: Mapping[str, str | None] | None = None,
    **structure: Any,
) -> "Model":
    """Return a preset's model, in which the densities u and v are never negative.

    ``upper`` names further densities, or gives one its upper bound.
    ``unused`` names the parameters that only other options have.
    """
    # Imported late, so that listing the presets does not load SymPy.
    from femtaxis.equations.model import Model, mark_as_preset

    options, values = dict(options or {}), dict(defaults)
    for key, value in parameters.items():
        found = resolved(key, defaults)
        if found is None and key in unused:
            chosen = ", ".join(f"{option}={choice!r}" for option, choice in options.items())
            raise FemtaxisError(
                f"{name} has no parameter {key!r} with {chosen}. Choose from: {', '.join(defaults)}."
            )
        if found is None:
            raise unknown(f"{name} parameter", key, dict.fromkeys([*defaults, *options]))
        values[found] = value
    densities = dict.fromkeys(field for field in "uv" if field in equations)
    bounds = {
        field: (0, limit) for field, limit in {**densities, **(upper or {})}.items() if field in equations
    }
    model = Model(equations, parameters=values, bounds=bounds, name=name, **structure)
    mark_as_preset(model, name, options)
    return model


def choose(option: str, value: object, choices: Mapping[str, Choice]) -> Choice:
    if not isinstance(value, str) or value not in choices:
        raise unknown(option, value, choices)
    return choices[value]


def switch(option: str, value: object) -> bool:
    if value not in (True, False):
        raise FemtaxisError(f"{option} must be True or False, not {value!r}.")
    return bool(value)
