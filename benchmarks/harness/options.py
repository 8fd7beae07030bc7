"""What the command line chooses for every part."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from . import problems, settings
from .lake import lake_mesh
from .problems import Problem
from .settings import Adaptive, FixedStep
from .solution import Solution


@dataclass(frozen=True)
class Options:
    problems: list[str]
    analyses: list[str]
    repeats: int
    threads: int
    clock: str
    mesh: Path | None
    lake_rtol: float | None
    lake_steps: int | None
    unknowns: int
    output: Path

    @cached_property
    def lake(self) -> Problem:
        return problems.lake(lake_mesh(self.mesh))

    def problem(self, name: str) -> Problem:
        return self.lake if name == "lake" else problems.BOXES[name]

    def own_setting(self, name: str) -> Adaptive:
        setting = settings.FEMTAXIS[name]
        return setting._replace(rtol=self.lake_rtol) if name == "lake" and self.lake_rtol else setting

    def peer(self, name: str) -> tuple[str, FixedStep]:
        package, setting = settings.PEERS[name]
        changed = name == "lake" and self.lake_steps
        return package, setting._replace(steps=self.lake_steps) if changed else setting

    def seconds(self, solution: Solution) -> float:
        return solution.time.cpu if self.clock == "cpu" else solution.time.wall
