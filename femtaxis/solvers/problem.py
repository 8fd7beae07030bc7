"""What the solvers need to know of a system M y' = F(t, y)."""

from collections.abc import Iterator
from typing import Protocol

from numpy.typing import NDArray
from scipy import sparse

from .linear.blocks import BlockMatrix, Mass, Sparsity
from .linear.linearization import Linearization


class Problem(Protocol):
    """y has ``width`` components at each node. A ``held`` unknown has the equation 0 = g(t) − y."""

    size: int
    width: int
    pattern: Sparsity
    mass: Mass
    held: NDArray
    rate_cost: float  # in multiplications, as is the next
    jacobian_cost: float

    def add_rate(self, t: float, y: NDArray, out: NDArray) -> None: ...

    def residual(self, t: float, y: NDArray, shift: float, base: NDArray, out: NDArray) -> None:
        """Set ``out`` to F(t, y) − shift·M (y − base)."""

    def linearize(self, t: float, y: NDArray, out: BlockMatrix | None = None) -> Linearization:
        """Return ∂F/∂y and M. ``out`` receives the sparse part of ∂F/∂y."""

    def hold(self, t: float, y: NDArray) -> None:
        """Give the held unknowns their values."""

    def prolongations(self) -> Iterator[sparse.csr_array]:
        """Yield the scalar prolongations of a multigrid hierarchy, the finest first."""
