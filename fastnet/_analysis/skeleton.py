"""The centre lines of a shape in a periodic box."""

import functools
import itertools

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import morphology

from fastnet._model.box import Box
from fastnet._model.domain import Tissue
from fastnet._types import Mask

_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_CENTRE = 13
_PINHOLE = 3  # a hole is a pinhole if all is solid for this many of its widths around its centre
_STEPS = np.abs(_AROUND).sum(axis=1).reshape(3, 3, 3)


def centre_lines(mask: Mask) -> Mask:
    flat = mask.squeeze()
    return (
        _thin_solid(mask) if flat.ndim == 3 else _thin_flat(np.atleast_2d(flat)).reshape(mask.shape)
    )


def shore(mask: Mask) -> Mask:
    return np.asarray(ndimage.maximum_filter(mask, 3, mode="wrap") & ~mask)


def without_pinholes(mask: Mask, tissue: Mask) -> Mask:
    """A zero of m deep in a vein is no loop, and nor is any cavity in 3D."""
    box = Box(mask.shape, mask.shape, ("periodic",) * mask.ndim)
    labels, shape = Tissue(box, ~mask).labels, np.array(mask.shape)
    places = np.argwhere(rim := shore(mask))
    owners, rims = labels[rim], KDTree(places, boxsize=shape)
    solid, largest = mask.squeeze().ndim == 3, np.bincount(owners).argmax()
    holes = []
    for label, (members,) in ndimage.value_indices(owners).items():
        first = places[members[0]]
        offsets = (places[members] - first + shape // 2) % shape - shape // 2
        widths = np.ptp(offsets, axis=0) + 1
        if label == largest or (widths == shape)[shape > 1].any():
            continue
        centre, reach = first + offsets.mean(axis=0), _PINHOLE * widths.max()
        if solid or rims.query_ball_point(centre, reach, return_length=True) == len(members):
            holes.append(label)
    if not solid:  # a vein that goes round a hole of the tissue is a loop
        holes = list(set(holes) - set(np.unique(labels[~tissue])))
    return np.asarray(mask | np.isin(labels, holes))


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
