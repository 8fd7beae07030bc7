"""Everyday input loads none of the packages that are slow to import."""

import subprocess
import sys

SCRIPT = """
import sys
from pathlib import Path
import femtaxis as ft

pond = ft.domains.rectangle(2, 1, size=1)
pond.write("pond.msh")
Path("depth.asc").write_text("ncols 2\\nnrows 1\\nxllcorner 0\\nyllcorner 0\\ncellsize 1\\n3 5\\n")
ft.Map("depth.asc").sample(ft.domains.read("pond.msh"))
print(*sys.modules)
"""


def test_a_gmsh_file_and_a_text_grid_load_no_slow_package(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    loaded = set(done.stdout.split())
    assert "femtaxis.domains.files.gmsh" in loaded
    assert not loaded & {"sympy", "scipy.interpolate", "meshio", "pandas", "pyvista", "shapely", "matplotlib"}
