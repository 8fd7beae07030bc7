import shutil
from pathlib import Path

import numpy as np
import pytest
import skfem

import femtaxis as ft


def decay(power=1):
    @skfem.LinearForm
    def loss(phi, w):
        return -w["k"] * w["u"] ** power * phi

    return ft.Model({"u": "lap(u)"}, parameters={"k": 2}, forms={"u": loss})


def simulate(model, t_end, output, **options):
    options = {"frames": round(2 * t_end), "initial": {"u": 1}} | options
    return ft.simulate(model, ft.domains.interval(1, size=0.5), t_end, output=output, **options)


def test_a_pinned_run_opens_and_resumes_only_with_its_own_form(tmp_path):
    output = shutil.copytree(Path(__file__).with_name("stored"), tmp_path / "stored") / "forms_2.pvd"
    stored = ft.load(output)
    assert "<form loss>" in repr(stored.model)
    np.testing.assert_allclose(stored[-1]["u"], np.exp(-1), rtol=1e-4)
    with pytest.raises(ft.FemtaxisError, match="keeps a form's name but not its code"):
        simulate(stored.model, 1, output, resume=True)
    for other in (decay(power=2), ft.Model({"u": "lap(u)"}, parameters={"k": 2})):
        with pytest.raises(ft.FemtaxisError, match="other forms"):
            simulate(other, 1, output, resume=True)
    np.testing.assert_allclose(simulate(decay(), 1, output, resume=True)[-1]["u"], np.exp(-2), rtol=1e-4)


@pytest.mark.parametrize(
    "factor", [lambda w: 0.5 < w.t < 3, lambda w: np.sqrt(1 - w.p), lambda w: w.x[0] > 20 * w.p]
)
def test_a_form_that_differs_only_at_some_times_places_or_values_is_another(factor, tmp_path):
    def model(strength):
        form = skfem.LinearForm(lambda phi, w: -strength * factor(w) * w.u * phi)
        return ft.Model({"u": "lap(u)"}, parameters={"p": 0.02}, forms={"u": form})

    simulate(model(1), 0.5, tmp_path / "a.pvd")
    with pytest.raises(ft.FemtaxisError, match="other forms"):
        simulate(model(1.01), 1, tmp_path / "a.pvd", resume=True)


def test_a_loaded_run_is_summarised_and_written_again_without_its_code(tmp_path):
    simulate(decay(), 20, tmp_path / "a.pvd")
    ft.load(tmp_path / "a.pvd").write(tmp_path / "b.pvd")
    assert ft.load(tmp_path / "b.pvd").summary().kind == "constant"
    assert len(simulate(decay(), 21, tmp_path / "b.pvd", resume=True)) == 43
