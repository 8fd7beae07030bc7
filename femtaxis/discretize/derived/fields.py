"""Compose the local equations with the fields that are derived from y.

The local model has a further component for each derived field d = A g(y), whose source is the argument g.
So its rate there is the load ∫ g φ, by the same rule as any source, and with the scalar mass matrix M

    d = A M⁻¹ load(y, inner d),    F(y) = local rate(y, d).

A field that is its own argument needs no load. Every other level of nesting costs one more local rate.
"""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from femtaxis.equations.averages import Averager
from femtaxis.equations.delays import lag_of, without_delays
from femtaxis.equations.derived import AVERAGES, Derived
from femtaxis.equations.model import Model, numbers_of
from femtaxis.equations.symbols import T
from femtaxis.solvers.linear.blocks import BlockMatrix
from femtaxis.solvers.linear.direct import Factors
from femtaxis.solvers.time.history import History

from ..compartments import Balances
from ..spaces.layout import Layout
from ..spaces.sampling import form_on
from ..spaces.space import Space
from .convolution import Convolution, Transfer
from .delay import Delay
from .operators import NodalOperator, WeightedSum

#: Adds the rate of the local model at (t, wide y) to the last argument.
LocalRate = Callable[[float, NDArray, NDArray], None]
Numbers = Mapping[sympy.Symbol, float]

_KEPT_KERNELS = 8  # with other numbers, as a family of systems asks for them


class DerivedFields:
    """``mass`` is the scalar mass matrix, in the solver's order as is all else here."""

    operators: Sequence[NodalOperator] = ()
    _numbers: Numbers
    _symmetric: Collection[str]
    _fixed: dict[int, NDArray]  # the values of those that never change, such as convolve(K, 1)

    def __init__(
        self, model: Model, space: Space, layout: Layout, mass: sparse.csr_array, is_bounded: bool
    ) -> None:
        self._form = form = form_on(model, space.domain)
        self.fields, self.width, self.nodes = form.derived, len(form.components), mass.shape[0]
        self.weights, self._density = mass.sum(axis=1), _inverse(mass)
        if any(field.kind == "convolve" for field in self.fields):
            self._transfer = transfer = Transfer(space, layout, is_bounded, mass.nnz == self.nodes)
            self._convolution = lru_cache(_KEPT_KERNELS)(partial(Convolution, transfer))
        symbols = [*form.symbols, *(field.symbol for field in self.fields)]
        #: For each derived field, the column that is its argument, or None if it needs a load.
        self.columns = [symbols.index(f.argument) if f.argument in symbols else None for f in self.fields]
        changing = {T, *form.unknowns}
        self._is_fixed = [
            f.kind != "delayed" and changing.isdisjoint(f.argument.free_symbols) for f in self.fields
        ]
        self._inner = [form.derived_in(field.argument) for field in self.fields]

    def bound_to(self, model: Model, symmetric: Collection[str] = ()) -> "DerivedFields":
        """The ``symmetric`` kernels carry an amount from place to place, and must not lose any of it."""
        bound = copy.copy(self)
        bound._numbers, bound._symmetric, bound._fixed = numbers_of(model), symmetric, {}
        bound.operators = [bound.operator_for(field, model) for field in self.fields]
        return bound

    def operator_for(self, field: Derived, model: Model) -> NodalOperator:
        if field.kind in AVERAGES:
            return WeightedSum(self.weights / (self.weights.sum() if field.kind == "mean" else 1))
        if field.kind == "convolve":
            kernel = self._form.kernels[field.option].at(self._numbers)
            return self._convolution(kernel, self._density if field.option in self._symmetric else None)
        return Delay(self._form.symbols.index(field.argument), lag_of(field, self._numbers))

    def remembering(self, history: History, limits: Sequence[tuple[float, float]]) -> "DerivedFields":
        """Return these fields with delays that read a history, within each component's ``limits``."""
        fields = copy.copy(self)
        fields.operators = [
            Delay(op.column, op.lag, history, limits[op.column]) if isinstance(op, Delay) else op
            for op in self.operators
        ]
        return fields

    @property
    def reach(self) -> float:
        """The greatest distance over which one value acts on another through them."""
        reaches: list[float] = []
        for field, inner, operator in zip(self.fields, self._inner, self.operators, strict=True):
            own = math.inf if field.kind in AVERAGES else getattr(operator, "reach", 0.0)
            reaches.append(own + max((reaches[k] for k in inner), default=0))
        return max(reaches)

    def exchanging(self) -> list[str]:
        """Return the kernels in the sources that have ∫ a K∗b = ∫ b K∗a, and so may conserve a total."""
        used = [self.fields[k] for c in self._form.components for k in self._form.derived_in(c.source)]
        names = {field.option for field in used if field.kind == "convolve"}
        return [
            name for name in names if not (self._form.kernels[name].normalized and self._transfer.has_walls)
        ]

    def averager(self, balances: Balances, numbers: Numbers, symmetric: Collection[str]) -> Averager:
        """``balances`` are those of the derived fields, whose sources spell the habitat as the others do."""
        kernels = {name: self._form.kernels[name].at(numbers) for name in symmetric}
        gains = {
            name: k.gain(self._transfer.dim) for name, k in kernels.items() if not self._transfer.has_walls
        }
        arguments = [
            field.argument if column is not None or not balance else balance[1]
            for field, column, balance in zip(self.fields, self.columns, balances, strict=True)
        ]
        if not any(isinstance(op, Delay) and op.history for op in self.operators):
            arguments = [without_delays(argument, self._form) for argument in arguments]
        return Averager(self.fields, arguments, [T, *self._form.numbers], symmetric, gains)

    def widened(
        self, t: float, y: NDArray, add_local: LocalRate, arguments: NDArray | None = None
    ) -> NDArray:
        """Return y with the derived fields after the others at each node, and fill in their ``arguments``."""
        wide = np.zeros((self.nodes, self.width + len(self.fields)))
        wide[:, : self.width] = y.reshape(self.nodes, self.width)
        loads, known = np.empty(0), -1  # the loads are those with so many derived fields
        for k, (operator, column) in enumerate(zip(self.operators, self.columns, strict=True)):
            if k in self._fixed and arguments is None:
                wide[:, self.width + k] = self._fixed[k]
                continue
            if column is None and known <= max(self._inner[k], default=-1):
                loads, known = np.zeros_like(wide), k
                add_local(t, wide.ravel(), loads.ravel())
            argument = self.density(k, loads[:, self.width + k]) if column is None else wide[:, column]
            wide[:, self.width + k] = operator(t, argument)
            if self._is_fixed[k]:
                self._fixed[k] = wide[:, self.width + k].copy()
            if arguments is not None:
                arguments[:, k] = argument
        return wide.ravel()

    def narrowed(self, wide: NDArray) -> NDArray:
        """Return (nodes, components) without the derived fields."""
        return wide.reshape(self.nodes, -1)[:, : self.width]

    def own_blocks(self, wide: BlockMatrix) -> NDArray:
        """Return the sparse part of J from the local model's, with the share of the present in each delay."""
        blocks = wide.blocks[:, : self.width, : self.width].copy()
        for k, op in enumerate(self.operators):
            if isinstance(op, Delay) and op.weight:
                blocks[:, :, op.column] += op.weight * wide.blocks[:, : self.width, self.width + k]
        return blocks

    def density(self, k: int, load: NDArray) -> NDArray:
        """Return the nodal values of argument k from its load. For an average, any with its integral do."""
        if self.fields[k].kind in AVERAGES:
            return np.full(self.nodes, load.sum() / self.weights.sum())
        return self._density(load)


def _inverse(mass: sparse.csr_array) -> Callable[[NDArray], NDArray]:
    if mass.nnz == mass.shape[0]:
        return partial(np.multiply, 1 / mass.diagonal())
    factors = cache(lambda: Factors(mass))
    return lambda load: factors().solve(load.copy())


class Coupling:
    """The chain rule through the derived fields, from the Jacobian of the local model.

    ``through[k]`` is ∂F/∂(derived field k), whose ``held`` rows are empty. ``rest`` is applied beside it.
    """

    def __init__(
        self, derived: DerivedFields, wide: BlockMatrix, held: NDArray, rest: LinearOperator | None
    ) -> None:
        self._derived, self._wide, self._free, self._rest = derived, wide, ~held, rest

    @cached_property
    def through(self) -> list[sparse.csr_array]:
        own, rows = self._derived.width, sparse.diags_array(1.0 * self._free)
        columns = range(own, self._wide.width)
        return [sparse.csr_array(rows @ self._part(slice(own), slice(j, j + 1))) for j in columns]

    @cached_property
    def _loads(self) -> list[sparse.csr_array | None]:
        """∂(load k)/∂(wide y), where there is a load."""
        own, columns = self._derived.width, self._derived.columns
        return [
            self._part(slice(own + k, own + k + 1), slice(None)) if column is None else None
            for k, column in enumerate(columns)
        ]

    def operator(self, operators: Sequence[NodalOperator] | None = None) -> LinearOperator:
        """Return the part of J that passes through the derived fields, perhaps by other ``operators``."""
        derived, chosen = self._derived, operators or self._derived.operators
        own, shape = derived.width, (derived.nodes, self._wide.width)
        # What a delay passes straight to the equations is in the sparse part.
        direct = [0 * b if isinstance(op, Delay) else b for op, b in zip(chosen, self.through, strict=True)]
        steps = list(enumerate(zip(chosen, derived.columns, self._loads, direct, strict=True)))
        backwards = [
            (k, op, column, None if load is None else load.T, through.T)
            for k, (op, column, load, through) in reversed(steps)
        ]

        def product(v: NDArray) -> NDArray:
            wide, out = np.zeros(shape, v.dtype), np.zeros(v.size)
            wide[:, :own] = v.reshape(-1, own)
            for k, (operator, column, load, through) in steps:
                argument = wide[:, column] if load is None else derived.density(k, load @ wide.ravel())
                wide[:, own + k] = field = operator.apply(argument)
                out = out + through @ field
            return out

        def transposed(v: NDArray) -> NDArray:
            wide = np.zeros(shape, v.dtype)
            for k, operator, column, load, through in backwards:
                weights = operator.transposed(through @ v.ravel() + wide[:, own + k])
                if load is None:
                    wide[:, column] += weights
                else:
                    wide += (load @ derived.density(k, weights)).reshape(shape)
            return wide[:, :own].ravel()

        chain = LinearOperator(
            (len(self._free),) * 2, _in_floats(product), _in_floats(transposed), dtype=float
        )
        return chain + self._rest if self._rest else chain

    @property
    def is_sparse(self) -> bool:
        """Whether the `operator` is zero."""
        return not self._rest and all(isinstance(op, Delay) for op in self._derived.operators)

    def delayed_parts(self) -> list[tuple[float, Any]]:
        """Return positive lags, each with a share of J that passes through it, as a matrix or an operator."""
        derived, parts = self._derived, []
        shut = [replace(op, weight=0.0) if isinstance(op, Delay) else op for op in derived.operators]
        for k, op in enumerate(derived.operators):
            if isinstance(op, Delay) and op.lag:
                chosen = sparse.kron(
                    sparse.eye_array(derived.nodes), np.eye(derived.width)[[op.column]], "csr"
                )
                if self.through[k].nnz:
                    parts.append((op.lag, sparse.csr_array(self.through[k] @ chosen)))
                if any(k in inner for inner in derived._inner):
                    parts.append(
                        (op.lag, self.operator([*shut[:k], op, *shut[k + 1 :]]) - self.operator(shut))
                    )
        return parts

    def _part(self, rows: slice, columns: slice) -> sparse.csr_array:
        pattern, blocks = self._wide.pattern, self._wide.blocks[:, rows, columns]
        arrays = (
            np.ascontiguousarray(blocks),
            pattern.indices.astype(np.int32),
            pattern.indptr.astype(np.int32),
        )
        matrix = sparse.bsr_array(arrays, shape=tuple(pattern.nodes * n for n in blocks.shape[1:])).tocsr(
            True
        )
        matrix.eliminate_zeros()
        return sparse.csr_array(matrix)


def _in_floats(apply: Callable[[NDArray], NDArray]) -> Callable[[NDArray], NDArray]:
    return lambda v: apply(v.astype(np.result_type(v, float), copy=False))
