"""The errors and warnings meant for users, and the helpers that word them."""

import difflib
import importlib
import os
import warnings
from collections.abc import Iterable
from inspect import currentframe
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class FemtaxisError(Exception):
    """Bad input or a failed computation. The message names the cause and the remedy."""


class SimulationError(FemtaxisError):
    """A run blew up or stalled at ``time``. ``run`` holds the frames it had reached."""

    def __init__(self, message: str, time: float | None = None, run: Any = None) -> None:
        super().__init__(message)
        self.time = time
        self.run = run


class FoldedMeshError(FemtaxisError):
    """A deformation leaves no valid mesh where the domain's parameters have these ``values``."""

    def __init__(self, values: dict[str, float], fault: str, place: str, sequel: str = "") -> None:
        super().__init__(values, fault, place, sequel)
        self.values, self._fault, self._place, self._sequel = values, fault, place, sequel

    @property
    def reason(self) -> str:
        """What happens and where, as a clause."""
        at = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        return f"the deformation {self._fault} near {self._place}" + (f" at {at}" if at else "")

    def followed_by(self, sequel: str) -> "FoldedMeshError":
        """Return the error with a sentence on what it meant for an analysis."""
        return FoldedMeshError(self.values, self._fault, self._place, f" {sequel}")

    def __str__(self) -> str:
        remedy = "Deform the domain less there, or make a new mesh for that shape."
        return f"T{self.reason[1:]}.{self._sequel} {remedy}"


class FemtaxisWarning(UserWarning):
    """A result that may mislead: repaired input, a coarse mesh, a bound left."""


def warn(message: str, category: type[Warning] = FemtaxisWarning) -> None:
    """Issue a `FemtaxisWarning` that points at the user's own line."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to a misspelt one, or ""."""
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def unknown(kind: str, name: object, known: Iterable[str]) -> FemtaxisError:
    """Return the error for a name that is not among the known ones, with a suggestion and the list."""
    options = list(known)
    listing = f"Choose from: {', '.join(options)}." if options else "There are none to choose from."
    return FemtaxisError(f"Unknown {kind} {name!r}.{suggestion(name, options)} {listing}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise FemtaxisError(
            f"{purpose} needs the package {module.partition('.')[0]}. "
            f'Install it with: pip install ".[{extra}]" in the femtaxis folder.'
        ) from error
    except OSError as error:
        raise FemtaxisError(
            f"{purpose} needs {module}, which is installed but lacks a system library ({error}). On Debian "
            "or Ubuntu: apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
        ) from error
