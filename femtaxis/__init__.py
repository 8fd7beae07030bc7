"""Finite elements for taxis and cross-diffusion systems on real habitats.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that the command line
starts without loading SymPy, numba or VTK.
"""

import importlib as _importlib
import sys as _sys
from types import ModuleType as _ModuleType

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Two folders share their names with functions. Only the first import of a folder binds its name here, so
# that is done and undone now. lazy_loader's own guard is a module class, which cloudpickle cannot send.
_sys.modules[__name__].__class__ = _ModuleType
for _folder in ("discretize", "stability"):
    _importlib.import_module(f".{_folder}", __name__)
    globals().pop(_folder, None)
