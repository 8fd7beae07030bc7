"""The cost of a diagram in 1D and of a periodic orbit, each beside one sparse LU of its Jacobian.

Run ``python benchmarks/bifurcation.py [diagram] [orbit]``. Times are CPU seconds of this process.
"""

import sys
import time

import numpy as np
from scipy.sparse.linalg import splu

import femtaxis as ft
from femtaxis.discretize.system import Discretization


def timed(work):
    start = time.process_time()
    result = work()
    return result, time.process_time() - start


def report(name, state, seconds, outcome):
    """Print a time as a multiple of SciPy's LU, with its default options, at the given state."""
    system = Discretization(state.model, state.domain, state.order)
    jacobian = system.jacobian(0, system.pack(state.values)).tocsr().tocsc()
    lu = np.median([timed(lambda: splu(jacobian))[1] for _ in range(5)])
    print(f"{name}: {system.size:,} unknowns, {seconds:.1f} s = {seconds / lu:,.0f} LU of {1e3 * lu:.3g} ms")
    print(f"  {outcome}", flush=True)


def diagram():
    model, domain = ft.models.predator_taxis(), ft.domains.interval(20 * np.pi, size=0.4)
    ft.steady_state(model, domain)  # compiles the kernels
    result, seconds = timed(lambda: ft.diagram(model, domain, "xi", between=(400, -220), depth=1))
    outcome = f"{len(result.branches)} branches, {sum(map(len, result.branches))} points"
    report("diagram", result.branches[1][-1], seconds, outcome)


def orbit():
    """The orbits on this strip are those of an interval, with the period 2.992471 at alpha = 46."""
    model, domain = ft.models.stage_structured(), ft.domains.rectangle(5 * np.pi / 3, 2, size=0.16)
    hopf = ft.continuation(model, domain, "alpha", between=(43, 46), step=1).bifurcations[0]
    result, seconds = timed(lambda: ft.continuation(model, domain, "alpha", between=(43, 46), start=hopf))
    last = result[-1]
    outcome = f"{len(result)} orbits with multipliers, period {last.period:.6f}"
    outcome += f", trivial multiplier off by {last.error:.0e}"
    report("orbit", last.states[0], seconds, outcome)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (diagram, orbit)}
    for name in sys.argv[1:] or cases:
        cases[name]()
