"""The dotted paths in the first release's manual, and the names that a folder shares with a function."""

import pkgutil
import subprocess
import sys

import pytest

import femtaxis as ft

PATHS = """
equations.model.Model equations.boundary.Dirichlet equations.boundary.Flux models.acceleration.acceleration
models.fear.fear models.indirect_prey_taxis.indirect_prey_taxis models.keller_segel.keller_segel
models.predator_taxis.predator_taxis models.prey_taxis.prey_taxis models.sis.sis models.skt.skt
models.stage_structured.stage_structured analysis.guarantees.guarantees analysis.guarantees.Guarantees
models.theorem.Theorem models.theorem.Hypothesis domains.domain.Domain domains.quality.Quality
domains.reading.read domains.shapes.interval domains.shapes.rectangle domains.shapes.box domains.shapes.disk
domains.shapes.ball domains.outlines.polygon domains.maps.Map analysis.simulate.simulate
analysis.loading.load results.run.Run results.state.State results.reading.summary.Summary
analysis.projection.mode_amplitudes analysis.lyapunov.lyapunov analysis.lyapunov.Lyapunov
analysis.spectrum.spectrum analysis.spectrum.Spectrum analysis.linear.stability.stability
analysis.linear.stability.Stability analysis.linear.threshold.threshold analysis.linear.threshold.Threshold
analysis.linear.dispersion.dispersion analysis.linear.dispersion.Dispersion
analysis.linear.critical_values.critical_values analysis.linear.critical_values.CriticalValues
analysis.linear.boundary.stability_boundary analysis.linear.boundary.StabilityBoundary
analysis.reproduction.reproduction_number analysis.reproduction.critical_diffusion
analysis.steady.steady_state analysis.bifurcation.continuation.continuation
analysis.bifurcation.branch.Branch analysis.bifurcation.points.Bifurcation
analysis.bifurcation.normal_form.Pattern analysis.bifurcation.periodic.periodic_orbit
analysis.bifurcation.points.Orbit analysis.bifurcation.diagram.diagram analysis.bifurcation.diagram.Diagram
analysis.sweeps.sweep.sweep errors.FemtaxisError errors.SimulationError errors.FemtaxisWarning
""".split()  # noqa: SIM905


@pytest.mark.parametrize("path", PATHS)
def test_a_released_path_gives_the_object_of_today(path):
    module, _, name = f"femtaxis.{path}".rpartition(".")
    found = getattr(__import__(module, fromlist=[name]), name)
    assert found.__name__ == name
    assert found is pkgutil.resolve_name(f"{found.__module__}:{name}")
    owners = [owner for owner in (ft, ft.models, ft.domains) if name in owner.__all__]
    assert owners or isinstance(found, type)
    assert all(getattr(owner, name) is found for owner in owners)


def test_a_function_is_not_hidden_by_the_folder_of_its_name():
    """The folders' modules come first here, and the functions came first in this process."""
    names = ["discretize", "stability"]
    script = (
        "import inspect, femtaxis.discretize.system, femtaxis.analysis.linear.stability as old\n"
        "import femtaxis.stability.threshold, femtaxis as ft\n"
        f"assert all(inspect.isfunction(getattr(ft, name)) for name in {names})\n"
        "assert old.stability is ft.stability"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    functions = [getattr(ft, name) for name in names]
    for name in names:
        for module in pkgutil.iter_modules(sys.modules[f"femtaxis.{name}"].__path__):
            __import__(f"femtaxis.{name}.{module.name}")
    assert [getattr(ft, name) for name in names] == functions
    assert all(map(callable, functions))
