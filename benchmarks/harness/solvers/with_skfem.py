"""scikit-fem and SciPy at their fastest on a given mesh: P1, lumped mass, and every operator built once."""

from collections.abc import Callable

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.models import laplace, unit_load

from ..problems import Kinetics, Mesh, Problem
from ..settings import FixedStep
from ..solution import Solution, Stopwatch, initial_values
from .imex import integrate


class _Edges:
    """Taxis as a central flux along each edge, weighted by the stiffness matrix."""

    def __init__(self, kinetics: Kinetics, mesh: Mesh) -> None:
        if len(set(kinetics.diffusion)) > 1:
            raise ValueError("this peer solves for all fields at once, so they must diffuse alike")
        self.kinetics = kinetics
        kind = {3: skfem.MeshTri, 4: skfem.MeshTet}[mesh.cells.shape[1]]
        basis = skfem.Basis(kind(mesh.points.T.copy(), mesh.cells.T.copy()), kind.elem(), intorder=1)
        self.stiffness, self.mass = laplace.assemble(basis), unit_load.assemble(basis)

    def load(self, past: NDArray, guess: NDArray) -> NDArray:
        load = past
        for row, reaction in zip(load, self.kinetics.reactions(*guess), strict=True):
            row += reaction
        load *= self.mass
        # The sum over b of K_ab (m_a + m_b) (u_b - u_a) / 2, as three products since K's rows sum to zero.
        mobility, signal, stiffness = self.kinetics.mobility(guess[-1]), guess[0], self.stiffness
        product = stiffness @ (mobility * signal)
        load[-1] -= 0.5 * (product + mobility * (stiffness @ signal) - signal * (stiffness @ mobility))
        return load

    def solver(self, shift: float) -> Callable[[NDArray], NDArray]:
        matrix = sparse.diags(shift * self.mass) + self.kinetics.diffusion[0] * self.stiffness
        factors = splu(
            matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        return lambda load: factors.solve(load.T).T


def solve(problem: Problem, setting: FixedStep) -> Solution:
    points = problem.mesh.points
    with Stopwatch() as time:
        split = _Edges(problem.kinetics, problem.mesh)
        start = initial_values(problem, points.T)
        values = integrate(split, start, problem.t_end, setting)
    return Solution(points, np.array(values), time, start.size, setting.steps)
