"""The path under which the first release's manual listed the errors."""

from femtaxis.support.errors import FemtaxisError, FemtaxisWarning, SimulationError

__all__ = ["FemtaxisError", "FemtaxisWarning", "SimulationError"]
