"""The centre lines of a shape in a periodic box."""

import numpy as np
from scipy import ndimage
from skimage import morphology

from fastnet._types import Mask, Real


def centre_lines(mask: Mask) -> Mask:
    """The skeleton. In 3D it lies on a grid of twice the resolution."""
    empty = [~_occupied(mask, axis).astype(bool) for axis in range(mask.ndim)]
    # scikit-image knows no periodic edge, so a shape that crosses one is continued beyond it.
    reach = 0 if all(planes[0] for planes in empty) else 3 * int(_depth(mask)) + 8
    margins = [0 if planes[0] else min(reach, 2 * planes.size) for planes in empty]
    padded = np.pad(mask, [(margin, margin) for margin in margins], mode="wrap")
    zoom = 1 if mask.ndim == 2 else 2
    lines = np.zeros([zoom * n for n in padded.shape], bool)
    for box in ndimage.find_objects(padded.view(np.uint8)):
        if mask.ndim == 2:
            lines[box] = morphology.thin(padded[box])
        else:
            # An empty first plane, or the margin, leaves room for the half node before the box.
            fine = _thin_solid(padded[box])[tuple(slice(side.start == 0, None) for side in box)]
            lines[tuple(slice(max(2 * side.start - 1, 0), 2 * side.stop) for side in box)] = fine
    inside = zip(margins, mask.shape, strict=True)
    return lines[tuple(slice(zoom * margin, zoom * (margin + n)) for margin, n in inside)]


def _thin_solid(solid: Mask) -> Mask:
    """Lee's thinning erases a rod of even width. On half nodes, every width is odd."""
    fine = np.zeros([2 * n + 1 for n in solid.shape], bool)
    fine[1::2, 1::2, 1::2] = solid
    return np.asarray(morphology.skeletonize(ndimage.maximum_filter(fine, 3)), bool)


def _depth(mask: Mask) -> float:
    distances: Real = ndimage.distance_transform_edt(mask)
    return float(distances.max())


def _occupied(mask: Mask, axis: int) -> np.ndarray:
    return np.asarray(mask.sum(axis=tuple(a for a in range(mask.ndim) if a != axis)))


def origin(mask: Mask) -> tuple[int, ...]:
    """A corner for the box that moves with the shape, and lies in the emptiest planes."""
    corner = []
    for axis in range(mask.ndim):
        profile = _occupied(mask, axis).tolist()
        corner.append(min(range(len(profile)), key=lambda i: profile[i:] + profile[:i]))
    return tuple(corner)
