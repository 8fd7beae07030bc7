"""Time a diagram on one worker and on several, start-up included, and check that the results are equal.

Run it on an idle machine: python benchmarks/diagram.py [WORKERS] [CELL_SIZE]
"""

import sys
import time

import numpy as np

import femtaxis as ft


def main(workers, size):
    model, domain = ft.models.keller_segel(), ft.domains.rectangle(5, 3.7, size=size)
    ft.diagram(model, domain, "chi", between=(3.9, 4.03), step=0.5, workers=1)  # fills the kernel cache
    seconds, results = {}, {}
    for count in (1, workers, None):
        start = time.perf_counter()
        results[count] = branches = ft.diagram(model, domain, "chi", between=(3, 5), workers=count).branches
        seconds[count] = time.perf_counter() - start
        print(f"workers={count}: {seconds[count]:.1f} s, {len(branches)} branches", flush=True)
        for one, other in zip(results[1], branches, strict=True):
            if not np.array_equal(one.values, other.values) or not np.array_equal(
                one[-1].values, other[-1].values
            ):
                raise SystemExit("The diagrams differ.")
    print(f"{workers} workers are {seconds[1] / seconds[workers]:.2f} times as fast as one,", end=" ")
    print(f"and the default {seconds[1] / seconds[None]:.2f} times.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2, float(sys.argv[2]) if len(sys.argv) > 2 else 0.2)
