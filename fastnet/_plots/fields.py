"""A field as an image: whole in 2D, as a slice or a projection in 3D."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastnet._errors import InputError
from fastnet._model import checks
from fastnet._model import problem as model
from fastnet._plots import figures
from fastnet._types import Real

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

    from fastnet._model.state import State

_DECADES = 4
_FLOOR = 1e-100
_EARLY = {"steady": "steady", "energy_increase": "energy rose"}


class Quantity(NamedTuple):
    label: str
    colours: str
    values: Callable[[State], Real]
    scale: str = "linear"


def _size(vector: Real) -> Real:
    return np.asarray(np.linalg.norm(vector, axis=0))


QUANTITIES = {
    "m": Quantity(r"$\log_{10}|m|$", "magma", lambda s: _size(s.m), "log"),
    "m2": Quantity(r"$\log_{10}|m|^2$", "magma", lambda s: _size(s.m) ** 2, "log2"),
    "grad_p": Quantity(r"$|\nabla p|$", "viridis", lambda s: _size(s.grad_p)),
    "grad_p2": Quantity(r"$|\nabla p|^2$", "viridis", lambda s: _size(s.grad_p) ** 2),
    "p": Quantity("$p$", "cividis", lambda s: s.p),
    "flux": Quantity(r"$\log_{10}|q|$", "inferno", lambda s: _size(s.flux), "log"),
    "source": Quantity("$S$", "RdBu_r", lambda s: model.source(s.problem), "signed"),
    "r": Quantity("$r$", "gray", lambda s: model.permeability(s.problem)),
}


@dataclass
class Plane:
    """What an image shows: values [horizontal, vertical], and the two axes of the box."""

    quantity: Quantity
    values: Real
    axes: str
    size: tuple[float, ...]
    note: str = ""

    def draw(self, ax: Axes, limits: tuple[float, float], cmap: Any = None) -> AxesImage:
        from matplotlib import colors

        low, high = limits
        # A weak, wide sink must show beside a strong, narrow source.
        two_sided = self.quantity.scale == "signed" and low < 0 < high
        norm = colors.TwoSlopeNorm(0, low, high) if two_sided else colors.Normalize(low, high)
        (width, dx), (height, dy) = (
            (x, x / n / 2) for x, n in zip(self.size, self.values.shape, strict=True)
        )
        image = ax.imshow(
            np.clip(self.values.T, low, high),
            origin="lower",
            extent=(-dx, width - dx, -dy, height - dy),
            cmap=figures.colour_map(cmap or self.quantity.colours),
            norm=norm,
        )
        ax.set(xlabel=f"${self.axes[0]}$", ylabel=f"${self.axes[1]}$")
        return image

    def update(self, image: AxesImage, limits: tuple[float, float]) -> None:
        image.set_data(np.clip(self.values.T, *limits))

    def colour_bar(self, image: AxesImage, ax: Any, **style: Any) -> None:
        assert image.figure is not None
        extend = "min" if self.quantity.scale.startswith("log") else "neither"
        bar = image.figure.colorbar(image, ax=ax, label=self.quantity.label, extend=extend, **style)
        if self.quantity.scale == "linear":
            bar.ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
        if self.quantity.scale == "signed":
            low, high = image.get_clim()
            ticks = [low, low / 2, 0, high / 2, high]
            bar.set_ticks(ticks, labels=[f"{tick:.2g}" for tick in ticks])


def plane(
    snapshot: State,
    what: str,
    axis: str | None = None,
    at: float | None = None,
    *,
    early_stop: bool = False,
) -> Plane:
    """With `early_stop`, the note tells if the run ended before its time."""
    quantity = QUANTITIES[checks.choice("field", what, QUANTITIES)]
    values, size, names, note = quantity.values(snapshot), snapshot.problem.size, "xy", ""
    if values.ndim == 3:
        name = checks.choice("axis", axis or "z", "xyz")
        index = "xyz".index(name)
        values, note = _flatten(values, index, size[index], at)
        size, names = size[:index] + size[index + 1 :], "xyz".replace(name, "")
    elif axis is not None or at is not None:
        raise InputError("axis and at choose a plane of a 3D run, and this one is 2D. Omit them.")
    if quantity.scale.startswith("log"):
        values = np.log10(np.maximum(values, _FLOOR))
    if early_stop and (reason := _EARLY.get(getattr(snapshot, "stop_reason", ""))):
        note = ", ".join(filter(None, [note, f"{reason} at $t$ = {snapshot.t:.5g}"]))
    return Plane(quantity, values, names, size, note)


def _flatten(values: Real, index: int, length: float, at: float | None) -> tuple[Real, str]:
    name, count = "xyz"[index], values.shape[index]
    if at is None:
        strongest = np.abs(values).argmax(axis=index, keepdims=True)
        return np.take_along_axis(values, strongest, index).squeeze(index), f"peak along ${name}$"
    if checks.number("at", at, at_least=0) > length:
        raise InputError(f"at = {at:g} lies outside the box. Give {name} from 0 to {length:g}.")
    node = round(at / length * count) % count
    return values.take(node, axis=index), f"${name}$ = {node * length / count:g}"


def colour_limits(
    planes: Iterable[Plane], vmin: float | None = None, vmax: float | None = None
) -> tuple[float, float]:
    """One range for all these planes."""
    ranges = [(p.values.min(), p.values.max(), p.quantity.scale) for p in planes]
    low, high = min(r[0] for r in ranges), max(r[1] for r in ranges)
    if vmax is not None:
        high = checks.number("vmax", vmax)
    if (scale := ranges[0][2]).startswith("log"):
        decades = _DECADES * (2 if scale == "log2" else 1)
        high = 0.0 if high <= np.log10(_FLOOR) else high
        low = high - decades
    if vmin is not None:
        low = checks.number("vmin", vmin)
    if low >= high and (vmin is not None or vmax is not None):
        raise InputError(f"the colours would run from {low:g} to {high:g}. Set vmin below vmax.")
    return (float(low), float(high)) if low < high else (float(low) - 0.5, float(low) + 0.5)
