"""Greyscale images, with black as 0 and white as 1."""

import warnings
from pathlib import Path

import numpy as np

from fastnet._errors import InputError
from fastnet._inputs import text
from fastnet._model import limits
from fastnet._types import Real

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".webp")
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
_COLOUR_NOISE = 12  # of 255: what JPEG and font smoothing leave in a grey picture


def read(path: Path) -> Real:
    """The pixels, in rows from the top, as a viewer shows them."""
    from PIL import Image, ImageOps

    text.check_file(path, limits.MAX_ARRAY_BYTES)
    too_large = InputError(
        f"the image is above the limit of {limits.MAX_PIXELS:,} pixels. Shrink it."
    )
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as file:
            if file.width * file.height > limits.MAX_PIXELS:
                raise too_large
            if getattr(file, "n_frames", 1) > 1 and file.format != "MPO":
                raise InputError("the image has several frames. Save one, or use .npy for 3D.")
            image = ImageOps.exif_transpose(file)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, ValueError, SyntaxError, EOFError):
        raise InputError("the file is no image, or is damaged. Save it again, as PNG.") from None
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image, np.float64) / (1 if image.mode == "F" else 65535)
        if not 0 <= values.min() <= values.max() <= 1:
            raise InputError("the image has values beyond black and white. Save them as .npy.")
        return values
    paper = Image.new("RGBA", image.size, "white")
    colours = np.asarray(Image.alpha_composite(paper, image.convert("RGBA")))[..., :3]
    if np.ptp(colours, axis=2).max() > _COLOUR_NOISE:
        raise InputError("the image has colours, which could mean anything. Save it as greyscale.")
    return np.asarray(colours.mean(axis=2) / 255)


def resize(values: Real, shape: tuple[int, ...]) -> Real:
    """Averages when it shrinks, and never leaves the range of the values."""
    from PIL import Image

    if values.shape == shape:
        return values
    image = Image.fromarray(np.ascontiguousarray(values, np.float32))
    resized = np.asarray(image.resize((shape[1], shape[0]), Image.Resampling.BILINEAR), np.float64)
    return np.asarray(np.clip(resized, values.min(), values.max()))
