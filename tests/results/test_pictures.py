import shutil
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose
from PIL import Image

import femtaxis as ft


def shown_at(ax, point):
    """Return where on the viridis scale, from 0 to 1, the pixel at a point of the axes lies."""
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform(point).astype(int)
    colours = plt.get_cmap("viridis")(np.arange(256), bytes=True)
    return np.abs(colours - image[-1 - row, column].astype(int)).sum(axis=1).argmin() / 255


def test_a_plane_is_drawn_at_full_order_and_true_aspect(state_of):
    # The function is zero at every vertex.
    state = state_of(ft.domains.rectangle(1, 1, size=1), 2, u=lambda x, y: 4 * x * (1 - x))
    figure, ax = plt.subplots()
    assert state.plot("u", ax=ax) is figure
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("x", "y", 1)
    for x in 0.1, 0.25, 0.5:
        assert shown_at(ax, (x, 0.3)) == pytest.approx(4 * x * (1 - x), abs=0.02)


def test_round_off_on_a_constant_is_not_shown_as_a_pattern(state_of):
    ax = state_of(ft.domains.rectangle(1, 1, size=0.5), u=lambda x, y: 1 + 1e-15 * x).plot().axes[0]
    assert shown_at(ax, (0.1, 0.5)) == pytest.approx(shown_at(ax, (0.9, 0.5)), abs=0.01)


def test_a_vector_field_is_drawn_as_arrows(state_of):
    ax = state_of(ft.domains.disk(1, size=0.5), w=lambda x, y: [-y, x]).plot().axes[0]
    (arrows,) = (artist for artist in ax.collections if isinstance(artist, Quiver))
    assert_allclose([arrows.U, arrows.V], [-arrows.Y, arrows.X], atol=1e-12)


def test_a_curve_does_not_bridge_a_gap(state_of):
    domain = ft.Domain([0, 1, 2, 3], [[0, 1], [2, 3]])
    x, y = state_of(domain, 2, u=lambda x: x**2).plot().axes[0].lines[0].get_data()
    assert_allclose(y, np.where((x > 1 + 1e-9) & (x < 2 - 1e-9), np.nan, x**2), atol=1e-12)


def test_a_solid_is_cut_open(state_of):
    ball = ft.domains.ball(1, size=0.4)
    figure = state_of(ball, u=lambda x, y, z: 1 - x**2 - y**2 - z**2, w=lambda *x: list(x)).plot()
    figure.canvas.draw()
    # The function is zero on the wall, and only the top of viridis has this much red.
    assert figure.axes[0].collections[0].get_facecolor()[:, 0].max() > 0.6
    sphere = state_of(ft.Domain(ball.points, ball.boundary_facets), u=lambda x, y, z: z)
    assert sphere.plot().axes[0].name == "3d"
    with pytest.raises(ft.FemtaxisError, match="3d"):
        sphere.plot(ax=plt.subplots()[1])


def test_modes_on_a_line_are_drawn_at_full_order():
    x, y = ft.spectrum(ft.domains.interval(np.pi, size=0.8), 2, order=4).plot(1).axes[0].lines[0].get_data()
    assert len(x) > 100
    assert_allclose(np.abs(y), np.abs(np.cos(x)) * (2 / np.pi) ** 0.5, atol=1e-4)


@pytest.mark.parametrize("kind", ["plane", "solid", "surface"])
def test_the_neutral_colour_of_a_mode_is_zero(kind):
    box = ft.domains.box(1, 1, 1, size=1)
    others = {
        "plane": ft.domains.rectangle(1, 1, size=1),
        "surface": ft.Domain(box.points, box.boundary_facets),
    }
    spectrum = ft.spectrum(others.get(kind, box), 1)
    figure = spectrum.plot(0)
    bar = (figure.axes[0].child_axes or figure.axes[1:])[0]
    assert_allclose(bar.get_ylim(), np.array([-1, 1]) / spectrum.domain.measure**0.5)


def test_a_1d_run_is_drawn_against_space_and_time(heat):
    ax = heat(frames=20).plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "t")
    for x, t in (0.5, 0.1), (0.5, 0.9), (2.5, 0.5):
        assert shown_at(ax, (x, t)) == pytest.approx((1 + np.exp(-t) * np.cos(x)) / 2, abs=0.02)


@pytest.fixture(scope="module")
def growth():
    return ft.simulate(
        ft.Model({"u": "lap(u) + 1"}), ft.domains.rectangle(1, 1, size=0.5), 3, initial={"u": 0}, frames=3
    )


def test_snapshots_share_one_scale(growth):
    axes = growth.plot().axes
    assert_allclose([shown_at(ax, (0.5, 0.5)) for ax in axes[:4]], [0, 1 / 3, 2 / 3, 1], atol=0.02)


def test_a_gif_has_every_frame_on_one_scale(growth, tmp_path):
    growth.animate(tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as movie:
        assert movie.n_frames == 4
        for number in range(4):
            movie.seek(number)
            middle = movie.convert("RGB").getpixel((movie.width // 2, movie.height // 2))
            assert_allclose(middle, plt.get_cmap("viridis")(number / 3, bytes=True)[:3], atol=6)


def test_a_gif_shows_a_slope_without_bands(tmp_path):
    square = ft.domains.rectangle(1, 1, size=0.5)
    ft.simulate(ft.Model({"u": "0"}), square, 1, initial={"u": "x"}, frames=1).animate(tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as movie:
        pixels = np.asarray(movie.convert("RGB"))
    assert pixels[0, 0].tolist() == [255] * 3
    assert len(np.unique(pixels[len(pixels) // 2, 150:350], axis=0)) > 60


def test_an_mp4_has_every_frame(growth, tmp_path):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    growth.animate(tmp_path / "run.mp4", fps=2)
    assert ffmpeg.count_frames_and_secs(tmp_path / "run.mp4")[0] == 4


def test_without_ffmpeg_the_error_says_what_to_install(growth, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(ft.FemtaxisError, match="pip install"):
        growth.animate(tmp_path / "run.mp4")
