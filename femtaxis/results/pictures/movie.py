"""A run as a GIF or an MP4."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any

import matplotlib
import numpy as np
from matplotlib.animation import FFMpegWriter
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from scipy.spatial import KDTree

from femtaxis.support.arguments import positive
from femtaxis.support.atomic import replacing, target_file
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory

from ..frames import Frames
from .figures import Scene, check_frames, colour_scales, field_axes
from .solid import Cuts

MOVIES = (".gif", ".mp4")
_DPI = 100


def write_movie(
    run: Frames, path: str | os.PathLike[str], field: str | None, fps: float, cmap: Any, cuts: Cuts
) -> None:
    file, fields, fps = target_file(path, MOVIES, "A movie"), run.grid.chosen(field), positive(fps, "fps")
    check_frames(run)
    scales = colour_scales(run, fields, cmap, cuts.levels)
    figure = Figure(layout="constrained", dpi=_DPI)
    axes = field_axes(figure, run.grid.domain, fields)

    def drawn() -> Iterator[None]:
        scene = Scene(run[0], axes, scales, cuts, bars=True)
        for frame in run:
            scene.show(frame)
            yield
            # Laying out each frame anew would be slow, and would make the axes jitter.
            figure.set_layout_engine("none")

    with replacing(file) as partial:
        if file.suffix.lower() == ".gif":
            # Pillow holds every picture until the end.
            needed = 2 * len(run) * figure.get_size_inches().prod() * _DPI**2
            check_memory(needed, f"A GIF of {len(run):,} frames", "Write an .mp4 instead.")
            _write_gif(figure, drawn(), partial, fps, scales[fields[0]].cmap)
        else:
            _write_mp4(figure, drawn(), partial, fps)


def _write_gif(figure: Figure, frames: Iterator[None], file: Path, fps: float, cmap: Colormap) -> None:
    canvas = FigureCanvasAgg(figure)

    def picture() -> Image.Image:
        canvas.draw()
        return _in_256_colours(np.asarray(canvas.buffer_rgba()), cmap)

    pictures = (picture() for _ in frames)
    milliseconds = int(np.clip(1000 / fps, 20, 600_000))  # browsers show shorter frames for longer
    next(pictures).save(file, save_all=True, append_images=pictures, duration=milliseconds, loop=0)


def _in_256_colours(pixels: NDArray, cmap: Colormap) -> Image.Image:
    """Give half of the palette to the colour map. Pillow's own choice would draw a smooth field in bands."""
    distinct, places = np.unique(pixels.view(np.uint32), return_inverse=True)
    colours = distinct.view(np.uint8).reshape(-1, 4)[:, :3]
    others = Image.fromarray(colours[None]).quantize(127, Image.Quantize.MAXCOVERAGE).getpalette()
    scale = cmap(np.linspace(0, 1, 128), bytes=True)[:, :3]
    palette = np.vstack([pixels[0, 0, :3], scale, np.array(others).reshape(-1, 3)[:127]]).astype(np.uint8)
    image = Image.fromarray(
        KDTree(palette).query(colours)[1].astype(np.uint8)[places].reshape(pixels.shape[:2])
    )
    image.putpalette(palette.tobytes())
    return image


def _write_mp4(figure: Figure, frames: Iterator[None], file: Path, fps: float) -> None:
    writer = FFMpegWriter(fps=fps, codec="h264")  # type: ignore[arg-type]
    try:
        with matplotlib.rc_context({"animation.ffmpeg_path": _ffmpeg()}), writer.saving(figure, file, _DPI):
            for _ in frames:
                writer.grab_frame()
    except CalledProcessError as error:
        raise FemtaxisError(f"ffmpeg failed: {error.stderr}\nA .gif needs no ffmpeg.") from error


def _ffmpeg() -> str:
    if found := shutil.which(matplotlib.rcParams["animation.ffmpeg_path"]):
        return found
    with suppress(ImportError, RuntimeError):
        import imageio_ffmpeg

        return str(imageio_ffmpeg.get_ffmpeg_exe())
    raise FemtaxisError("An MP4 needs ffmpeg. Install it with: pip install imageio-ffmpeg. Or write a .gif.")
