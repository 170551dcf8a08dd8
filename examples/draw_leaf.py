"""Draws leaf.png, the tissue of the leaf examples. Any paint program does as well."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

WIDTH, HEIGHT = 1280, 768

# The upper half of the outline as cubic Bézier curves, in pixels from the left and from the midrib.
CURVES = [
    [(20, 0), (20, 20), (26, 24), (50, 24)],  # the end of the stalk
    [(50, 24), (90, 22), (120, 20), (160, 22)],  # the stalk
    [(160, 22), (200, 24), (180, 360), (490, 360)],  # the base
    [(490, 360), (720, 360), (860, 240), (980, 140)],  # the flank
    [(980, 140), (1076, 60), (1150, 20), (1264, 0)],  # the tip
]

t = np.linspace(0, 1, 100)[:, None]
bernstein = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
outline = np.vstack([bernstein @ curve for curve in CURVES])

half = Image.new("1", (WIDTH, HEIGHT // 2), "white")
ImageDraw.Draw(half).polygon([(x, y) for x, y in outline], fill="black")
# An exact mirror image lets fastnet compute one side only.
pixels = np.array(half)
Image.fromarray(np.vstack([pixels[::-1], pixels])).save(Path(__file__).with_name("leaf.png"))
