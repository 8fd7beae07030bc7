"""The presets by name, for the command line and for case files."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .acceleration import acceleration
from .fear import fear
from .indirect_prey_taxis import indirect_prey_taxis
from .keller_segel import keller_segel
from .klausmeier import klausmeier
from .memory import memory
from .nonlocal_aggregation import nonlocal_aggregation
from .predator_taxis import predator_taxis
from .preset import choose
from .prey_taxis import prey_taxis
from .sis import sis
from .skt import skt
from .stage_structured import stage_structured
from .theorem import Facts, Theorem

if TYPE_CHECKING:
    from femtaxis.equations.model import Model


@dataclass(frozen=True)
class Preset:
    build: Callable[..., "Model"]
    summary: str
    source: str

    @property
    def theorems(self) -> Callable[[Facts], list[Theorem]] | None:
        """The function ``theorems`` in the preset's own file, if it has one."""
        return getattr(inspect.getmodule(self.build), "theorems", None)

    @property
    def options(self) -> dict[str, Any]:
        """The default of each keyword that changes the equations, and so is no parameter of the model."""
        keywords = inspect.signature(self.build).parameters.values()
        return {keyword.name: keyword.default for keyword in keywords if keyword.kind is keyword.KEYWORD_ONLY}


PRESETS = {
    preset.build.__name__: preset
    for preset in (
        Preset(stage_structured, "Prey flee the adults of a stage-structured predator", "Sun and Wang 2020"),
        Preset(predator_taxis, "Prey flee a predator with a saturating appetite", "Wu, Wang and Shi 2018"),
        Preset(prey_taxis, "Predators pursue their prey", "Wu, Wang and Shi 2018"),
        Preset(sis, "An epidemic in which the susceptible avoid the infected", "Wu, Wang and Shi 2018"),
        Preset(fear, "Prey flee their predators, at a cost in births", "Wang and Zou 2018"),
        Preset(acceleration, "Predators accelerate towards their prey", "Mu, Tao and Wang 2024"),
        Preset(indirect_prey_taxis, "Predators follow a signal left by their prey", "Mu, Tao and Wang 2024"),
        Preset(keller_segel, "Cells follow a signal of their own making", "Keller and Segel 1970"),
        Preset(klausmeier, "Bands of vegetation climb a dry hillside", "Klausmeier 1999"),
        Preset(memory, "Animals move by where the others were some time ago", "Shi, Wang, Wang and Yan 2020"),
        Preset(nonlocal_aggregation, "Animals attract each other", "Mogilner and Edelstein-Keshet 1999"),
        Preset(skt, "Competitors disperse faster when crowded", "Shigesada, Kawasaki and Teramoto 1979"),
    )
}


def find_preset(name: object) -> Preset:
    """Return the preset of that name, or raise an error that suggests one."""
    return choose("preset", name, PRESETS)
