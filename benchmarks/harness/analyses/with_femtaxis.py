"""femtaxis on the problem that is named as the argument. Only names of the first release are used."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import femtaxis as ft

MESHES = Path(__file__).parents[3] / "meshes"
Work = Callable[[], list[float]]


def island(small: bool) -> Work:
    model = ft.models.stage_structured(a="2 + 0.2*sin(x/10)")
    domain = _patch() if small else ft.domains.read(MESHES / "tasmania.msh").scaled(0.25)
    return lambda: _onset(ft.threshold(model, domain, "alpha", between=(20, 60), order=1))


def acceleration(small: bool) -> Work:
    domain = _patch() if small else ft.domains.rectangle(10, 6, size=0.25)
    return lambda: _onset(ft.threshold(ft.models.acceleration(), domain, "gamma", between=(0, 3)))


def branch(small: bool) -> Work:
    model, domain = ft.models.keller_segel(chi=4.2), ft.domains.rectangle(3, 2, size=0.4 if small else 0.049)
    start = ft.steady_state(model, domain, guess={"u": "1 + 0.4*cos(pi*x/3)", "v": "1 + 0.2*cos(pi*x/3)"})

    def work() -> list[float]:
        found = ft.continuation(
            model, domain, "chi", between=(4.2, 8), start=start, step=0.015, max_points=50
        )
        return [len(found), int(found.stable.sum()), *(point.value for point in found.bifurcations)]

    return work


def reserve(small: bool) -> Work:
    domain = _patch() if small else ft.domains.read(MESHES / "reserve.msh")
    domain = domain.scaled(((9 if small else 36) / domain.measure) ** 0.5)

    def work() -> list[float]:
        found = ft.diagram(ft.models.keller_segel(), domain, "chi", between=(3.5, 4.6), order=1)
        return [len(found.branches), *(point.value for point in found.branches[0].bifurcations)]

    return work


def _patch() -> ft.Domain:
    return ft.domains.rectangle(6, 4, size=0.5)


def _onset(found: object) -> list[float]:
    return [] if found is None else [found.value, found.frequency]


if __name__ == "__main__":
    problem = {each.__name__: each for each in (island, acceleration, branch, reserve)}[sys.argv[1]]
    with warnings.catch_warnings(action="ignore"):  # of the coarse mesh, which only serves to compile
        problem(small=True)()
    warnings.filterwarnings("ignore", "(?s).*max_points")
    work = problem(small=False)
    start = time.process_time()
    answer = work()
    print(json.dumps({"seconds": time.process_time() - start, "answer": answer}))
