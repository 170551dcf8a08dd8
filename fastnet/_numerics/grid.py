"""The grid as the kernels see it.

Every grid has three axes: a 2D one has a middle axis of one node. A vector field is an array
[component, node]. A spectrum is the real FFT over the node count, as interleaved real and
imaginary parts. The work is cut into blocks that depend on the shape alone, and sums are taken
block by block, so the thread count cannot change a result.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from fastnet._numerics.jit import inline
from fastnet._types import Index, Real

_NODES_PER_BLOCK = 4096  # a block's scratch arrays then fit the L2 cache
_COLUMNS_PER_BLOCK = 16
_FFT_LANES = 4


class Layout(NamedTuple):
    dim: int
    n0: int
    n1: int
    n2: int
    half: int  # modes along the last axis
    rows: Index  # edges of the blocks along the first axis
    columns: Index  # edges of the blocks of the other axes' modes
    xi0: Real  # wave numbers, with the Nyquist mode zeroed
    xi1: Real
    xi2: Real
    nyquist: Real  # the Nyquist wave number of each axis; 0 for an odd axis
    signs: Real  # (−1)^index along the last axis
    weight: Real  # what each entry of one block of a spectrum counts in an integral


@inline
def node_span(layout: Layout, block: int) -> tuple[int, int]:
    slab = layout.n1 * layout.n2
    return layout.rows[block] * slab, layout.rows[block + 1] * slab


@inline
def mode_span(layout: Layout, block: int) -> tuple[int, int]:
    slab = 2 * layout.n1 * layout.half
    return layout.rows[block] * slab, layout.rows[block + 1] * slab


class Grid:
    def __init__(self, shape: tuple[int, ...], size: tuple[float, ...]) -> None:
        self.shape = shape
        self.dim = len(shape)
        self.nodes = math.prod(shape)
        self.cell = math.prod(size) / self.nodes
        n0, n1, n2 = counts = shape if self.dim == 3 else (shape[0], 1, shape[1])
        lengths = size if self.dim == 3 else (size[0], 1.0, size[1])
        half = n2 // 2 + 1
        self.mode_shape = (n0, n1, half)

        xi = [2 * np.pi * np.fft.fftfreq(n, x / n) for n, x in zip(counts, lengths, strict=True)]
        xi[2] = np.abs(xi[2][:half])
        squares = xi[0][:, None, None] ** 2 + xi[1][:, None] ** 2 + xi[2] ** 2
        self.xi_squared: Real = np.repeat(squares.ravel(), 2)
        nyquist = np.zeros(3)
        for axis, n in enumerate(counts):
            if n % 2 == 0:
                nyquist[axis] = abs(xi[axis][n // 2])
                xi[axis][n // 2] = 0

        rows = _edges(n0, _NODES_PER_BLOCK // (n1 * n2), _FFT_LANES if n1 == 1 else 1)
        # A stored mode stands for its conjugate too, unless that is stored as well.
        line = np.full((half, 2), 2 * math.prod(size))
        line[[0, -1] if n2 % 2 == 0 else 0] /= 2
        weight = np.tile(line.ravel(), n1 * np.diff(rows).max())
        columns = _edges(n1 * half, _COLUMNS_PER_BLOCK * (self.dim - 1), _FFT_LANES)
        signs: Real = np.resize([1.0, -1.0], n2)
        self.layout = Layout(
            self.dim, n0, n1, n2, half, rows, columns, xi[0], xi[1], xi[2], nyquist, signs, weight
        )

    def new_spectrum(self) -> Real:
        return np.zeros(self.xi_squared.size)

    def new_vector(self) -> Real:
        return np.zeros((self.dim, self.nodes))

    def to_spectrum(self, field: Real) -> Real:
        return np.asarray(scipy.fft.rfftn(field, norm="forward")).ravel().view(np.float64)

    def to_field(self, spectrum: Real) -> Real:
        modes = spectrum.view(np.complex128).reshape(*self.shape[:-1], -1)
        return np.asarray(scipy.fft.irfftn(modes, self.shape, norm="forward"))


def _edges(count: int, wanted: int, lanes: int) -> Index:
    """Edges of near-equal blocks, at multiples of `lanes`; an even number where possible."""
    blocks = math.ceil(count / max(wanted, lanes))
    blocks += blocks % 2 if blocks > 1 else 0
    inner = np.round(np.linspace(0, count, blocks + 1)[:-1] / lanes).astype(np.int64) * lanes
    return np.unique(np.append(np.minimum(inner, count), count))
