"""The versions of the stored formats.

One rule holds for all. A file states its version, a whole number from 1. Every version up to the one below is
read. A later one is refused with the advice to upgrade, and anything else is damage. A format that changes
gets a new version here, and a pinned file in the tests.
"""

import zlib
from typing import Any
from zipfile import BadZipFile

from femtaxis._version import __version__

from .errors import FemtaxisError

VERSIONS = {
    # A run with its frames and its checkpoint, a branch or a diagram: all describe their model alike.
    "result": 2,  # 2 added maps' pixels, functions' tables, overlapping regions, forms and the assembly
    "curve": 1,  # a bifurcation curve. The description of its model within it is that of a result.
    "sweep": 2,  # 2 added the inputs of each case
    "case file": 1,
    "mesh record": 1,
}
#: What reading a cut or edited file may raise.
DAMAGE = (
    OSError, EOFError, SyntaxError, LookupError, ValueError, TypeError, AttributeError, zlib.error, BadZipFile
)  # fmt: skip


def stamp(version: int) -> dict[str, Any]:
    return {"format": version, "femtaxis": __version__}


def check_format(kind: str, name: object, version: object, release: object = None) -> None:
    """Refuse the file ``name`` if a later ``release`` wrote it. Raise ValueError for what is no version."""
    if type(version) is not int or version < 1:
        raise ValueError(f"the format is {version!r:.20}")
    if version > VERSIONS[kind]:
        raise FemtaxisError(
            f"{name} has the format {version}, from femtaxis {release or 'of a later date'}. This is "
            f"femtaxis {__version__}, which reads the format {VERSIONS[kind]}. Upgrade femtaxis."
        )
