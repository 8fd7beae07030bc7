"""py-pde on a box: second-order differences, and explicit Runge-Kutta steps.

The steps use its NumPy back end around compiled operators. Compiling the whole stepper takes many minutes.
"""

import numpy as np
import pde

from ..problems import Problem
from ..settings import FixedStep
from ..solution import Solution, Stopwatch, initial_values
from .symbolic import symbolic_terms


def solve(problem: Problem, setting: FixedStep) -> Solution:
    grid = pde.CartesianGrid([(0, problem.side)] * problem.dim, setting.cells)
    names, (reactions, mobility) = problem.kinetics.fields, symbolic_terms(problem.kinetics)
    terms = zip(names, problem.kinetics.diffusion, reactions, strict=True)
    rates = {name: f"{diffusion}*laplace({name}) + {reaction}" for name, diffusion, reaction in terms}
    # The expanded form keeps to the compact stencil, and needs no wall condition for a flux.
    signal, mover = names[0], names[-1]
    rates[mover] += f" + ({mobility})*laplace({signal})"
    rates[mover] += f" + ({mobility.diff(mover)})*dot(gradient({mover}), gradient({signal}))"
    start = initial_values(problem, np.moveaxis(grid.cell_coords, -1, 0))
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in start])
    dt = problem.t_end / setting.steps
    solver = pde.solvers.RungeKuttaSolver(
        pde.PDE(rates, bc={"derivative": 0}), backend="numpy", adaptive=False
    )
    advance = solver.make_stepper(state, dt)
    advance(state.copy(), 0.0, dt)  # compiles
    with Stopwatch() as time:
        advance(state, 0.0, float(problem.t_end))
    points = grid.cell_coords.reshape(-1, problem.dim)
    return Solution(points, state.data.reshape(len(names), -1), time, start.size, setting.steps)
