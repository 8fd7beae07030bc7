import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from PIL import Image

import femtaxis as ft
from femtaxis.cli.commands.plot import command
from femtaxis.results.pictures.sampling import triangle_probes
from femtaxis.results.pictures.solid import cut_open, isosurface, sliced
from femtaxis.results.state import function_space


def area(triangles):
    sides = triangles[:, 1:] - triangles[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2


def colours_in(figure):
    """Return the places on the viridis scale of the faces in the first axes, whatever their shading."""
    figure.canvas.draw()
    faces = figure.axes[0].collections[-1].get_facecolor()[:, :3]
    scale = plt.get_cmap("viridis")(np.arange(256))[:, :3]
    return (faces @ (scale.T / np.linalg.norm(scale, axis=1))).argmax(axis=1) / 255


@pytest.fixture(scope="module")
def box():
    return ft.domains.box(3, 2, 1, size=0.45)


def test_a_box_is_cut_open_along_flat_faces(box):
    triangles, _ = cut_open(box)
    assert area(triangles) == pytest.approx(22, rel=1e-5)  # cutting off a corner keeps the area
    depth = ((triangles.mean(axis=1) - [1.5, 1, 0.5]) * [1, -1, 1]).min(axis=1)
    assert depth.max() < 1e-6
    assert area(triangles[depth > -1e-6]) == pytest.approx(11 / 4, rel=1e-5)


@pytest.mark.parametrize("height", [0, 0.37, 1 / 3, 1])
def test_a_slice_is_whole_and_at_full_order(box, state_of, height):
    state = state_of(box, 3, u=lambda x, y, z: x**3 - y * z)
    triangles, centres = triangle_probes(function_space(state), *sliced(box, ((2, height),)), 2000)
    assert area(triangles) == pytest.approx(6, rel=1e-5)
    x, y, _ = triangles.mean(axis=1).T
    assert_allclose(centres.values(state.values[:, 0]), x**3 - y * height, atol=1e-5)


def test_an_isosurface_lies_at_its_level(box):
    assert area(isosurface(box.to_pyvista(), box.points[:, 0], 1.1)) == pytest.approx(2)
    assert not len(isosurface(box.to_pyvista(), box.points[:, 0], 7))


@pytest.mark.parametrize(
    ("options", "places"),
    [
        ({"slices": {"x": [0.3, 2.4]}}, [0.1, 0.8]),
        ({"isosurfaces": 1.2}, [0.4]),
        ({"isosurfaces": True}, [0.25, 0.5, 0.75]),
        ({"isosurfaces": [0.6, 9], "slices": {"x": 2.7}}, [0.2, 0.9]),
    ],
)
def test_cuts_have_the_colours_of_their_values(box, state_of, options, places):
    distances = np.abs(colours_in(state_of(box, 2, u=lambda x, y, z: x).plot(**options))[:, None] - places)
    assert distances.min(axis=0).max() < 0.01 and distances.min(axis=1).max() < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slices": {"z": 2}}, "between 0 and 1"),
        ({"slices": {"w": 0}}, "Unknown axis"),
        ({"slices": "z"}, "dict"),
        ({"slices": {"z": np.nan}}, "list of numbers"),
        ({"isosurfaces": "high"}, "list of numbers"),
        ({"isosurfaces": 4}, "between 0 and 3"),
    ],
)
def test_bad_cuts_are_refused(box, state_of, options, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        state_of(box, u=lambda x, y, z: x).plot(**options)


def test_only_a_solid_has_slices(heat):
    with pytest.raises(ft.FemtaxisError, match="for a solid"):
        heat().plot(slices=True)


def test_a_stretched_axis_says_so():
    ax = ft.domains.box(10, 10, 0.4, size=2).plot().axes[0]
    assert (ax.get_xlabel(), ax.get_zlabel()) == ("x", "z, stretched ×4")


def test_an_isosurface_may_come_and_go_in_a_movie(box, tmp_path):
    ft.simulate(ft.Model({"u": "2"}), box, 2, initial={"u": "z"}, frames=2, output=tmp_path / "run.pvd")
    arguments = [str(tmp_path / "run.pvd"), "-o", str(tmp_path / "run.gif"), "--isosurface", "2.5"]
    CliRunner().invoke(command, arguments, catch_exceptions=False)
    with Image.open(tmp_path / "run.gif") as movie:
        coloured = []
        for number in range(movie.n_frames):
            movie.seek(number)
            pixels = np.asarray(movie.convert("RGB"))[:, : movie.width * 2 // 3]
            coloured.append(bool((np.ptp(pixels, axis=2) > 50).any()))
    assert coloured == [False, True, False]
    assert "z=-0.5" in str(CliRunner().invoke(command, [*arguments, "--slice", "z"]).exception)
