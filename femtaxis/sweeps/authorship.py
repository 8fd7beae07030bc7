"""Tell the user's own code, which counts by its content, from libraries, whose code counts by its name."""

import os
import site
import sys
import sysconfig
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType

_LIBRARIES = [
    os.path.realpath(folder)
    for folder in (sysconfig.get_path("stdlib"), *site.getsitepackages(), str(Path(__file__).parents[1]))
]
# Stored cases are named by the modules that these had in the first release, or in the first to have them.
_FIRST_MODULES = {
    "": "errors:FemtaxisError,SimulationError,FemtaxisWarning",
    "analysis.": """guarantees:guarantees,Guarantees loading:load lyapunov:lyapunov,Lyapunov simulate:simulate
        projection:mode_amplitudes reproduction:reproduction_number,critical_diffusion steady:steady_state
        spectrum:spectrum,Spectrum sweeps.sweep:sweep""",
    "analysis.bifurcation.": """branch:Branch continuation:continuation diagram:diagram,Diagram
        normal_form:Pattern periodic:periodic_orbit points:Bifurcation,Orbit""",
    "analysis.linear.": """boundary:stability_boundary,StabilityBoundary dispersion:dispersion,Dispersion
        critical_values:critical_values,CriticalValues stability:stability,Stability
        threshold:threshold,Threshold""",
    "domains.": """domain:Domain outlines:polygon quality:Quality reading:read
        shapes:interval,rectangle,box,disk,ball""",
    "domains.maps.": """map:Map ascii_grids:_cut raster_files:_read_window
        raster_formats:RasterFormat,opened""",
    "equations.": "boundary:Dirichlet,Flux kernel:Kernel model:Model",
    "models.": """acceleration:acceleration fear:fear indirect_prey_taxis:indirect_prey_taxis sis:sis skt:skt
        keller_segel:keller_segel predator_taxis:predator_taxis prey_taxis:prey_taxis
        stage_structured:stage_structured theorem:Theorem,Hypothesis""",
    "results.": "reading.summary:Summary run:Run state:State",
}
_HOMES = {
    name: f"femtaxis.{package}{module}"
    for package, entries in _FIRST_MODULES.items()
    for module, names in (entry.split(":") for entry in entries.split())
    for name in names.split(",")
}


def home_of(code: type | FunctionType) -> str:
    """Return the module of a library's class or function. For femtaxis's own, it does not follow a move."""
    if not str(code.__module__).startswith("femtaxis."):
        return code.__module__
    return _HOMES.get(code.__qualname__.partition(".")[0], "femtaxis")


def is_users(module_name: str | None) -> bool:
    """Tell a script, a notebook or a module beside them from an installed library."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    if not isinstance(module, ModuleType):
        return False
    if isinstance(file := vars(module).get("__file__"), str):
        return file.endswith(".py") and not is_library_file(file)
    # A folder without __init__.py is a package too (PEP 420), and has no file.
    return any(not is_library_file(folder) for folder in vars(module).get("__path__", ()))


@lru_cache(maxsize=10_000)
def is_library_file(file: str) -> bool:
    path = Path(os.path.realpath(file))
    return bool({"site-packages", "dist-packages"}.intersection(path.parts)) or any(
        map(path.is_relative_to, _LIBRARIES)
    )
