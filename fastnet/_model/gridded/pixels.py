"""Images as a viewer shows them, at their full depth, with black as 0 and white as 1."""

import io
import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastnet._errors import InputError
from fastnet._model import limits
from fastnet._model.gridded.field import Gridded, as_seen, refuse_missing
from fastnet._types import Real

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOUR_NOISE = 12.5 / 255  # what JPEG and font smoothing leave in a grey picture
_ORIENTATION, _NO_DATA = 274, 42113  # TIFF tags
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)
_PREMULTIPLIED, _STRAIGHT = 1, 2  # kinds of alpha


class Picture(NamedTuple):
    tones: Real  # in rows from the top, laid on white paper
    opacity: Real | None
    coloured: bool
    aspect: float = 1  # a pixel's height to its width


def grey(picture: Picture) -> Gridded:
    if picture.coloured:
        raise InputError("the image has colours, which could mean anything. Save it as greyscale.")
    return as_seen(picture.tones, "image", picture.aspect)


def from_bytes(data: bytes) -> Picture:
    with _decoding():
        if data.startswith(TIFF_MARKS):
            return _from_tiff(data)
        _opened(data).verify()  # a PNG's checksums, which loading skips
        image = _opened(data)
        _check_extent(image.width * image.height, _frames(image))
        if image.format != "PNG":
            return _from_pillow(image)
        layout = image.tile[0][3]
        if layout in ("RGB;16B", "RGBA;16B", "LA;16B"):
            samples = _deep_samples(data)
            if (clear := image.info.get("transparency")) is not None:
                samples = np.dstack([samples, 65535 * (samples != clear).any(axis=2)])
            return _laid(samples / 65535, alpha=samples.shape[2] != 3, aspect=_aspect(image))
        if layout in ("L;2", "L;4") and "transparency" in image.info:
            # Pillow widens the pixels to 8 bits, but not the tone that is transparent.
            white = 2 ** int(layout[-1]) - 1
            image.info["transparency"] = (image.info["transparency"] & white) * 255 // white
        return _from_pillow(image)


def from_image(image: Any) -> Picture:
    """A Pillow image. While it is as its file has it, the file is read, which says more."""
    with _decoding():
        if getattr(image, "tile", None) and image.fp and not image.tell():
            image.fp.seek(0)
            return from_bytes(image.fp.read())
        with suppress(OSError, AttributeError), _opened(image.filename) as fresh:
            if _frames(fresh) == 1 and fresh.tobytes() == image.tobytes():
                same = (fresh.getpalette(), fresh.info) == (image.getpalette(), image.info)
                if same and fresh.size == image.size:
                    return from_bytes(Path(image.filename).read_bytes())
        _check_extent(image.width * image.height, 1)
        return _from_pillow(image)


@contextmanager
def _decoding() -> Iterator[None]:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Image.DecompressionBombError:
        _check_extent(limits.MAX_PIXELS + 1, 1)
    except Exception:  # decoders raise nearly anything on bad bytes
        raise InputError("the file is no image, or is damaged. Save it again, as PNG.") from None


def _opened(source: bytes | str) -> Any:
    from PIL import Image

    return Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, "r", _FORMATS)


def _frames(image: Any) -> int:
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _check_extent(pixels: int, frames: int) -> None:
    if pixels > limits.MAX_PIXELS:
        raise InputError(
            f"the image is above the limit of {limits.MAX_PIXELS:,} pixels. Shrink it."
        )
    if frames > 1:
        raise InputError("the image has several frames. Save one, or use .npy for 3D.")


def _aspect(image: Any, orientation: int | None = None) -> float:
    across, down = image.info.get("dpi") or image.info.get("aspect") or (1, 1)
    return _pixel_aspect(across, down, orientation or image.getexif().get(_ORIENTATION, 1))


def _pixel_aspect(across: float, down: float, orientation: int) -> float:
    """From the pixels per unit of length, as they are stored."""
    if not (across > 0 and down > 0) or abs(across / down - 1) < 0.01:
        return 1
    return float(down / across if orientation in (5, 6, 7, 8) else across / down)


def _from_pillow(image: Any) -> Picture:
    from PIL import Image, ImageOps

    aspect, image = _aspect(image), ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        samples = np.asarray(image, np.float64)
        opacity = samples != image.info.get("transparency", np.nan)
        layers = np.dstack([samples / (1 if image.mode == "F" else 65535), opacity])
        return _laid(layers, alpha=True, aspect=aspect)
    image = image.convert("LA" if image.mode == "La" else "RGBA").convert("RGBA")
    paper = Image.new("RGBA", image.size, "white")
    colours = np.asarray(Image.alpha_composite(paper, image))[..., :3]
    coloured = np.ptp(colours, axis=2).max() / 255 > _COLOUR_NOISE
    return Picture(colours.mean(axis=2) / 255, np.asarray(image)[..., 3] / 255, coloured, aspect)


def _laid(samples: Real, alpha: bool, aspect: float) -> Picture:
    """From [row, column, channel], between 0 and 1."""
    refuse_missing(np.isnan(samples).any(axis=2))
    if not 0 <= samples.min() <= samples.max() <= 1:
        raise InputError("the image has values beyond black and white. Save them as .npy.")
    colours, opacity = (samples[..., :-1], samples[..., -1]) if alpha else (samples, None)
    if opacity is not None:
        colours = colours * opacity[..., None] + (1 - opacity[..., None])
    coloured = np.ptp(colours, axis=2).max() > _COLOUR_NOISE
    return Picture(colours.mean(axis=2), opacity, coloured, aspect)


def _deep_samples(data: bytes) -> np.ndarray:
    """Several channels of 16 bits. Pillow keeps one byte of each, so it is asked for both."""
    from PIL import ImageOps

    def decoded(layouts: dict[str, str]) -> np.ndarray:
        image = _opened(data)
        for index, tile in enumerate(image.tile):
            layout, *rest = [tile[3]] if isinstance(tile[3], str) else tile[3]
            for old, new in layouts.items():
                layout = layout.replace(old, new)
            parts = (*tile[:3], (layout, *rest) if rest else layout)
            image.tile[index] = tile._make(parts) if hasattr(tile, "_make") else parts
        return np.asarray(ImageOps.exif_transpose(image), np.int64)

    layout = str(_opened(data).tile[0][3])
    if layout == "LA;16B":
        both = decoded({layout: "RGBA"})
        return 256 * both[..., ::2] + both[..., 1::2]
    big = ";16B" in layout or (";16N" in layout and not np.little_endian)
    other = dict.fromkeys((";16B", ";16L", ";16N"), ";16L" if big else ";16B")
    return 256 * decoded({"RGBa": "RGBA"}) + decoded({"RGBa": "RGBA", **other})


def _from_tiff(data: bytes) -> Picture:
    """tifffile knows every depth and layout, and Pillow more kinds of compression."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page: Any = file.pages.first
        later: list[Any] = list(itertools.islice(file.pages, 1, 20))
        frames = max(page.imagedepth, 1 + sum(not other.is_reduced for other in later))
        _check_extent(
            page.imagewidth * page.imagelength * max(page.samplesperpixel // 4, 1), frames
        )
        for start, length in zip(page.dataoffsets, page.databytecounts, strict=True):
            if not 0 < length <= len(data) - start:
                raise InputError("the image is cut short or damaged. Save it again.")
        if page.sampleformat == 2 and page.bitspersample != 32:
            raise InputError("signed integers have no agreed black and white. Save them as .npy.")
        orientation = int(page.tags.valueof(_ORIENTATION, 1))
        aspect = _pixel_aspect(*page.get_resolution(), orientation)
        if page.bitspersample <= 8 and _NO_DATA not in page.tags:
            with suppress(OSError, ValueError):
                return _from_pillow(_opened(data))._replace(aspect=aspect)
        return _toned(page, _tiff_samples(page, data, orientation), aspect)


def _tiff_samples(page: Any, data: bytes, orientation: int) -> np.ndarray:
    """The stored numbers, as [row, column, channel], upright."""
    import tifffile

    whole_bytes = page.bitspersample in (1, 8, 16, 32, 64)
    if whole_bytes and page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor < 3:
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        samples = np.concatenate(list(planes), axis=2)
        if orientation in (5, 6, 7, 8):
            samples = samples.swapaxes(0, 1)
        down = -1 if orientation in (3, 4, 7, 8) else 1
        return samples[::down, :: -1 if orientation in (2, 3, 6, 7) else 1]
    with suppress(OSError):
        image = _opened(data)
        # Pillow swaps the bytes of compressed 32-bit numbers once too often.
        native = page.bitspersample < 32 or page.parent.byteorder == "<"
        plain = image.mode.startswith(("I", "F")) or (image.mode, page.photometric) == ("L", 1)
        if plain and native:
            return np.asarray(image).astype(page.dtype)[..., None]
        if page.bitspersample == 16 and image.mode.startswith("RGB") and page.planarconfig == 1:
            return _deep_samples(data)
    raise InputError(
        f"this TIFF, of {page.samplesperpixel} × {page.bitspersample} bits with the compression "
        f"{getattr(page.compression, 'name', page.compression)}, cannot be decoded here. Save it "
        f"without compression, or pip install imagecodecs."
    )


def _toned(page: Any, samples: np.ndarray, aspect: float) -> Picture:
    if _NO_DATA in page.tags:
        mark = float(page.tags.valueof(_NO_DATA))
        refuse_missing(samples[..., 0] == mark)
    if page.photometric > _PALETTE or samples.dtype.kind == "c":
        raise InputError("the image is neither grey nor RGB. Save it as greyscale.")
    # Pillow writes its 16-bit greys as signed 32-bit integers.
    white = {1: 2**page.bitspersample - 1, 2: 65535}.get(page.sampleformat, 1)
    channels = 3 if page.photometric == _RGB else 1
    colours = samples[..., :channels].astype(np.float64) / white
    if samples.shape[2] > channels and not {_PREMULTIPLIED, _STRAIGHT} & {*page.extrasamples[:1]}:
        if channels == 1:
            raise InputError("the image has several channels of no known meaning. Save one.")
        samples = samples[..., :channels]
    opacity = samples[..., channels : channels + 1].astype(np.float64) / white
    if opacity.size and page.extrasamples[0] == _PREMULTIPLIED:
        colours = np.minimum(colours / np.where(opacity, opacity, 1), 1)
    if page.photometric == _PALETTE:
        colours = page.colormap.T[samples[..., 0].astype(int)] / 65535
    elif page.photometric == _WHITE_IS_ZERO:
        colours = 1 - colours
    return _laid(np.dstack([colours, opacity]), bool(opacity.size), aspect)
