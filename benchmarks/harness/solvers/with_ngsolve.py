"""NGSolve at its fastest on a box: high order, matrix-free explicit terms, and sparse Cholesky."""

import os
from collections.abc import Callable
from contextlib import nullcontext

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve import meshes
from numpy.typing import NDArray

from ..problems import Kinetics, Problem
from ..settings import FixedStep
from ..solution import Solution, Stopwatch, sample_points
from .imex import integrate


class _Galerkin:
    def __init__(self, kinetics: Kinetics, mesh: ng.Mesh, order: int) -> None:
        self.diffusion = kinetics.diffusion
        scalar = ng.H1(mesh, order=order)
        space = ng.FESpace([scalar] * len(kinetics.fields))
        p, q = scalar.TnT()
        self.mass = ng.BilinearForm(p * q * ng.dx, symmetric=True).Assemble().mat
        self.stiffness = ng.BilinearForm(ng.grad(p) * ng.grad(q) * ng.dx, symmetric=True).Assemble().mat
        fields, tests = space.TnT()
        form = sum(rate * test for rate, test in zip(kinetics.reactions(*fields), tests, strict=True))
        form -= kinetics.mobility(fields[-1]) * ng.grad(fields[0]) * ng.grad(tests[-1])
        self.explicit = ng.BilinearForm(form.Compile() * ng.dx, nonassemble=True)
        self.state, self.result = ng.GridFunction(space), ng.GridFunction(space)
        self.state_values, self.result_values = (
            function.vec.FV().NumPy().reshape(len(fields), -1) for function in (self.state, self.result)
        )
        self.parts = [
            (a.vec, b.vec) for a, b in zip(self.state.components, self.result.components, strict=True)
        ]

    def load(self, past: NDArray, guess: NDArray) -> NDArray:
        self.state_values[:] = guess
        self.explicit.Apply(self.state.vec, self.result.vec)
        self.state_values[:] = past
        for state, result in self.parts:
            self.mass.MultAdd(1.0, state, result)
        return self.result_values

    def solver(self, shift: float) -> Callable[[NDArray], NDArray]:
        inverses = {}
        for diffusion in set(self.diffusion):
            matrix = self.mass.CreateMatrix()
            matrix.AsVector().data = shift * self.mass.AsVector() + diffusion * self.stiffness.AsVector()
            inverses[diffusion] = matrix.Inverse(inverse="sparsecholesky")

        def solve(load: NDArray) -> NDArray:
            self.result_values[:] = load
            for diffusion, (state, result) in zip(self.diffusion, self.parts, strict=True):
                inverses[diffusion].Mult(result, state)
            return self.state_values

        return solve


def solve(problem: Problem, setting: FixedStep) -> Solution:
    mesh = _mesh(problem, setting)
    threads = int(os.environ.get("OMP_NUM_THREADS", "1"))
    ng.SetNumThreads(threads)
    ng.SetHeapSize(200_000_000)  # the default cannot hold a cube of high order
    # The task manager's threads spin, so they live no longer than the solve.
    with ng.TaskManager() if threads > 1 else nullcontext(), Stopwatch() as time:
        split = _Galerkin(problem.kinetics, mesh, setting.order)
        initial = problem.initial(ng.cos, *(ng.x, ng.y, ng.z)[: problem.dim])
        for component, value in zip(split.state.components, initial, strict=True):
            component.Set(ng.CF(value))
        start = split.state_values.copy()
        split.state_values[:] = integrate(split, start, problem.t_end, setting)
    points = sample_points(problem)
    located = mesh(*points.T)
    values = np.array([component(located).ravel() for component in split.state.components])
    return Solution(points, values, time, start.size, setting.steps)


def _mesh(problem: Problem, setting: FixedStep) -> ng.Mesh:
    side, cells = problem.side, setting.cells
    ng.ngsglobals.msg_level = 0

    def stretch(*point: float) -> tuple[float, ...]:
        return tuple(side * x for x in point)

    if setting.structured and problem.dim == 2:
        return meshes.MakeStructured2DMesh(quads=True, nx=cells, ny=cells, mapping=stretch)
    if setting.structured:
        return meshes.MakeStructured3DMesh(hexes=True, nx=cells, mapping=stretch)
    shape = occ.Rectangle(side, side).Face() if problem.dim == 2 else occ.Box((0, 0, 0), (side,) * 3)
    return ng.Mesh(occ.OCCGeometry(shape, dim=problem.dim).GenerateMesh(maxh=side / cells))
