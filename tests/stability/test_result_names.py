"""The attributes, methods and arguments of the analyses' results are promised for good."""

import inspect
from pathlib import Path

import pytest

import femtaxis as ft

PROMISED = {
    "Spectrum": "domain modes order plot(mode,ax) values write(path)",
    "Stability": "dispersion disturbance eigenvalues frequency growth_rate mode mu plot(ax) stable state "
    "unstable_modes",
    "Threshold": "error frequency kind mode mu parameter sensitivity() stable_below value",
    "Sensitivity": "domain map(name) multiplicity parameter parameters plot(name,ax,cmap) ranges shore value "
    "write(path,maps,pixel)",
    "Dispersion": "bands eigenvalues(mu) equilibrium fastest growth_rate(mu) plot(ax)",
    "CriticalValues": "frequencies kinds mu parameter plot(ax) values",
    "StabilityBoundary": "against between ends first parameter plot(ax) thresholds unstable values",
    "Diagram": "branches origins plot(field,ax,measure,pictures) write(path,overwrite)",
    "Branch": "at(value) between bifurcations count(value) domain index(value,start,stop) "
    "measure(field,kind) model order parameter periodic plot(field,ax,measure,pictures) reasons "
    "resume(between,max_points,model,output,overwrite,progress) sides stable unstable_count values "
    "write(path,overwrite)",
    "Bifurcation": "exact frequency kind modes multiplicity parameter patterns sensitivity() state "
    "supercritical value",
    "Pattern": "cubic quadratic slope supercritical",
    "Orbit": "at(time) error multipliers period plot(field,ax) stable states value",
    "Lyapunov": "error exponent growth positive times",
    "Guarantees": "",
}


@pytest.fixture(scope="module")
def results():
    model, line = (
        ft.Model({"u": "lap(u) + (p - 1)*(u - 1)"}, parameters={"p": 0}),
        ft.domains.interval(1, size=0.25),
    )
    diagram = ft.load(Path(__file__).parents[1] / "bifurcation" / "stored" / "diagram_1.npz")
    found = [
        ft.spectrum(line, 2),
        ft.stability(model, line),
        ft.threshold(model, line, "p", between=(0, 3)),
        ft.threshold(model, line, "p", between=(0, 3)).sensitivity(),
        ft.dispersion(model),
        ft.critical_values(model, line, "p", between=(0, 3), count=1),
        ft.stability_boundary(model, line, "p", between=(0, 3), against="scale", values=[1]),
        ft.lyapunov(model, line, 5),
        ft.guarantees(model, line),
        diagram,
        diagram.branches[1],
        diagram.branches[1][0],
        diagram.origins[1],
        diagram.origins[1].patterns[0],
    ]
    return {type(result).__name__: result for result in found}


@pytest.mark.parametrize("kind", PROMISED)
def test_the_public_names_are_the_promised_ones(results, kind):
    members = {name: getattr(results[kind], name) for name in dir(results[kind]) if not name.startswith("_")}
    names = [
        f"{name}({','.join(inspect.signature(member).parameters)})" if inspect.ismethod(member) else name
        for name, member in members.items()
    ]
    assert names == PROMISED[kind].split()
    assert f".{kind}\n" in (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
