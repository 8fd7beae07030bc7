"""`guarantees`: what the theorems of a preset's paper say about one model on one domain."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.resolution import warn_if_unresolved
from femtaxis.discretize.spaces.elements import quadrature
from femtaxis.discretize.spaces.sampling import Sampler, Sites, cell_sites, form_on
from femtaxis.discretize.spaces.space import space_of
from femtaxis.discretize.system import checked_assembly
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, numbers_of, preset_of, values_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import T, Where
from femtaxis.models.registry import PRESETS
from femtaxis.models.theorem import Facts, Hypothesis, Theorem, ValueRange
from femtaxis.simulation.initial import initial_values
from femtaxis.support.errors import unknown
from femtaxis.support.report import html_table

from .base_state import refuse_forms
from .laplacian import laplacian_of
from .reproduction import reproduction_number
from .spectrum import spectrum

_MARKS = {True: "yes", False: "no", None: "open"}
_FOOTNOTE = "No guarantee does not mean the opposite. The theorems assume a smooth boundary."


class Guarantees:
    """A paper's theorems, by position or by name. It prints as a table."""

    def __init__(self, title: str, theorems: Sequence[Theorem] = ()) -> None:
        self._title, self._theorems = title, list(theorems)

    def __len__(self) -> int:
        return len(self._theorems)

    def __iter__(self) -> Iterator[Theorem]:
        return iter(self._theorems)

    def __getitem__(self, key: int | str) -> Theorem:
        """Return a theorem by position, by name, or by a number such as "4.1" that only one name holds."""
        if not isinstance(key, str):
            return self._theorems[key]
        part = re.compile(rf"(?<![\w.(]){re.escape(key)}(?![\w.])")
        matches = [t for t in self if t.name == key] or [t for t in self if part.search(t.name)]
        if len(matches) != 1:
            raise unknown("theorem", key, [repr(theorem.name) for theorem in matches or self])
        return matches[0]

    def __repr__(self) -> str:
        sections = self._sections()
        rows = [row for _, section in sections for row in section]
        width = max((len(statement) for _, statement, _ in rows), default=0)
        lines = [self._title]
        for heading, section in sections:
            lines += ["", heading]
            lines += [
                f"  {mark:<5}{statement:<{width}}  {sides}".rstrip() for mark, statement, sides in section
            ]
        return "\n".join([*lines, "", _FOOTNOTE] if sections else lines)

    def _repr_html_(self) -> str:
        footnote = [(_FOOTNOTE,)] if self._theorems else []
        sections = (html_table(heading, rows) for heading, rows in self._sections())
        return html_table(self._title, footnote) + "".join(sections)

    def _sections(self) -> list[tuple[str, list[tuple[str, str, str]]]]:
        """Return headings with their rows. The hypotheses that all the theorems share come first, once."""
        if not self._theorems:
            return []
        tables = [[_row(hypothesis) for hypothesis in theorem.hypotheses] for theorem in self]
        shared = [row for row in tables[0] if all(row in table for table in tables)]
        sections = [("Hypotheses of them all", shared)]
        for theorem, table in zip(self, tables, strict=True):
            verdict = {
                True: f"guaranteed. {theorem.conclusion}",
                None: f"guaranteed if the open hypotheses hold. {theorem.conclusion}",
                False: "no guarantee.",
            }[theorem.holds]
            sections.append((f"{theorem.name}: {verdict}", [row for row in table if row not in shared]))
        return sections


def _row(hypothesis: Hypothesis) -> tuple[str, str, str]:
    left, right = ("?" if math.isnan(side) else f"{side:.7g}" for side in (hypothesis.left, hypothesis.right))
    sides = f"{left} {hypothesis.relation} {right}" if hypothesis.relation else ""
    return _MARKS[hypothesis.holds], hypothesis.statement, sides


def guarantees(
    model: Model, domain: Domain, initial: Any = None, *, assembly: str | None = None
) -> Guarantees:
    """Check the hypotheses of the theorems in a preset's paper, with both sides of each inequality.

    ``initial`` is as in `simulate`; without it, the hypotheses on the initial data are left open. A
    hypothesis that fails means that there is no guarantee, not that the conclusion is false.

    >>> from femtaxis import domains, models
    >>> guarantees(models.stage_structured(alpha=10), domains.interval(10, size=0.1))[1].conclusion
    '(0.769231, 1.31868, 0.571429) is locally asymptotically stable.'
    """
    # These refuse anything that is not a domain, and anything that is not a model.
    space_of(domain, 1)
    form_on(model, domain)
    assembly = checked_assembly(assembly)
    refuse_forms(model, "A theorem")
    if (made_by := preset_of(model)) is None:
        return Guarantees(
            "No guarantees: theorems are known only for the presets, with their own equations and boundary "
            "conditions. ft.stability works on any model."
        )
    name, options = made_by
    preset = PRESETS[name]
    if preset.theorems is None:
        return Guarantees(
            f"No guarantees: no theorems are recorded for {name}. ft.stability works on any model."
        )
    facts = _MeshFacts(model, options, domain, initial, assembly)
    setting = Hypothesis(
        "the domain is flat and in one piece", domain.components == 1 and not domain.is_surface
    )
    # Where a hypothesis fails, the formulas after it may be undefined. They are then NaN, and fail too.
    with np.errstate(all="ignore"):
        theorems = preset.theorems(facts)
    return Guarantees(
        f"Guarantees for {name} ({preset.source}). States are ({', '.join(model.fields)}).",
        [replace(theorem, hypotheses=(setting, *theorem.hypotheses)) for theorem in theorems],
    )


class _MeshFacts(Facts):
    """The `Facts` of a model on a mesh."""

    def __init__(
        self, model: Model, options: dict[str, Any], domain: Domain, initial: Any, assembly: str
    ) -> None:
        self._model, self._domain, self._form = model, domain, form_on(model, domain)
        self.options, self.dimension, self._assembly = options, domain.dim, assembly
        self.p = SimpleNamespace(**{name: self._constant(name) for name in model.parameters})
        self.initial = None if initial is None else self._summarised(initial)

    def positive_equilibria(self) -> list[dict[str, float]]:
        return [state for state in self._model.equilibria() if min(state.values()) > 0]

    def summary(self, expression: str) -> ValueRange:
        value = self._form.expression(expression, "a parameter")
        if value.has(Where) or value.free_symbols & {T, *self._form.unknowns, *self._form.stepped}:
            return ValueRange(math.nan, math.nan, math.nan)
        points, weights = quadrature(self.dimension, 3)
        sampler = Sampler(
            self._model, cell_sites(self._domain, np.vstack([points, np.eye(self.dimension + 1)]))
        )
        samples = sampler.expression(value).reshape(len(self._domain.cells), -1)
        mean = np.average(samples[:, : len(weights)] @ weights, weights=self._domain.cell_measures)
        return _summary(samples, mean)

    def eigenvalues_around(self, mu: float) -> list[float]:
        warn_if_unresolved(self._domain, 2, mu, "the least stable mode", fewest=3)
        laplacian = laplacian_of(self._domain, 2)
        laplacian.explore(mu)
        return list(laplacian.values)

    def poincare_constant(self) -> float:
        return 1 / math.sqrt(spectrum(self._domain, 1, dirichlet=True).values[0])

    def reproduction_number(self, transmission: str, recovery: str, diffusion: float) -> float:
        rates = {"transmission": self._standalone(transmission), "recovery": self._standalone(recovery)}
        return reproduction_number(self._domain, diffusion=diffusion, assembly=self._assembly, **rates)

    def _constant(self, name: str) -> np.float64:
        value, numbers = values_of(self._model)[name], numbers_of(self._model)
        if isinstance(value, str):
            expression = self._form.expression(value, f"the parameter {name}")
            value = compute(expression, numbers) if expression.free_symbols <= numbers.keys() else None
        return np.float64(value if isinstance(value, float) else math.nan)

    def _standalone(self, name: str) -> Any:
        """Return a parameter in a form that needs no model: a text may name the other parameters."""
        value, domain = values_of(self._model)[name], self._domain
        if not isinstance(value, str):
            return value

        def sampled(*coordinates: NDArray) -> NDArray:
            sites = Sites(domain, *domain.locate(np.column_stack(coordinates)))
            return Sampler(self._model, sites).value(value, f"the parameter {name}")

        return sampled

    def _summarised(self, initial: Any) -> dict[str, ValueRange]:
        space = space_of(self._domain, getattr(initial, "order", 1))
        values = initial_values(self._model, space, initial, None, 0)
        return {
            field: _summary(values[:, k], np.average(values[:, k], weights=space.node_weights))
            for field, (k, *_) in self._form.columns.items()
            if field not in self._model.vectors
        }


def _summary(samples: NDArray, mean: float) -> ValueRange:
    # Clipped, so that the mean of a constant is that constant to the last bit.
    return ValueRange(samples.min(), np.clip(mean, samples.min(), samples.max()), samples.max())
