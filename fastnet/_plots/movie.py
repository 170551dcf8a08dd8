"""Movies of a run's snapshots. OpenCV writes MP4 and Pillow GIF, so no ffmpeg is needed."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from fastnet._errors import InputError, StorageError
from fastnet._model import checks
from fastnet._plots import fields, figures
from fastnet._run.result import Snapshot
from fastnet._storage import files

FORMATS = (".mp4", ".gif")
_INCHES, _DPI = (6.0, 5.0), 128  # codecs like multiples of 16 pixels


def write(
    snapshots: Sequence[Snapshot], what: str, path: Path, fps: float = 15, **options: Any
) -> None:
    figures.check_format(path, FORMATS)
    if not 0.1 <= checks.number("fps", fps) <= 100:
        raise InputError(f"fps must be from 0.1 to 100, not {fps:g}.")
    if len(snapshots) < 2:
        raise InputError(
            f"a movie needs at least 2 snapshots, and this run has {len(snapshots)}. Run it again "
            f"with --save-every."
        )

    def plane(snapshot: Snapshot) -> fields.Plane:
        return fields.plane(snapshot, what, options.get("axis"), options.get("at"))

    # ∇p at t = 0 can dwarf all that follows.
    later = (plane(snapshot) for snapshot in snapshots[1:])
    limits = fields.colour_limits(later, options.get("vmin"), options.get("vmax"))
    frames = _frames(snapshots, plane, limits, options.get("cmap"))
    files.make_folder(path.parent)
    with files.replacing(path) as aside:
        (_write_gif if path.suffix.lower() == ".gif" else _write_mp4)(frames, aside, fps)


def _frames(
    snapshots: Sequence[Snapshot],
    plane: Callable[[Snapshot], fields.Plane],
    limits: tuple[float, float],
    cmap: Any,
) -> Iterator[np.ndarray]:
    figure, first = figures.new(_INCHES), plane(snapshots[0])
    figure.set_dpi(_DPI)
    canvas, ax = FigureCanvasAgg(figure), figure.add_subplot()
    image = first.draw(ax, limits, cmap)
    first.colour_bar(image, ax)
    for snapshot in snapshots:
        image.set_data(np.clip(plane(snapshot).values.T, *limits))
        ax.set_title(", ".join(filter(None, [figures.setting("t", snapshot.t), first.note])))
        canvas.draw()
        figure.set_layout_engine("none")  # or the frames would jitter
        yield np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _write_gif(frames: Iterator[np.ndarray], path: Path, fps: float) -> None:
    from PIL import Image

    images = (Image.fromarray(frame) for frame in frames)
    next(images).save(path, save_all=True, append_images=images, duration=1000 / fps, loop=0)


def _write_mp4(frames: Iterator[np.ndarray], path: Path, fps: float) -> None:
    import cv2

    path.touch()  # OpenCV does not say why it cannot write
    size = (round(_INCHES[0] * _DPI), round(_INCHES[1] * _DPI))
    name, count = str(path.absolute()), 0
    writer = cv2.VideoWriter(name, cv2.CAP_FFMPEG, cv2.VideoWriter.fourcc(*"mp4v"), fps, size)
    try:
        for frame in frames:
            writer.write(np.ascontiguousarray(frame[..., ::-1]))
            count += 1
    finally:
        writer.release()
    if cv2.VideoCapture(name).get(cv2.CAP_PROP_FRAME_COUNT) != count:
        raise StorageError(f"cannot write the MP4 in {path.parent}. Free some space, or use .gif.")
