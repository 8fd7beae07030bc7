"""An interactive PyVista window on a state or a run."""

import subprocess
import sys
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError

from ..export import pyvista_grid
from ..frames import Frame, Frames
from .figures import check_frames, colour_scales

# Where OpenGL is missing, VTK kills its process instead of raising an error. So another process tries first.
_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
print(window.GetClassName() if window.SupportsOpenGL() else "")
"""
_TRIAL_SECONDS = 120  # enough to load VTK from a slow disk
_WINDOWLESS = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")
_INSTEAD = "plot() needs neither a display nor OpenGL, and ParaView opens the files that write() makes."


def view(frames: list[Frame] | Frames, field: str | None, cmap: Any, show: bool) -> Any:
    """Return a plotter on the last of the frames, with a slider for the others and a plane to cut a solid."""
    import pyvista

    check_frames(frames)
    last = frames[-1]
    field = last.grid.chosen(field)[0]
    scale = colour_scales(frames, [field], cmap)[field]
    grid, label = pyvista_grid(last), last.grid.label(field)
    grid.clear_data()
    grid.point_data[label] = last.magnitude(field).copy()  # the slider writes into it

    windowless = _window_class() in _WINDOWLESS
    if show and windowless and not (pyvista.OFF_SCREEN or "ipykernel" in sys.modules):
        raise FemtaxisError(
            "There is no display to open a window on. Connect with ssh -X, or take a picture with "
            f'view(show=False).screenshot("view.png"). {_INSTEAD}'
        )
    plotter = pyvista.Plotter(off_screen=True if windowless else None)
    style = {"scalars": label, "cmap": scale.cmap, "clim": scale.get_clim()}
    if last.grid.domain.dim == 3:
        plotter.add_mesh_clip_plane(grid, normal="-y", **style)
    else:
        plotter.add_mesh(grid, lighting=last.grid.domain.is_surface, line_width=8, **style)
    if last.grid.domain.points.shape[1] < 3:
        plotter.view_xy()
    plotter.add_axes()

    def show_frame(number: float) -> None:
        frame = frames[int(np.rint(number))]
        grid.point_data[label][:] = frame.magnitude(field)
        plotter.add_text(f"t = {frame.time:.5g}", name="time", font_size=12)

    final = len(frames) - 1
    show_frame(final)
    if final:
        plotter.add_slider_widget(show_frame, (0, final), value=final, title="frame", fmt="%.0f")
    if show:
        plotter.show()
    return plotter


def _window_class() -> str:
    """Return the name of the kind of window that VTK can render in here."""
    try:
        command = [sys.executable, "-P", "-c", _TRIAL]
        trial = subprocess.run(command, capture_output=True, text=True, timeout=_TRIAL_SECONDS)
    except subprocess.TimeoutExpired:
        raise FemtaxisError(f"The display does not answer. Check the variable DISPLAY. {_INSTEAD}") from None
    if trial.returncode or not trial.stdout.strip():
        raise FemtaxisError(
            "The interactive view needs OpenGL, and VTK found none that works. On Debian or Ubuntu: "
            f"apt-get install libgl1 libgl1-mesa-dri, or libosmesa6 where there is no display. {_INSTEAD}"
        )
    return trial.stdout.split()[-1]
