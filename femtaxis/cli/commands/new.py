"""``femtaxis new``."""

import re
from importlib.resources import files

import click

from femtaxis.support.errors import FemtaxisError

from ..options import case_argument


@click.command("new")
@case_argument
def command(case_file: str) -> None:
    """Write a commented case file that runs as it is."""
    from femtaxis.support.atomic import reporting, target_file, write_atomically

    file = target_file(case_file, [".toml"], "A case file")
    with reporting(file):
        if file.exists():
            raise FemtaxisError(f"{file} exists, and was left as it is. Choose another name.")
    template = files("femtaxis.cli").joinpath("template.toml").read_text(encoding="utf-8")
    name = re.sub(r'["\\]', "_", file.stem)
    write_atomically(file, [template.replace("out/case.pvd", f"out/{name}.pvd").encode()])
    click.echo(f"Wrote {case_file}. To simulate it: femtaxis run {case_file}")
