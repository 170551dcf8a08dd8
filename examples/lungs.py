"""A body in 3D: two lobes that are fed through a forked pipe, and drain at 24 places.

python examples/lungs.py
"""

from itertools import product

import numpy as np

import fastnet

# The body has two mirrors, so a place is its distances from x = 0.5 and y = 0.25, and its z.
INLET, FORK, END = np.array([[0, 0, 0.85], [0, 0, 0.68], [0.26, 0, 0.36]])
SINKS = [
    (0.29, 0.05, 0.66),
    (0.37, 0.08, 0.50),
    (0.20, 0.13, 0.42),
    (0.41, 0.06, 0.30),
    (0.30, 0.12, 0.20),
    (0.19, 0.06, 0.17),
]
SUPPLY = 2e-4


def from_pipe(place: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    offset, pipe = place - start, end - start
    along = np.clip(offset @ pipe / (pipe @ pipe), 0, 1)
    return np.linalg.norm(offset - along[..., None] * pipe, axis=-1)


def body(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    x, y, z = np.broadcast_arrays(abs(x - 0.5), abs(y - 0.25), z)
    across = np.hypot(x - 0.3 + 0.1 * z, y) / (0.24 - 0.095 * z)
    lobes = np.hypot(across, (z - 0.38) / 0.36) < 1
    place = np.stack([x, y, z], axis=-1)
    return lobes | (np.minimum(from_pipe(place, INLET, FORK), from_pipe(place, FORK, END)) < 0.042)


WELLS = [{"at": [0.5, 0.25, 0.85], "width": 0.02, "strength": SUPPLY}] + [
    {"at": [0.5 + right * x, 0.25 + back * y, z], "width": 0.013, "strength": -SUPPLY / 24}
    for (x, y, z), right, back in product(SINKS, (-1, 1), (-1, 1))
]
PROBLEM = fastnet.Problem(
    shape=(80, 40, 72),
    size=(1, 0.5, 0.9),
    gamma=0.5,
    D=0.004,
    c=560,
    source={"gaussians": WELLS},
    initial="identity",
    boundary="walls",
    domain=body,
    conductivity="tensor",
    epsilon=1e-5,
)
SETTINGS = fastnet.Settings(scheme="flux", step_tol=1e-2, t_end=30)

if __name__ == "__main__":
    print(fastnet.solve(PROBLEM, SETTINGS, out="runs/lungs").metrics())
