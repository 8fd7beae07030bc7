"""General-purpose packages, for context. Neither is held to the target error, which would take minutes."""

from dataclasses import replace

from ..options import Options
from ..problems import WAVES
from ..reference import box_judge
from ..report import Table
from ..settings import CONTEXT_ON_LAKE, CONTEXT_ON_WAVES
from ..worker import Worker


def measure(options: Options) -> Table:
    table = Table("py-pde and FiPy, for context")
    # FiPy runs only the start of the lake, at the step that the lake's peer needs.
    share = CONTEXT_ON_LAKE.steps / options.peer("lake")[1].steps
    lake_start = replace(options.lake, t_end=share * options.lake.t_end)
    cases = [
        (WAVES, "femtaxis", options.own_setting("waves")),
        *((WAVES, package, setting) for package, setting in CONTEXT_ON_WAVES),
        (options.lake, "femtaxis", options.own_setting("lake")),
        (lake_start, "FiPy", CONTEXT_ON_LAKE),
    ]
    for problem, package, setting in cases:
        with Worker(package, threads=1) as worker:
            if package != "py-pde":  # which compiles anew for each solve, before its clock starts
                worker.warm_up(problem, setting)
            solution = worker.solve(problem, setting)
        table.rows.append(
            {
                "problem": f"{problem.name} to t = {problem.t_end:g}",
                "solver": package,
                "unknowns": solution.unknowns,
                "steps": solution.steps,
                "error": None if problem.mesh else box_judge(problem)(solution),
                "seconds": options.seconds(solution),
                "ms a step": 1e3 * options.seconds(solution) / solution.steps,
            }
        )
    return table
