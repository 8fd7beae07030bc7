"""The `Model`: equations as text, with their parameters, bounds and boundary conditions."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy

from femtaxis.support.errors import FemtaxisError

from . import arguments as checks
from .boundary import BoundaryCondition, Dirichlet
from .derived import MEASURE, kernel_integral
from .equilibria import constant_states, positive_state
from .form import Form, Structure, build_form, natural_dimension
from .kernel import Kernel
from .radial import SPHERES
from .tensors import checked_parameter_value, with_tensors_as_texts
from .typeset import typeset_model


class Model:
    """A system of equations u_t = div(flux) + source, typed as in a paper.

    Parameters
    ----------
    equations
        For each field, the right-hand side of its equation.
    parameters
        Each a number, an expression, a function of the coordinates, an array of vertex values, a dict by
        region name or a `Map`. A tensor is a list of rows of those.
    bounds
        For a field, its ``(lower, upper)`` limits. Each is a number, a parameter's name or None.
    vectors, elliptic
        The fields that are vectors, and those whose equation reads 0 = ...
    boundary
        `Dirichlet` and `Flux` conditions. Elsewhere the total flux through the wall is zero.
    forms
        For a field, a scikit-fem ``LinearForm`` that is added to the weak right-hand side of its equation.
    kernels
        By name, the `Kernel` of each ``convolve(name, ...)``.
    name
        A label for tables and files.

    Examples
    --------
    >>> model = Model({"u": "d*lap(u) + u*(1 - u)"}, parameters={"d": 0.1}, bounds={"u": (0, None)})
    >>> model.with_parameters(d=2).parameters
    {'d': 2.0}
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        *,
        parameters: Mapping[str, Any] | None = None,
        bounds: Mapping[str, Any] | None = None,
        vectors: Iterable[str] = (),
        elliptic: Iterable[str] = (),
        boundary: Iterable[BoundaryCondition] = (),
        forms: Mapping[str, Any] | None = None,
        kernels: Mapping[str, Kernel] | None = None,
        name: str | None = None,
    ) -> None:
        self._name = None if name is None else str(name)
        self._preset: tuple[str, dict[str, Any]] | None = None  # its name and options, if this is one
        self._equations = checks.checked_equations(equations)
        self._parameters = {
            key: checked_parameter_value(value, f"The parameter {key}")
            for key, value in checks.named(checks.mapping(parameters, "parameters"), "parameter").items()
        }
        for twice in self._parameters.keys() & self._equations.keys():
            raise FemtaxisError(f"{twice!r} is both a field and a parameter. Rename one of them.")
        self._vectors, self._elliptic = self._field_names(vectors), self._field_names(elliptic)
        self._bounds = {
            field_named(self, field): self._checked_bounds(field, pair)
            for field, pair in checks.mapping(bounds, "bounds").items()
        }
        self._boundary = checks.listed(boundary)
        self._forms = {
            field_named(self, field): checks.checked_user_form(field, form)
            for field, form in checks.mapping(forms, "forms").items()
        }
        self._kernels = checks.named(checks.mapping(kernels, "kernels"), "kernel")
        for key, kernel in self._kernels.items():
            if not isinstance(kernel, Kernel):
                raise FemtaxisError(
                    f'The kernel {key} must be an ft.Kernel("...", reach=...), not {kernel!r:.60}.'
                )
        # A boundary value that is not a text enters the equations as a parameter of its own.
        self._values = with_tensors_as_texts(self._parameters)
        conditions = tuple(self._condition(condition) for condition in self._boundary)
        self._structure = Structure(
            tuple(self._equations.items()),
            self._vectors,
            self._elliptic,
            tuple((key, *checks.parameter_kind(value)) for key, value in self._values.items()),
            tuple((field, _text(low), _text(high)) for field, (low, high) in self._bounds.items()),
            conditions,
            self._field_names(self._forms),
            tuple((key, k.formula, _text(k.reach), k.normalized) for key, k in self._kernels.items()),
        )
        for component, (lower, upper) in zip(form_of(self).components, limits_of(self), strict=True):
            if not lower < upper:
                raise FemtaxisError(
                    f"The bounds of {component.field} are {lower:g} and {upper:g}. "
                    "The lower must be less than the upper."
                )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_kernels": {}} | state)  # which a model that an earlier release pickled lacks

    @property
    def name(self) -> str | None:
        """The label for tables and files."""
        return self._name

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields, in the order of their equations."""
        return tuple(self._equations)

    @property
    def equations(self) -> dict[str, str]:
        """The right-hand side of each field's equation, as it was typed."""
        return dict(self._equations)

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the parameters. Change them through `with_parameters`."""
        return {key: dict(v) if isinstance(v, dict) else v for key, v in self._parameters.items()}

    @property
    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """The ``(lower, upper)`` limits of the fields that have any."""
        return dict(self._bounds)

    @property
    def vectors(self) -> tuple[str, ...]:
        """The fields that are vectors."""
        return self._vectors

    @property
    def elliptic(self) -> tuple[str, ...]:
        """The fields whose equation reads 0 = ..."""
        return self._elliptic

    @property
    def boundary(self) -> tuple[BoundaryCondition, ...]:
        """The conditions in order, each with its ``field``, ``value`` and ``on``."""
        return self._boundary

    @property
    def forms(self) -> dict[str, Any]:
        """The scikit-fem forms that are added to the equations, by field."""
        return dict(self._forms)

    @property
    def kernels(self) -> dict[str, Kernel]:
        """The kernels of ``convolve``, by name."""
        return dict(self._kernels)

    def with_parameters(self, /, **values: Any) -> "Model":
        """Return a copy with some parameters changed. An unknown name is an error."""
        if self._preset and (options := values.keys() & self._preset[1].keys() - self._parameters.keys()):
            raise FemtaxisError(
                f"{min(options)} changes the equations, so it is no parameter of this model: pass it to the "
                f"preset, as in ft.models.{self._preset[0]}({min(options)}=...)."
            )
        changed = {parameter_named(self, key): value for key, value in values.items()}
        model = self._replaced(parameters=self._parameters | changed)
        model._preset = self._preset
        return model

    def with_boundary(self, *conditions: BoundaryCondition) -> "Model":
        """Return a copy with more conditions. They override the earlier ones where they overlap."""
        return self._replaced(boundary=self._boundary + conditions)

    def equilibria(self, *, mass: float | Mapping[str, float] = 1.0) -> list[dict[str, float]]:
        """Return every non-negative constant state within the bounds. Boundary conditions play no part.

        ``mass`` is the mean density of a conserved total, or of each as in ``{"S + C": 2, "E + C": 1}``.
        A vector field is at rest, and is given as 0.0. A kernel is integrated over the whole line, or in as
        many dimensions as the model's vectors have.

        >>> Model({"u": "lap(u) + u*(2 - u)"}).equilibria()
        [{'u': 0.0}, {'u': 2.0}]
        """
        return constant_states(*self._kinetics(), mass)

    def equilibrium(self, *, mass: float | Mapping[str, float] = 1.0) -> dict[str, float]:
        """Return the positive constant state. If there is none, or several, the error lists what there is."""
        return positive_state(*self._kinetics(), mass)

    def __repr__(self) -> str:
        lines = [f"Model {self._name}" if self._name else "Model"]
        for field, text in self._equations.items():
            if field in self._forms:
                text += f" + <form {checks.form_name(self._forms[field])}>"
            lines.append(
                f"  0 = {text}  (for {field})" if field in self._elliptic else f"  {field}_t = {text}"
            )
        if self._parameters:
            lines.append("  " + ", ".join(f"{key} = {_brief(v)}" for key, v in self._parameters.items()))
        lines += [f"  {key} = {kernel}" for key, kernel in self._kernels.items()]
        return "\n".join([*lines, *(f"  {condition}" for condition in self._boundary)])

    def _repr_latex_(self) -> str:
        forms = {field: checks.form_name(form) for field, form in self._forms.items()}
        return typeset_model(
            self._equations, self._elliptic, forms, self._boundary, self._parameters, self._kernels
        )

    def _kinetics(self) -> tuple[Form, dict[sympy.Symbol, float]]:
        if self._forms:
            raise FemtaxisError(
                "The constant states are found from the typed equations, and this model also has forms. "
                "Use ft.steady_state on a domain."
            )
        uniform = uniform_model(self)
        return form_of(uniform), numbers_of(uniform)

    def _replaced(self, equations: Mapping[str, str] | None = None, **changes: Any) -> "Model":
        kept = ("parameters", "bounds", "vectors", "elliptic", "boundary", "forms", "kernels", "name")
        return Model(equations or self._equations, **{key: getattr(self, key) for key in kept} | changes)

    def _field_names(self, names: Iterable[str] | None) -> tuple[str, ...]:
        chosen = {field_named(self, name) for name in checks.listed(names)}
        return tuple(field for field in self._equations if field in chosen)

    def _checked_bounds(self, field: str, pair: Any) -> tuple[Any, Any]:
        if field_named(self, field) in self._vectors:
            raise FemtaxisError(f"{field} is a vector field and cannot have bounds.")
        return checks.checked_bounds(field, pair)

    def _condition(self, condition: BoundaryCondition) -> tuple[str, bool, str]:
        if not isinstance(condition, BoundaryCondition):
            raise FemtaxisError(f"{condition!r} is no boundary condition. Use ft.Dirichlet or ft.Flux.")
        field = field_named(self, condition.field)

        def as_text(value: Any) -> str:
            value = checks.checked_value(value, f"The boundary value of {field}")
            if isinstance(value, str | float):
                return str(value)
            key = f"_boundary_value_{len(self._values)}"
            self._values[key] = value
            return key

        if field in self._vectors and isinstance(condition.value, tuple | list):
            text = f"vector({', '.join(map(as_text, condition.value))})"
        else:
            text = as_text(condition.value)
        return field, isinstance(condition, Dirichlet), text


# What the package needs of a model. These are functions, so that the class shows only what is promised.


def form_of(model: Model, dim: int | None = None, surface: bool = False) -> Form:
    """Return the equations in SymPy, for a space with ``dim`` coordinates."""
    return build_form(model._structure, dim or natural_dimension(model._structure), surface)


def local_model(model: Model) -> Model:
    """Return the model whose derived fields are further components, for its terms to be assembled."""
    if not form_of(model).derived:
        return model
    local = copy.copy(model)
    local._structure = replace(model._structure, role="local")
    return local


def uniform_model(model: Model, dim: int | None = None, measure: float | None = None) -> Model:
    """Return the model without derived fields that constant states obey, away from walls."""
    if not form_of(model).derived:
        return model
    gains = {symbol.name: value for symbol, value in gains_of(model, dim, measure).items()}
    uniform, parameters = copy.copy(model), tuple((name, "number", "") for name in gains)
    uniform._values = model._values | gains
    uniform._structure = replace(
        model._structure, parameters=model._structure.parameters + parameters, role="uniform"
    )
    return uniform


def gains_of(model: Model, dim: int | None, measure: float | None) -> dict[sympy.Symbol, float]:
    """Return the numbers in `Derived.gain`, for a domain of this dimension and measure, or for none."""
    form, gains = form_of(model), {}
    for field in form.derived:
        if field.kind == "integral" and measure is None:
            raise FemtaxisError(
                f"{field.symbol} depends on the size of the domain, and there is none here. Use mean(), or "
                "an analysis with a domain, such as ft.steady_state."
            )
        if field.kind == "integral":
            gains[MEASURE] = float(measure or 0)
        elif field.kind == "convolve":
            kernel, space = form.kernels[field.option].at(numbers_of(model)), dim or form.dim
            # A kernel that reaches past the domain sees about as much as in a ball of the same measure.
            longest = math.inf if measure is None else (measure * space / SPHERES[space]) ** (1 / space)
            gains[kernel_integral(field.option)] = kernel.gain(space, longest)
    return gains


def values_of(model: Model) -> dict[str, Any]:
    """Return the parameters, and with them the boundary values that are neither numbers nor texts."""
    return model._values


def numbers_of(model: Model) -> dict[sympy.Symbol, float]:
    """Return the value of each symbol that stands for a number."""
    return {sympy.Symbol(key): value for key, value in model._values.items() if isinstance(value, float)}


def limits_of(model: Model, dim: int | None = None) -> list[tuple[float, float]]:
    """Return the lower and upper bound of each component, infinite where there is none."""
    return form_of(model, dim).limits(numbers_of(model))


def have_same_structure(model: Model, other: Model) -> bool:
    """Tell whether two models differ only in values, so that they share their compiled code."""
    return model._structure == other._structure


def lacks_forms(model: Model) -> bool:
    """Tell whether a model was loaded from a file, and so has only the names of its forms."""
    return any(hasattr(form, "lacks_code") for form in model.forms.values())


def without_forms(model: Model) -> Model:
    return model._replaced(forms=None)


def with_equations(model: Model, equations: Mapping[str, str], parameters: Mapping[str, Any]) -> Model:
    """Return a model with other equations for some of the fields, and with more parameters."""
    return model._replaced(
        equations,
        parameters=model._parameters | dict(parameters),
        bounds={field: pair for field, pair in model.bounds.items() if field in equations},
        vectors=[field for field in model.vectors if field in equations],
        elliptic=[field for field in model.elliptic if field in equations],
        boundary=[each for each in model.boundary if field_named(model, each.field) in equations],
        forms={field: form for field, form in model.forms.items() if field in equations},
    )


def preset_of(model: Model) -> tuple[str, dict[str, Any]] | None:
    """Return the name and the options of the preset that made a model, if one did."""
    return model._preset


def mark_as_preset(model: Model, name: str, options: dict[str, Any]) -> None:
    model._preset = name, options


def field_named(model: Model, name: object) -> str:
    """Return the model's own spelling of a field's name. An unknown name is an error."""
    return checks.lookup("field", name, model._equations)


def parameter_named(model: Model, name: object) -> str:
    """Return the model's own spelling of a parameter's name. An unknown name is an error."""
    return checks.lookup("parameter", name, model._parameters)


def _text(bound: Any) -> str | None:
    return bound if bound is None or isinstance(bound, str) else repr(float(bound))


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return f"{len(value)} values" if hasattr(value, "shape") else repr(value)
