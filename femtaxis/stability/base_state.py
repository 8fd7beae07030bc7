"""The steady state whose stability is asked for, from what the user gave as ``state``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import as_number, autonomous_form, varies_in_space
from femtaxis.discretize.spaces.space import space_of
from femtaxis.discretize.system import checked_assembly
from femtaxis.domains.domain import Domain, seams_of
from femtaxis.equations.arguments import checked_value
from femtaxis.equations.equilibria import positive_state
from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, field_named, form_of, numbers_of, uniform_model
from femtaxis.results.state import State
from femtaxis.simulation.initial import initial_values
from femtaxis.support.errors import FemtaxisError

from .delayed_modes import modal_coefficients
from .steady import guess_values, solve_default, solve_steady, steady_system

Guess = State | Mapping[str, Any] | None
_SAME = 0.01  # of the largest value: a guess so near is the state itself, rounded or from another mesh
_FLAT = 1e-7  # of a field: a smaller variation is what Newton's method leaves of a constant
_ROUND_OFF = 1e-12  # of the largest field


class BaseState(NamedTuple):
    """``values`` is (components,) if the modes decouple, and (nodes, components) if they do not."""

    values: NDArray
    guess: NDArray

    @property
    def is_decoupled(self) -> bool:
        return self.values.ndim == 1

    @property
    def magnitude(self) -> float:
        return float(max(np.abs(self.values).max(), np.abs(self.guess).max())) or 1.0

    @property
    def was_steady(self) -> bool:
        """Whether the guess was the steady state already."""
        return bool(np.abs(self.values - self.guess).max() <= _SAME * self.magnitude)


def base_state(
    model: Model, domain: Domain | None, state: Guess, order: int, assembly: str | None
) -> BaseState:
    assembly = checked_assembly(assembly)
    space = None if domain is None else space_of(domain, order)
    if not (state is None or isinstance(state, State | Mapping)):
        raise FemtaxisError(f"state must be a State or a dict by field, not {state!r:.60}.")
    separable = _decouples(model, domain)
    if separable and (guess := _constants(model, domain, state)) is not None:
        return BaseState(_constant_root(model, domain, guess), guess)
    if domain is None or space is None:
        refuse_forms(model, "Without a domain, this analysis")
        raise needs_decoupling("Without a domain, this analysis")
    system = steady_system(model, domain, order, assembly)
    # Walls and good patches can sustain a population, so with them the kinetics need no positive equilibrium.
    has_walls = any(field_named(model, condition.field) not in model.vectors for condition in model.boundary)
    may_lack_one = has_walls or varies_in_space(system.form)
    guess = (
        guess_values(model, space, state) if may_lack_one else initial_values(model, space, state, noise=0)
    )
    solve = solve_default if state is None else solve_steady
    found = BaseState(system.unpack(solve(system, system.pack(guess))), guess)
    if separable and (constants := _if_flat(model, found.values)) is not None:
        return BaseState(_constant_root(model, domain, constants), guess)
    return found


def evolving_form(model: Model, domain: Domain | None) -> Form:
    """Return the model's form, if it is one whose steady states can be stable or unstable."""
    form = autonomous_form(model, domain)
    if all(component.elliptic for component in form.components):
        raise FemtaxisError(
            "Every field is elliptic, so nothing grows or decays. Let a field evolve in time."
        )
    return form


def _decouples(model: Model, domain: Domain | None) -> bool:
    """Tell whether each mode of the no-flux Laplacian evolves on its own about a constant state."""
    form = evolving_form(model, domain)
    kinds = {field.kind for field in form.derived}
    if model.forms or "integral" in kinds or ("delayed" in kinds and len(kinds) > 1):
        return False
    # A kernel feels the walls, even a normalized one, and a mean ties separate pieces together.
    if domain and kinds - {"delayed"} and (domain.components > 1 or feels_walls(form, domain)):
        return False
    coefficients = modal_coefficients(form)
    drifts = domain is None and "delayed" not in kinds and coefficients.drifts_uniformly
    return has_no_flux_walls(model, domain, form) and (drifts or coefficients.is_uniform())


def feels_walls(form: Form, domain: Domain) -> bool:
    """Tell whether there is a kernel, and the domain is anything but a ring or a flat torus."""
    has_kernel = any(field.kind == "convolve" for field in form.derived)
    return has_kernel and (len(domain.boundary_facets) > 0 or domain.is_surface)


def far_from_walls(model: Model, domain: Domain, state: Guess) -> NDArray:
    """Return the constant state of a model with kernels, in as many dimensions as the domain has."""
    is_even = not domain.is_surface and _decouples(model, None)
    if not (is_even and modal_coefficients(evolving_form(model, domain)).is_uniform()):
        raise needs_decoupling("A dispersion relation")
    if (guess := _constants(model, domain, state)) is None:
        raise needs_decoupling("A dispersion relation")
    return _constant_root(model, domain, guess)


def has_no_flux_walls(model: Model, domain: Domain | None, form: Form) -> bool:
    """Tell whether no scalar field passes a wall, and each vector field is held at zero on all of them."""
    if model.vectors and domain and seams_of(domain):  # no wall keeps a velocity out of the uniform mode
        return False
    held: dict[str, set[int]] = {field: set() for field in model.vectors}
    for given, condition in zip(model.boundary, form.conditions, strict=True):
        field = field_named(model, given.field)
        walls = [] if domain is None else domain.boundary_facets_named(given.on).ravel().tolist()
        if any(value != 0 for value in condition.values.values()) or condition.dirichlet != (field in held):
            return False
        if condition.dirichlet:
            held[field].update(walls or [-1] * (given.on is None))
    ends = set(domain.boundary_facets.ravel().tolist()) if held and domain else {-1}
    return all(vertices == ends for vertices in held.values())


def needs_decoupling(what: str) -> FemtaxisError:
    return FemtaxisError(
        f"{what} needs modes that decouple: a constant state, constant coefficients, no-flux walls, vector "
        "fields only in 1D, no integral() and no wall for a kernel. A tensor or a drift is allowed only "
        "without a domain, and not with kernels, delays or seasons. Given a domain, ft.stability and "
        "ft.threshold do without."
    )


def refuse_forms(model: Model, what: str) -> None:
    if isinstance(model, Model) and model.forms:
        raise FemtaxisError(
            f"{what} uses only the typed equations, and would ignore the form of {', '.join(model.forms)}. "
            "Given a domain, ft.stability and ft.threshold work with forms."
        )


def _constants(model: Model, domain: Domain | None, state: Guess) -> NDArray | None:
    """Return the value of each field, if the guess is the same everywhere and at rest."""
    if isinstance(state, State):
        if state.fields != model.fields or state.values.shape[1] != len(model.fields):
            return None
        return _if_flat(model, state.values)
    form, given = evolving_form(model, domain), {}
    for name, value in (state or {}).items():
        field = field_named(model, name)
        label = f"The state of {field}"
        value = as_number(checked_value(value, label), f"the state of {field}", model, form)
        if value is None or (value and field in model.vectors):
            return None
        given[field] = checked_value(value, label)
    if state is None or set(model.fields) - {*given, *model.vectors, *model.elliptic}:
        uniform = uniform_model(model, form.dim)
        given = positive_state(form_of(uniform), numbers_of(uniform), 1.0) | given
    typical = max(given.values(), default=1.0)
    return np.array([given.get(field, 0.0 if field in model.vectors else typical) for field in model.fields])


def _if_flat(model: Model, values: NDArray) -> NDArray | None:
    means = np.where([field in model.vectors for field in model.fields], 0, values.mean(axis=0))
    means[np.abs(means) < _ROUND_OFF * np.abs(means).max()] = 0
    scales = np.where(means == 0, np.abs(means).max(), np.abs(means))
    return means if (np.abs(values - means) <= _FLAT * scales).all() else None


def _constant_root(model: Model, domain: Domain | None, guess: NDArray) -> NDArray:
    coefficients, numbers = modal_coefficients(evolving_form(model, domain)), numbers_of(model)
    totals = coefficients.totals(numbers, guess)
    values = coefficients.root(numbers, guess, totals, totals @ guess)
    if values is None or not coefficients.is_within_bounds(numbers, values):
        raise FemtaxisError(
            f"No steady state within the bounds was found from {coefficients.describe(guess)}. "
            "Give state= one of the constant states that model.equilibria() lists."
        )
    return values
