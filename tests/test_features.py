"""The manual's table of features against analyses, cell by cell.

Each feature writes a growth of 2 p u in a way of its own, or a diffusion of 1. So each model must behave as
a twin that is written without the feature, and would not if an analysis left the feature out.
"""

import json
import math
import re
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import femtaxis as ft
from femtaxis.cli.case import CaseFile
from femtaxis.cli.main import main

LINE = 'shape = "interval"\nlength = 1\nsize = 0.25\n'
RING = LINE + 'periodic = [["left", "right"]]\n'
STRIP = 'shape = "rectangle"\nwidth = 4\nheight = 0.5\nsize = 0.5\n'
HELD = '[[model.boundary]]\nfield = "{0}"\ndirichlet = 0\non = ["left", "right"]\n'
KERNEL = '[model.kernels.K]\nformula = "where(distance < 0.25, 4, 0)"\nreach = 0.25\n'
TENSOR = "div(dot(tensor(vector(1, 0), vector(0, 7)), grad({0})))"
# The movement and the growth of a field, the table [domain], and the further tables of [model].
FEATURES = {
    "functions": ("lap({0})", "2*cosh(0*{0})*erf(9 + mod(x, 0.3))*heaviside(x + 1)*{0}", LINE, ""),
    "tensors": (TENSOR, "2*{0}", STRIP, HELD),
    "periodic walls": ("lap({0}) + div(vector(3)*{0})", "2*{0}", RING, ""),
    "integrals": ("lap({0})", "integral(4*x*{0})", LINE, ""),
    "kernels": ("lap({0})", "convolve(K, {0})", RING, KERNEL),
    "delays": ("lap({0})", "2*delayed({0}, 1)", LINE, ""),
    "seasons": ("lap({0})", "(2 + sin(2*pi*t))*{0}", LINE, ""),
    "twin": ("lap({0})", "2*{0}", LINE, ""),
    "twin of tensors": ("lap({0})", "2*{0}", STRIP, HELD),
}
RANGE = 0.25, 1.25


def cells():
    page = (Path(__file__).parents[1] / "docs" / "features.md").read_text(encoding="utf-8")
    header, _, *rows = (line.strip("|").split("|") for line in page.splitlines() if line.startswith("|"))
    return [
        (re.search(r"\[(.*)\]", row[0])[1], analysis.strip(), "yes" in cell)
        for row in rows
        for analysis, cell in zip(header[1:], row[1:], strict=True)
    ]


class Trial:
    """The logistic equation with a feature, and its pair of fields that turn, as case files."""

    def __init__(self, feature, folder):
        self.folder, self.growth = folder, FEATURES[feature][1].format("u")
        self.options = {"state": {"u": 0}} | ({"period": 1} if feature == "seasons" else {})
        self.case = self._case(feature, {"u": "- u^2"})
        self.pair = self._case(feature, {"u": "- v - u*(u^2 + v^2)", "v": "+ u - v*(u^2 + v^2)"})
        self.model, self.domain = self.case.model, self.case.domain

    def _case(self, feature, rests):
        movement, growth, domain, tables = FEATURES[feature]
        text = f"[domain]\n{domain}[model.parameters]\np = 1\nm = 1\n[model.equations]\n"
        for field, rest in rests.items():
            text += f'{field} = "{movement} + p*{growth} - m*{field} {rest}"\n'.format(field)
        text += "".join(dict.fromkeys(tables.format(field) for field in rests))
        text += "[stability]\nstate = { u = 0 }\n" + "period = 1\n" * ("period" in self.options)
        (path := self.folder / f"{len(rests)}.toml").write_text(text, encoding="utf-8")
        return CaseFile(str(path))

    def run(self, end, **options):
        return ft.simulate(self.model, self.domain, end, initial={"u": 1e-6}, order=2, frames=2, **options)

    @cached_property
    def onset(self):
        return ft.threshold(self.model, self.domain, "p", between=RANGE, **self.options)

    def simulation(self):
        return self.run(1)[-1].integral("u") * 1e6

    def steady_states(self):
        return ft.steady_state(self.model, self.domain, guess={"u": 1})["u"].max()

    def stability(self):
        return ft.stability(self.model, self.domain, **self.options).growth_rate

    def thresholds(self):
        return self.onset.value

    def r0(self):
        infections = {"u": f"p*{self.growth}"}
        return ft.reproduction_number(self.domain, model=self.model, infections=infections, **self.options)

    def continuation(self):
        branch = ft.continuation(self.model, self.domain, "p", between=RANGE, start={"u": 0})
        return [point.value for point in branch.bifurcations]

    def curves(self):
        return ft.bifurcation_curve(self.onset, "m", between=(0.9, 1.1)).at(1.05)

    def orbits(self):
        orbit = ft.periodic_orbit(self.pair.model, self.pair.domain, {"u": 0.5, "v": 0.5})
        return [orbit.period, np.hypot(orbit.at(0)["u"], orbit.at(0)["v"]).max(), float(orbit.stable)]

    def sensitivities(self):
        change = self.onset.sensitivity()
        return [change.parameters["m"], change.map("m").integral("m")]

    def storage(self):
        self.run(0.5, output=(path := self.folder / "run.pvd"))
        loaded = ft.load(path)
        options = {"order": 2, "frames": 2, "output": path, "resume": True}
        return ft.simulate(loaded.model, loaded.domain, 1, **options)[-1].integral("u") * 1e6

    def case_files(self):
        printed = CliRunner().invoke(main, ["stability", str(self.folder / "1.toml"), "--json"]).output
        return json.loads(printed)["growth_rate"]


# With the delay, u' = 2 u(t − 1) − u: one step of the method of steps, and the root of λ + 1 = 2 exp(−λ).
DELAYED = {"simulation": 2 - 1 / math.e, "storage": 2 - 1 / math.e}
DELAYED |= dict.fromkeys(["stability", "case files"], 0.3748225282)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    trial = cache(lambda feature: Trial(feature, tmp_path_factory.mktemp("feature")))
    return cache(lambda feature, analysis: getattr(trial(feature), analysis.replace(" ", "_").lower())())


@pytest.mark.parametrize(("feature", "analysis", "works"), cells())
def test_a_cell_of_the_table(feature, analysis, works, result):
    if not works:
        with pytest.raises(
            ft.FemtaxisError, match="delay" if feature == "delays" else "time t|periodic state"
        ):
            result(feature, analysis)
        return
    expected = DELAYED.get(analysis) if feature == "delays" else None
    expected = expected or result("twin of tensors" if feature == "tensors" else "twin", analysis)
    assert np.all(expected)
    assert result(feature, analysis) == pytest.approx(expected, rel=2e-3)
