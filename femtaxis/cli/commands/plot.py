"""``femtaxis plot``."""

from pathlib import Path
from typing import Any

import click

from femtaxis.errors import FemtaxisError

from ..printing import PICTURES, save_figure


@click.command("plot")
@click.argument("run_file", metavar="RUN.pvd")
@click.option(
    "-o", "--output", metavar="FILE", help=".png, .pdf or .svg, or a movie: .gif or .mp4.  [default: RUN.png]"
)
@click.option("--field", help="Draw only this field.")
@click.option("--time", type=float, help="Draw only the frame nearest to this time; inf is the last.")
@click.option("--cmap", default="viridis", show_default=True, help="A matplotlib colour map.")
@click.option("--slice", "planes", multiple=True, metavar="AXIS=PLACE", help="Slice a solid, as in z=-0.5.")
@click.option("--isosurface", "levels", multiple=True, type=float, help="Draw where a solid has this value.")
def command(
    run_file: str,
    output: str | None,
    field: str | None,
    time: float | None,
    cmap: str,
    planes: tuple[str, ...],
    levels: tuple[float, ...],
) -> None:
    """Draw a stored run, as a picture or a movie."""
    from femtaxis.results.atomic import target_file
    from femtaxis.results.pictures.movie import MOVIES
    from femtaxis.results.run import load

    style: dict[str, Any] = {"cmap": cmap, "slices": _slices(planes) or False, "isosurfaces": levels or False}
    run = load(run_file)
    file = target_file(output or Path(run_file).with_suffix(".png"), (*PICTURES, *MOVIES), "--output")
    if file.suffix.lower() in MOVIES:
        if time is not None:
            raise FemtaxisError("A movie shows every frame. Leave out --time, or write a picture.")
        run.animate(file, field, **style)
    elif time is None:
        save_figure(run.plot(field, **style), file)
    else:
        nearest = int(abs(run.times - min(time, run.times[-1])).argmin())
        save_figure(run[nearest].plot(field, **style), file)
    click.echo(f"Wrote {file}")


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
