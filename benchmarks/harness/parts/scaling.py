"""How the time for each unknown and step grows with ten times the unknowns."""

from statistics import median

from ..options import Options
from ..report import Table
from ..sized import SHORT_RUNS, sized_setting
from ..solution import Solution
from ..worker import Worker


def measure(options: Options) -> Table:
    def nanoseconds(solution: Solution) -> float:
        return 1e9 * options.seconds(solution) / (solution.unknowns * solution.steps)

    table = Table("Time for each unknown and step, set-up included")
    with Worker("femtaxis", options.threads) as worker:
        for name, problem in SHORT_RUNS.items():
            coarse, fine = (sized_setting(problem, options.unknowns // part) for part in (10, 1))
            worker.solve(problem, coarse)  # compiles whichever preconditioner the run comes to choose
            small = [worker.solve(problem, coarse) for _ in range(options.repeats)]
            large = worker.solve(problem, fine)
            costs = [median(map(nanoseconds, small)), nanoseconds(large)]
            table.rows.append(
                {
                    "problem": name,
                    "unknowns": [small[0].unknowns, large.unknowns],
                    "steps": [small[0].steps, large.steps],
                    "ns": costs,
                    "growth": costs[1] / costs[0],
                }
            )
    return table
