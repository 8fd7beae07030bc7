"""How the time and the memory of a pattern's stability grow with the mesh.

Run ``python benchmarks/size.py [2d] [3d]``, or name sizes, as in ``2d:50000``. FEMTAXIS_SOLVER chooses the
sparse solver. Each size has a process of its own on one thread. Times are CPU seconds, and the memory is the
peak of the whole process. It needs Linux or macOS.
"""

import math
import multiprocessing
import os
import resource
import sys
import time

SIZES = {"2d": (20_000, 50_000, 100_000, 200_000), "3d": (20_000, 100_000)}
GUESS = {"u": "1 + 0.4*cos(pi*x/3)", "v": "1 + 0.2*cos(pi*x/3)"}


def mesh(kind, unknowns):
    """Return a 3 × 2 rectangle or a 3 × 2 × 2 box with about so many unknowns, for two fields."""
    import femtaxis as ft

    make, sides = (ft.domains.rectangle, (3, 2)) if kind == "2d" else (ft.domains.box, (3, 2, 2))
    size = (2 * math.prod(sides) / unknowns) ** (1 / len(sides))
    for _ in range(2):
        size *= (2 * len(make(*sides, size=size).points) / unknowns) ** (1 / len(sides))
    return make(*sides, size=size)


def measure(kind, unknowns):
    import femtaxis as ft

    model = ft.models.keller_segel(chi=4.2)
    for domain in (mesh(kind, 4000), mesh(kind, unknowns)):  # the first compiles the kernels
        start = time.process_time()
        state = ft.steady_state(model, domain, guess=GUESS, order=1)
        found = time.process_time()
        rate = ft.stability(model, domain, state=state, order=1).growth_rate
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{kind} {state.values.size:>8,} unknowns: steady state {found - start:6.1f} s, "
        f"stability {time.process_time() - found:6.1f} s, {peak / 1e9:5.2f} GB; "
        f"u spans {state['u'].max() - state['u'].min():.4f}, growth rate {rate:.8f}",
        flush=True,
    )


if __name__ == "__main__":
    os.environ.update(FEMTAXIS_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for kind, _, size in (name.partition(":") for name in sys.argv[1:] or SIZES):
        for unknowns in [int(size)] if size else SIZES[kind]:
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(kind, unknowns))
            process.start()
            process.join()
            if process.exitcode:
                sys.exit(f"{kind} with {unknowns} unknowns failed")
