"""Peak resident memory for each unknown, with P1 and three fields, in a new process."""

import sys
from pathlib import Path

from ..options import Options
from ..report import Table
from ..sized import SHORT_RUNS, sized_setting
from ..worker import Worker


def measure(options: Options) -> Table:
    table = Table("Peak memory, mesh included")
    for name in ("mild, 2D", "mild, 3D"):
        problem = SHORT_RUNS[name]
        with Worker("femtaxis", options.threads) as worker:
            worker.solve(problem, sized_setting(problem, 1000))
            floor = worker.call(_peak_bytes)
            unknowns = worker.solve(problem, sized_setting(problem, options.unknowns)).unknowns
            peak = worker.call(_peak_bytes)
        table.rows.append(
            {
                "problem": name,
                "unknowns": unknowns,
                "peak, MB": peak / 1e6,
                "kB an unknown": peak / unknowns / 1e3,
                "without Python and the libraries": (peak - floor) / unknowns / 1e3,
            }
        )
    return table


def _peak_bytes() -> int:
    if sys.platform == "linux":
        # Here getrusage would also count the peak of the parent process.
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
