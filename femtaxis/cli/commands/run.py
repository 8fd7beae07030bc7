"""``femtaxis run``."""

from dataclasses import asdict
from typing import Any

import click

from ..case import CaseFile
from ..options import json_option, print_json, print_table, with_case

TABLE = "simulate"


@click.command("run")
@with_case
@json_option
@click.option("--resume", is_flag=True, help="Continue the run that is in the output, also to a later t_end.")
@click.option("--overwrite", is_flag=True, help="Replace whatever is in the output.")
def command(case: CaseFile, as_json: bool, resume: bool, overwrite: bool) -> None:
    """Simulate a case file and write a time series for ParaView."""
    from femtaxis.simulation.simulate import simulate

    options = case.table(TABLE).arguments(simulate, given=["model", "domain", "initial", "callback"])
    if resume or overwrite:
        options |= {"resume": resume, "overwrite": overwrite}
    report = _report(simulate(case.model, case.domain, initial=case.initial, **options))
    if as_json:
        print_json(report)
        return
    click.echo(f"At t = {report['time']:g}, on {report['vertices']:,} vertices:")
    rows = [(field, *numbers.values()) for field, numbers in report["fields"].items()]
    print_table([("field", "least", "greatest", "mean", "integral"), *rows])
    summary = report["summary"]
    period = f" of period {summary['period']:.5g}" if summary["period"] else ""
    click.echo(f"Outcome: {summary['kind']}{period}. {summary['reason']}")
    if report["output"]:
        click.echo(f"{report['frames']} frames are in {report['output']}")
    else:
        click.echo(f'No frames were stored. To keep them, add output = "out/run.pvd" under [{TABLE}].')


def _report(run: Any) -> dict[str, Any]:
    """Describe the last state. A vector field is described by its length."""
    from femtaxis.results.state import frame_of

    state, summary, fields = run[-1], run.summary(), {}
    for field in run.fields:
        values, total = frame_of(state).magnitude(field), summary.masses[field]
        fields[field] = {
            "min": float(values.min()),
            "max": float(values.max()),
            "mean": total / run.domain.measure,
            "integral": total,
        }
    return {
        "time": state.time,
        "frames": len(run),
        "vertices": len(run.domain.points),
        "output": run.path and str(run.path),
        "parameters": {
            name: value for name, value in run.model.parameters.items() if isinstance(value, float | str)
        },
        "fields": fields,
        "summary": asdict(summary),
        "stats": run.stats,
    }
