"""A model's form in which one coefficient may vary from place to place, whatever its value is now."""

from dataclasses import replace
from typing import Any

import sympy

from femtaxis.discretize.spaces.sampling import Sites, region_choice
from femtaxis.domains.domain import Domain
from femtaxis.equations.form import Form, build_form
from femtaxis.equations.model import Model, values_of
from femtaxis.equations.profiles import level, profile
from femtaxis.equations.symbols import ZERO, derivative, slope
from femtaxis.support.errors import FemtaxisError

_CHANGE = "_local_change"  # a name that users' parameters cannot have


class Variation:
    """In ``form`` the coefficient ``name`` has a gradient. With the name None, nothing varies."""

    def __init__(self, model: Model, form: Form, name: str | None, domain: Domain) -> None:
        self.form = self._given = form
        self._name, self._unvaried, self._indirect = name, dict[Any, Any](), dict[Any, Any]()
        self._regions: dict[sympy.Symbol, Any] = {}
        if name is None:
            return
        value = values_of(model)[name]
        self._text = value if isinstance(value, str) else None
        if self._text and isinstance(
            form.expression(name, f"the parameter {name}", "scalar", "vector"), tuple
        ):
            raise FemtaxisError(
                f'{name} is a vector, and a map is that of a scalar. Give it a factor, as in "c*{name}", and '
                "ask for the map of that."
            )
        symbol = sympy.Symbol(_CHANGE if self._text else name)
        self._symbols = [symbol, *(slope(symbol, axis) for axis in range(form.dim))]
        if isinstance(value, float | str):
            self.form = self._with_change("sampled")
            self._unvaried = dict.fromkeys(self._symbols[0 if self._text else 1 :], ZERO)
        for other, parts in values_of(model).items():
            if isinstance(parts, dict) and other != name:
                self._follow_texts(other, parts, domain)

    def spelt_out(self, expression: sympy.Expr) -> sympy.Expr:
        """Return an expression in which the coefficient also shows where a text in a region uses it."""
        return expression.xreplace(self._indirect)

    def plain(self, expression: sympy.Expr) -> sympy.Expr:
        """Return an expression for the coefficient as it is."""
        return expression.xreplace(self._unvaried)

    def slopes(self, expression: sympy.Expr) -> list[sympy.Expr]:
        """Return the derivatives by the coefficient and by its gradient."""
        return [
            self.plain(derivative(expression, symbol) + derivative(expression, self._step(symbol)))
            for symbol in self._symbols
        ]

    def known(self, sites: Sites) -> dict[sympy.Symbol, Any]:
        return {symbol: 1.0 * cells[sites.cells] for symbol, cells in self._regions.items()}

    def profiles(self, given: list[sympy.Expr]) -> list[sympy.Expr]:
        """Return the profiles ρ of the components, with what a text's change does to them."""
        if self._name is None or not self._text:
            return given
        laws, change, result = (form := self._with_change("number")).laws, self._symbols[0], []
        for i, (shape, law) in enumerate(zip(given, laws.laws, strict=True)):
            features = {feature for transport in law.transports for feature, _ in transport.pulls}
            varied = profile(form, i, features)[0] if shape != 1 else shape
            varied = varied.xreplace(dict.fromkeys(map(level, features), ZERO)).xreplace(laws.meanings)
            result.append(shape * (1 + change * self.plain(derivative(varied, change) / varied)))
        return result

    def _with_change(self, kind: str) -> Form:
        structure, name = self._given.structure, str(self._name)
        own = [(name, kind, "")]
        if self._text:
            own = [(name, "text", f"({self._text}) + {_CHANGE}"), (_CHANGE, kind, "")]
        parameters = (*(entry for entry in structure.parameters if entry[0] != name), *own)
        # A bound must be the same everywhere, and the Galerkin scheme makes no use of it.
        varied = replace(structure, parameters=parameters, bounds=())
        return build_form(varied, self._given.dim, self._given.surface)

    def _follow_texts(self, other: str, parts: dict[str, Any], domain: Domain) -> None:
        factor = ZERO
        for k, part in enumerate(parts.values()):
            text = self.form.expression(part, f"the parameter {other}") if isinstance(part, str) else ZERO
            if (rise := derivative(text, self._symbols[0])) != 0:
                inside = sympy.Symbol(f"region {k} of {other}")
                self._regions[inside] = region_choice(parts, domain, f"the parameter {other}") == k
                factor += inside * rise
        if factor != 0:
            symbol = sympy.Symbol(other)
            own = [symbol, *(slope(symbol, axis) for axis in range(self.form.dim))]
            steps = [self._step(each) for each in self._symbols]
            self._indirect |= {old: old + factor * step for old, step in zip(own, steps, strict=True)}
            self._unvaried |= dict.fromkeys(steps, ZERO)

    @staticmethod
    def _step(symbol: sympy.Symbol) -> sympy.Symbol:
        return sympy.Symbol(f"change of {symbol.name}")
