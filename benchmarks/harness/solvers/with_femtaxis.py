"""femtaxis through its public interface, with the equations as text."""

import warnings

import numpy as np
import sympy

import femtaxis as ft

from ..problems import Kinetics, Problem
from ..settings import Adaptive
from ..solution import Solution, Stopwatch, sample_points
from .symbolic import symbolic_terms

# The runs that only warm up are coarse on purpose, and the others have their error measured.
warnings.filterwarnings("ignore", "The mesh is too coarse")


def solve(problem: Problem, setting: Adaptive) -> Solution:
    # Both are new each time, so that a repeat finds nothing cached on them.
    model, domain = _model(problem.kinetics), _domain(problem, setting.cells)
    coordinates = sympy.symbols("x y z")[: problem.dim]
    initial = dict(zip(model.fields, map(str, problem.initial(sympy.cos, *coordinates)), strict=True))
    options = {"order": setting.order, "rtol": setting.rtol, "progress": False}
    with Stopwatch() as time:
        run = ft.simulate(model, domain, problem.t_end, initial=initial, frames=1, **options)
        final = run[-1]
    points = problem.mesh.points if problem.mesh else sample_points(problem)
    fields = final if problem.mesh else final.at(points)
    values = np.array([fields[name] for name in model.fields])
    nodes = len(points) if problem.mesh else (setting.cells * setting.order + 1) ** problem.dim
    return Solution(points, values, time, nodes * len(values), run.stats["steps"])


def _model(kinetics: Kinetics) -> ft.Model:
    names, (reactions, mobility) = kinetics.fields, symbolic_terms(kinetics)
    terms = zip(names, kinetics.diffusion, reactions, strict=True)
    equations = {name: f"{diffusion}*lap({name}) + {reaction}" for name, diffusion, reaction in terms}
    equations[names[-1]] += f" + div(({mobility})*grad({names[0]}))"
    return ft.Model(equations, bounds=dict.fromkeys(names, (0, None)))


def _domain(problem: Problem, cells: int | None) -> ft.Domain:
    if problem.mesh:
        return ft.Domain(*problem.mesh)
    shape = ft.domains.rectangle if problem.dim == 2 else ft.domains.box
    return shape(*[problem.side] * problem.dim, size=problem.side / cells)
