"""How well a grid resolves a field, and the field on another grid."""

import numpy as np
import scipy.fft

from fastnet._model.state import State
from fastnet._types import Real

UNDER_RESOLVED = 1e-2


def tail(vector: Real) -> float:
    """The share of ‖vector‖² in modes beyond 2/3 of the Nyquist wave number on some axis."""
    if not (largest := np.abs(vector).max()):
        return 0.0
    shape = vector.shape[1:]
    power = sum(np.abs(scipy.fft.rfftn(component / largest)) ** 2 for component in vector)
    assert isinstance(power, np.ndarray)
    power[..., 1 : (shape[-1] + 1) // 2] *= 2  # these stand for their conjugates too
    total = power.sum()
    inner = [3 * np.minimum(np.arange(n), n - np.arange(n)) <= n for n in shape]
    inner[-1] = inner[-1][: power.shape[-1]]
    power[np.ix_(*inner)] = 0
    return float(power.sum() / total)


def resample(values: Real, shape: tuple[int, ...]) -> Real:
    """Fourier interpolation of the last axes to `shape`."""
    import scipy.signal

    for axis, count in enumerate(shape, values.ndim - len(shape)):
        if values.shape[axis] != count:
            values = scipy.signal.resample(values, count, axis=axis)
    return np.array(values)


def tail_of(state: State) -> float:
    return tail(state.m)


def series(name: str, edge: str) -> str:
    """The kind of series that a field is along an axis with this boundary."""
    if edge == "periodic":
        return "fourier"
    vanishes = name == "m" or (edge == "open" and name != "source")
    return "sine" if vanishes else "cosine"
