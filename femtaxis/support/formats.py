"""The version that every stored analysis carries."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femtaxis._version import __version__

from .errors import FemtaxisError


def stamp(version: int) -> dict[str, Any]:
    return {"format": version, "femtaxis": __version__}


def check_format(path: Path, record: Mapping[str, Any], newest: int) -> None:
    """Refuse what a later release has stored. A record with no valid format fails as a damaged one."""
    if type(found := record["format"]) is not int or found < 1:
        raise ValueError(f"the format is {found!r:.20}")
    if found > newest:
        raise FemtaxisError(
            f"{path} has the format {found}, from femtaxis {record.get('femtaxis', 'of a later date')}. This "
            f"is femtaxis {__version__}, which reads the format {newest}. Upgrade femtaxis."
        )
