"""``femtaxis continue``."""

import re
from pathlib import Path
from typing import Any

import click

from femtaxis.support.errors import FemtaxisError, warn

from ..case import CaseFile
from ..options import json_option, plot_option, print_json, save_figure, with_case

TABLE = "continuation"


@click.command("continue", short_help="Follow the steady state and list its bifurcations.")
@with_case
@json_option
@click.option("--parameter", metavar="NAME", help="The parameter to vary, or scale for the domain's size.")
@click.option("--between", nargs=2, type=float, metavar="FROM TO", help="The range to follow, in this order.")
@click.option("--depth", type=int, help="How many times over to switch to the branches found.  [default: 0]")
@click.option("--state", type=int, help="Start at this state of those that femtaxis steady-states lists.")
@click.option("--workers", type=int, help="The number of local processes that follow branches side by side.")
@click.option("--scheduler", metavar="ADDRESS", help="Follow them on this Dask scheduler instead.")
@plot_option("the diagram")
@click.option("--resume", is_flag=True, help="Go on with the branch that is in the output.")
@click.option("--overwrite", is_flag=True, help="Replace whatever is in the output.")
def command(
    case: CaseFile, as_json: bool, picture: Path | None, resume: bool, overwrite: bool, scheduler: str | None,
    **given: Any,
) -> None:  # fmt: skip
    """Follow the steady state of a case file in a parameter, and list its bifurcations.

    The settings come from the options or from the table [continuation], and the guess from [initial].
    """
    from femtaxis.bifurcation.continuation import continuation
    from femtaxis.bifurcation.diagram import diagram, grown
    from femtaxis.bifurcation.team import Team
    from femtaxis.support.arguments import check_flags, whole
    from femtaxis.support.atomic import target_file

    table = case.table(TABLE)
    table.update({key: value for key, value in given.items() if value is not None})
    options = table.arguments(diagram, given=["model", "domain", "start", "client"], also=["output", "state"])
    depth, orbits = whole(options.pop("depth", 0), "depth", 0), options.pop("orbits", True)
    check_flags(orbits=orbits)
    workers = options.pop("workers", None)
    team = Team(given["workers"] if scheduler else workers, scheduler)
    output = target_file(table.path("output"), [".npz"], "The output") if "output" in table else None
    if resume and (overwrite or not output):
        raise FemtaxisError(f'--resume needs output = "out/branch.npz" under [{TABLE}], and no --overwrite.')
    # The other branches are numbered beside the first. They are grown anew from it when it is resumed.
    for other in [] if output is None or overwrite or resume else [output, *_numbered(output)]:
        if other.exists():
            raise FemtaxisError(
                f"{other} exists already. Go on with --resume, or replace it with --overwrite."
            )

    def first() -> Any:
        if resume:
            return _resumed(case, output, options)
        return continuation(
            case.model, case.domain, start=_start(case, table), output=output, overwrite=overwrite, **options
        )

    try:
        result = grown(first, depth, orbits, options.get("progress"), team)
    except BaseException as error:
        if output and hasattr(error, "diagram"):
            error.add_note(f"{_whereabouts(_stored(error.diagram.branches, output))}. Go on with --resume.")
        raise
    files = _stored(result.branches, output) if output else []
    if picture:
        save_figure(result.plot(), picture)
    if as_json:
        print_json(
            {"parameter": result.branches[0].parameter, "branches": list(map(_described, result.branches))}
        )
    else:
        click.echo("\n\n".join(map(repr, [*result.branches, *([result] if depth else [])])))
        if files:
            click.echo(f"\n{_whereabouts(files)}")


def _start(case: CaseFile, table: Any) -> Any:
    if "state" not in table:
        return case.initial
    from femtaxis.support.arguments import whole

    from ..onset import states_of

    number = whole(table["state"], "state", 0)
    # The states come in the same order in every search, so this one can stop early.
    if len(states := states_of(case, case.table("steady_states"), count=number + 1)) <= number:
        raise FemtaxisError(f"There is no state {number}: {len(states)} were found, numbered from 0.")
    return states[number]


def _whereabouts(files: list[Path]) -> str:
    return f"Stored in {files[0]}" + (f", and {files[1].name} onwards" if files[1:] else "")


def _stored(branches: list[Any], output: Path) -> list[Path]:
    """Write the other branches beside the first, which is in ``output`` already. Return all their files."""
    files = [output.with_stem(f"{output.stem}_{number}") for number in range(1, len(branches))]
    for branch, file in zip(branches[1:], files, strict=True):
        branch.write(file, overwrite=True)
    if stale := sorted(file.name for file in _numbered(output) if file not in files):
        warn(f"Left as they were, and no part of this diagram: {', '.join(stale)}.")
    return [output, *files]


def _numbered(output: Path) -> list[Path]:
    siblings = output.parent.iterdir() if output.parent.is_dir() else []
    return [
        f for f in siblings if f.suffix == ".npz" and re.fullmatch(rf"{re.escape(output.stem)}_\d+", f.stem)
    ]


def _resumed(case: CaseFile, output: Any, options: dict[str, Any]) -> Any:
    from femtaxis.bifurcation.branch import Branch, data_of
    from femtaxis.bifurcation.loading import load
    from femtaxis.discretize.system import checked_assembly
    from femtaxis.results.storage.comparison import difference
    from femtaxis.results.storage.description import describe

    branch = load(output)
    if not isinstance(branch, Branch):
        raise FemtaxisError(
            f"{output} holds a diagram or a curve, and only a branch can be resumed. Use --overwrite."
        )
    family, assembly = data_of(branch).family, checked_assembly(options.get("assembly"))
    if (options["parameter"], options.get("order", 2)) != (branch.parameter, branch.order):
        other: str | None = f"the parameter {branch.parameter} at order {branch.order}"
    elif "assembly" in options and assembly != family.base.assembly:
        other = f"the assembly {family.base.assembly}"
    else:
        other = difference(family.described(), describe(case.model, case.domain), branch.parameter)
    if other:
        raise FemtaxisError(
            f"{output} holds a branch of another model, mesh, order or parameter: {other}. Use --overwrite."
        )
    limits = {key: options[key] for key in ("between", "max_points", "progress") if key in options}
    # The file has only the vertex values of a map, and the case has the map itself.
    return branch.resume(model=case.model, output=output, overwrite=True, **limits)


def _described(branch: Any) -> dict[str, Any]:
    names = ("kind", "value", "frequency", "multiplicity", "supercritical", "exact")
    return {
        "values": branch.values,
        "stable": branch.stable,
        "sides": branch.sides,
        "periods": [orbit.period for orbit in branch] if branch.periodic else None,
        "reasons": branch.reasons,
        "bifurcations": [{name: getattr(point, name) for name in names} for point in branch.bifurcations],
    }
