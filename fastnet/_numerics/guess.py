"""The starting guess: a Galerkin projection on the pressures of the last steps.

The basis is the differences of consecutive pressures, since the pressures themselves are nearly
parallel. Its matrix splits into a background part (r), which is kept from step to step, and a
network part (m⊗m), which needs only stored gradients and only the nodes where m lives.
"""

from typing import Any, NamedTuple

import numpy as np

from fastnet._numerics import nyquist, simd
from fastnet._numerics.cg import inner
from fastnet._numerics.grid import Layout, mode_span, node_span
from fastnet._numerics.jit import int64, kernel, leaf, prange, serial, summing
from fastnet._numerics.operator import Operator, make_hermitian
from fastnet._types import Index, Real

# Nodes with |m|² below this share of r are left out of the matrix. CG mends the difference.
_NEGLIGIBLE = 1e-8
# Ridges against rounding: relative to each basis vector, and to the pressure itself.
_RIDGE, _NOISE = 1e-13, 1e-19
_LEAST_DEPTH, _FEW_ITERATIONS = 4, 2


class Slot(NamedTuple):
    """One pressure. Its arrays are reused once it has left the memory."""

    spectrum: Real
    gradient: Real
    planes: Real


class PressureMemory:
    """Up to `depth + 1` of the last accepted pressures, and a spare slot for the next."""

    def __init__(self, operator: Operator, source: Real, depth: int) -> None:
        grid = operator.grid
        self._operator, self._layout = operator, grid.layout
        self._source, self._depth = source, depth
        self._spectra = np.zeros((depth + 2, source.size))
        self._gradients = np.zeros((depth + 2, grid.dim, grid.nodes))
        self._planes = np.zeros((depth + 2, nyquist.packed_size(grid.layout)))
        self._order = np.zeros(0, np.int64)  # the slots in use, oldest first
        self._spare = 0
        self._background = np.zeros((0, 0))  # ∫ v A₀ w, where A₀ is A at m = 0
        self._load = np.zeros(0)  # ∫ v (S − A₀ p), with the newest p
        self._image = grid.new_spectrum()
        uniform = operator.r.min() == operator.r.max()
        # With a uniform r, A₀ is a product in Fourier space. Otherwise it takes transforms.
        self._symbol = operator.r[0] * grid.xi_squared if uniform else np.ones(source.size)
        self._no_network = None if uniform else grid.new_vector()

    @property
    def spare(self) -> Slot:
        return self._slot(self._spare)

    def past(self, age: int = 0) -> Slot:
        return self._slot(self._order[-1 - age])

    def _slot(self, index: int) -> Slot:
        return Slot(self._spectra[index], self._gradients[index], self._planes[index])

    def guess(self, m: Real) -> None:
        """Put the best combination for the conductivity m into the spare slot."""
        count, out = self._load.size, self._spectra[self._spare]
        if not self._order.size:
            out[:] = 0
            return
        weights: Any = np.zeros(count)
        if count:
            network = self._operator.grid.cell * _network_matrix(
                self._layout, m, self._operator.r, self._gradients, self._planes, self._order
            )
            matrix = self._background + network[:count, :count]
            noise = _NOISE * inner(self._layout, self._source, self.past().spectrum)
            matrix.flat[:: count + 1] = matrix.diagonal() * (1 + _RIDGE) + abs(noise) + simd.TINY
            if np.isfinite(network).all():
                weights = np.linalg.solve(matrix, self._load - network[count, :count])
        _combine(self._layout, self._spectra, self._order, weights, out)

    def accept(self, iterations: float) -> None:
        """Take the spare slot in as the newest pressure.

        Where CG has little left to do, a deep memory costs more than it saves, so it shrinks.
        """
        held = self._order.size
        depth = max(held - 2, _LEAST_DEPTH) if iterations <= _FEW_ITERATIONS else self._depth
        drop = max(0, held - min(depth, self._depth))
        self._order = np.append(self._order[drop:], self._spare)
        self._spare = min(set(range(self._depth + 2)) - set(self._order.tolist()))
        count = self._order.size - 1
        if not count:
            return
        newest, before = self.past().spectrum, self.past(1).spectrum
        drive = _difference(self._layout, newest, before, self._symbol, self._source, self._image)
        if self._no_network is not None:
            self._operator.apply(self._no_network, self._image, self._image)
        products = _products(self._layout, self._spectra, self._order, self._image)
        background = np.empty((count, count))
        background[:-1, :-1] = self._background[drop:, drop:]
        background[-1] = background[:, -1] = products[:count]
        self._background = background
        self._load = np.append(self._load[drop:] - products[: count - 1], drive - products[count])

    def export(self) -> dict[str, Real]:
        spectra = {f"pressure_{n}": self._spectra[slot] for n, slot in enumerate(self._order)}
        return spectra | {"guess_matrix": self._background, "guess_load": self._load}

    def restore(self, saved: dict[str, Real]) -> None:
        stored = saved["guess_load"].size + 1
        # A release may keep fewer pressures than the one that wrote the checkpoint.
        skip = max(0, stored - self._depth - 1)
        self._background = saved["guess_matrix"][skip:, skip:].copy()
        self._load = saved["guess_load"][skip:].copy()
        self._order, self._spare = np.arange(stored - skip), stored - skip
        for index in self._order.tolist():
            self._spectra[index] = saved[f"pressure_{index + skip}"]
            self._operator.gradient(*self._slot(index))


@kernel
def _network_matrix(
    layout: Layout, m: Real, r: Real, gradients: Real, planes: Real, order: Index
) -> Real:
    """Σ (m·∇v)(m·∇w) over the nodes, for the basis and, last, the newest pressure."""
    blocks, count = layout.rows.size - 1, order.size
    parts = np.zeros((blocks, count * count))
    for turn in prange(blocks):
        # Networks sit in the middle of the box. Odd and even blocks share them out evenly.
        block = 2 * int64(turn)
        block = block if block < blocks else block - blocks + 1 - blocks % 2
        _network_block(layout, block, m, r, gradients, planes, order, parts[block])
    matrix = np.zeros(count * count)
    for block in range(blocks):
        simd.add(matrix, 1.0, parts[block])
    return matrix.reshape((count, count))


@serial
def _network_block(
    layout: Layout,
    block: int,
    m: Real,
    r: Real,
    gradients: Real,
    planes: Real,
    order: Index,
    out: Real,
) -> None:
    nodes, places, values, signed = _live_nodes(layout, block, m, r)
    live, count = nodes.size, order.size
    # Per pressure: m·Dp on the live nodes, then m·Np.
    rows = np.zeros((count, 2 * live))
    for j in range(count):
        for axis in range(layout.dim):
            _gather(rows[j, :live], values[axis], gradients[order[j], axis], nodes)
            _gather(rows[j, live:], signed[axis], planes[order[j]], places[axis])
        if j:
            _subtract_from(rows[j - 1], rows[j])
    for j in range(count):
        for first in range(0, j + 1, 4):
            a, b, c, d = first, min(first + 1, j), min(first + 2, j), min(first + 3, j)
            dots = _four_dots(rows[j], rows[a], rows[b], rows[c], rows[d])
            for k in range(first, d + 1):
                out[j * count + k] = out[k * count + j] = dots[k - first]


@serial
def _live_nodes(layout: Layout, block: int, m: Real, r: Real) -> tuple[Index, Index, Real, Real]:
    """A block's live nodes, their places in the planes, m there, and m times the planes' signs."""
    lo, hi = node_span(layout, block)
    dim, n1, n2 = layout.dim, layout.n1, layout.n2
    excess = np.empty(hi - lo)
    simd.assign(excess, -_NEGLIGIBLE, r[lo:hi])
    for axis in range(dim):
        simd.add_product(excess, m[axis, lo:hi], m[axis, lo:hi])
    nodes, places = np.empty(hi - lo, np.uint32), np.empty((dim, hi - lo), np.uint32)
    values, signed = np.empty((dim, hi - lo)), np.empty((dim, hi - lo))
    middle, last = nyquist.offsets(layout)
    live, node = 0, lo
    for i in range(layout.rows[block], layout.rows[block + 1]):
        for j in range(n1):
            for k in range(n2):
                if excess[node - lo] > 0:
                    nodes[live] = node
                    # In 2D the last axis overwrites the middle one.
                    for axis, index, place in (
                        (0, i, j * n2 + k),
                        (1, j, middle + i * n2 + k),
                        (dim - 1, k, last + i * n1 + j),
                    ):
                        places[axis, live] = place
                        values[axis, live] = m[axis, node]
                        signed[axis, live] = m[axis, node] * nyquist.sign(index)
                    live += 1
                node += 1
    return nodes[:live], places, values, signed  # type: ignore[return-value]


@leaf
def _gather(out: Real, factors: Real, values: Real, places: Index) -> None:
    for i in range(out.size):
        out[i] += factors[i] * values[places[i]]


@leaf
def _subtract_from(older: Real, newer: Real) -> None:
    for i in range(older.size):
        older[i] = newer[i] - older[i]


@summing
def _four_dots(x: Real, a: Real, b: Real, c: Real, d: Real) -> tuple[float, float, float, float]:
    xa = xb = xc = xd = 0.0
    for i in range(x.size):
        xa += x[i] * a[i]
        xb += x[i] * b[i]
        xc += x[i] * c[i]
        xd += x[i] * d[i]
    return xa, xb, xc, xd


@kernel
def _combine(layout: Layout, spectra: Real, order: Index, weights: Real, out: Real) -> None:
    for block in prange(layout.rows.size - 1):
        lo, hi = mode_span(layout, int64(block))
        simd.assign(out[lo:hi], 1.0, spectra[order[-1], lo:hi])
        for j in range(weights.size):
            newer, older = spectra[order[j + 1], lo:hi], spectra[order[j], lo:hi]
            simd.add_difference(out[lo:hi], weights[j], newer, older)
    make_hermitian(layout, out)


@kernel
def _difference(
    layout: Layout, newer: Real, older: Real, symbol: Real, source: Real, out: Real
) -> float:
    """With v = newer − older, set out = symbol·v and return ∫ v S."""
    parts = np.empty(layout.rows.size - 1)
    for block in prange(parts.size):
        lo, hi = mode_span(layout, int64(block))
        out[lo:hi] = 0.0
        simd.add_difference(out[lo:hi], 1.0, newer[lo:hi], older[lo:hi])
        parts[block] = simd.weighted_dot(out[lo:hi], source[lo:hi], layout.weight)
        simd.multiply(out[lo:hi], symbol[lo:hi])
    return simd.total(parts)


@kernel
def _products(layout: Layout, spectra: Real, order: Index, image: Real) -> Real:
    """∫ v·image for each basis vector and, last, the newest pressure. Destroys `image`."""
    count = order.size
    parts = np.empty((count, layout.rows.size - 1))
    for block in prange(parts.shape[1]):
        lo, hi = mode_span(layout, int64(block))
        simd.multiply(image[lo:hi], layout.weight)
        for j in range(count - 1):
            newer, older = spectra[order[j + 1], lo:hi], spectra[order[j], lo:hi]
            parts[j, block] = _difference_dot(newer, older, image[lo:hi])
        parts[count - 1, block] = simd.dot(spectra[order[-1], lo:hi], image[lo:hi])
    products = np.empty(count)
    for j in range(count):
        products[j] = simd.total(parts[j])
    return products


@summing
def _difference_dot(newer: Real, older: Real, other: Real) -> float:
    result = 0.0
    for i in range(other.size):
        result += (newer[i] - older[i]) * other[i]
    return result
