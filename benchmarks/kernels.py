"""What a kernel costs: runs on Tasmania with a reach of a tenth of the island, against the local model's.

Run ``python benchmarks/kernels.py [refinements ...]``. Times are CPU seconds on one thread, set-up included
and compilation left out, and the least of three. The memory is the peak of the whole process. It fails if a
run costs more than five times the local one, or needs more than 2 GB. It needs Linux or macOS.
"""

import copy
import os
import resource
import sys
import time
from pathlib import Path

MESH = Path(__file__).parents[1] / "meshes" / "tasmania.msh"
EQUATIONS = {
    "competition": "10*lap(u) + u*(1 - {})",
    "aggregation": "10*lap(u) - div(5*u*grad({})) + u*(1 - u)",
}
MOST_TIMES, MOST_BYTES = 5, 2e9


def seconds(equation, domain):
    import numpy as np

    import femtaxis as ft

    kernel = ft.Kernel("1", reach=np.ptp(domain.points, axis=0).max() / 10, normalized=True)
    model = ft.Model({"u": equation}, kernels={"K": kernel}, bounds={"u": (0, None)})
    times = []
    for _ in range(3):
        domain = copy.deepcopy(domain)  # so that nothing of the last set-up is kept
        start = time.process_time()
        ft.simulate(model, domain, 10, initial={"u": "0.5 + 0.3*sin(x/20)"}, frames=5)
        times.append(time.process_time() - start)
    return min(times)


def main(refinements):
    import femtaxis as ft

    is_met = True
    for count in refinements:
        domain = ft.domains.read(MESH)
        for _ in range(count):
            domain = domain.refined()
        for name, equation in EQUATIONS.items():
            local, wide = (seconds(equation.format(seen), domain) for seen in ("u", "convolve(K, u)"))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak *= 1 if sys.platform == "darwin" else 1024
            is_met &= wide <= MOST_TIMES * local and peak <= MOST_BYTES
            print(
                f"{name}, {len(domain.points):>7,} vertices: local {local:5.2f} s, with the kernel "
                f"{wide:5.2f} s, {wide / local:.1f} times as much; {peak / 1e9:.2f} GB",
                flush=True,
            )
    return is_met


if __name__ == "__main__":
    os.environ.update(FEMTAXIS_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    sys.exit(0 if main([int(count) for count in sys.argv[1:]] or [0, 1]) else "A kernel costs too much.")
