"""Tables of results, and the machine they were measured on."""

import os
import platform
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

_PACKAGES = ("femtaxis", "numpy", "scipy", "numba", "scikit-fem", "ngsolve", "py-pde", "fipy", "pyoomph")


@dataclass
class Table:
    """Rows that share their headings. Any of ``failures`` makes the whole run fail."""

    title: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def markdown(self) -> str:
        headings = list(self.rows[0]) if self.rows else []
        lines = [
            headings,
            ["---"] * len(headings),
            *([_cell(row[key]) for key in headings] for row in self.rows),
        ]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([f"## {self.title}", table, *(f"FAILED: {text}" for text in self.failures)])


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    if isinstance(value, float):
        return (
            f"{value:.2e}" if abs(value) < 0.01 else f"{value:.3g}" if abs(value) < 999 else f"{value:,.0f}"
        )
    return f"{value:,}" if isinstance(value, int) else "–" if value is None else str(value)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> str:
    """Describe the hardware, how busy it is, and the software."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return (
        f"{names[0] if names else platform.processor()}, {core_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, load {psutil.getloadavg()[0]:.1f}; "
        f"{platform.system()} {platform.machine()}, Python {platform.python_version()}, {versions}"
    )
