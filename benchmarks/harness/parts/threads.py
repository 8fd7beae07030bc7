"""Two threads against one, always by the wall clock."""

from dataclasses import replace
from statistics import median

from ..options import Options
from ..report import Table
from ..sized import SHORT_RUNS, sized_setting
from ..worker import Worker

_LONGER = 4  # so that the steps outweigh the set-up, as they do in a real run


def measure(options: Options) -> Table:
    table = Table("Two threads against one")
    with Worker("femtaxis", threads=1) as one, Worker("femtaxis", threads=2) as two:
        for name, short in SHORT_RUNS.items():
            problem, setting = (
                replace(short, t_end=_LONGER * short.t_end),
                sized_setting(short, options.unknowns // 10),
            )
            for worker in (one, two):
                worker.warm_up(problem, setting)
            pairs = [
                [worker.solve(problem, setting) for worker in (one, two)] for _ in range(options.repeats)
            ]
            alone, together = (median(run.time.wall for run in runs) for runs in zip(*pairs, strict=True))
            row = {
                "problem": name,
                "unknowns": pairs[0][0].unknowns,
                "steps": [run.steps for run in pairs[0]],
            }
            table.rows.append(row | {"one, s": alone, "two, s": together, "times faster": alone / together})
    return table
