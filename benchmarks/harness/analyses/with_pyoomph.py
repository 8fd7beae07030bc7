"""The 50 points of `branch` by pyoomph, each with six eigenvalues near zero. It locates no bifurcation.

It needs a C compiler. Its compilation is not timed.
"""

import json
import tempfile
import time

import pyoomph
from pyoomph.expressions import cos, grad, partial_t, pi, testfunction, var, weak

_POINTS = 50


class Chemotaxis(pyoomph.Equations):
    def define_fields(self) -> None:
        for name in "uv":
            self.define_scalar_field(name, "C2")

    def define_residuals(self) -> None:
        u, v, chi = var("u"), var("v"), self.get_problem().get_global_parameter("chi").get_symbol()
        laws = {"u": (grad(u) - chi * u * grad(v), u * (1 - u)), "v": (grad(v), u - v)}
        for name, (flux, source) in laws.items():
            phi = testfunction(name)
            self.add_residual(weak(partial_t(var(name)) - source, phi) + weak(flux, grad(phi)))


class Strip(pyoomph.Problem):
    def define_problem(self) -> None:
        ripple = cos(pi / 3 * var("coordinate_x"))
        self.define_global_parameter(chi=4.2)
        self.add_mesh(pyoomph.RectangularQuadMesh(size=[3, 2], N=[62, 41], split_in_tris="left"))
        start = pyoomph.InitialCondition(u=1 + 0.4 * ripple, v=1 + 0.2 * ripple)
        self.add_equations((Chemotaxis() + start) @ "domain")


def seconds_for_branch(problem: Strip) -> float:
    problem.set_c_compiler("system").optimize_for_max_speed()
    problem.quiet()
    problem.solve()
    began, step = time.process_time(), 0.05
    for _ in range(_POINTS):
        step = problem.arclength_continuation("chi", step, max_ds=0.06)
        problem.solve_eigenproblem(6, shift=0.1, quiet=True)
    return time.process_time() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Strip() as problem:
        problem.set_output_directory(folder)
        seconds = seconds_for_branch(problem)
    print(json.dumps({"seconds": seconds, "answer": [_POINTS]}))
