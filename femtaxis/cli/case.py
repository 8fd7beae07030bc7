"""A case file: the domain, model and initial values that all commands share, and a table for each command."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from femtaxis.equations.names import resolved
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.formats import check_format

from . import commands
from .section import Section
from .toml_text import parse_toml, parse_value

if TYPE_CHECKING:
    from femtaxis.domains.domain import Domain
    from femtaxis.equations.model import Model


class CaseFile:
    """``changes`` are the texts given to ``--set``. Each part is built when it is first needed."""

    def __init__(self, path: str, changes: Iterable[str] = ()) -> None:
        from femtaxis.support.textfiles import existing_file, read_text  # which --help need not load

        file = existing_file(path).absolute()
        self.root = Section(file, "", parse_toml(read_text(file), file.name))
        self.changed_parameters = Section(file, "model.parameters", {})
        version = self.root.get("format", 1)
        try:
            check_format("case file", file.name, int(str(version)))
        except ValueError:
            raise self.root.error(f"format must be a whole number such as 1, not {version!r:.60}.") from None
        for change in changes:
            self.apply(change)
        self.root.allow(["format", "domain", "model", "initial", *commands.tables()])

    def __contains__(self, table: str) -> bool:
        return table in self.root

    def table(self, name: str) -> Section:
        return self.root.table(name)

    @cached_property
    def domain(self) -> Domain:
        from .domain_table import build_domain

        return build_domain(self.table("domain")).with_parameters(**self._changed_shape())

    @cached_property
    def model(self) -> Model:
        from .model_table import build_model

        shape, changes = self._changed_shape(), self.changed_parameters
        others = {name: value for name, value in changes.items() if name not in shape}
        model = build_model(self.table("model"), Section(changes.file, changes.name, others))
        for name in shape:
            if resolved(name, model.parameters):
                raise FemtaxisError(
                    f"In --set: both the model and the domain have a parameter {name}. Rename the domain's."
                )
        return model

    @cached_property
    def initial(self) -> Any:
        """None, a dict by field, or the last state of the stored run that the key ``from`` names."""
        table = self.table("initial")
        if "from" not in table or "from" in self.model.fields:
            return table.as_values() or None
        if len(table) > 1:
            raise table.error("from gives every field its values. Remove it, or the other keys.")
        from femtaxis.results.run import load

        return load(table.input_path("from"))[-1]

    def _changed_shape(self) -> dict[str, Any]:
        """Return those of the changed parameters that are the domain's."""
        names = [name for each in self.table("domain").tables("deform") for name in each.table("parameters")]
        return {name: value for name, value in self.changed_parameters.items() if resolved(name, names)}

    def apply(self, change: str) -> None:
        """Make a change of the form NAME=VALUE, before any part is built."""
        name, equals, text = (part.strip() for part in change.partition("="))
        if not (name and equals and text):
            raise FemtaxisError(f"--set takes NAME=VALUE, such as alpha=60, not {change!r}.")
        *tables, key = ("domain.scale" if name == "scale" else name).split(".")
        if tables in ([], ["model", "parameters"]):
            self.changed_parameters[key] = parse_value(text)
            return
        entries: Any = self.root
        for table in tables:
            entries = entries.setdefault(table, {})
            if not isinstance(entries, dict):
                raise FemtaxisError(f"Cannot --set {name}: {table} is not a table. Set all of it at once.")
        entries[key] = parse_value(text)
