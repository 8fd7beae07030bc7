"""A run as a GIF or an MP4."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from subprocess import CalledProcessError
from typing import TYPE_CHECKING, Any

import matplotlib
from matplotlib.animation import FFMpegWriter, PillowWriter
from matplotlib.figure import Figure

from femtaxis.domains.arguments import positive
from femtaxis.errors import FemtaxisError
from femtaxis.limits import check_memory

from ..atomic import replacing, target_file
from .figures import check_frames, chosen_fields, colour_scales, field_axes, labelled_scene

if TYPE_CHECKING:
    from ..run import Run

MOVIES = (".gif", ".mp4")
_DPI = 100


def write_movie(run: Run, path: str | os.PathLike[str], field: str | None, fps: float, cmap: Any) -> None:
    file, fields, fps = (
        target_file(path, MOVIES, "A movie"),
        chosen_fields(run.model, field),
        positive(fps, "fps"),
    )
    check_frames(run)
    figure = Figure(layout="constrained")
    axes = field_axes(figure, run.domain, fields)
    writer: Any
    settings: Any = {}
    if file.suffix.lower() == ".gif":
        # Pillow holds every picture until the end.
        needed = 5 * len(run) * figure.get_size_inches().prod() * _DPI**2
        check_memory(needed, f"A GIF of {len(run):,} frames", "Write an .mp4 instead.")
        writer = PillowWriter(fps=fps)  # type: ignore[arg-type]
    else:
        settings["animation.ffmpeg_path"] = _ffmpeg()
        writer = FFMpegWriter(fps=fps, codec="h264")  # type: ignore[arg-type]
    scene = labelled_scene(run[0], axes, colour_scales(run, fields, cmap))
    try:
        with (
            matplotlib.rc_context(settings),
            replacing(file) as partial,
            writer.saving(figure, partial, _DPI),
        ):
            for state in run:
                scene.show(state)
                writer.grab_frame()
                # Laying out each frame anew would be slow, and would make the axes jitter.
                figure.set_layout_engine(None)
    except CalledProcessError as error:
        raise FemtaxisError(
            f"ffmpeg could not write {file}: {error.stderr}\nA .gif needs no ffmpeg."
        ) from error


def _ffmpeg() -> str:
    if found := shutil.which(matplotlib.rcParams["animation.ffmpeg_path"]):
        return found
    with suppress(ImportError, RuntimeError):
        import imageio_ffmpeg

        return str(imageio_ffmpeg.get_ffmpeg_exe())
    raise FemtaxisError("An MP4 needs ffmpeg. Install it with: pip install imageio-ffmpeg. Or write a .gif.")
