"""Linear stability in one dimension straight from the equations, with no mesh."""

import numpy as np

from femtaxis.equations.model import form_of, numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import derivative


def leading_eigenvalue(model, wavenumber, state=None):
    """Return the rightmost eigenvalue of a ripple exp(i k x) on a state, or the positive one."""
    components, state = form_of(model, 1).components, state or model.equilibrium()
    values = numbers_of(model) | {c.symbol: state[c.field] for c in components}
    values |= {c.gradient[0]: 0.0 for c in components}

    def response(expression, other):
        partials = [compute(derivative(expression, s), values) for s in (other.symbol, other.gradient[0])]
        return partials[0] + 1j * wavenumber * partials[1]

    matrix = [
        [1j * wavenumber * response(a.flux[0], b) + response(a.source, b) for b in components]
        for a in components
    ]
    return max(np.linalg.eigvals(matrix), key=np.real)
