import matplotlib.pyplot as plt
import numpy as np
import pytest

import femtaxis as ft
from femtaxis.results.pictures import viewer


def test_a_crash_in_opengl_becomes_advice(heat, monkeypatch):
    monkeypatch.setattr(viewer, "_TRIAL", "import os, signal; os.kill(os.getpid(), signal.SIGTERM)")
    with pytest.raises(ft.FemtaxisError, match="apt-get install"):
        heat().view()


def test_without_a_display_no_window_is_opened(heat, monkeypatch):
    monkeypatch.setattr(viewer, "_TRIAL", "print('vtkEGLRenderWindow')")
    monkeypatch.setattr("pyvista.OFF_SCREEN", False)
    with pytest.raises(ft.FemtaxisError, match="no display"):
        heat()[-1].view()


@pytest.mark.parametrize("sides", [(1, 1), (1, 1, 1)])
def test_the_slider_changes_the_frame(sides, monkeypatch):
    monkeypatch.setattr("pyvista.OFF_SCREEN", True)
    domain = (ft.domains.rectangle, ft.domains.box)[len(sides) - 2](*sides, size=0.5)
    run = ft.simulate(ft.Model({"u": "1"}), domain, 1, initial={"u": 0}, frames=2)
    try:
        plotter = run.view(show=False)
    except ft.FemtaxisError as error:
        pytest.skip(str(error))
    slider = getattr(plotter, "widgets", plotter).slider_widgets[0]
    plotter.screenshot()
    for frame in 1, 0, 2:
        slider.GetRepresentation().SetValue(frame)
        slider.InvokeEvent("EndInteractionEvent")
        plotter.render()
        image = plotter.screenshot()
        seen = image[len(image) * 11 // 20, image.shape[1] * 11 // 20].astype(float)
        expected = np.array(plt.get_cmap("viridis")(frame / 2)[:3])
        assert seen / np.linalg.norm(seen) == pytest.approx(expected / np.linalg.norm(expected), abs=0.05)
    plotter.close()
