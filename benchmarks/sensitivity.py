"""The cost of a threshold's sensitivity, as a share of that of finding the threshold.

Run ``python benchmarks/sensitivity.py [SIZE]``, with the mesh's size in kilometres. Times are CPU seconds of
this process, after a first pass on a coarse mesh has compiled the kernels.
"""

import sys
import time
from pathlib import Path

import femtaxis as ft

OUTLINE = Path(__file__).parents[1] / "meshes" / "tasmania.geojson"
PERSISTENCE = ft.Model(
    {"u": "div(D*grad(u)) + u*(r*quality - u)"},
    parameters={"D": 25, "r": 1, "quality": "1 + 0.5*sin(x/10)"},
    boundary=[ft.Dirichlet("u", 0)],
)
#: The model, the search, and the parameter to map.
CASES = {
    "by modes, steady": (ft.models.keller_segel(du=50, dv=50), "chi", (0, 1000), None, "a"),
    "by modes, Hopf": (ft.models.stage_structured(d=50, d1=50), "alpha", (0, 5000), None, "a"),
    "whole operator, persistence": (PERSISTENCE, "r", (0, 1), {"u": 0}, "quality"),
    "whole operator, Hopf": (
        ft.models.stage_structured(d=50, d1=50, a="2 + 0.1*sin(x/10)"), "alpha", (0, 5000), None, "a",
    ),
}  # fmt: skip


def measure(size, model, parameter, between, state, name):
    """Return the times of the threshold, the adjoint, the parameters, one map and the shore."""
    domain, marks = ft.domains.read(OUTLINE, size=size).scaled(0.25), []

    def timed(work):
        start = time.process_time()
        result = work()
        marks.append(time.process_time() - start)
        return result

    onset = timed(lambda: ft.threshold(model, domain, parameter, between=between, state=state))
    change = timed(onset.sensitivity)
    for work in (lambda: change.parameters, lambda: change.map(name), lambda: change.shore):
        timed(work)
    return len(domain.points), marks


if __name__ == "__main__":
    for label, case in CASES.items():
        measure(20, *case)
        vertices, (search, *parts) = measure(float(sys.argv[1]) if sys.argv[1:] else 4, *case)
        shares = zip(("adjoint", "parameters", "map", "shore"), parts, strict=True)
        print(f"{label}: {vertices:,} vertices, {sum(parts) / search:.2f} of the threshold's {search:.2f} s")
        print("  " + ", ".join(f"{name} {part / search:.2f}" for name, part in shares), flush=True)
