"""Run a `Program` and its derivatives on NumPy arrays, with the results that its machine code would give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.model import Model
from femtaxis.equations.numeric import ArrayArithmetic
from femtaxis.solvers.linear.blocks import BlockMatrix

from .program import ForwardMode, Program
from .terms import Term

NUMPY_COST = 30  # about how many times longer NumPy takes over a pointwise function than machine code


class Interpreter:
    """``known`` has the program's inputs, coefficients, geometry and constants."""

    def __init__(self, program: Program, known: Mapping[sympy.Symbol, Any]) -> None:
        numbers = ArrayArithmetic(values := dict(known))
        for name, step in program.steps.items():
            values[name] = numbers.value(step)
        self.value, self._forward = numbers.value, ForwardMode(program, numbers)

    def slopes(self, expression: sympy.Expr) -> dict[int, Any]:
        with np.errstate(all="ignore"):
            return self._forward.slopes(expression)


class InterpretedTerm:
    """A `Term` that compiles nothing. Its arrays keep their axes (batch, row or point, lane)."""

    def __init__(self, term: Term) -> None:
        self._term, self._program, self._nodes = term, term.code.program, term.batches.nodes.astype(np.int64)
        self.rate_cost, self.jacobian_cost = NUMPY_COST * term.rate_cost, NUMPY_COST * term.jacobian_cost
        self._is_real = np.arange(self._nodes.shape[2]) < term.batches.counts[:, None, None]

    def bound_to(self, model: Model) -> "InterpretedTerm":
        return InterpretedTerm(self._term.bound_to(model))

    def add_rate(self, constants: NDArray, y: NDArray, out: NDArray) -> None:
        run, rows = self._interpreter(constants, y), out.reshape(-1, len(self._program.form.components))
        for k, output in enumerate(self._program.outputs):
            i, kind = divmod(k, len(self._term.table))
            rates = self._term.table[kind].T @ self._weighted(run.value(output))
            rows[:, i] += np.bincount(self._nodes.ravel(), rates.ravel(), len(rows))

    def add_jacobian(self, constants: NDArray, y: NDArray, matrix: BlockMatrix) -> None:
        run, table = self._interpreter(constants, y), self._term.table
        blocks: dict[tuple[int, int], Any] = {}
        for k, output in enumerate(self._program.outputs):
            for source, slope in run.slopes(output).items():
                (i, test), (j, trial) = divmod(k, len(table)), divmod(source, len(table))
                local = np.einsum(
                    "qa,qb,mql->mabl", table[test], table[trial], self._weighted(slope), optimize=True
                )
                blocks[i, j] = blocks.get((i, j), 0) + local
        for (i, j), local in blocks.items():
            matrix.add_entries(i, j, self._nodes[:, :, None], self._nodes[:, None], local)

    def _weighted(self, values: NDArray) -> NDArray:
        return np.where(self._is_real, values, 0.0) * self._term.weights[:, None]

    def _interpreter(self, constants: NDArray, y: NDArray) -> Interpreter:
        term, program, (count, _, lanes) = self._term, self._program, self._nodes.shape
        columns = y.reshape(-1, len(program.form.components)).T
        inputs = [rows @ column[self._nodes] for column in columns for rows in term.table]
        coefficients = term.coefficients.reshape(count, len(program.coefficients), len(term.weights), lanes)
        known = dict(zip(program.inputs, inputs, strict=True))
        known.update(zip(program.coefficients.values(), coefficients.swapaxes(0, 1), strict=True))
        known.update(zip(program.geometry.values(), term.geometry.swapaxes(0, 1)[:, :, None], strict=True))
        known.update(zip(program.constants(), constants, strict=True))
        return Interpreter(program, known)
