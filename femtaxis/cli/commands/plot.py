"""``femtaxis plot``."""

import math
from pathlib import Path
from typing import Any

import click

from femtaxis.support.errors import FemtaxisError

from ..options import PICTURES, save_figure


@click.command("plot", short_help="Draw a stored run, branch, diagram or curve.")
@click.argument("sources", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help=".png, .pdf or .svg, or a movie: .gif or .mp4.  [default: FILE.png]",
)
@click.option("--field", help="Draw only this field.")
@click.option("--time", type=float, help="Draw only the frame nearest to this time; inf is the last.")
@click.option("--cmap", help="A matplotlib colour map.  [default: viridis]")
@click.option("--slice", "slices", multiple=True, metavar="AXIS=PLACE", help="Slice a solid, as in z=-0.5.")
@click.option(
    "--isosurface", "isosurfaces", multiple=True, type=float, help="Draw where a solid has this value."
)
@click.option("--measure", metavar="max|min|mean", help="What a diagram shows of the field.  [default: max]")
def command(
    sources: tuple[str, ...], output: str | None, field: str | None, time: float | None, **style: Any
) -> None:
    """Draw a stored run (.pvd or .xdmf) as a picture or a movie, or branches or curves (.npz) together."""
    from femtaxis.bifurcation.loading import load
    from femtaxis.results.pictures.movie import MOVIES
    from femtaxis.results.run import Run
    from femtaxis.support.atomic import target_file

    measure, style["slices"] = style.pop("measure"), _slices(style["slices"])
    style = {name: value for name, value in style.items() if value}
    results = list(map(load, sources))
    output = output or str(Path(sources[0]).with_suffix(".png"))
    if not any(isinstance(result, Run) for result in results):
        if style or time is not None:
            raise FemtaxisError("--time, --cmap, --slice and --isosurface are for a run. Leave them out.")
        file = target_file(output, PICTURES, "A diagram")
        save_figure(_diagram(results, field, measure or "max"), file)
    elif len(results) > 1:
        raise FemtaxisError("Only branches (.npz) can share a picture. Give a run on its own.")
    elif measure:
        raise FemtaxisError("--measure is for a branch or a diagram. Leave it out for a run.")
    else:
        file = target_file(output, (*PICTURES, *MOVIES), "--output")
        _draw_run(results[0], file, field, time, style)
    click.echo(f"Wrote {file}")


def _draw_run(run: Any, file: Path, field: str | None, time: float | None, style: dict[str, Any]) -> None:
    if file.suffix.lower() not in PICTURES:
        if time is not None:
            raise FemtaxisError("A movie shows every frame. Leave out --time, or write a picture.")
        run.animate(file, field, **style)
    elif time is None:
        save_figure(run.plot(field, **style), file)
    elif math.isnan(time):
        raise FemtaxisError(f"--time needs a number between {run.times[0]:g} and {run.times[-1]:g}.")
    else:
        nearest = int(abs(run.times - min(time, run.times[-1])).argmin())
        save_figure(run[nearest].plot(field, **style), file)


def _diagram(results: list[Any], field: str | None, measure: str) -> Any:
    from femtaxis.bifurcation.curves.curve import BifurcationCurve
    from femtaxis.bifurcation.diagram import Diagram

    if curves := [result for result in results if isinstance(result, BifurcationCurve)]:
        if len(curves) < len(results) or len({frozenset(curve.parameters) for curve in curves}) > 1:
            raise FemtaxisError(
                "Only curves in the same two parameters can share a picture. Draw them apart."
            )
        figure = curves[0].plot()
        for curve in curves[1:]:
            curve.plot(ax=figure.axes[0])
        return figure
    branches = [each for r in results for each in (r.branches if isinstance(r, Diagram) else [r])]
    if len({(branch.parameter, branch.model.fields) for branch in branches}) > 1:
        raise FemtaxisError("These branches differ in their parameter or their fields. Draw them apart.")
    return Diagram(branches, [None] * len(branches)).plot(field, measure=measure)


def _slices(planes: tuple[str, ...]) -> dict[str, list[float]]:
    slices: dict[str, list[float]] = {}
    for plane in planes:
        axis, _, place = plane.partition("=")
        try:
            slices.setdefault(axis.strip(), []).append(float(place))
        except ValueError:
            raise FemtaxisError(
                f"--slice takes an axis and a place, such as z=-0.5, not {plane!r}."
            ) from None
    return slices
