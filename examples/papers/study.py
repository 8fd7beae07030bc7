"""What the four scripts share: their options, the checking of claims, the habitats and the figures."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import femtaxis as ft

MESHES = Path(__file__).resolve().parents[2] / "meshes"
T = TypeVar("T")


class Study:
    """Prints each claim beside its evidence, and saves figures in the folder ``out/NAME``."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--small", action="store_true", help="coarse meshes and shorter runs")
        parser.add_argument("--out", type=Path, default=Path("out"), help="where to write (default: out)")
        options = parser.parse_args()
        self.small, self.folder = options.small, options.out / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self.failures: list[str] = []

    def pick(self, full: T, small: T) -> T:
        return small if self.small else full

    def check(self, claim: str, holds: bool, evidence: object) -> None:
        line = f"{claim}: {evidence}"
        print("ok    " if holds else "FAILED", line, flush=True)
        if not holds:
            self.failures.append(line)

    def equal(self, claim: str, found: object, expected: object) -> None:
        self.check(claim, found == expected, f"{found} (expected {expected})")

    def near(self, claim: str, found: Any, expected: Any, tolerance: float) -> None:
        found = np.array(found, dtype=float)
        holds = bool(np.all(np.abs(found - expected) <= tolerance))
        self.check(claim, holds, f"{digits(found)} (expected {digits(expected)} ± {tolerance:.2g})")

    def settles(self, label: str, run: ft.Run, kind: str, period: float | None = None) -> None:
        """Check what kind of state the run ends in, and a cycle's period to 1 %."""
        summary = run.summary()
        self.check(f"{label}, {kind}", summary.kind == kind, f"{summary.kind}. {summary.reason}")
        if period is not None:
            self.near(f"{label}, period", summary.period, period, 0.01 * period)

    def decays(self, label: str, run: ft.Run, state: Mapping[str, float]) -> None:
        """Check that the run stays at this constant state through its last quarter."""
        late = run[-len(run) // 4 :]
        distance = max(np.abs(frame[field] - value).max() for frame in late for field, value in state.items())
        self.near(f"{label}, distance from {np.round(list(state.values()), 5)}", distance, 0, 1e-4)

    def habitat(self, name: str, measure: float) -> ft.Domain:
        """Return a shipped mesh, or a coarse stand-in for it, scaled to this area or volume."""
        if not self.small:
            domain = ft.domains.read(MESHES / f"{name}.msh")
        elif name == "lake_basin":
            domain = ft.domains.disk(1, size=0.17).extruded("0.6 + 0.15*x - 0.3*(x^2 + y^2)", layers=3)
        else:
            domain = ft.domains.read(MESHES / "tasmania.geojson", size=15)
        return domain.scaled((measure / domain.measure) ** (1 / domain.dim))

    def grows_a_pattern(self, label: str, run: ft.Run, field: str) -> None:
        """Check that noise has grown into a pattern within the bounds, and store the run for ParaView."""
        first, last = (np.std(run[frame][field]) for frame in (0, -1))
        evidence = f"the standard deviation of {field} goes from {first:.2g} to {last:.2g}"
        self.check(f"{label}, the noise grows fivefold", last > 5 * first, evidence)
        least = min(state[population].min() for state in run for population in run.model.bounds)
        self.check(f"{label}, no density is negative", least >= 0, f"the least is {least:.2g}")
        run.write(self.folder / f"{label}.pvd", overwrite=True)
        self.save(run[-1].plot(field), label)

    def space_time(self, name: str, runs: Mapping[str, ft.Run]) -> None:
        """Save a column of space-time plots for each run, with a row for each field."""
        fields = next(iter(runs.values())).fields
        figure, axes = panels(len(fields), len(runs))
        for column, (title, run) in zip(axes.T, runs.items(), strict=True):
            run.plot(ax=column)
            for ax, field in zip(column, fields, strict=True):
                ax.set_title(f"{title}: {field}")
        self.save(figure, name)

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=self.pick(120, 70))
        plt.close(figure)

    def finish(self) -> None:
        print(f"The figures are in {self.folder}.")
        if self.failures:
            raise SystemExit("These claims failed:\n" + "\n".join(self.failures))


def digits(numbers: Any) -> str:
    return ", ".join(f"{number:.8g}" for number in np.ravel(numbers))


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    return plt.subplots(
        rows, columns, figsize=(4.2 * columns, 3.1 * rows), layout="constrained", squeeze=False
    )


def last_stretch(t_end: float, length: float, frames: int = 300) -> np.ndarray:
    """Return times that are dense enough to follow a cycle, once the transient is over."""
    return np.linspace(t_end - length, t_end, frames + 1)


def leading_mode(run: ft.Run, field: str) -> int:
    """Return the mode, other than the mean, that is strongest in the last quarter of the frames."""
    amplitudes = ft.mode_amplitudes(run, field, 25).iloc[-len(run) // 4 :, 1:]
    return int((amplitudes**2).sum().idxmax())


def recurrence(run: ft.Run, field: str, shortest: float) -> tuple[float, float]:
    """Return the lag after which a field comes closest to itself, and the mismatch there.

    The frames must be evenly spaced, and lags go from ``shortest`` to half their span. The mismatch is
    relative to the field's movement in time: 0 for a cycle, and about 1.4 between unrelated frames.
    """
    values, half = np.array([state[field] for state in run]), len(run) // 2
    lags, thinned = run.times[:half] - run.times[0], np.arange(0, half, 1 + half // 200)
    first, tried = values[thinned], np.flatnonzero(lags >= shortest)
    gaps = [np.linalg.norm(values[thinned + shift] - first) for shift in tried]
    return lags[tried[np.argmin(gaps)]], min(gaps) / np.linalg.norm(first - first.mean(axis=0))
