"""FiPy's finite volumes, with the peers' time stepping, which is far more accurate than FiPy's own."""

from collections.abc import Callable

import fipy
import numpy as np
from fipy.meshes.mesh2D import Mesh2D
from numpy.typing import NDArray
from skfem import MeshTri

from ..problems import Kinetics, Problem
from ..settings import FixedStep
from ..solution import Solution, Stopwatch, initial_values
from .imex import integrate


class _Volumes:
    """The equations for each unit of volume, so the mass matrix is the identity."""

    def __init__(self, kinetics: Kinetics, mesh: Mesh2D) -> None:
        self.kinetics = kinetics
        self.signal, self.mobility, self.unknown, self.source = (
            fipy.CellVariable(mesh, value=0.0) for _ in range(4)
        )
        self.taxis = (self.mobility.arithmeticFaceValue * self.signal.faceGrad).divergence
        self.linear_solver = fipy.LinearPCGSolver(tolerance=1e-8, precon=None)

    def load(self, past: NDArray, guess: NDArray) -> NDArray:
        self.guess = guess
        self.signal.value, self.mobility.value = guess[0], self.kinetics.mobility(guess[-1])
        load = past + np.array(self.kinetics.reactions(*guess))
        load[-1] += self.taxis.value
        return load

    def solver(self, shift: float) -> Callable[[NDArray], NDArray]:
        equations = [
            fipy.ImplicitSourceTerm(shift) - fipy.DiffusionTerm(float(diffusion)) == self.source
            for diffusion in self.kinetics.diffusion
        ]

        def solve(load: NDArray) -> NDArray:
            for equation, row, guess in zip(equations, load, self.guess, strict=True):
                self.source.value, self.unknown.value = row, guess
                equation.solve(self.unknown, solver=self.linear_solver)
                row[:] = self.unknown.value
            return load

        return solve


def solve(problem: Problem, setting: FixedStep) -> Solution:
    mesh = _mesh(problem, setting.cells)
    centres = mesh.cellCenters.value
    with Stopwatch() as time:
        start = initial_values(problem, centres)
        values = integrate(_Volumes(problem.kinetics, mesh), start, problem.t_end, setting)
    return Solution(centres.T, values, time, start.size, setting.steps)


def _mesh(problem: Problem, cells: int | None) -> Mesh2D:
    if problem.mesh is None:
        return fipy.Grid2D(nx=cells, ny=cells, dx=problem.side / cells, dy=problem.side / cells)
    triangles = MeshTri(problem.mesh.points.T.copy(), problem.mesh.cells.T.copy())
    return Mesh2D(triangles.p, triangles.facets, triangles.t2f)
