"""The threshold of `island` by scikit-fem and SciPy, from a start near the answer.

The secant method drives the growth rate of the waves to zero. It looks at six eigenvalues near their known
frequency, and so says nothing of the rest of the spectrum, or of an earlier threshold.
"""

import json
import time
from pathlib import Path

import meshio
import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigs, splu
from skfem.helpers import dot, grad

# Two values of alpha and the equilibrium of the even habitat, and the frequency of the first waves.
# From the even habitat's own frequency, 2.1, the script ends at a later mode, at alpha = 41.53.
_FIRST_VALUES, _FREQUENCY, _EQUILIBRIUM = (43.9, 42.0), 2.26, (10 / 13, 120 / 91, 4 / 7)
_CAPACITY = 10
_TOLERANCE = 1e-5


@skfem.BilinearForm
def _reaction(v, phi, w):
    return w.rate * v * phi


@skfem.BilinearForm
def _diffusion(v, phi, w):
    return w.rate * dot(grad(v), grad(phi))


@skfem.BilinearForm
def _drift(v, phi, w):
    return v * dot(w.velocity, grad(phi))


@skfem.LinearForm
def _source(phi, w):
    return w.rate * phi


class Island:
    """Adults, juveniles and prey, which flee the adults. The prey's growth rate is 2 + 0.2 sin(x/10)."""

    def __init__(self, mesh: skfem.MeshTri) -> None:
        self.basis = basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.m, self.k = _reaction.assemble(basis, rate=1.0), _diffusion.assemble(basis, rate=1.0)
        self.growth = 2 + 0.2 * np.sin(basis.global_coordinates()[0] / 10)
        self.mass = sparse.kron(sparse.eye_array(3), self.m, "csr")
        self.state = np.repeat(_EQUILIBRIUM, basis.N)

    def equations(self, alpha: float) -> tuple[NDArray, sparse.csr_array]:
        basis, m, k, parts = self.basis, self.m, self.k, self.state.reshape(3, -1)
        fields = [basis.interpolate(part) for part in parts]
        adults, young, prey = map(np.asarray, fields)
        net = self.growth - prey - young / 2 - adults
        flight = _diffusion.assemble(basis, rate=alpha * prey * (1 - prey / _CAPACITY))
        rates = (
            m @ (0.7 * parts[1] - 1.2 * parts[0]),
            _source.assemble(basis, rate=3 * adults * prey - young),
            _source.assemble(basis, rate=net * prey) - flight @ parts[0],
        )
        by_prey, by_adults, own = (_reaction.assemble(basis, rate=r) for r in (prey, adults, net - prey))
        own -= _drift.assemble(basis, velocity=alpha * (1 - 2 * prey / _CAPACITY) * fields[0].grad)
        blocks = [
            [-1.2 * m - k, 0.7 * m, None],
            [3 * by_prey, -m - k, 3 * by_adults],
            [-by_prey - flight, -by_prey / 2, own - k],
        ]
        return np.concatenate(rates) - (k @ parts.T).T.ravel(), sparse.block_array(blocks)

    def leading_eigenvalue(self, alpha: float, near: complex) -> complex:
        rate, jacobian = self.equations(alpha)
        chord = _factors(jacobian)
        while np.abs(correction := chord.solve(rate)).max() > 1e-9:
            self.state -= correction
            rate, jacobian = self.equations(alpha)
        shifted = _factors(jacobian - near * self.mass)
        operator = LinearOperator(self.mass.shape, lambda v: shifted.solve(self.mass @ v), dtype=complex)
        return max(near + 1 / eigs(operator, 6, tol=1e-8, return_eigenvectors=False), key=np.real)

    def threshold(self) -> list[float]:
        before, alpha = _FIRST_VALUES
        earlier = self.leading_eigenvalue(before, complex(0.03, _FREQUENCY))
        while abs(alpha - before) > _TOLERANCE * alpha:
            found = self.leading_eigenvalue(alpha, complex(max(earlier.real, 0) + 0.01, earlier.imag))
            step = found.real * (alpha - before) / (earlier.real - found.real)
            before, alpha, earlier = alpha, alpha + step, found
        return [alpha, earlier.imag]


def _factors(matrix: sparse.sparray) -> SuperLU:
    options = {"diag_pivot_thresh": 1e-4, "relax": 4, "panel_size": 8, "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options)


if __name__ == "__main__":
    file = meshio.read(Path(__file__).parents[3] / "meshes" / "tasmania.msh", "gmsh")
    coast = skfem.MeshTri(file.points[:, :2].T.copy() / 4, file.cells_dict["triangle"].T.copy())
    start = time.process_time()
    answer = Island(coast).threshold()
    print(json.dumps({"seconds": time.process_time() - start, "answer": answer}))
