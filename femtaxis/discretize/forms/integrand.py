"""Users' forms as sources and fluxes.

A form is linear in its test function φ, so it is source φ − flux · ∇φ at each point. Calling it with φ = 1,
and with each unit vector for ∇φ, gives those two.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import skfem
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray
from skfem.element import DiscreteField

from femtaxis.equations.arguments import form_name
from femtaxis.equations.model import Model, limits_of, numbers_of, values_of
from femtaxis.equations.symbols import T
from femtaxis.support.errors import FemtaxisError, unknown

from ..spaces.sampling import Sampler, form_on
from .differences import slopes
from .limiter import Limiter

_NEGLIGIBLE = 1e-10  # of the largest field: a smaller one is round-off, and gives no scale for a step
_SKEW = np.array([0, 1, math.e, np.pi])  # a test function's value and gradient
_LARGE = 1e6  # a number of the model beyond this hints at the unit of fields that are all zero
_EXACT = 1e-9  # relative: what round-off may leave of an identity


class _Names(dict):
    """The ``w`` of a form. An entry is made when it is first read."""

    def __init__(self, make: Callable[[str], Any], names: list[str]) -> None:
        self._make, self._names = make, names

    def __missing__(self, name: str) -> Any:
        if name not in self._names:
            raise unknown("name in w", name, self._names)
        return self.setdefault(name, self._make(name))

    def __getattr__(self, name: str) -> Any:
        return getattr(object(), name) if name.startswith("_") else self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._names else default


class _Number(float):
    """A number has a gradient too, so that one form serves for even and uneven habitats."""

    grad: NDArray


class _NoGradient(NDArrayOperatorsMixin):
    def __init__(self, name: str) -> None:
        self._name = name

    def __array__(self, *_: Any, **__: Any) -> NDArray:
        raise FemtaxisError(
            f"the parameter {self._name} jumps or is a vector, so it has no gradient in a form. Type that "
            "term in the equation."
        )

    __getitem__ = __array_ufunc__ = __array__  # type: ignore[assignment]


class UserIntegrand:
    """The forms of a model at the sites of a ``sampler``, which has ``points`` of them for each cell.

    ``sample`` evaluates an expression there at a time, if the sampler's own way will not do. ``profiles``
    gives for a time the factors from the values of the components to their densities in the phases.
    """

    def __init__(
        self, sampler: Sampler, points: int, sample: Callable[[sympy.Expr, float], NDArray] | None = None,
        profiles: Callable[[float], NDArray] | None = None,
    ) -> None:  # fmt: skip
        self._model, self._sampler, self._profiles = sampler.model, sampler, profiles
        self._sample, sites = sample or sampler.expression, sampler.sites
        self.form, self.shape = form_on(sampler.model, sites.domain), (len(sites.cells) // points, points)
        cell_sizes = sites.domain.cell_measures[sites.cells] * np.prod(np.arange(1, sites.domain.dim + 1))
        self._fixed = {
            "x": DiscreteField(sites.points.T.reshape(-1, *self.shape)),
            "h": DiscreteField(cell_sizes.reshape(self.shape) ** (1 / sites.domain.dim)),
        }
        self.cell_sizes = np.asarray(self._fixed["h"])
        self._cell_size = float(np.median(self.cell_sizes))
        self._fixed = {name: value for name, value in self._fixed.items() if name not in self._own_names()}
        self.limiter: Limiter | None = None
        #: What the forms have been seen to do so far: the names read, and the components with each part.
        self.read: set[str] = set()
        self.with_source: set[int] = set()
        self.with_flux: set[int] = set()

    def bound_to(self, model: Model) -> "UserIntegrand":
        bound = copy.copy(self)
        bound._model, bound.with_source, bound.with_flux = model, set(), set()
        return bound

    def values(self, t: float, fields: NDArray) -> Iterator[tuple[int, NDArray]]:
        yield from zip(self._components(), self._parts(t, fields), strict=True)

    def slopes(self, t: float, fields: NDArray) -> Iterator[tuple[int, int, NDArray]]:
        parts, fields = self._parts(t, fields), fields.copy()
        sizes = np.abs(fields).max(axis=(2, 3))
        largest = sizes[:, 0].max()
        unit = max([1.0, *(abs(number) / _LARGE for number in numbers_of(self._model).values())])
        scales = np.where(sizes[:, 0] > _NEGLIGIBLE * largest, sizes[:, 0], largest or unit)

        def changed(j: int, k: int, entries: NDArray) -> NDArray:
            fields[j, k] = entries
            return self._parts(t, fields)

        for j, (_, upper) in enumerate(limits_of(self._model, self.form.dim)):
            blocks = np.zeros((len(parts), *parts.shape[1:2], *fields.shape[1:]))
            for k, entries in enumerate(fields[j].copy()):
                scale = max(sizes[j, k], scales[j] / self._cell_size) if k else scales[j]
                with np.errstate(all="ignore"):
                    found = slopes(partial(changed, j, k), entries, parts, scale, np.inf if k else upper)
                fields[j, k], blocks[:, :, k] = entries, 0 if found is None else found
            yield from (
                (i, j, block) for i, block in zip(self._components(), blocks, strict=True) if block.any()
            )

    def typed(self, expressions: Iterable[sympy.Expr], t: float, fields: NDArray) -> NDArray:
        """Evaluate parts of the typed equations."""
        self._set_fields(self._on_ground(t, fields))
        self._sampler.known |= numbers_of(self._model)
        return np.array([self._sample(each, t).reshape(self.shape) for each in expressions])

    def check(self, t: float, fields: NDArray) -> None:
        """Refuse a form that is not linear in its test function, or that does not act point by point."""
        random = np.random.default_rng(0)
        kept = random.random(self.shape) < 0.5
        others = np.where(kept, fields, 0.7 * fields)
        for field, form in self._model.forms.items():
            phi = random.uniform(1, 2, (len(self.form.columns[field]), *fields.shape[1:]))
            found, doubled, elsewhere = (
                self._called(field, test, self._names(t, at))
                for test, at in ((phi, fields), (-2 * phi, fields), (phi, others))
            )
            slack = _EXACT * np.abs(found).max(initial=0, where=np.isfinite(found))
            with np.errstate(all="ignore"):
                is_nonlinear, is_nonlocal = (
                    np.abs(doubled + 2 * found) > slack,
                    np.abs(elsewhere - found) > slack,
                )
            if is_nonlinear.any():
                raise FemtaxisError(
                    f"The form {form_name(form)} of {field} is not linear in its test function. Each of its "
                    "terms needs one factor phi or grad(phi)."
                )
            if is_nonlocal[kept].any():
                raise FemtaxisError(
                    f"The form {form_name(form)} of {field} must give at each point a fixed function of the "
                    "fields at that point. It cannot use their sum, mean or maximum, nor random numbers."
                )

    def _components(self) -> list[int]:
        return [i for field in self._model.forms for i in self.form.columns[field]]

    def _parts(self, t: float, fields: NDArray) -> NDArray:
        """Return the source and the flux of each of the `_components`."""
        w, found = self._names(t, fields), []
        for field in self._model.forms:
            columns = self.form.columns[field]
            for own, i in enumerate(columns):
                parts, phi = np.zeros(fields.shape[1:]), np.zeros((len(columns), len(fields[0]), 1, 1))
                phi[own, 0] = 1.0
                parts[0] = self._called(field, phi, w)
                # Most forms have no flux, and one call in a skew direction shows that.
                phi[own] = _SKEW[: len(parts), None, None]
                for k in range(1, len(parts) if self._called(field, phi, w).any() else 0):
                    phi[own] = -np.eye(len(parts))[k, :, None, None]
                    parts[k] = self._called(field, phi, w)
                self.with_source |= {i} if np.nan_to_num(parts[0]).any() else set()
                self.with_flux |= {i} if np.nan_to_num(parts[1:]).any() else set()
                if self.limiter and self.form.structure.bounds and parts[1:].any():
                    parts[1:] = self.limiter(parts[1:], fields[i], *limits_of(self._model, self.form.dim)[i])
                found.append(parts)
        return np.array(found)

    def _called(self, field: str, phi: NDArray, w: _Names) -> NDArray:
        form = self._model.forms[field]
        test = self._as_field(field, np.broadcast_to(phi, (*phi.shape[:2], *self.shape)))
        label = f"The form {form_name(form)} of {field}"
        try:
            with np.errstate(all="ignore"):
                trial = [w[field]] if isinstance(form, skfem.BilinearForm) else []
                result = np.asarray(form.form(*trial, test, w))
        except FemtaxisError as error:
            raise FemtaxisError(f"{label}: {error}") from None
        except Exception as error:
            raise FemtaxisError(f"{label} failed with {type(error).__name__}: {error}") from error
        if result.shape != self.shape or result.dtype.kind != "f":
            advice = "Its test function is a vector: use dot(..., phi)." if len(phi) > 1 else ""
            raise FemtaxisError(
                f"{label} must return one real number for each quadrature point, as in "
                f'-w["{field}"] * phi, and not {result.dtype} of the shape {result.shape}. {advice}'.strip()
            )
        return result

    def _own_names(self) -> list[str]:
        return [*self._model.fields, *self._model.parameters]

    def _on_ground(self, t: float, fields: NDArray) -> NDArray:
        if self._profiles:
            fields = fields.copy()
            fields[:, 0] *= self._profiles(t).reshape(-1, *self.shape)
        return fields

    def _set_fields(self, fields: NDArray) -> None:
        unknowns = (symbol for c in self.form.components for symbol in (c.symbol, *c.gradient))
        self._sampler.known.update(zip(unknowns, fields.reshape(-1, fields[0, 0].size), strict=True))

    def _names(self, t: float, fields: NDArray) -> _Names:
        fields = self._on_ground(t, fields)

        def make(name: str) -> Any:
            self.read.add(name)
            if name in self._fixed or name == "t":
                return self._fixed.get(name, float(t))
            if name in self.form.columns:
                return self._as_field(name, fields[self.form.columns[name]])
            value = values_of(self._model)[name]
            if not isinstance(value, float):
                return self._parameter(name, t, fields)
            number = _Number(value)
            number.grad = np.broadcast_to(0.0, fields[0, 1:].shape)
            return number

        return _Names(make, list(dict.fromkeys([*self._own_names(), "x", "t", "h"])))

    def _as_field(self, field: str, entries: NDArray) -> DiscreteField:
        entries = entries.view()
        entries.flags.writeable = False
        if field in self._model.vectors:
            return DiscreteField(entries[:, 0], entries[:, 1:])
        return DiscreteField(entries[0, 0], entries[0, 1:])

    def _parameter(self, name: str, t: float, fields: NDArray) -> DiscreteField:
        form, label = self.form, f"the parameter {name}"
        self._set_fields(fields)

        def sampled(formula: Any) -> NDArray:
            if isinstance(formula, tuple):
                return np.array([sampled(part) for part in formula])
            return self._sample(formula, t).reshape(self.shape)

        formula = form.expression(name, label, "scalar", "vector")
        parameter = DiscreteField(sampled(formula))
        try:
            parameter.grad = sampled(form.expression(f"grad({name})", label, "vector"))
        except FemtaxisError:
            parameter.grad = _NoGradient(name)
        if not any(part.free_symbols & {T, *form.unknowns} for part in form.form_inputs[name]):
            self._fixed[name] = parameter
        return parameter
