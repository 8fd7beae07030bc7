"""`discretize`: the system M y' = F(t, y) of a model on a domain, for users' own solvers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from femtaxis.discretize.arguments import refuse_delays
from femtaxis.discretize.forms.differences import slopes
from femtaxis.discretize.forms.probes import Probe
from femtaxis.discretize.spaces.bases import standard_basis
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.domains.topology import distinct
from femtaxis.equations.model import Model, field_named
from femtaxis.equations.symbols import Comparison, T
from femtaxis.results.state import State
from femtaxis.solvers.linear.linearization import Linearization, embedding
from femtaxis.solvers.linear.preconditioner import Preconditioner
from femtaxis.solvers.nonlinear.algebraic import make_consistent
from femtaxis.support.errors import FemtaxisError

from .initial import initial_values


def discretize(
    model: Model, domain: Domain, *, order: int = 1, scheme: str | None = None, assembly: str | None = None
) -> "System":
    """Return the equations that `simulate` would integrate with these arguments.

    Examples
    --------
    >>> from femtaxis import domains
    >>> system = discretize(Model({"u": "lap(u) - u"}), domains.interval(2, size=0.5))
    >>> y = system.vector({"u": 3})
    >>> system.size, float(system.mass.sum()), float(system.rate(0, y).sum())
    (5, 2.0, -6.0)
    """
    refuse_delays(model, "A system M y' = F(t, y)")
    return System(Discretization(model, domain, order, scheme, assembly=assembly))


class System:
    """M y' = F(t, y). `discretize` makes one; the constructor is not public.

    y holds the fields one after another, each as coefficients of `basis`. A vector field has one such block
    for each direction. M has zero rows for elliptic fields, and at Dirichlet values g, where F = g − y.
    On a periodic domain the coefficients on both sides of a seam share one place in y, as `dofs` tells.
    """

    def __init__(self, system: Discretization) -> None:
        self._system = system
        self._basis, nodes = standard_basis(system.space)
        # The solvers' own numbering depends on the number of threads.
        first, self._dofs = distinct(system.space.twins[nodes])
        self._places = system.unpack(np.arange(system.size))[nodes[first]].T.ravel()
        self.model: Model = system.model
        self.domain: Domain = system.domain
        self.size: int = system.size
        """The length of y."""

    def __repr__(self) -> str:
        system = self._system
        choices = f"{system.scheme}, order {system.space.order}, {system.assembly}"
        return f"<System of {self.size:,} unknowns: {choices}>"

    @property
    def basis(self) -> skfem.CellBasis:
        """The scikit-fem basis of one scalar field, on ``domain.mesh``."""
        return self._basis

    @cached_property
    def mass(self) -> sparse.csr_array:
        """M. It is diagonal in the bounded scheme, and where a habitat's edges make the density jump."""
        return self._renumbered(self._system.mass.tocsr())

    def rate(self, t: float, y: ArrayLike) -> NDArray:
        """Return F(t, y)."""
        return self._system.rate(float(t), self._inner(y))[self._places]

    def jacobian(self, t: float, y: ArrayLike) -> Any:
        """Return J = ∂F/∂y: a SciPy sparse matrix, or a ``LinearOperator`` if there are nonlocal terms."""
        return self.linearize(t, y).jacobian

    def linearize(self, t: float, y: ArrayLike) -> Linearization:
        """Return J and M together, with ``factor(shift)`` to solve with J − shift·M."""
        linear = self._system.linearize(float(t), self._inner(y))
        applied = linear.applied_part
        if applied is not None:
            chosen = embedding(self._places, linear.mass.shape[0])
            applied = chosen.T @ applied @ chosen
        return Linearization(self._renumbered(linear.sparse_part), self.mass, applied)

    def derivative(self, t: float, y: ArrayLike) -> NDArray:
        """Return y', as SciPy's ``solve_ivp`` asks for it.

        That is M⁻¹ F. A row of M that is zero is replaced by the derivative of its equation, J y' + ∂F/∂t =
        0, so y must satisfy those equations at the start, as that of `vector` does.
        """
        right, algebraic = self.rate(t, y), self._algebraic
        if self._has_moving_constraints:

            def constraints(time: NDArray) -> NDArray:
                return self.rate(float(time), y)[algebraic]

            with np.errstate(all="ignore"):
                found = slopes(constraints, np.array(float(t)), right[algebraic], abs(t) or 1.0, np.inf)
            right[algebraic] = 0 if found is None else found
        else:
            right[algebraic] = 0
        return -(self._factors(self.linearize(t, y)) if self.model.elliptic else self._fixed_factors).solve(
            right
        )

    def dofs(self, field: str) -> NDArray:
        """Return the places of a field in y: (basis.N,) for a scalar, (dim, basis.N) for a vector."""
        field = field_named(self.model, field)
        places = np.arange(self.size).reshape(self._system.width, -1)[self._system.form.columns[field]]
        places = places[:, self._dofs]
        return places if field in self.model.vectors else places[0]

    def vector(self, initial: State | Mapping[str, Any] | None = None) -> NDArray:
        """Return y for a `State`, or for the start of a run from ``initial``, without noise.

        Unless a state is given, the Dirichlet values at t = 0 are set, and the elliptic fields solved for.
        """
        system = self._system
        y = system.pack(initial_values(self.model, system.space, initial, noise=0))
        is_complete = isinstance(initial, State) and set(self.model.fields) <= set(initial.fields)
        if not is_complete and not make_consistent(Preconditioner(system), 0.0, y):
            raise FemtaxisError(
                f"No solution was found for the elliptic field(s) {', '.join(self.model.elliptic)}. With "
                "no-flux walls an equation needs a term like -v to fix the level. For a nonlinear one, give "
                "a guess."
            )
        return y[self._places]

    def state(self, y: ArrayLike, time: float = 0.0) -> State:
        """Return y as a `State`, to plot, probe or write."""
        return State(self.model, self._system.space, self._system.unpack(self._inner(y)), time)

    @cached_property
    def _algebraic(self) -> NDArray:
        return self.mass.diagonal() == 0

    @cached_property
    def _has_moving_constraints(self) -> bool:
        form = self._system.form
        elliptic = [c for c in form.components if c.elliptic]
        parts = [part for c in elliptic for part in (c.source, *c.flux)]
        parts += [
            value for wall in form.conditions if wall.dirichlet or elliptic for value in wall.values.values()
        ]
        parts += [field.argument for field in form.derived if elliptic]
        is_opaque = any(c.has_form for c in elliptic)
        parts += [part for each in form.form_inputs.values() for part in each if is_opaque]
        switches = any(switch.has(T) for part in parts for switch in part.atoms(Comparison))
        if switches or (is_opaque and Probe(self.model, self.domain).reads_time):
            raise FemtaxisError(
                "A Dirichlet value or an elliptic equation may jump in time, and y' cannot carry a jump. Use "
                "ft.simulate, or a solver that takes M and F."
            )
        return any(part.has(T) for part in parts)

    @cached_property
    def _fixed_factors(self) -> Any:
        return self._factors(Linearization(-sparse.eye_array(self.size), self.mass))

    def _factors(self, linear: Linearization) -> Any:
        rows = sparse.diags_array(1.0 * self._algebraic)
        applied = linear.applied_part and aslinearoperator(rows) @ linear.applied_part
        return Linearization(rows @ linear.sparse_part, self.mass, applied).factor(1.0)

    def _renumbered(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(matrix[self._places][:, self._places]).sorted_indices()

    def _inner(self, y: ArrayLike) -> NDArray:
        given, inner = np.asarray(y), np.empty(self.size)
        if given.shape != (self.size,) or given.dtype.kind not in "fiu":
            advice = " Turn a state or a dict into one with system.vector()." if given.dtype == object else ""
            raise FemtaxisError(
                f"y must be {self.size} real numbers in one axis, not {given.dtype} of the shape "
                f"{given.shape}." + advice
            )
        inner[self._places] = given
        return inner
