"""The table [model] of a case file."""

from typing import Any

from femtaxis.equations.boundary import BoundaryCondition, Dirichlet, Flux
from femtaxis.equations.kernel import Kernel
from femtaxis.equations.model import Model, parameter_named
from femtaxis.models.registry import find_preset
from femtaxis.support.errors import FemtaxisError, unknown

from .section import Section

_OWN_KEYS = ("equations", "parameters", "bounds", "vectors", "elliptic", "boundary", "kernels", "name")


def build_model(table: Section, changes: Section) -> Model:
    """Return the model, with the parameters in ``changes`` put in place of the file's."""
    if "forms" in table:
        raise table.error(
            "a case file cannot hold forms, which are Python code. Write the term in the equation, or use "
            "ft.Model(..., forms=) in a script."
        )
    parameters = table.table("parameters")
    if table.one_of("preset", "equations", _OWN_KEYS) == "preset":
        preset = find_preset(table["preset"])
        table.allow(["preset", *preset.options, "parameters", "boundary"])
        options = {
            key: each[key] for each in (table, parameters, changes) for key in preset.options if key in each
        }
        model = preset.build(**options, **parameters.as_values(without=options))
    else:
        table.allow(_OWN_KEYS)
        options, bounds, kernels = {}, table.table("bounds"), table.table("kernels")
        model = Model(
            table.table("equations"),
            parameters=parameters.as_values(),
            bounds={field: _bounds(bounds, field) for field in bounds},
            vectors=table.get("vectors", ()),
            elliptic=table.get("elliptic", ()),
            kernels={name: _kernel(kernels.table(name)) for name in kernels},
            name=table.text("name") if "name" in table else None,
        )
    for name, value in changes.as_values(without=options).items():
        _check_changed(model, name)
        model = model.with_parameters(**{name: value})
    for condition in table.tables("boundary"):
        model = model.with_boundary(_condition(condition))
    return model


def _check_changed(model: Model, name: str) -> None:
    try:
        parameter_named(model, name)
    except FemtaxisError:
        raise FemtaxisError(
            f"In --set: {unknown('parameter', name, model.parameters)} Any other key needs the name of its "
            "table, as in simulate.t_end=10."
        ) from None


def _bounds(table: Section, field: str) -> tuple[Any, ...]:
    pair = table[field]
    if not isinstance(pair, list) or len(pair) != 2:
        raise table.error(f"{field} must be a pair such as [0, inf] or [0, 'M'], not {pair!r:.60}.")
    return tuple(None if str(bound).lower() == "none" else bound for bound in pair)


def _kernel(table: Section) -> Kernel:
    table.allow(["formula", "reach", "normalized"])
    if "formula" not in table:
        raise table.error('formula is missing. Add a line such as: formula = "exp(-distance^2)"')
    return Kernel(table["formula"], reach=table.get("reach"), normalized=table.get("normalized", False))


def _condition(table: Section) -> BoundaryCondition:
    table.allow(["field", "dirichlet", "flux", "on"])
    kind = table.one_of("dirichlet", "flux", ["field", "on"])
    if "field" not in table:
        raise table.error('field is missing. Add a line such as: field = "u"')
    return (Dirichlet if kind == "dirichlet" else Flux)(table["field"], table.value(kind), on=table.get("on"))
