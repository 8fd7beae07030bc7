"""How long the command takes from the shell, always by the wall clock."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from ..options import Options
from ..report import Table
from ..solution import Stopwatch
from ..worker import thread_environment

_SMALL_CASE = """
[domain]
shape = "rectangle"
width = 10
height = 10
size = 0.5

[model]
preset = "stage_structured"
parameters = { alpha = 60 }

[simulate]
t_end = 1
frames = 5
output = "small.pvd"
"""


def measure(options: Options) -> Table:
    times: dict[str, list[float]] = {
        "--help": [],
        "a small run, cold cache": [],
        "a small run, warm cache": [],
    }
    for _ in range(options.repeats):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "small.toml").write_text(_SMALL_CASE)
            environment = os.environ | thread_environment(options.threads) | {"NUMBA_CACHE_DIR": folder}
            # The first run fills the empty cache for the second.
            commands = [["--help"], ["run", "small.toml"], ["run", "small.toml"]]
            for seconds, arguments in zip(times.values(), commands, strict=True):
                command = [sys.executable, "-m", "femtaxis", *arguments]
                with Stopwatch() as time:
                    subprocess.run(
                        command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL
                    )
                seconds.append(time.wall)
    rows = [{"command": name, "repeats, s": each, "median, s": median(each)} for name, each in times.items()]
    return Table("Start-up", rows)
