"""Published models. Each is a function that takes parameters by name and returns a `Model`."""

from .acceleration import acceleration
from .fear import fear
from .indirect_prey_taxis import indirect_prey_taxis
from .keller_segel import keller_segel
from .klausmeier import klausmeier
from .memory import memory
from .nonlocal_aggregation import nonlocal_aggregation
from .predator_taxis import predator_taxis
from .prey_taxis import prey_taxis
from .sis import sis
from .skt import skt
from .stage_structured import stage_structured

__all__ = [
    "acceleration",
    "fear",
    "indirect_prey_taxis",
    "keller_segel",
    "klausmeier",
    "memory",
    "nonlocal_aggregation",
    "predator_taxis",
    "prey_taxis",
    "sis",
    "skt",
    "stage_structured",
]


def __dir__() -> list[str]:
    """Offer only the presets for completion, not the modules that serve them."""
    return __all__
