"""Thresholds, a branch and a diagram against their peers, always in CPU time on one thread."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from statistics import median

import numpy as np

from ..cache import OUT
from ..options import Options
from ..report import Table
from ..worker import thread_environment

_SCRIPTS = Path(__file__).parents[1] / "analyses"
_FIRST_RELEASE = "eb8cd2a"
# Each problem's peer and its script. The first release runs femtaxis' own.
PEERS = {
    "island": ("scikit-fem", "with_skfem"),
    "branch": ("pyoomph", "with_pyoomph"),
    "acceleration": ("the first release", "with_femtaxis"),
    "reserve": ("the first release", "with_femtaxis"),
}
_AGREEMENT = 1e-4  # the scikit-fem peer reads its frequency one secant step before the threshold
_REPEATS = 3  # the peers take up to minutes, and run once


def measure(options: Options) -> Table:
    table = Table("Thresholds and branches")
    for name in options.analyses:
        peer, script = PEERS[name]
        ours = [_run("with_femtaxis", name) for _ in range(min(options.repeats, _REPEATS))]
        theirs = _run(script, name, _first_release() if script == "with_femtaxis" else None)
        seconds, agrees = (
            median(run["seconds"] for run in ours),
            agree(ours[0]["answer"], theirs["answer"], peer),
        )
        if not agrees:
            table.failures.append(
                f"{name}: femtaxis found {ours[0]['answer']}, and {peer} {theirs['answer']}"
            )
        row = {
            "problem": name,
            "answer": ", ".join(f"{value:.7g}" for value in ours[0]["answer"]),
            "peer": peer,
        }
        row |= {"femtaxis, s": seconds, "peer, s": theirs["seconds"]}
        table.rows.append(row | {"times faster": theirs["seconds"] / seconds if agrees else None})
    return table


def agree(ours: list[float], theirs: list[float], peer: str) -> bool:
    ours = ours[:1] if peer == "pyoomph" else ours  # which only counts its points
    return len(ours) == len(theirs) > 0 and np.allclose(ours, theirs, rtol=_AGREEMENT, atol=0)


def _run(script: str, problem: str, path: Path | None = None) -> dict:
    environment = os.environ | thread_environment(1) | ({"PYTHONPATH": str(path)} if path else {})
    # pyoomph reads the command line for options of its own.
    command = [sys.executable, _SCRIPTS / f"{script}.py", *([problem] if script == "with_femtaxis" else [])]
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(next(line for line in printed.splitlines() if line.startswith('{"seconds"')))


def _first_release() -> Path:
    """Unpack it from this checkout's history."""
    folder = OUT / "cache" / _FIRST_RELEASE
    if not (folder / "femtaxis").is_dir():
        archive = subprocess.check_output(
            ["git", "archive", _FIRST_RELEASE, "femtaxis"], cwd=_SCRIPTS.parents[2]
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder
