"""The ``femtaxis`` command, and how errors and warnings reach the terminal."""

import atexit
import gc
import io
import sys
import warnings
from typing import Any

import click

from femtaxis._version import __version__
from femtaxis.support.errors import FemtaxisError, FemtaxisWarning

from .commands import modules

_INTERRUPTED = 130  # the shells' exit status after Ctrl-C


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # A redirected stream on Windows cannot encode Greek letters.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        # Imports make a million objects that are no garbage. Searching them, now and at exit, takes a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        with warnings.catch_warnings():
            warnings.simplefilter("default", FemtaxisWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except FemtaxisError as error:
                raise click.ClickException(str(error)) from error
            except MemoryError as error:
                raise click.ClickException(
                    _with_notes("Out of memory. Use a coarser mesh.", error)
                ) from error
            except KeyboardInterrupt as error:
                click.echo(_with_notes("Stopped.", error), err=True)
                ctx.exit(_INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def _with_notes(message: str, error: BaseException) -> str:
    return " ".join([message, *getattr(error, "__notes__", ())])


@click.group(
    cls=_Commands,
    commands=[module.command for module in modules()],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="femtaxis")
def main() -> None:
    """Finite elements for taxis and cross-diffusion systems on real habitats.

    To begin: femtaxis new case.toml, then femtaxis run case.toml.
    """
