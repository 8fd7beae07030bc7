"""A model linearised about a constant state, and whether its modes then decouple.

With the scalar fields ∝ cos kx and the vector fields ∝ k sin kx, the linearised equations are
a' = (J − μ D) a with μ = k². Without vector fields, the same holds for any mode of the Laplacian. On a line
without walls, scalar fields ∝ exp(ikx) may also drift: a' = (J + ikA − μ D) a.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

from .conservation import conserved_totals
from .dispersion import DispersionRelation
from .form import Form
from .kinks import Slopes, kinks
from .numeric import compute
from .symbols import ZERO, Comparison, T, derivative

Numbers = Mapping[sympy.Symbol, Any]
_STEP, _SMALL = sympy.Dummy(positive=True), sympy.Dummy()
_REGULAR = 1e-9  # of Hadamard's bound: a larger determinant is no round-off of zero
_GENERIC_MU = 2.718281828  # a value that no model is likely to single out
_MOST_NEWTON_STEPS = 40  # at a double root each only halves the error
_TOLERANCE = 1e-10  # of the last step, relative to each field
_RESIDUAL = 1e-8  # a larger one, of the terms' size, is a least-squares minimum and no root
_JUST_ABOVE = 1e-150  # zero, yet with a square
_ROUND_OFF, _ON_BOUND = 1e-14, 1e-12  # relative


class Coefficients:
    """The components here are the scalar fields and the first component of each vector field."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.columns = [columns[0] for columns in form.columns.values()]
        self._components = components = [form.components[column] for column in self.columns]
        self.elliptic = np.array([c.elliptic for c in components])
        self.vector = np.array([c.field in form.structure.vectors for c in components])
        self._at_rest = form.at_rest
        self._rates = [c.source.xreplace(self._at_rest) for c in components]
        self._reaction, self._diffusion, odd = self._matrices(self._slope, ZERO)
        self._breaks_parity = any(term != 0 for term in odd)
        parts = [part for c in components for part in (c.source, c.flux[0])]
        self._kinked = [part for part in parts if kinks(part, form)]
        self.has_kinks = bool(self._kinked)
        used = set().union(*(term.free_symbols for term in (*self._rates, *self._reaction, *self._diffusion)))
        if self._kinked:  # on a kink all parts are expanded as written, with whatever their slopes lose
            used = used.union(*(part.free_symbols - self._at_rest.keys() for part in parts))
        #: The symbols on which the constant states depend.
        self.kinetic = set().union(*(rate.free_symbols for rate in self._rates))
        #: Position, time and sampled parameters, which must be given values to freeze the coefficients.
        self.varying = used - {*form.symbols, *form.numbers, _SMALL}
        terms = [*odd, *(c.flux[0].xreplace(self._at_rest) for c in components)]
        is_even = all(term.free_symbols <= {*form.symbols, *form.numbers} for term in terms)
        is_plain = form.dim == 1 and is_even and not (self.vector.any() or self.varying or self._kinked)
        pairs = zip(odd[::2], odd[1::2], strict=True) if is_plain and self._breaks_parity else ()
        self._drift = [in_flux + in_source for in_flux, in_source in pairs]
        #: Whether they make waves travel, and are the same all along a line.
        self.drifts_uniformly = bool(self._drift)

    def is_uniform(self, may_vary_in_time: bool = False) -> bool:
        """Tell whether constant states exist, with one linearisation at all places and angles."""
        varying = self.varying - {T} if may_vary_in_time else self.varying
        if varying or self._breaks_parity or (self.vector.any() and self.form.dim > 1):
            return False
        zeros = [rate for rate, is_vector in zip(self._rates, self.vector, strict=True) if is_vector]
        for a, is_vector in zip(self._components, self.vector, strict=True):
            current = [part.xreplace(self._at_rest) for part in a.flux]
            if is_vector and current[0].free_symbols <= {*self.form.symbols, *self.form.numbers}:
                continue  # a uniform pressure moves nothing
            zeros += current
        for a, b in product(self._components, repeat=2):
            for j, k in product(range(self.form.dim), repeat=2):
                isotropic = self._slope(a.flux[0], b.gradient[0]) if j == k else ZERO
                zeros.append(self._slope(a.flux[j], b.gradient[k]) - isotropic)
            zeros += [self._slope(a.source, slope) for slope in b.gradient[1:]]
        return all(term == 0 for term in zeros)

    def totals(self, numbers: Numbers, values: NDArray) -> NDArray:
        """Return the weights (totals, components) of what the sources conserve. Any ``values`` will do."""
        # A total makes J singular everywhere, so a regular J saves the symbolic search.
        slopes = self._reaction_at(numbers, values)[~self.vector][:, ~self.vector]
        if np.isfinite(slopes).all() and abs(np.linalg.det(slopes)) > _REGULAR * abs(slopes).sum(1).prod():
            return np.empty((0, len(values)))
        rates = {
            c.symbol: r for c, r, v in zip(self._components, self._rates, self.vector, strict=True) if not v
        }
        scalar_weights = conserved_totals(self.form, rates, numbers, 1.0)[0]
        weights = np.zeros((len(scalar_weights), len(self.columns)))
        weights[:, ~self.vector] = scalar_weights
        return weights

    def matrices(self, numbers: Numbers, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return J and D at a constant state."""
        reaction, diffusion = self._on_kink(numbers, values) or (
            self._evaluated(matrix, numbers, values) for matrix in (self._reaction, self._diffusion)
        )
        if not (np.isfinite(reaction).all() and np.isfinite(diffusion).all()):
            raise FemtaxisError(
                f"The equations cannot be linearised at {self.describe(values)}: a derivative is NaN or "
                "infinite there. Look for a division by zero, or a root or logarithm of zero."
            )
        shape = (len(values),) * 2
        return reaction.reshape(shape), diffusion.reshape(shape)

    def drift_at(self, numbers: Numbers, values: NDArray) -> NDArray | None:
        """Return A, if there is a uniform drift."""
        return self._evaluated(self._drift, numbers, values).reshape(len(values), -1) if self._drift else None

    def relation(self, numbers: Numbers, values: NDArray, totals: NDArray) -> DispersionRelation:
        matrices, drift = self.matrices(numbers, values), self.drift_at(numbers, values)
        relation = DispersionRelation(*matrices, self.elliptic, self.vector, totals, drift=drift)
        own = (relation.reaction - _GENERIC_MU * relation.diffusion)[self.elliptic][:, self.elliptic]
        if own.size and np.linalg.det(own) == 0:
            raise FemtaxisError(
                "An elliptic field is not determined by the others. Give it diffusion or a decay term."
            )
        return relation

    def root(self, numbers: Numbers, guess: NDArray, totals: NDArray, masses: NDArray) -> NDArray | None:
        """Return the constant state that Newton's method finds from a guess, or None."""
        values, scalar = guess.astype(float), ~self.vector
        for _ in range(_MOST_NEWTON_STEPS):
            misfit = np.append(
                self._evaluated(self._rates, numbers, values)[scalar], totals @ values - masses
            )
            if not misfit.any():
                return values
            slopes = self._reaction_at(numbers, values)
            scales = np.maximum(np.abs(values), np.abs(guess))
            scales[scales == 0] = scales.max() or 1
            matrix = (np.vstack([slopes[scalar], totals]) * scales)[:, scalar]
            if not (np.isfinite(matrix).all() and np.isfinite(misfit).all()):
                return None
            sizes = np.maximum(np.abs(matrix).sum(axis=1), np.abs(misfit))
            sizes[sizes == 0] = 1
            step = np.linalg.lstsq(matrix / sizes[:, None], -misfit / sizes, rcond=_ROUND_OFF)[0]
            values[scalar] += scales[scalar] * step / max(1, np.abs(step).max())
            if np.abs(step).max() < _TOLERANCE:
                values[np.abs(values) < _ROUND_OFF * scales] = 0
                return values if np.abs(misfit / sizes).max() < _RESIDUAL else None
        return None

    def rates_along(self, numbers: Numbers, values: NDArray) -> NDArray:
        """Return the sources at each row of ``values``. ``numbers`` may give each row its own time."""
        return self._along(self._rates, numbers, values) * ~self.vector

    def matrices_along(self, numbers: Numbers, values: NDArray) -> NDArray:
        """Return J and D as (2, rows, fields, fields), likewise. On a kink at 0, for rising values."""
        if self._kinked:
            values = np.where((values == 0) & ~self.vector, _JUST_ABOVE, values)
        entries = self._along([*self._reaction, *self._diffusion], numbers, values)
        return entries.reshape(len(values), 2, values.shape[1], -1).swapaxes(0, 1)

    def is_within_bounds(self, numbers: Numbers, values: NDArray) -> bool:
        return all(
            (c.lower is None or value >= compute(c.lower, numbers))
            and (c.upper is None or value - _ON_BOUND * abs(value) <= compute(c.upper, numbers))
            for c, value in zip(self._components, values, strict=True)
        )

    def describe(self, values: NDArray) -> str:
        return ", ".join(
            f"{c.field} = {value:.8g}" for c, value in zip(self._components, values, strict=True)
        )

    def known(self, numbers: Numbers, values: NDArray) -> dict[sympy.Symbol, Any]:
        """Return the value of every symbol at a constant state, whose gradients are zero."""
        fields = {c.symbol: value for c, value in zip(self._components, values, strict=True)}
        return {**numbers, **fields, **dict.fromkeys([*self._at_rest, _SMALL], 0.0)}

    def _matrices(self, slope: Callable[[sympy.Expr, sympy.Symbol], Any], zero: Any) -> tuple[list, ...]:
        """Return the entries of J and of D, and the slopes that would mix sines with cosines."""
        reaction, diffusion = [], []
        odd: list[Any] = []
        for a, b in product(self._components, repeat=2):
            a_is_vector, b_is_vector = a.symbol in self.form.velocities, b.symbol in self.form.velocities
            local, spread = slope(a.source, b.symbol), slope(a.flux[0], b.gradient[0])
            drift = slope(a.flux[0], b.symbol), slope(a.source, b.gradient[0])
            alike = a_is_vector == b_is_vector
            odd += drift if alike else (local, spread)
            reaction.append(local if alike else -sum(drift) if a_is_vector else zero)
            diffusion.append(spread if alike else -sum(drift) if b_is_vector else zero)
        return reaction, diffusion, odd

    def _slope(self, expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
        if not kinks(expression, self.form):
            return derivative(expression, symbol).xreplace(self._at_rest)
        # Along one axis |∇u| is a plain step, whose powers cancel before it is set to 0.
        along = expression.xreplace(self._at_rest | {symbol: _STEP if symbol in self._at_rest else symbol})
        if symbol not in self._at_rest:
            return derivative(along, symbol)
        slope = derivative(along, _STEP)
        # A condition stays undecided, so that a slope is only called 0 if it is so on both sides.
        undecided = {c: c.xreplace({_STEP: _SMALL}) for c in slope.atoms(Comparison)}
        return slope.xreplace(undecided | {_STEP: ZERO})

    def _on_kink(self, numbers: Numbers, values: NDArray) -> tuple[NDArray, NDArray] | None:
        """Return the entries of J and D if the state is on a kink, where their formulas may fail."""
        if not self._kinked:
            return None
        slopes = Slopes(self.form, self.known(numbers, values))
        if not any(map(slopes.on_kink, self._kinked)):
            return None
        reaction, diffusion, _ = self._matrices(slopes.slope, 0.0)
        return np.array(reaction), np.array(diffusion)

    def _reaction_at(self, numbers: Numbers, values: NDArray) -> NDArray:
        on_kink = self._on_kink(numbers, values)
        entries = on_kink[0] if on_kink else self._evaluated(self._reaction, numbers, values)
        return entries.reshape(len(values), -1)

    def _along(self, expressions: list[sympy.Expr], numbers: Numbers, values: NDArray) -> NDArray:
        known, out = self.known(numbers, values.T), np.empty((len(values), len(expressions)))
        for column, expression in zip(out.T, expressions, strict=True):
            column[:] = compute(expression, known)
        return out

    def _evaluated(self, expressions: list[sympy.Expr], numbers: Numbers, values: NDArray) -> NDArray:
        known = self.known(numbers, values)
        return np.array([compute(expression, known) for expression in expressions], dtype=float)


coefficients_of = lru_cache(maxsize=128)(Coefficients)
