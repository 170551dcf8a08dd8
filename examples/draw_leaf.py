"""Draws leaf.png. Any paint program does as well: white feeds, black drains, grey does neither."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

along = np.linspace(0, 1, 100)
x, half_width = 150 + 360 * along, 150 * np.sin(np.pi * along**0.7) * (1 - 0.25 * along)
outline = [
    *zip(x, 180 - half_width, strict=True),
    *zip(x[::-1], 180 + half_width[::-1], strict=True),
]

image = Image.new("L", (600, 360), 128)
pen = ImageDraw.Draw(image)
pen.polygon(outline, fill=0)
pen.rounded_rectangle((125, 173, 170, 187), radius=7, fill=255)
image.save(Path(__file__).with_name("leaf.png"))
