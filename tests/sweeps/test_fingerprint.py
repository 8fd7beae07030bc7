"""A digest must change with all that can change a result, and with little else."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import femtaxis as ft
from femtaxis.sweeps.fingerprint import fingerprint

SOURCE = """
import dataclasses, functools
import femtaxis as ft
import numpy as np
RATE, UNUSED, NAMES = 1, 1, {"p", "q", "r"}
WEIGHTS = np.zeros(5000)
import skfem
@skfem.LinearForm
def grazing(phi, w): return -0.25 * w["u"] * phi
GRAZED = ft.Model({"u": "lap(u)"}, forms={"u": grazing})
MODEL = ft.models.keller_segel(chi=2).with_boundary(ft.Flux("u", 0.5))
DOMAIN = ft.domains.interval(1, size=0.5)
class Habitat:
    @property
    def size(self): return 10
@dataclasses.dataclass
class Site:
    side: dataclasses.InitVar[int]
    def __post_init__(self, side): self.area = side**2
SITE = Site(6)
@functools.cache
def helper(a, shift=4): return a + shift if a else helper(1)
@functools.wraps(np.tanh)
def squashed(a): return a / 7
SCALED = functools.update_wrapper(functools.partial(helper, shift=8), helper)
class Census:
    def __init__(self, year): self.year = year
    @functools.cached_property
    def counts(self): return []
    @functools.wraps(helper)
    def total(self): return self.year
CENSUS = Census(1999)
CENSUS.counts.append(12)
TOTAL, VIEW = CENSUS.total, {"deer": 13}.values()
def study(a):
    print(squashed, SCALED, TOTAL, VIEW, GRAZED)
    return [RATE * helper(b) * np.sin(Habitat().size) for b in NAMES], MODEL, DOMAIN, WEIGHTS, SITE
"""


def study_digest(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)  # noqa: S102
    return fingerprint(namespace["study"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 1, 1", "= 2, 1"),
        ("a + shift", "a - shift"),
        ("shift=4", "shift=5"),
        ("return 10", "return 11"),
        ("np.sin", "np.cos"),
        ("Site(6)", "Site(7)"),
        ("a / 7", "a / 8"),
        ("shift=8", "shift=9"),
        ("1999", "2000"),
        ("append(12)", "append(13)"),
        (": 13}", ": 14}"),
        ("-0.25 * w", "-0.35 * w"),
        ('{"u": grazing}', "{}"),
        ("chi=2", "chi=3"),
        ('"u", 0.5', '"u", 0.6'),
        ("size=0.5", "size=0.25"),
        ("(5000)", "(5000); WEIGHTS[2500] = 1e-12"),
    ],
)
def test_a_change_that_matters_is_seen(old, new):
    assert study_digest(SOURCE.replace(old, new)) != study_digest(SOURCE)


def test_comments_unused_names_and_the_process_do_not_matter():
    digest = study_digest(SOURCE)
    assert study_digest("# a note\n\n" + SOURCE.replace("= 1, 1", "= 1, 2")) == digest
    script = SOURCE + "from femtaxis.sweeps.fingerprint import *\nprint(fingerprint(study))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).strip() == digest
    )


def test_use_does_not_change_a_value_but_its_file_does(tmp_path):
    file = tmp_path / "map.asc"
    header = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    file.write_text(header + "1 2\n3 4")
    domain, grid = ft.domains.rectangle(2, 2, size=1), ft.Map(file)
    model = ft.Model({"u": "lap(u) + k*u"}, parameters={"k": grid})
    state = ft.simulate(model, domain, 0.1, initial={"u": 1})[-1]
    values = [domain, model, state, grid, file]
    before = [fingerprint(value) for value in values]
    ft.spectrum(domain, 1), state.at([[1, 1]]), state.integral("k*u")
    assert [fingerprint(value) for value in values] == before
    assert [fingerprint(value) for value in pickle.loads(pickle.dumps(values))] == before
    file.write_text(header + "1 2\n3 5")
    assert fingerprint(ft.Map(file)) != before[3] and fingerprint(file) != before[4]
    assert fingerprint(np.float64(0.5)) == fingerprint(0.5) != fingerprint("0.5")
