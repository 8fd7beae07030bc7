"""The paths under which the first release's manual listed the analyses. Each leads to today's module."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

__path__: list[str] = []  # makes this a package, whose modules are those registered below

#: From femtaxis.analysis.<key> to femtaxis.<value>.
MOVED = {
    "bifurcation.branch": "bifurcation.branch",
    "bifurcation.continuation": "bifurcation.continuation",
    "bifurcation.diagram": "bifurcation.diagram",
    "bifurcation.normal_form": "bifurcation.normal_form",
    "bifurcation.periodic": "bifurcation.periodic",
    "bifurcation.points": "bifurcation.points",
    "guarantees": "stability.guarantees",
    "linear.boundary": "stability.boundary",
    "linear.critical_values": "stability.critical_values",
    "linear.dispersion": "stability.dispersion",
    "linear.stability": "stability.stability",
    "linear.threshold": "stability.threshold",
    "loading": "bifurcation.loading",
    "lyapunov": "simulation.lyapunov",
    "projection": "stability.projection",
    "reproduction": "stability.reproduction",
    "simulate": "simulation.simulate",
    "spectrum": "stability.spectrum",
    "steady": "stability.steady",
    "sweeps.sweep": "sweeps.sweep",
}


def _forwarded(module: str, name: str) -> Any:
    # Tools that walk over all modules ask for such names, and must not set off every import.
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"femtaxis.{module}"), name)


def _registered(path: str) -> ModuleType:
    if path not in sys.modules:
        parent, name = path.rsplit(".", 1)
        sys.modules[path] = ModuleType(path)
        vars(_registered(parent)).update({name: sys.modules[path], "__path__": []})
    return sys.modules[path]


for _old, _new in MOVED.items():
    vars(_registered(f"{__name__}.{_old}"))["__getattr__"] = partial(_forwarded, _new)
