import os
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import femtaxis as ft

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside_inputs():
    """Real files from other projects, which may not be committed. Tests that use them skip without them."""
    folder = Path(__file__).parents[2] / "shared" / "inputs"
    if not folder.is_dir():
        pytest.skip("the folder of outside inputs is absent")
    return folder


@pytest.fixture
def heat():
    """Return simulate for u = 2 + exp(-t) cos(x), with any argument changed."""

    def simulate(t_end=1.0, d=1, size=0.1, **options):
        model = ft.Model({"u": "d*lap(u)"}, parameters={"d": d})
        options = {"initial": {"u": "2 + cos(x)"}, "frames": 4} | options
        return ft.simulate(model, ft.domains.interval(np.pi, size=size), t_end, **options)

    return simulate


@pytest.fixture(autouse=True)
def _broken_pipes_stay_errors():
    """gmsh.initialize() makes SIGPIPE fatal, and a later test's closed socket would end the whole process."""
    yield
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
