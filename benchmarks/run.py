"""Time femtaxis against its peers. Prints Markdown tables, and writes JSON and a plot.

Exits with 1 if a solver misses the target error.
"""

import argparse
import importlib
import json
import sys
import time
from dataclasses import asdict
from pathlib import Path

PARTS = ("race", "precision", "context", "step", "threads", "scaling", "memory", "startup", "analyses")


def main() -> int:
    # Each worker process imports this file, and should load no package but its own.
    from harness.options import Options
    from harness.report import machine

    arguments = _arguments()
    parts, options = arguments.pop("parts") or PARTS, Options(**arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    hardware, failed = machine(), False
    print(f"{hardware}\n\nThreads: {options.threads}. Clock: {options.clock}.\n", flush=True)
    for part in parts:
        start = time.perf_counter()
        table = importlib.import_module(f"harness.parts.{part}").measure(options)
        print(f"{table.markdown()}\n\n`{part}` took {time.perf_counter() - start:.0f} s.\n", flush=True)
        record = {"machine": hardware, "options": arguments, **asdict(table)}
        # JSON has no NaN, which is the error of a run that blew up.
        record = json.loads(json.dumps(record, default=str), parse_constant=lambda _: None)
        (options.output / f"{part}.json").write_text(json.dumps(record, indent=1) + "\n")
        failed |= bool(table.failures)
    return int(failed)


def _arguments() -> dict:
    from harness.cache import OUT
    from harness.parts.analyses import PEERS
    from harness.problems import NAMES
    from harness.report import core_count

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    add("--problems", nargs="+", choices=NAMES, default=list(NAMES), help="for race and precision")
    add("--analyses", nargs="+", choices=PEERS, default=list(PEERS), help="for analyses")
    add("--repeats", type=_count, default=5, help="the race takes three times as many of short runs")
    add("--threads", type=_count, default=core_count(), help="the most that a solver may use")
    add("--clock", choices=("wall", "cpu"), default="wall", help="cpu suits a busy machine, with --threads 1")
    add("--mesh", type=Path, help="a mesh file for the lake problem, in place of Lake Superior")
    add("--lake-rtol", type=float, help="femtaxis' tolerance on that mesh")
    add("--lake-steps", type=_count, help="the peer's steps on that mesh")
    add("--unknowns", type=_count, default=10**6, help="for scaling and memory; threads takes a tenth")
    add("--output", type=Path, default=OUT, help="the folder for the JSON files and the plot")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(PARTS)}")
    if arguments.mesh and not arguments.mesh.is_file():
        parser.error(f"there is no file {arguments.mesh}")
    return vars(arguments)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1 up")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
