"""Time a sweep of equal cases on one worker and on two, start-up included. The aim is a ratio of 1.7.

Run it on an idle machine: python benchmarks/sweep.py [CASES]
"""

import sys
import time

import femtaxis as ft


def study(case):
    start = time.process_time()
    run = ft.simulate(ft.models.stage_structured(), ft.domains.rectangle(30, 30, size=0.3), 40)
    return {"mass": run[-1].integral("u"), "seconds": time.process_time() - start}


def main(count):
    ft.sweep(study, {"case": [0]})  # fills the kernel cache
    seconds, masses = {}, set()
    for workers in (1, 2):
        start = time.perf_counter()
        table = ft.sweep(study, {"case": range(count)}, workers=workers)
        seconds[workers] = time.perf_counter() - start
        masses.update(table.mass)
        print(f"{workers} worker(s): {seconds[workers]:.1f} s, {table.seconds.median():.2f} s of CPU a case")
    if len(masses) != 1:
        raise SystemExit(f"Equal cases gave different results: {masses}")
    print(f"Two workers are {seconds[1] / seconds[2]:.2f} times as fast as one, on {count} cases.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 24)
