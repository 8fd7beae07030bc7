"""An approximate inverse of A = J − shift·M that chooses its own method.

Block ILU(0) is the cheapest while diffusion over one step is mild. It fails first on smooth errors, and
unseen, since their preconditioned residual is small. So it is tested on the smoothest error there is, a
constant, and gives way to exact factors or multigrid when it leaves too much of that. The choice rests on
counts and not on the clock, so that a run repeats exactly.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femtaxis.runtime.native import IS_COMPILED
from femtaxis.runtime.threads import Parallel

from ..problem import Problem
from .applied import AppliedPart
from .block_lu import BlockLU, Elimination
from .blocks import BlockMatrix, add_mass
from .direct import Factors, SingularError
from .multigrid import Multigrid, strong_solver

# The share of a constant error that ILU may leave, in the mean and at any node. With more, the extra
# iterations cost more than multigrid does.
_LARGEST_DEFECT, _LARGEST_LOCAL_DEFECT = 0.35, 0.6
_FAILED_DEFECT = 0.8  # a method that leaves more hardly converges
_SAFE_DEFECT = 0.2  # ILU is tested again at the shift where its defect could have grown to this
_UPDATES_BETWEEN_TESTS = 15  # a test costs a solve for each field
_WIDEST_RANGE, _NARROWEST_RANGE = (
    0.01,
    0.7,
)  # a test stands down to at least and at most this share of its shift
_MOST_PIVOTED_UNKNOWNS = 60_000  # beyond it, shorter steps are cheaper than general sparse factors
_RELAXATION = 0.8  # the share of the dropped fill that ILU adds to the pivots; 1 would make them unstable
_PIVOTED_COSTS = 3.0, 100.0  # measured for a solve and for the factors, in multiplications for each entry


class PivotedLU:
    """Factors in double precision, for the nearly singular or indefinite matrices that defeat the others."""

    def factor(self, matrix: BlockMatrix) -> None:
        try:
            self._lu: Factors | None = Factors(matrix.tocsr())
        except SingularError:
            self._lu = None
        entries = self._lu.solver.entries if self._lu else 1
        self.solve_cost, self.setup_cost = (cost * entries for cost in _PIVOTED_COSTS)

    def solve(self, right: NDArray, out: NDArray) -> None:
        out[:] = self._lu.solve(right) if self._lu else np.nan


class Preconditioner:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.matrix = BlockMatrix.zeros(problem.pattern, problem.width)
        self._ilu = BlockLU(Elimination(problem.pattern, complete=False), problem.width)
        self.method: BlockLU | Multigrid | PivotedLU = self._ilu
        # Lumping carries ILU to longer steps on a graph Laplacian. It spoils a smoother, and higher orders.
        self.lumping = _RELAXATION if problem.mass.scalar.nnz <= problem.pattern.nodes else 0.0
        self.defect = 0.0  # the share of a smooth error that one solve leaves
        self._valid_shifts = (math.inf, 0.0)  # the shifts for which the last choice of method stands
        self._untested, self._shift = 0, 0.0
        self._applied: AppliedPart | None = None
        self._is_stiff = False
        self.neglected = 0.0  # the share of an error that a solve leaves by ignoring the applied part of J

    @property
    def name(self) -> str:
        if self.method is self._ilu:
            return "ilu"
        return "multigrid" if isinstance(self.method, Multigrid) else "lu"

    def update(self, t: float, y: NDArray, shift: float) -> None:
        if (operator := self.problem.linearize(t, y, self.matrix).applied_part) is not None:
            self._applied = self._applied or AppliedPart(self.matrix)
            self._applied.update(operator, y)
        self._shift = 0.0
        self.reshift(shift)

    def reshift(self, shift: float) -> None:
        """Change the shift, and keep the Jacobian of the last update."""
        add_mass(self.matrix, self._shift - shift, self.problem.mass)
        self._shift = shift
        self.factor(shift)
        if self._applied:
            self._applied.measure(self.method.solve, shift)
            self._is_stiff = self._applied.is_stiff
            self.neglected = 0.0 if self._is_stiff else self._applied.gain

    def factor(self, shift: float) -> None:
        """Prepare to solve with ``matrix`` as it stands."""
        self._untested, self._is_stiff = self._untested + 1, False
        if not IS_COMPILED:  # the other methods are compiled loops
            self.method = PivotedLU()
            self._factor()
            return
        if (
            self._valid_shifts[0] <= shift <= self._valid_shifts[1]
            and self._untested < _UPDATES_BETWEEN_TESTS
        ):
            self._factor()
            return
        # Where ILU failed with a shorter step it fails now, unless the Jacobian itself has changed much.
        skips_ilu = self.method is not self._ilu and shift < self._valid_shifts[0]
        ceiling = self._valid_shifts[1] if skips_ilu else 2 * shift
        self._untested = 0
        before = self.defect if self.method is self._ilu else 0.0
        if not skips_ilu and self._try(self._ilu) <= _LARGEST_DEFECT:
            # Diffusion's share of the defect grows at most with the square of the step. The rest stays.
            growth = min(self.defect, 0.01 + 4 * abs(self.defect - before))
            share = min(_NARROWEST_RANGE, max(_WIDEST_RANGE, math.sqrt(growth / _SAFE_DEFECT)))
            self._valid_shifts = (shift * share, math.inf)
            return
        self._valid_shifts = (shift * _WIDEST_RANGE, ceiling)
        if self._try(self._strong) > _FAILED_DEFECT and self.problem.size <= _MOST_PIVOTED_UNKNOWNS:
            self._try(PivotedLU())
            self._valid_shifts = (shift * _WIDEST_RANGE, 2 * shift)

    def retest(self) -> None:
        """Test the method anew at the next update."""
        self._valid_shifts = (0.0, -1.0)

    def solve(self, right: NDArray, out: NDArray) -> None:
        if self._applied and self._is_stiff:
            self._applied.solve(self.method.solve, right, out)
        else:
            self.method.solve(right, out)

    @cached_property
    def _strong(self) -> BlockLU | Multigrid:
        p = self.problem
        return strong_solver(p.pattern, p.width, ~p.held, p.prolongations(), lambda: self._ilu)

    def _factor(self) -> None:
        if self.method is self._ilu:
            self._ilu.factor(self.matrix, self.lumping)
        else:
            self.method.factor(self.matrix)

    def _try(self, method: BlockLU | Multigrid | PivotedLU) -> float:
        self.method, width = method, self.problem.width
        self._factor()
        free, found = (~self.problem.held).astype(float), np.empty(self.problem.size)
        shares, self.defect = self.problem.pattern.shares * width, 0.0
        for component, right in enumerate(self.matrix.products_by_component(free)):
            method.solve(right, found)
            errors = np.empty((len(shares), 2))
            _measure_error(shares, None, errors, component, width, found, free)
            mean, worst = math.sqrt(errors[:, 0].sum() * width / len(free)), errors[:, 1].max()
            # An error that stays in one place, such as a patch of small cells, hardly shows in the mean.
            left = max(mean, _LARGEST_DEFECT * worst / _LARGEST_LOCAL_DEFECT)
            self.defect = max(self.defect, left if math.isfinite(mean) else math.inf)
        return self.defect


@Parallel
def _measure_error(
    start: int, stop: int, part: int, errors: NDArray, component: int, width: int, found: NDArray,
    exact: NDArray,
) -> None:  # fmt: skip
    """Find the sum of the squares of one component's errors, and the largest of them."""
    squares = worst = 0.0
    for k in range(start + component, stop, width):
        squares += (found[k] - exact[k]) ** 2
        worst = max(worst, abs(found[k] - exact[k]))
    errors[part, 0], errors[part, 1] = squares, worst
