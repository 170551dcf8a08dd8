"""The box: its nodes, and what each of its axes ends in."""

from typing import NamedTuple

import numpy as np

from fastnet._types import Real

AXES = ("x", "y", "z")
BOUNDARIES = ("periodic", "walls", "open")


class Box(NamedTuple):
    shape: tuple[int, ...]
    size: tuple[float, ...]
    boundary: tuple[str, ...]  # for each axis

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(kind == "periodic" for kind in self.boundary)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / count for count, length in zip(self.shape, self.size, strict=True))

    def axes(self) -> list[Real]:
        """The nodes of each axis: i·L/N if it is periodic, and otherwise (i + ½)·L/N."""
        return [
            (np.arange(count) + (0 if periodic else 0.5)) * length / count
            for count, length, periodic in zip(self.shape, self.size, self.periodic, strict=True)
        ]
