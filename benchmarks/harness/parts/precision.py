"""Work against precision: each side's setting made coarser and finer, and a plot of it."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..options import Options
from ..reference import judge
from ..report import Table
from ..settings import Adaptive, FixedStep
from ..solution import TARGET_ERROR
from ..worker import Worker

# Factors on the resolution. The large problems would take minutes at the finer ones.
_FACTORS = {"waves": (0.6, 0.8, 1, 1.4, 2), "turing": (0.8, 1, 1.4, 2)}
_LARGE_FACTORS = (0.6, 0.8, 1)


def measure(options: Options) -> Table:
    table = Table("Work and precision")
    for name in options.problems:
        problem = options.problem(name)
        for package, tuned in [("femtaxis", options.own_setting(name)), options.peer(name)]:
            with Worker(package, threads=1) as worker:
                worker.warm_up(problem, tuned)
                error_of = judge(problem, worker, tuned)
                for factor in _FACTORS.get(name, _LARGE_FACTORS):
                    setting = _refined(tuned, factor)
                    repeats = options.repeats if name in _FACTORS else 1
                    solutions = sorted(
                        (worker.solve(problem, setting) for _ in range(repeats)), key=options.seconds
                    )
                    middle = solutions[repeats // 2]
                    row = {"problem": name, "solver": package, "setting": str(setting)}
                    table.rows.append(row | {"error": error_of(middle), "seconds": options.seconds(middle)})
    _plot(table, options).savefig(options.output / "work-precision.png", dpi=150)
    return table


def _refined(setting: Adaptive | FixedStep, factor: float) -> Adaptive | FixedStep:
    """Refine space and time together. A fixed step grows more slowly, since it soon turns unstable."""
    cells = setting.cells and max(1, round(setting.cells * factor))
    if isinstance(setting, Adaptive):
        rtol = setting.rtol and float(f"{setting.rtol / factor**5:.2g}")
        return setting._replace(cells=cells, rtol=rtol)
    return setting._replace(cells=cells, steps=round(setting.steps * max(factor, factor**0.5)))


def _plot(table: Table, options: Options) -> Figure:
    figure = Figure(figsize=(3.6 * len(options.problems), 3.6), layout="constrained")
    panels = figure.subplots(1, len(options.problems), squeeze=False)[0]
    for name, axes in zip(options.problems, panels, strict=True):
        for package, marker in [("femtaxis", "o-"), (options.peer(name)[0], "s--")]:
            rows = [row for row in table.rows if (row["problem"], row["solver"]) == (name, package)]
            axes.loglog(
                [row["seconds"] for row in rows], [row["error"] for row in rows], marker, label=package
            )
        axes.axhline(TARGET_ERROR, color="grey", linewidth=0.8)
        axes.set(title=name, xlabel="seconds, one thread")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.legend()
    panels[0].set_ylabel("error relative to the pattern")
    return figure
