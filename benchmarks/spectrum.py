"""Time the spectrum and a threshold against scikit-fem with SciPy's shift-invert ``eigsh``.

python benchmarks/spectrum.py [MESH]      ratios of CPU time within one run, with P2 elements
python benchmarks/spectrum.py --solid     the peak memory for 20 modes of a cube with 205,379 unknowns
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
import skfem
from scipy.sparse.linalg import eigsh
from skfem.models.poisson import laplace, mass
from threadpoolctl import threadpool_limits

import femtaxis as ft

ELEMENTS = {1: skfem.ElementLineP2, 2: skfem.ElementTriP2, 3: skfem.ElementTetP2}


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def peer(mesh, count):
    basis = skfem.Basis(mesh, ELEMENTS[mesh.dim()]())
    shift = -1 / np.ptp(mesh.p, axis=1).max() ** 2
    return np.sort(eigsh(laplace.assemble(basis), count, mass.assemble(basis), sigma=shift)[0])


def compare(path, count, refinements):
    domain = ft.domains.read(path).refined(refinements)
    model, mesh = ft.models.stage_structured(), domain.mesh
    ft.threshold(model, ft.domains.interval(9, size=1), "alpha", between=(0, 100))  # load the modules
    # Scaling by 1 gives a domain that has not yet computed any of its spectrum.
    ours, our_time = timed(lambda: ft.spectrum(domain.scaled(1), count).values)
    theirs, peer_time = timed(lambda: peer(mesh, count))
    onset, onset_time = timed(lambda: ft.threshold(model, domain.scaled(1), "alpha", between=(0, 100)))
    print(f"{Path(path).name}: {len(domain.points):,} vertices")
    print(f"peer, {count} eigenpairs      {peer_time:7.2f} s")
    print(f"femtaxis, {count} eigenpairs  {our_time:7.2f} s, {peer_time / our_time:.2f} times as fast")
    print(f"largest difference        {np.abs(ours - theirs).max() / ours[-1]:.0e} of the last eigenvalue")
    print(f"stage_structured threshold{onset_time:7.2f} s, {onset_time / peer_time:.2f} of the peer's time")
    print(onset)


def solid():
    values, seconds = timed(lambda: ft.spectrum(ft.domains.box(1, 1, 1, size=1 / 29), 20).values)
    exact = np.pi**2 * np.sort((np.indices((4, 4, 4)) ** 2).sum(axis=0), axis=None)[:20]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{seconds:.0f} s, {peak / 1e9:.2f} GB, relative error {np.abs(values[1:] / exact[1:] - 1).max():.0e}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("mesh", nargs="?", default=Path(__file__).parents[1] / "meshes" / "tasmania.msh")
    parser.add_argument("--count", type=int, default=100, help="the number of eigenpairs")
    parser.add_argument("--refine", type=int, default=0, help="how often to halve the edges")
    parser.add_argument("--solid", action="store_true")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.solid:
            solid()
        else:
            compare(arguments.mesh, arguments.count, arguments.refine)
