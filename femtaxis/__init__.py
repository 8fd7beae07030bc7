"""Finite elements for taxis and cross-diffusion systems on real habitats.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that the command line
starts without loading SymPy, numba or VTK.
"""

import sys as _sys
from types import ModuleType as _ModuleType

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Package(_ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing a folder binds its name here, which would hide the function of the same name.
        if not (name in ("discretize", "stability") and isinstance(value, _ModuleType)):
            super().__setattr__(name, value)


_sys.modules[__name__].__class__ = _Package
