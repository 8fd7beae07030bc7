"""Which fields can multiply from a faint trace."""

import numpy as np
import sympy
from numpy.typing import NDArray

from .form import Form
from .numeric import compute
from .symbols import ZERO, derivative


def can_multiply(form: Form, numbers: dict[sympy.Symbol, float]) -> NDArray:
    """Tell for each component whether it feeds back on its own source, alone or through other stages.

    A loss at a constant rate is no such feedback, so a signal with v_t = Δv + u − v does not count.
    """
    count = len(form.components)
    feeds = np.zeros((count, count), dtype=bool)
    inflows = [c.values for c in form.conditions if not c.dirichlet]
    for i, component in enumerate(form.components):
        feeds[i] = component.has_form
        for rate in (component.source, *(values.get(i, ZERO) for values in inflows)):
            for field in reversed(form.derived):  # the factor keeps u − mean(u) from cancelling
                rate = rate.xreplace({field.symbol: sympy.Dummy() * field.argument})
            for j, other in enumerate(form.symbols):
                slope = derivative(rate, other)
                is_loss = i == j and slope.free_symbols <= numbers.keys() and compute(slope, numbers) <= 0
                feeds[i, j] |= slope != 0 and not is_loss
    for k in range(count):  # Warshall's transitive closure
        feeds |= np.outer(feeds[:, k], feeds[k])
    return feeds.diagonal() & [not c.elliptic and c.symbol not in form.velocities for c in form.components]
