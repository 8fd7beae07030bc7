"""Turn what a user gives as an initial state or a guess into values at the nodes of a space."""

from collections.abc import Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.forms.probes import Probe
from femtaxis.discretize.habitat.habitat import capacity_of
from femtaxis.discretize.reconstruction import at_other_order
from femtaxis.discretize.spaces.sampling import (
    Sampler,
    cell_sites,
    centre_sites,
    describe_point,
    form_on,
    node_sites,
)
from femtaxis.discretize.spaces.space import Space
from femtaxis.discretize.subcell.functions import Given, SpatialFunctions
from femtaxis.discretize.subcell.means import with_mass
from femtaxis.domains.geography import carried, turned
from femtaxis.equations.arguments import checked_value
from femtaxis.equations.derived import with_averages
from femtaxis.equations.equilibria import positive_state
from femtaxis.equations.form import Form
from femtaxis.equations.model import (
    Model,
    field_named,
    form_of,
    limits_of,
    numbers_of,
    uniform_model,
    values_of,
)
from femtaxis.equations.symbols import COORDINATES, T
from femtaxis.results.state import State, function_space
from femtaxis.support.errors import FemtaxisError, warn

DEFAULT_NOISE = 0.01
_ROUND_OFF = 1e-12  # of a field's size, beyond a bound: sin(pi*x) ends a little below zero
_SLIGHT, _OVERSHOOT = 1e-6, 0.01  # the same for a state of higher order: without a warning, and at most


def initial_values(
    model: Model, space: Space, initial: Any, noise: float | None = None, seed: int | None = 0,
    pointwise: bool = False,
) -> NDArray:  # fmt: skip
    """Return (nodes, components) values within the model's bounds.

    Near a jump or a narrow peak they are local means, which hold its mass, unless ``pointwise`` is set.

    A scalar field that is left out starts at the positive equilibrium, and a vector field at zero. An
    elliptic field that is left out gets only a first guess.
    """
    form = form_on(model, space.domain)
    sampler = _node_sampler(model, space)
    values = np.zeros((space.size, len(form.components)))
    given = _given_fields(model, space, initial)
    for field, value in given.items():
        columns = form.columns[field]
        if isinstance(value, State):
            values[:, columns] = _from_state(value, field, model, space)
        elif field in model.vectors:
            values[:, columns] = _vector(value, f"the initial value of {field}", sampler, space)
        else:
            values[:, columns[0]] = _scalar(value, f"the initial value of {field}", sampler, space)
    missing = [field for field in model.fields if field not in given and field not in model.vectors]
    for field, value in _default_values(model, space, missing).items():
        values[:, form.columns[field][0]] = value
    lower, upper = np.array(limits_of(model, form.dim)).T
    _check_bounds(values, lower, upper, model, space, given)
    for field, value in () if pointwise else given.items():
        if rows := _functions_of_position(value, field, form):
            columns = form.columns[field]
            functions, capacity = SpatialFunctions(model, space.domain, rows), capacity_of(form, columns[0])
            values[:, columns] = with_mass(functions, space, values[:, columns], capacity)
    values = _continuous(values, space)
    noise = (DEFAULT_NOISE if initial is None else 0.0) if noise is None else noise
    return np.clip(values * _noise_factors(model, space, noise, seed), lower, upper)


class EarlierValues:
    """``initial`` before t = 0, for a model with delays. A field given without t keeps its first values."""

    def __init__(
        self, model: Model, space: Space, initial: Any, noise: float | None, seed: int | None
    ) -> None:
        self._model, self._space, self.given = model, space, _given_fields(model, space, initial)
        self._factors = _noise_factors(model, space, noise or 0.0, seed)
        self._sampler = sampler = _node_sampler(model, space)
        timed: dict[int, sympy.Expr] = {}
        for field, value in self.given.items():
            columns = sampler.form.columns[field]
            for k, text in enumerate(value if isinstance(value, tuple | list) else [value]):
                if isinstance(text, str):
                    parts = sampler.form.expression(text, f"the initial value of {field}", "scalar", "vector")
                    timed.update(
                        zip(columns[k:], parts if isinstance(parts, tuple) else [parts], strict=False)
                    )
        self._timed = {i: part for i, part in timed.items() if T in part.free_symbols}
        self.expressions = list(self._timed.values())
        #: The columns that jump in space. Their local means are costly.
        self.rough = [
            i for i in self._timed if (self._column(i, 0.0, True) != self._column(i, 0.0, False)).any()
        ]

    def at(self, time: float, first: NDArray) -> NDArray:
        """Return the (nodes, components) values at a time, given the ``first`` ones, at t = 0."""
        model, space, values = self._model, self._space, first.copy()
        if not self._timed:
            return values
        for i in self._timed:
            values[:, i] = self._column(i, time, i in self.rough)
        lower, upper = np.array(limits_of(model, self._sampler.form.dim)).T
        try:
            _check_bounds(values, lower, upper, model, space, {})
        except FemtaxisError as error:
            raise FemtaxisError(f"The delay reaches back to t = {time:.6g}. {error}") from None
        values = _continuous(values, space)
        values[:, list(self._timed)] *= self._factors[:, list(self._timed)]
        return np.clip(values, lower, upper)

    def _column(self, i: int, time: float, is_rough: bool) -> NDArray:
        sampler, part = self._sampler, self._timed[i]
        label = f"the initial value of {sampler.form.components[i].field} at t = {time:.6g}"
        values = sampler.finite(sampler.expression(part, time), label)
        if not is_rough:
            return values
        functions = SpatialFunctions(self._model, self._space.domain, [part.xreplace({T: sympy.Float(time)})])
        return with_mass(functions, self._space, values[:, None], capacity_of(sampler.form, i))[:, 0]


def _noise_factors(model: Model, space: Space, noise: Any, seed: Any) -> NDArray:
    if not isinstance(noise, Real) or not 0 <= float(noise) <= 1:
        raise FemtaxisError(f"noise is a share of each value and must be from 0 to 1, not {noise!r}.")
    scalars = [c.field not in model.vectors for c in form_on(model, space.domain).components]
    if not noise:
        return np.ones((1, len(scalars)))
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise FemtaxisError(f"seed must be a whole number from 0 up, not {seed!r}.")
    ripples = np.random.default_rng(seed if seed is None else int(seed)).uniform(
        -1, 1, (space.size, len(scalars))
    )[space.twins]
    return 1 + noise * ripples * scalars


def _node_sampler(model: Model, space: Space) -> Sampler:
    sampler = Sampler(model, node_sites(space))
    sampler.known.update(zip(COORDINATES, space.nodes.T, strict=False))  # exact, for where(x <= 0.5, ...)
    return sampler


def _continuous(values: NDArray, space: Space) -> NDArray:
    """Give the twins on a periodic seam one value: the mean over their cells, which keeps the mass."""
    first = values[space.twins]
    if np.array_equal(first, values):
        return values
    sizes = space.domain.cell_measures.repeat(space.cell_nodes.shape[1])
    weights = np.bincount(space.cell_nodes.ravel(), sizes)[:, None]
    return first + space.with_twins(weights * (values - first)) / space.with_twins(weights)


def _given_fields(model: Model, space: Space, initial: Any) -> dict[str, Any]:
    if isinstance(initial, State):
        shared = [field for field in model.fields if field in initial.fields]
        if not shared:
            raise FemtaxisError(f"The state has the fields {list(initial.fields)}, none of them the model's.")
        return dict.fromkeys(shared, initial)
    if initial is not None and not isinstance(initial, Mapping):
        raise FemtaxisError(
            f'The initial state is a State or a dict by field, such as {{"{model.fields[0]}": "1 + x"}}, '
            f"not {initial!r:.60}."
        )
    given = {field_named(model, field): value for field, value in (initial or {}).items()}
    for field, value in given.items():
        if isinstance(value, str):
            label = f"the initial value of {field}"
            given[field] = with_averages(
                value, label, partial(_mass, model, space, label), space.domain.measure
            )
    return given


def _mass(model: Model, space: Space, label: str, text: str) -> float:
    """Return the integral that a text would have as an initial value, so that g/integral(g) has just 1."""
    sampler = _node_sampler(model, space)
    if T in sampler.form.expression(text, label).free_symbols:
        raise FemtaxisError(f"In {label}: a mean or an integral cannot depend on t here.")
    values, functions = (
        sampler.value(text, label),
        SpatialFunctions(model, space.domain, [Given(text, label)]),
    )
    return float(space.node_weights @ with_mass(functions, space, values[:, None])[:, 0])


def _functions_of_position(value: Any, field: str, form: Form) -> list[Any]:
    """Return what is known of a field between the nodes, component by component, if anything is."""
    label = f"the initial value of {field}"
    if isinstance(value, State) or (field in form.structure.vectors and not isinstance(value, str)):
        return []
    if field in form.structure.vectors:
        parts = form.expression(value, label, "vector", "scalar")
        return list(parts) if isinstance(parts, tuple) else []
    value = checked_value(value, label)
    if isinstance(value, str) and form.places.isdisjoint(form.expression(value, label).free_symbols):
        return []
    return [] if isinstance(value, float | np.ndarray) else [Given(value, label)]


def _scalar(value: Any, label: str, sampler: Sampler, space: Space) -> NDArray:
    value = checked_value(value, label.capitalize()[:3] + label[3:])
    if isinstance(value, np.ndarray) and value.shape == (space.size,):
        return value
    if not isinstance(value, dict):
        return sampler.value(value, label)
    # A node between regions takes the mean over its cells, which gives each region its exact mass.
    sites = cell_sites(space.domain, space.element.barycentric)
    nodes, sizes = space.cell_nodes.ravel(), space.domain.cell_measures[sites.cells]
    values = Sampler(sampler.model, sites).value(value, label)
    return np.bincount(nodes, sizes * values) / np.bincount(nodes, sizes)


def _vector(value: Any, label: str, sampler: Sampler, space: Space) -> NDArray:
    dim = sampler.form.dim
    if isinstance(value, str):
        parts = sampler.form.expression(value, label, "vector", "scalar")
        if isinstance(parts, tuple):
            if any(part.free_symbols & sampler.form.unknowns for part in parts):
                raise FemtaxisError(f"In {label}: {value!r} cannot depend on the fields.")
            return np.column_stack([sampler.finite(sampler.expression(part), label) for part in parts])
        value = 0 if parts == 0 else value
    elif callable(value):
        try:
            value = value(*space.nodes.T)
        except TypeError as error:
            raise FemtaxisError(
                f"In {label}: the function must take the {dim} coordinate(s): {error}"
            ) from error
    if isinstance(value, Real) and value == 0:
        return np.zeros((space.size, dim))
    listed = isinstance(value, tuple | list | np.ndarray)
    if listed and len(value) in (space.size, len(space.domain.points)) and len(value) != dim:
        array = checked_value(value, label)
        value = array.reshape(len(array), -1).T
    elif not listed and dim == 1:
        value, listed = [value], True
    if not listed or len(value) != dim:
        raise FemtaxisError(
            f'In {label}: a vector field needs {dim} component(s). Give "vector(a, b)", a tuple of '
            f"components, or an array of the shape ({len(space.domain.points)}, {dim})."
        )
    return np.column_stack([_scalar(part, label, sampler, space) for part in value])


def _from_state(state: State, field: str, model: Model, space: Space) -> NDArray:
    columns, old, new = form_on(state.model, state.domain).columns[field], state.domain, space.domain
    if len(columns) != len(form_on(model, new).columns[field]) or old.points.shape[1] != new.points.shape[1]:
        raise FemtaxisError(f"The state's {field} has another dimension than this model and domain need.")
    values = state.values[:, columns]
    # The same cells mean the same mesh, perhaps dilated, and the state is dilated with it.
    if np.array_equal(old.cells, new.cells):
        if function_space(state).order == space.order:
            return values
        return at_other_order(state.model, function_space(state), values, space)
    nodes = carried(space.nodes, new, old)
    try:
        values = function_space(state).interpolate(values, *old.locate(nodes))
    except FemtaxisError as error:
        raise FemtaxisError(f"The state's domain does not cover this one. {error}") from None
    return turned(values, nodes, old, new) if len(columns) > 1 else values


def _default_values(model: Model, space: Space, fields: list[str]) -> dict[str, float]:
    if not fields:
        return {}
    try:
        mean, centre = mean_habitat(model, space)
        found = Probe(mean, space.domain).equilibrium() if model.forms else None
        equilibrium = found or positive_state(*kinetics_of(mean, space), 1.0, centre)
    except FemtaxisError as error:
        needed = [field for field in fields if field not in model.elliptic]
        if needed:
            typed = "No single equilibrium was found with the forms. Without them: " if model.forms else ""
            raise type(error)(f"No initial value was given for {', '.join(needed)}. {typed}{error}") from None
        form = form_on(model, space.domain)
        limits = limits_of(model, form.dim)
        return {field: float(np.clip(1.0, *limits[form.columns[field][0]])) for field in fields}
    return {field: equilibrium[field] for field in fields}


def kinetics_of(model: Model, space: Space) -> tuple[Form, dict]:
    """Return the form and the numbers that decide the constant states on a space."""
    uniform = uniform_model(model, space.domain.dim, space.domain.measure)
    return form_of(uniform), numbers_of(uniform)


def mean_habitat(model: Model, space: Space) -> tuple[Model, dict]:
    """Return the model with each varying parameter at its mean, and the domain's centre at t = 0."""
    form, domain = form_on(model, space.domain), space.domain
    shares = domain.cell_measures / domain.measure
    sampler = Sampler(model, centre_sites(domain))
    means = {}
    for name, value in model.parameters.items():
        if isinstance(text := values_of(model)[name], str):
            try:
                expression = form.expression(text, f"the parameter {name}")
            except FemtaxisError:  # a vector, a tensor or a condition
                continue
            if expression.free_symbols & form.unknowns:
                continue
        if not isinstance(value, float):
            means[name] = shares @ sampler.value(value, f"the parameter {name}")
    centre = dict.fromkeys((*COORDINATES, T), 0.0)
    centre.update(zip(COORDINATES, shares @ sampler.sites.points, strict=False))
    return model.with_parameters(**means), centre


def _check_bounds(
    values: NDArray, lower: NDArray, upper: NDArray, model: Model, space: Space, given: dict
) -> None:
    beyond = np.maximum(lower - values, values - upper)
    for i, component in enumerate(form_on(model, space.domain).components):
        node, size = beyond[:, i].argmax(), np.abs(values[:, i]).max()
        if beyond[node, i] > _ROUND_OFF * size:
            problem = (
                f"The initial value of {component.field} is {values[node, i]:.6g} at "
                f"{describe_point(space.nodes[node])}, outside its bounds [{lower[i]:g}, {upper[i]:g}]."
            )
            if not isinstance(given.get(component.field), State) or beyond[node, i] > _OVERSHOOT * size:
                raise FemtaxisError(
                    f"{problem} Change it, for example with max() or min(), or widen the bounds."
                )
            if beyond[node, i] > _SLIGHT * size:
                warn(f"{problem} A higher-order state can overshoot, so it starts on the bound there.")
