"""The centre lines of a shape in a periodic box."""

import functools
import itertools

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import morphology

from fastnet._model.box import Box
from fastnet._model.domain import Tissue
from fastnet._types import Index, Mask, Real

_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_CENTRE = 13
_SPECK = 2.5  # cells; a slanting crease between two veins falls apart into holes smaller than this
_LAYER = 1.0  # in cells
_RIDGE = 0.5  # depth grows more slowly than this along a vein, and at the rate 1 into it
_PINHOLE = 3  # a hole is a pinhole if all is solid for this many of its widths around its centre
_STEPS = np.abs(_AROUND).sum(axis=1).reshape(3, 3, 3)


def centre_lines(mask: Mask, grain: float) -> Mask:
    """`grain` is the size, in cells, of the stairs of the shape's surface."""
    shape = np.atleast_2d(mask.squeeze())
    if shape.ndim == 2 and grain < 1.1:
        return _thin_flat(shape).reshape(mask.shape)
    depth = np.zeros(shape.shape)
    depth[shape] = KDTree(np.argwhere(shore(shape)), boxsize=shape.shape).query(np.argwhere(shape))[
        0
    ]
    # The stairs of the surface would each have a ridge of their own.
    depth = ndimage.gaussian_filter(depth, 0.7 * grain, mode="wrap")
    if shape.ndim == 3:
        return _thin_by_depth(shape, depth)
    slab = [np.pad(values[None], [(1, 1), (0, 0), (0, 0)]) for values in (shape, depth)]
    return _thin_by_depth(*slab)[1].reshape(mask.shape)


def shore(mask: Mask) -> Mask:
    return np.asarray(ndimage.maximum_filter(mask, 3, mode="wrap") & ~mask)


def without_pinholes(mask: Mask, tissue: Mask, grain: float) -> Mask:
    """No loop goes round a zero of m deep in a vein, a speck, or any cavity in 3D."""
    box = Box(mask.shape, mask.shape, ("periodic",) * mask.ndim)
    labels, shape = Tissue(box, ~mask).labels, np.array(mask.shape)
    places = np.argwhere(rim := shore(mask))
    owners, rims = labels[rim], KDTree(places, boxsize=shape)
    solid, largest = mask.squeeze().ndim == 3, np.bincount(owners).argmax()
    holes, specks = [], np.bincount(labels.ravel()) < _SPECK * grain
    for label, (members,) in ndimage.value_indices(owners).items():
        first = places[members[0]]
        offsets = (places[members] - first + shape // 2) % shape - shape // 2
        widths = np.ptp(offsets, axis=0) + 1
        if label == largest or (widths == shape)[shape > 1].any():
            continue
        centre, reach = first + offsets.mean(axis=0), _PINHOLE * widths.max()
        if (
            solid
            or specks[label]
            or rims.query_ball_point(centre, reach, return_length=True) == len(members)
        ):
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


def _thin_by_depth(mask: Mask, depth: Real) -> Mask:
    """Peel layer by layer from the surface, keeping the topology and the ends of ridges.

    scikit-image's 3D thinning is not periodic, and erases a rod of even width.
    """
    solid, places, depth = mask.flatten(), np.argwhere(mask), depth.ravel()
    layers = np.floor(depth[solid] / _LAYER)
    cubes = np.empty((0, len(_AROUND)), int)
    for layer in np.unique(layers):
        around = np.moveaxis(places[layers == layer][:, None] + _AROUND, -1, 0)
        added = np.ravel_multi_index(tuple(around), mask.shape, mode="wrap")
        cubes = np.vstack([cubes[solid[cubes[:, _CENTRE]]], added])
        rises = (depth[cubes] - depth[cubes[:, _CENTRE, None]]) / np.sqrt(_STEPS.ravel().clip(1))
        _peel(solid, cubes, rises.max(axis=1) < _RIDGE)
    return solid.reshape(mask.shape)


def _peel(solid: Mask, cubes: Index, on_ridge: Mask) -> None:
    """Remove what can go of these cubes' centres, from the six faces in turn."""
    # A face with nothing behind it must wait, or a ribbon would unravel from its end.
    for backed in (True, False):
        count, centres = -1, cubes[:, _CENTRE]
        while count != (count := int(solid[centres].sum())):
            for side in (9, -9, 3, -3, 1, -1):
                face = solid[centres] & ~solid[cubes[:, _CENTRE - side]]
                if backed:
                    face &= solid[cubes[:, _CENTRE + side]]
                for cube, ridge in zip(cubes[face], on_ridge[face].tolist(), strict=True):
                    solid[cube[_CENTRE]] = not _can_go(solid[cube].tobytes(), ridge)


@functools.lru_cache(2**17)
def _can_go(cube: bytes, on_ridge: bool) -> bool:
    """Whether the centre ends no ridge, and touches just one piece of the shape and one gap."""
    inside = np.frombuffer(cube, bool).reshape(3, 3, 3) & (_STEPS > 0)
    if inside.sum() < 1 + on_ridge or ndimage.label(inside, np.ones((3, 3, 3)))[1] != 1:
        return False
    gaps = ndimage.label(~inside & (_STEPS > 0) & (_STEPS < 3))[0]
    return len(set(gaps[_STEPS == 1].tolist()) - {0}) == 1
