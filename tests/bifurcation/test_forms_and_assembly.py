"""Branches of models with users' forms, and of models that scikit-fem assembles."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem

import femtaxis as ft
from femtaxis.bifurcation.branch import data_of

LINE = ft.domains.interval(np.pi, size=0.5)
OPTIONS = {"parameters": {"p": 0, "r": "1 + 0.3*sin(x)"}, "boundary": [ft.Dirichlet("u", 0)]}


@skfem.LinearForm
def growth(phi, w):
    return (w["p"] * w["r"] * w["u"] - w["u"] ** 3) * phi


TYPED = ft.Model({"u": "lap(u) + p*r*u - u**3"}, **OPTIONS)
WITH_FORM = ft.Model({"u": "lap(u)"}, forms={"u": growth}, **OPTIONS)


def pitchfork(model, **options):
    return ft.diagram(model, LINE, "p", between=(0.5, 1), step=0.5, **options)


def assert_alike(found, expected):
    assert found.origins[1].value == pytest.approx(expected.origins[1].value, rel=1e-4)
    assert found.origins[1].supercritical
    assert found.branches[1].stable.all()
    assert found.branches[1].at(1)[0]["u"] == pytest.approx(expected.branches[1].at(1)[0]["u"], abs=1e-4)


@pytest.fixture(scope="module")
def typed():
    return pitchfork(TYPED)


@pytest.fixture(scope="module")
def with_form():
    return pitchfork(WITH_FORM)


def test_a_parameter_that_only_a_form_reads(with_form, typed):
    assert_alike(with_form, typed)


def test_the_assembly_is_inherited(typed):
    found = pitchfork(TYPED, assembly="scikit-fem")
    assert_alike(found, typed)
    switched = ft.continuation(TYPED, LINE, "p", between=(0.5, 0.85), start=found.origins[1], side=1, step=1)
    for branch in (found.branches[1], switched.resume(), pickle.loads(pickle.dumps(switched))):
        assert data_of(branch).family.system(0.8).assembly == "scikit-fem"
    options = {"between": (0.5, 0.85), "side": 1, "step": 1, "assembly": "scikit-fem"}
    other = ft.continuation(TYPED, LINE, "p", start=typed.origins[1], **options)
    assert other[-1]["u"] == pytest.approx(switched[-1]["u"], abs=1e-4)
    with pytest.raises(ft.FemtaxisError, match="Unknown assembly"):
        pitchfork(TYPED, assembly="fast")


def test_an_orbit_whose_saturation_is_a_form():
    """z' = (1 + 2i) z - z |z|^2 has the period pi, and the multiplier exp(-2 pi) for its amplitude."""

    def saturation(field):
        return skfem.LinearForm(lambda phi, w: -(w["u"] ** 2 + w["v"] ** 2) * w[field] * phi)

    forms = {field: saturation(field) for field in "uv"}
    model = ft.Model({"u": "lap(u) + u - 2*v", "v": "lap(v) + v + 2*u"}, forms=forms)
    orbit = ft.periodic_orbit(model, ft.domains.interval(1, size=0.5), {"u": 1, "v": 0}, order=1)
    assert orbit.period == pytest.approx(np.pi, rel=1e-6)
    assert orbit.multipliers[:2] == pytest.approx([1, np.exp(-2 * np.pi)], abs=3e-4)


def test_a_stored_branch_needs_its_forms_only_to_go_on(with_form, typed, tmp_path):
    with_form.write(tmp_path / "all.npz")
    stored = ft.load(tmp_path / "all.npz")
    first, second = stored.branches
    assert np.array_equal(second.measure(), with_form.branches[1].measure())
    assert f"{first.bifurcations[0].value:.8g}" in repr(first)
    plt.close(stored.plot())
    stored.write(tmp_path / "all.csv")
    second.write(tmp_path / "again.npz")
    for compute in (lambda: second.at(0.95), second.resume, lambda: stored.origins[1].supercritical):
        with pytest.raises(ft.FemtaxisError, match="code"):
            compute()
    other = ft.Model({"u": "lap(u)"}, forms={"u": skfem.LinearForm(lambda phi, w: w["u"] * phi)}, **OPTIONS)
    with pytest.raises(ft.FemtaxisError, match="other forms"):
        second.resume(model=other)
    longer = ft.load(tmp_path / "again.npz").resume(model=WITH_FORM, between=(0.5, 1.1))
    expected = typed.branches[1].resume(between=(0.5, 1.1))
    assert longer[-1]["u"] == pytest.approx(expected[-1]["u"], abs=1e-4)
