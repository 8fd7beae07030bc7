"""The family M y' = F(y, p) that a branch belongs to, with the sizes of its fields and the norm they give."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize.arguments import autonomous_form
from femtaxis.discretize.family import (
    GENERIC_SHARES,
    SCALE,
    Family,
    checked_parameter,
    checked_range,
    setting,
    valid_range,
)
from femtaxis.discretize.habitat.habitat import Habitat, habitat_of
from femtaxis.discretize.spaces.space import space_of
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, lacks_forms, limits_of
from femtaxis.results.state import State
from femtaxis.results.storage.comparison import Described
from femtaxis.results.storage.description import describe
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled, induced_sizes
from femtaxis.support.errors import FemtaxisError, warn

_OVERSHOOT = 2e-3  # of a field's size: a Galerkin solution may pass a bound by so much
_SHAPES = 9  # of a deformed domain, under which a map is stored: they span all the others but for a pixel
_EXTINCT = 1e-6  # of a field's least size: what is below it is zero, whatever its sign
# Of the size that the terms of its equation give a field: below the first it is round-off, and the second is
# the least size that it is measured against.
_ROUND_OFF, _LEAST_SIZE = 1e-8, 1e-4


def above_round_off(y: NDArray, jacobian: sparse.csr_array, width: int) -> NDArray:
    """Return the size of each field of a state or a mode, or 0 where the terms of its equation cancel."""
    sizes = field_maxima(y, width)
    return sizes * (sizes > _ROUND_OFF * induced_sizes(jacobian, y, width))


class BranchFamily(Family):
    """A family with one kind of M over the whole range, as a smooth branch needs.

    ``between`` is as much of the range that was ``asked`` for as has a valid mesh. ``folds`` has the reason
    for each end that was moved.
    """

    #: The stored problem, if the model has only stored values of that one's functions.
    stands_for: Described | None = None

    def __init__(
        self, model: Model, domain: Domain, parameter: str | None, between: Any, order: int,
        assembly: str | None = None,
    ) -> None:  # fmt: skip
        if parameter is not None:
            parameter, own = checked_parameter(model, domain, parameter)
            if isinstance(model.parameters.get(parameter), str):  # such as "2*pi"
                model = model.with_parameters(**{parameter: own})
        self.asked = checked_range(parameter, between)
        between, self.folds = valid_range(domain, parameter, self.asked)
        autonomous_form(model, domain)
        super().__init__(
            Discretization(model, domain, order, "galerkin", False, assembly), parameter, between
        )
        for end in between:
            self.model_at(end)  # an end at which the model is invalid fails now, and not after hours
        if not self.base.is_lumped and self._meets_an_edge():
            self.base = Discretization(model, domain, order, "galerkin", True, assembly)
        self.mass = self.base.mass.tocsr()
        shares = self.base.mass.scalar.diagonal()
        self.shares = shares / shares.sum() / self.width  #: of the nodes in the norm
        self._each_share = np.repeat(self.shares, self.width)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.model, self.domain, self.parameter, self.asked, self.order, self.base.assembly
        return BranchFamily, arguments, {"stands_for": self.stands_for}

    def described(self) -> Described:
        shapes = map(self.domain_at, np.linspace(*self.between, _SHAPES) if self.is_deforming else ())
        return self.stands_for or describe(self.model, self.domain, self.parameter == SCALE, list(shapes))

    def check_stand_ins(self) -> None:
        """Before solving, refuse or warn of what a loaded model has in place of its forms and functions."""
        if lacks_forms(self.model):
            raise FemtaxisError(
                "A stored branch keeps the names of its model's forms but not their code. To compute, first "
                "call branch.resume(model=model) with the original model."
            )
        if self.stands_for and self.is_deforming:
            raise FemtaxisError(
                "A stored branch has its model's functions on one shape of the domain only. To compute, "
                "first call branch.resume(model=model) with the original model."
            )
        if self.stands_for:
            warn(
                "The stored branch has only tables or vertex values of its model's functions, so new "
                "solutions differ from the stored ones by the error of interpolating them. To solve with "
                "the original model, first call branch.resume(model=model)."
            )

    def state(self, y: NDArray, value: float, time: float = 0.0) -> State:
        space = self.system(value).space if self.is_geometric else self.base.space
        return State(self.model_at(value), space, self.base.unpack(y), time)

    def is_orbit(self, x: NDArray) -> bool:
        """Tell the x of an `OrbitCurve` from that of a `SteadyCurve`, which is shorter."""
        return len(x) > 1 + self.size

    def own_sizes(self, y: NDArray, value: float) -> NDArray:
        """Return the size of each field, which is 0 if the field is nothing but round-off."""
        return above_round_off(y, self.linearize(y, value).sparse_part, self.width)

    def floored(self, sizes: NDArray, y: NDArray, value: float) -> NDArray:
        """Raise the sizes of fields at rest, such as a velocity, well above their round-off."""
        jacobian = self.linearize(y, value).sparse_part
        induced = induced_sizes(jacobian, y, self.width)
        # Where its sources are zero as yet, they have the sizes that they will grow to.
        expected = induced_sizes(jacobian, np.tile(sizes, len(y) // self.width), self.width)
        induced = np.where((sizes == 0) & (induced == 0), expected, induced)
        # An elliptic field gathers its source from the whole domain, and not from one cell.
        is_idle = (sizes == 0) & [
            c.elliptic and c.field not in self.model.vectors for c in self.base.form.components
        ]
        induced[is_idle] *= self.base.pattern.nodes ** (2 / self.domain.dim)
        return np.maximum(sizes, _LEAST_SIZE * induced)

    def per_unknown(self, sizes: NDArray) -> NDArray:
        return np.tile(filled(sizes), self.size // self.width)

    def weights(self, sizes: NDArray) -> NDArray:
        """Return the weights of the mean square over the domain and the fields, each relative to its size."""
        return self._each_share * self.per_unknown(filled(sizes) ** -2.0)

    def field_outside(self, y: NDArray, value: float, least: NDArray, is_located: bool = False) -> str | None:
        """Name a field that is outside its bounds. ``least`` are the least sizes of the fields.

        A bifurcation that ``is_located`` on a bound, as an extinction is, may miss it a little either way.
        """
        lower, upper = np.array(limits_of(self.system(value).model, self.base.form.dim)).T
        values = y.reshape(-1, self.width).T.copy()
        excess = np.maximum(lower - values.min(axis=1), values.max(axis=1) - upper)
        floor = (_OVERSHOOT if is_located else _EXTINCT) * filled(least)
        outside = excess > np.maximum(_OVERSHOOT * field_maxima(y, self.width), floor)
        return self.base.form.components[outside.argmax()].field if outside.any() else None

    def _meets_an_edge(self) -> bool:
        """Tell whether the habitat needs low order at some value, and so for a smooth branch at all."""
        habitat = habitat_of(self.model, self.base.space)
        if habitat is None or not (self.is_geometric or self.parameter in habitat.parameters):
            return False
        settings = (
            setting(self.model, self.domain, self.parameter, self.value_at(share))
            for share in (0, *GENERIC_SHARES, 1)
        )
        return any(Habitat(model, space_of(domain, self.order)).needs_low_order for model, domain in settings)
