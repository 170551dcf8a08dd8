"""A round dish that is fed at its centre, and drains evenly. Six short spokes start the veins.

python examples/dish.py
"""

import numpy as np

import fastnet


def dish(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.hypot(x - 0.5, y - 0.5) < 0.48


def spokes(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    distance, angle = np.hypot(x - 0.5, y - 0.5), np.arctan2(y - 0.5, x - 0.5)
    size = np.exp(-30 * distance**2 - 1000 * (distance * np.cos(3 * angle)) ** 2)
    return [size * np.cos(angle), size * np.sin(angle)]


PROBLEM = fastnet.Problem(
    shape=(400, 400), D=0.0013, c=480, boundary="walls", domain=dish, initial=spokes
)
SETTINGS = fastnet.Settings(scheme="flux", step_tol=1e-3, t_end=40)

if __name__ == "__main__":
    print(fastnet.solve(PROBLEM, SETTINGS, out="runs/dish").metrics())
