"""The time to the target error: femtaxis and each problem's peer in turn."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from statistics import median

from ..options import Options
from ..reference import Judge, judge
from ..report import Table
from ..settings import Adaptive, FixedStep
from ..solution import TARGET_ERROR, Solution
from ..worker import Worker


@dataclass
class Entrant:
    worker: Worker
    setting: Adaptive | FixedStep
    error_of: Judge
    solutions: list[Solution] = field(default_factory=list)

    def errors(self) -> list[float]:
        return [self.error_of(solution) for solution in self.solutions]

    def median_seconds(self, options: Options) -> float | None:
        """Return None if any repeat missed the target, since a wrong answer has no time."""
        accurate = all(error <= TARGET_ERROR for error in self.errors())
        return median(map(options.seconds, self.solutions)) if accurate else None


def measure(options: Options) -> Table:
    table = Table(f"Time to an error of {TARGET_ERROR:g}")
    for name in options.problems:
        record(table, name, _race(name, options), options)
    return table


def _race(name: str, options: Options) -> list[Entrant]:
    problem, (peer, peer_setting) = options.problem(name), options.peer(name)
    sides = [("femtaxis", options.threads, options.own_setting(name))]
    # Threads slow NGSolve on a small problem, so it enters both ways. SuperLU has only one.
    counts = {1, options.threads} if peer == "NGSolve" else {1}
    sides += [(peer, threads, peer_setting) for threads in sorted(counts)]
    with ExitStack() as stack:
        entrants = []
        for package, threads, setting in sides:
            worker = stack.enter_context(Worker(package, threads))
            worker.warm_up(problem, setting)
            entrants.append(Entrant(worker, setting, judge(problem, worker, setting)))
        for repeat in range(3 * options.repeats):
            # Short runs scatter most, and cost little to repeat.
            if repeat >= options.repeats and max(e.solutions[0].time.wall for e in entrants) > 1:
                break
            for entrant in entrants:
                entrant.solutions.append(entrant.worker.solve(problem, entrant.setting))
    return entrants


def record(table: Table, name: str, entrants: list[Entrant], options: Options) -> None:
    """Add a row for each entrant. The first is femtaxis, and its ratio is against the fastest other."""
    medians = [entrant.median_seconds(options) for entrant in entrants]
    fastest_peer = min(filter(None, medians[1:]), default=None)
    ratio = fastest_peer / medians[0] if fastest_peer and medians[0] else None
    for entrant, seconds in zip(entrants, medians, strict=True):
        package, last, error = entrant.worker.package, entrant.solutions[-1], max(entrant.errors())
        if seconds is None:
            table.failures.append(f"{package} has an error of {error:.2e} on {name}.")
        table.rows.append(
            {
                "problem": name,
                "solver": package,
                "threads": entrant.worker.threads,
                "setting": str(entrant.setting),
                "unknowns": last.unknowns,
                "steps": last.steps,
                "error": error,
                "repeats, s": seconds and [options.seconds(solution) for solution in entrant.solutions],
                "median, s": seconds,
                "times faster": ratio if entrant is entrants[0] else None,
            }
        )
