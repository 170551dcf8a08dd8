"""The centre lines of a shape in a periodic box."""

import functools
import itertools

import numpy as np
from scipy import ndimage
from skimage import morphology

from fastnet._types import Mask

_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_CENTRE = 13
_STEPS = np.abs(_AROUND).sum(axis=1).reshape(3, 3, 3)


def centre_lines(mask: Mask) -> Mask:
    flat = mask.squeeze()
    return (
        _thin_solid(mask) if flat.ndim == 3 else _thin_flat(np.atleast_2d(flat)).reshape(mask.shape)
    )


def _thin_flat(mask: Mask) -> Mask:
    """One round looks two pixels far, so a margin of two makes it periodic."""
    while True:
        thinner = morphology.thin(np.pad(mask, 2, mode="wrap"), max_num_iter=1)[2:-2, 2:-2]
        if np.array_equal(thinner, mask):
            return mask
        mask = thinner


def _thin_solid(mask: Mask) -> Mask:
    """Peel the six faces in turn, keeping the topology and the ends of lines.

    scikit-image's 3D thinning is not periodic, and erases a rod of even width.
    """
    solid = mask.copy()
    nodes = solid.reshape(-1)
    # A face with nothing behind it must wait, or a ribbon would unravel from its end.
    for backed in (True, False):
        count = -1
        while count != (count := int(solid.sum())):
            for axis, side in itertools.product(range(3), (1, -1)):
                face = solid & ~np.roll(solid, side, axis)
                if backed:
                    face &= np.roll(solid, -side, axis)
                places = np.moveaxis(np.argwhere(face)[:, None] + _AROUND, -1, 0)
                cubes = np.ravel_multi_index(tuple(places), solid.shape, mode="wrap")
                for cube in cubes[nodes[cubes].sum(axis=1) > 2]:
                    nodes[cube[_CENTRE]] = not _can_go(nodes[cube].tobytes())
    return solid


@functools.lru_cache(2**17)
def _can_go(cube: bytes) -> bool:
    """Whether the centre is no end, and touches exactly one piece of the shape and one gap."""
    inside = np.frombuffer(cube, bool).reshape(3, 3, 3) & (_STEPS > 0)
    if inside.sum() < 2 or ndimage.label(inside, np.ones((3, 3, 3)))[1] != 1:
        return False
    gaps = ndimage.label(~inside & (_STEPS > 0) & (_STEPS < 3))[0]
    return len(set(gaps[_STEPS == 1].tolist()) - {0}) == 1


def origin(mask: Mask) -> tuple[int, ...]:
    """A corner for the box that moves with the shape, so that a shift changes no result."""
    corner = []
    for axis in range(mask.ndim):
        profile = np.moveaxis(mask, axis, 0).reshape(mask.shape[axis], -1).sum(axis=1).tolist()
        corner.append(min(range(len(profile)), key=lambda i: profile[i:] + profile[:i]))
    return tuple(corner)
